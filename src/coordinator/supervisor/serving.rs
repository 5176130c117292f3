//! The loop that runs while the stages do: samples in, results out.

use std::sync::Arc;

use super::Supervisor;
use super::judging::ClientAnswer;
use super::snapshots::Stages;
use crate::coordinator::Plan;
use crate::coordinator::streams::intake::Admitted;
use crate::coordinator::streams::registry::Registration;
use crate::coordinator::streams::scorer::Job;
use crate::coordinator::streams::{
    Content, LateTargets, Outbox, ResultRoute, Route, Submission, Trip,
};
use crate::coordinator::totals::Score;
use crate::coordinator::workers::ends::{Answer, Ends, Feed};
use crate::coordinator::workers::group::Worker;
use crate::coordinator::workers::stages::Running;
use crate::coordinator::workers::window::{Room, Window};
use crate::error::{Error, Result};
use crate::link::Marker;
use crate::program::{Compiler, StateSlots};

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
        let mut window =
            Window::new(Room::new(compiler, workers.len()), self.channels.extra.clone());
        while !self.restarting {
            let stopping = self.channels.stop.is_cancelled();
            let winding_down = stopping || self.recut.is_some();
            // Filling each place as it frees up would break the groups into ever smaller ones.
            let is_taking = !winding_down && self.has_room(&window, window.group());
            while is_taking
                && self.has_room(&window, 1)
                && let Some(submission) = self.next_submission()
            {
                self.take(submission, compiler);
            }
            self.begin_snapshot(&stages, stopping);
            self.feed(&mut running.ends, &mut window);
            if winding_down && self.journal.outstanding() == 0 && self.snapshots.is_idle() {
                return Ok(!stopping);
            }
            let wants_more = !winding_down && self.has_room(&window, window.group());
            tokio::select! {
                biased;
                Some(answer) = self.client_answers.1.recv() => self.judge_client_answer(answer),
                event = self.snapshots.next_event() => self.on_snapshot_event(event?, &stages),
                () = self.channels.stop.cancelled(), if !stopping => {}
                Some(request) = self.channels.requests.recv(), if !stopping => self.handle(request),
                answer = running.next_answer() => window.count_landed(self.land_all(answer?, &mut running.ends, compiler)?),
                Some(arrived) = self.channels.submissions.recv(), if wants_more => self.arrived.extend(arrived),
            }
        }
        Ok(false)
    }

    fn has_room(&self, window: &Window, messages: usize) -> bool {
        self.journal.outstanding() + messages <= window.size()
            && !self.snapshots.history_is_full(&self.journal)
            && !self.wants_candidate()
    }

    fn next_submission(&mut self) -> Option<Submission> {
        if self.arrived.is_empty() {
            self.arrived = self.channels.submissions.try_recv().ok()?;
        }
        self.arrived.pop_front()
    }

    /// All that the window has room for, in groups.
    fn feed(&mut self, ends: &mut Ends, window: &mut Window) {
        if self.journal.flying() == 0 {
            window.end_pause();
        }
        let count =
            self.journal.outstanding().min(window.size()).saturating_sub(self.journal.flying());
        let group = count.div_ceil((count / window.group()).max(1));
        for (place, feed) in (1..=count).zip(std::iter::from_fn(|| self.journal.take_off())) {
            ends.feed(feed, place % group != 0 && place < count);
        }
    }

    /// With those that wait behind the `first`. Returns how many there were.
    fn land_all(
        &mut self,
        first: Option<Answer>,
        ends: &mut Ends,
        compiler: &Arc<Compiler>,
    ) -> Result<usize> {
        let (mut outbox, mut count) = (Outbox::default(), 1);
        self.land(first, compiler, &mut outbox)?;
        while !self.restarting
            && let Some(answer) = ends.waiting_answer()
        {
            self.land(answer?, compiler, &mut outbox)?;
            count += 1;
        }
        Ok(count)
    }

    fn take(&mut self, submission: Submission, compiler: &Compiler) {
        let Submission { content, registration, mut route, gradient_source } = submission;
        // Its successor has been told a position that this sample must not move.
        if registration.taken_over.is_cancelled() {
            return route.deliver(Err(Registration::lost()));
        }
        let mut sample = match content {
            Content::Sample(sample) => sample,
            Content::Target(target) => {
                return self.take_target(*target, &registration, route, compiler);
            }
        };
        if let Err(error) = self.find_state(&registration, compiler) {
            // Later samples of the stream must not go on without this one.
            registration.taken_over.cancel();
            return route.deliver(Err(error));
        }
        let stream = &registration.stream;
        if let Some(name) = &stream.name {
            self.progress.positions.set(name, route.number + 1);
        }
        if self.settings.learning.is_some() && !stream.inference_only {
            route.standing = self.judge_sample(&sample, 0);
        }
        let state = self.choose_slots(&sample, &mut route.standing, compiler);
        let waits = stream.late_targets != LateTargets::Never && sample.lacks_target(compiler);
        let learn = self.learns(&route) && !(waits && stream.late_targets == LateTargets::Expected);
        if let Some(gradient_source) = gradient_source.filter(|_| learn) {
            let pending_gradient = route.pending_gradient.insert(gradient_source.expect_gradient());
            let sample = Arc::get_mut(&mut sample).expect("nothing else holds it yet");
            sample.await_gradient(pending_gradient.gradient.clone(), compiler);
        }
        if waits {
            self.keep_waiting((&sample, state.read), &registration, &mut route, compiler);
        }
        self.totals().samples_in += 1;
        self.enter(sample, learn, state, route);
    }

    pub(super) fn learns(&self, route: &Route) -> bool {
        route.standing.counts && !self.progress.paused && !self.watchdog.stopped
    }

    pub(super) fn enter(
        &mut self,
        sample: Arc<Admitted>,
        learn: bool,
        state: StateSlots,
        mut route: ResultRoute,
    ) {
        self.progress.ticks += u64::from(learn);
        self.totals().samples_learned = self.progress.batches();
        route.stamp();
        self.journal.push(Feed::Sample { sample, learn, state }, Some(route));
    }

    fn land(
        &mut self,
        answer: Option<Answer>,
        compiler: &Arc<Compiler>,
        outbox: &mut Outbox,
    ) -> Result<()> {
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
            self.totals().samples_refused += 1;
            outbox.push(route, Err(Error::Invalid(problem)));
            return Ok(());
        }
        if route.standing.outlier && !route.standing.counted {
            self.count_outlier(route.number);
        }
        let (outcome, peaks) = (route.outcome(answer, self.watchdog.stopped), sample.peaks());
        match route.trip.take() {
            Some(Trip::Learning { given, baseline, stream }) => {
                return self
                    .score(Job { sample, given, baseline, stream, outcome, route }, compiler);
            }
            Some(Trip::Answer(given)) => drop(given.set(outcome.outputs.clone())),
            None => {}
        }
        let score = route.standing.counts.then(|| Score {
            loss: outcome.loss,
            accuracy: sample.accuracy(&outcome.outputs[0], compiler),
            baseline_loss: None,
        });
        let mut totals = self.totals();
        totals.count_result(&outcome, sample, &route.stream);
        totals.count_score(score.unwrap_or_default());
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
        outbox.push(route, outcome);
        Ok(())
    }
}
