//! The loop that runs while the stages do: samples in, results out.

use std::sync::Arc;

use super::Supervisor;
use super::judging::ClientAnswer;
use super::snapshots::Stages;
use crate::coordinator::Plan;
use crate::coordinator::streams::Submission;
use crate::coordinator::streams::registry::Registration;
use crate::coordinator::workers::group::Worker;
use crate::coordinator::workers::stages::{Answer, Feed, Running, capacity};
use crate::error::{Error, Result};
use crate::link::Marker;
use crate::program::Compiler;

impl Supervisor {
    /// Returns true to be re-cut and false when stopped, with nothing in flight; or false at once
    /// when `restarting`.
    pub(super) async fn serve(
        &mut self,
        mut running: Running,
        workers: &[Worker],
        compiler: &Arc<Compiler>,
        plan: &Plan,
    ) -> Result<bool> {
        let stages = Stages { workers, plan };
        let capacity = capacity(workers.len());
        while !self.restarting {
            let stopping = self.channels.stop.is_cancelled();
            let winding_down = stopping || self.recut.is_some();
            self.begin_snapshot(&stages, stopping);
            while let Some(feed) = self.journal.take_off(capacity) {
                running.feed(feed);
            }
            if winding_down && self.journal.outstanding() == 0 && self.snapshots.is_idle() {
                return Ok(!stopping);
            }
            let room = self.journal.outstanding() < capacity
                && !self.snapshots.history_is_full(&self.journal)
                && !self.wants_candidate();
            tokio::select! {
                biased;
                answer = running.next_answer() => self.land(answer?)?,
                Some(answer) = self.client_answers.1.recv() => self.judge_client_answer(answer),
                event = self.snapshots.next_event() => self.on_snapshot_event(event?, &stages),
                () = self.channels.stop.cancelled(), if !stopping => {}
                Some(request) = self.channels.requests.recv(), if !stopping => self.handle(request),
                Some(submission) = self.channels.submissions.recv(), if room && !winding_down => self.take(submission, compiler),
            }
        }
        Ok(false)
    }

    fn take(&mut self, submission: Submission, compiler: &Compiler) {
        let Submission { mut sample, registration, mut route, gradient_source } = submission;
        // Its successor has been told a position that this sample must not move.
        if registration.taken_over.is_cancelled() {
            return route.deliver(Err(Registration::lost()));
        }
        let stream = &registration.stream;
        if let Some(name) = &stream.name {
            self.progress.positions.set(name, route.number + 1);
        }
        if self.settings.learning.is_some() && !stream.inference_only {
            route.standing = self.judge_sample(&sample);
        }
        let learn = route.standing.counts && !self.progress.paused && !self.watchdog.stopped;
        if let Some(gradient_source) = gradient_source.filter(|_| learn) {
            let pending_gradient = route.pending_gradient.insert(gradient_source.expect_gradient());
            sample.await_gradient(pending_gradient.gradient.clone(), compiler);
        }
        self.progress.ticks += u64::from(learn);
        let mut totals = self.totals();
        (totals.samples_in, totals.samples_learned) =
            (totals.samples_in + 1, self.progress.batches());
        drop(totals);
        route.stamp();
        self.journal.push(Feed::Sample { sample: Arc::new(sample), learn }, Some(route));
    }

    fn land(&mut self, answer: Option<Answer>) -> Result<()> {
        answer.iter().for_each(|answer| self.judge_answer(answer));
        if self.restarting {
            return Ok(());
        }
        let entry = self
            .journal
            .land()
            .ok_or_else(|| Error::System("the last stage answered unasked".into()))?;
        if let Feed::Marker(Marker::Snapshot(_)) = entry.feed {
            self.snapshots.marker_landed(self.settings.learning.as_ref().map(|_| &self.watchdog));
        }
        let (Some(answer), Some(mut route), Feed::Sample { sample, .. }) =
            (answer, entry.route, entry.feed)
        else {
            return Ok(());
        };
        if let Some(problem) = &answer.fault {
            let problem = format!(
                "sample {} has no result, and was not learned from: {problem}",
                route.number
            );
            route.deliver(Err(Error::Invalid(problem)));
            return Ok(());
        }
        if route.standing.outlier {
            self.count_outlier(route.number);
        }
        let (outcome, peaks) = (route.outcome(answer, self.watchdog.stopped), sample.peaks());
        let mut totals = self.totals();
        totals.count_result(&outcome, sample, &route.stream);
        totals.count_loss(outcome.loss.filter(|_| route.standing.counts));
        let outcome = match route.pending_gradient.take() {
            Some(pending) => {
                let (answers, revision) = (self.client_answers.0.clone(), self.progress.revision);
                let sample = route.number;
                pending.ask(outcome, self.channels.stopping.clone(), move |pending, answer| {
                    let _ = answers.send(ClientAnswer { pending, answer, sample, peaks, revision });
                })
            }
            None => Ok(outcome),
        };
        route.deliver(outcome);
        Ok(())
    }
}
