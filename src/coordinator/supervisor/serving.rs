//! The loop that runs while the stages do: samples in, results out.

use std::sync::Arc;

use super::Supervisor;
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
    /// Returns true to be re-cut, and false when stopped; either way with nothing in flight.
    pub(super) async fn serve(
        &mut self,
        mut running: Running,
        workers: &[Worker],
        compiler: &Arc<Compiler>,
        plan: &Plan,
    ) -> Result<bool> {
        let stages = Stages { workers, plan };
        let capacity = capacity(workers.len());
        loop {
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
                && !self.snapshots.history_is_full(&self.journal);
            tokio::select! {
                biased;
                answer = running.next_answer() => self.land(answer?)?,
                event = self.snapshots.next_event() => self.on_snapshot_event(event?, &stages),
                () = self.channels.stop.cancelled(), if !stopping => {}
                Some(request) = self.channels.requests.recv(), if !stopping => self.handle(request),
                Some(submission) = self.channels.submissions.recv(), if room && !winding_down => self.take(submission, compiler),
            }
        }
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
        let learning =
            self.settings.learning.is_some() && !self.progress.paused && !self.totals().diverged;
        let learn = learning && !stream.inference_only;
        if let Some(gradient_source) = gradient_source.filter(|_| learn) {
            let pending_gradient = route.pending_gradient.insert(gradient_source.expect_gradient());
            sample.await_gradient(pending_gradient.gradient.clone(), compiler);
        }
        self.progress.ticks += u64::from(learn);
        self.totals().samples_in += 1;
        route.stamp();
        self.journal.push(Feed::Sample { sample: Arc::new(sample), learn }, Some(route));
    }

    fn land(&mut self, answer: Option<Answer>) -> Result<()> {
        let entry = self
            .journal
            .land()
            .ok_or_else(|| Error::System("the last stage answered unasked".into()))?;
        if let Feed::Marker(Marker::Snapshot(_)) = entry.feed {
            self.snapshots.marker_landed();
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
        let (outcome, mut totals) = (route.outcome(answer), self.totals());
        if outcome.diverged && !totals.diverged {
            tracing::warn!("the loss is no longer finite, so learning has stopped");
        }
        totals.count_result(&outcome, sample, &route.stream);
        let outcome = match route.pending_gradient.take() {
            Some(pending_gradient) => pending_gradient.ask(
                outcome,
                self.channels.totals.clone(),
                self.channels.stopping.clone(),
            ),
            None => Ok(outcome),
        };
        route.deliver(outcome);
        Ok(())
    }
}
