//! A sample whose target comes late goes through the stages twice: at once to be answered, and
//! then with its target to be learned from.

use std::sync::Arc;

use super::Supervisor;
use crate::coordinator::streams::intake::{Admitted, AdmittedTarget};
use crate::coordinator::streams::registry::Registration;
use crate::coordinator::streams::scorer::{Job, Scorer};
use crate::coordinator::streams::waiting::{GivenAnswer, WaitingSample};
use crate::coordinator::streams::{ResultRoute, Standing, TargetFate, Trip};
use crate::error::Result;
use crate::program::{Compiler, StateSlots};

impl Supervisor {
    pub(super) fn keep_waiting(
        &mut self,
        (sample, state): (&Arc<Admitted>, u32),
        owner: &Arc<Registration>,
        route: &mut ResultRoute,
        compiler: &Compiler,
    ) {
        let given = GivenAnswer::default();
        route.trip = Some(Trip::Answer(given.clone()));
        let outputs = compiler.network.output_types();
        let answer_bytes: usize = outputs.iter().map(|it| it.len() * it.dtype.bytes()).sum();
        let room = self.settings.waiting_bytes / (sample.bytes() + answer_bytes);
        let waiting =
            WaitingSample { sample: sample.clone(), state, given, outlier: route.standing.outlier };
        let expired = self.progress.waiting.add(owner, route.number, waiting, room);
        self.show_waiting(expired);
    }

    /// After a change to the waiting samples, in which so many `expired`.
    pub(super) fn show_waiting(&self, expired: u64) {
        let mut totals = self.totals();
        totals.samples_expired += expired;
        totals.samples_waiting = self.progress.waiting.len() as u64;
    }

    pub(super) fn take_target(
        &mut self,
        AdmittedTarget { targets, baseline }: AdmittedTarget,
        owner: &Arc<Registration>,
        mut route: ResultRoute,
        compiler: &Compiler,
    ) {
        let waiting = self.progress.waiting.take(owner, route.number);
        self.show_waiting(0);
        let WaitingSample { sample, state, given, outlier } = match waiting {
            _ if targets.is_empty() => return route.pass_over(TargetFate::Withdrawn),
            Ok(waiting) => waiting,
            Err(fate) => {
                self.totals().targets_missed += 1;
                return route.pass_over(fate);
            }
        };
        let (sample, stream) = (sample.with_targets(targets, compiler), owner.stream.clone());
        if let Some(name) = &stream.name {
            self.progress.scored.set(name, route.number + 1);
        }
        if !stream.inference_only {
            // The inputs were judged when they came.
            route.standing = self.judge_sample(&sample, sample.inputs().len());
        }
        if outlier {
            route.standing = Standing { counts: false, outlier, counted: true, ..route.standing };
        }
        route.trip = Some(Trip::Learning { given, baseline, stream });
        let state = StateSlots { read: state, write: StateSlots::DISCARD };
        self.enter(Arc::new(sample), self.learns(&route), state, route);
    }

    pub(super) fn score(&mut self, job: Job, compiler: &Arc<Compiler>) -> Result<()> {
        let start = || Scorer::start(compiler.clone(), self.channels.totals.clone());
        let scorer = self.scorer.take().map_or_else(start, Ok)?;
        self.scorer.insert(scorer).push(job);
        Ok(())
    }
}
