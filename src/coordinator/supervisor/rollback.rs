//! Putting other weights in the stages' place: the last sound ones, or a client's.
//!
//! The workers are restarted from them, as after a failure, so nothing of the old state is left in
//! any link or device. The samples that have no result yet go through again.

use std::sync::Arc;

use super::Supervisor;
use crate::coordinator::State;
use crate::coordinator::health::watchdog::{Kept, Watchdog};
use crate::coordinator::state::snapshot::Snapshot;
use crate::error::{Error, Result};
use crate::model::{OptimizerKind, Weights};
use crate::worker::Carried;

pub const RATE: &str = "learning_rate";

impl Supervisor {
    /// Learning has blown up. Returns what was done about it.
    pub(super) fn recover_learning(&mut self) -> String {
        let budget = self.settings.max_rollbacks;
        let Some(mut factor) = self.watchdog.spend(budget) else {
            self.progress.ticks -= self.journal.unanswered_ticks();
            self.journal.learn_no_more();
            self.go_back();
            return format!(
                "learning diverged, and has stopped, as the {budget} rollbacks that --max-rollbacks allows are used up; lower the rate, then use `partime control rollback`"
            );
        };
        // Without the guard, one sample could pass for a new level.
        if self.settings.guard && self.optimizer().is_some_and(|own| own.kind == OptimizerKind::Sgd)
        {
            factor = factor.min(self.watchdog.follow_level());
        }
        let old = self.optimizer().map_or(0.0, |optimizer| optimizer.learning_rate);
        self.watchdog.asked_rate.get_or_insert(old);
        self.progress.options.insert(RATE.into(), old * factor);
        let undone = self.go_back();
        self.totals().rollbacks += 1;
        format!(
            "learning diverged; it goes on from the sound weights of {undone} samples ago, at the rate {:.3e}",
            old * factor
        )
    }

    /// What the first samples did is undone, and so is what their rollbacks did to the rate.
    pub(super) fn undo_false_start(&mut self) -> String {
        self.progress.options.extend(self.watchdog.asked_rate.take().map(|r| (RATE.into(), r)));
        self.watchdog.forgive();
        let undone = self.go_back();
        let mut totals = self.totals();
        (totals.rollbacks, totals.curve) = (totals.rollbacks + 1, Default::default());
        format!(
            "one of the first samples lay far outside the others; learning goes on from the weights of {undone} samples ago"
        )
    }

    /// Returns how many samples' learning is undone.
    pub(super) fn roll_back(&mut self) -> Result<u64> {
        if self.batches() == self.watchdog.sound.batches && !self.watchdog.stopped {
            return Err(Error::Conflict(
                "nothing has been learned since the last sound weights, so there is nothing to roll back; to take others, use `partime control load`".into(),
            ));
        }
        self.watchdog.forgive();
        let undone = self.go_back();
        self.totals().rollbacks += 1;
        tracing::info!("rolled back to the sound weights of {undone} samples ago");
        Ok(undone)
    }

    pub(super) fn load(&mut self, weights: Weights) -> Result<()> {
        let compiler = self.compiler.clone();
        let compiler = compiler.unwrap_or_else(|| self.channels.overview.borrow().compiler.clone());
        weights.check(&compiler.network)?;
        let (source, loaded) = (weights.source.clone(), Snapshot::of_weights(weights));
        if let Some(name) = loaded.blown_weight(&compiler.network, &self.watchdog.sound) {
            return Err(Error::file(
                source,
                format!("{name:?} has blown up; use weights from before the run diverged"),
            ));
        }
        self.watchdog = Watchdog::new(loaded.kept(), self.progress.ticks);
        self.base = Arc::new(Snapshot { balance: self.base.balance.clone(), ..loaded });
        self.go_back();
        tracing::info!("loaded new weights");
        Ok(())
    }

    /// The samples that the weights have learned from, up to the last result.
    fn batches(&self) -> u64 {
        self.progress.batches() - self.journal.unanswered_ticks()
    }

    /// Makes the sound weights, with a fresh optimizer and every stream's state as at its start, the
    /// base. Returns the samples undone.
    fn go_back(&mut self) -> u64 {
        let Kept { values, batches, .. } = self.watchdog.sound.clone();
        let undone = self.batches() - batches;
        self.progress.undone += undone;
        self.journal.keep_unanswered();
        let mut slots = self.progress.live_slots();
        slots.extend(self.journal.slots_to_read());
        // Its progress is ahead of its weights, which the older revision tells.
        self.base = Arc::new(Snapshot {
            counters: self.base.counters.clone(),
            balance: self.base.balance.clone(),
            progress: self.progress.clone(),
            carried: Carried::initial(slots),
            ..Snapshot::of_values(values)
        });
        self.progress.revision += 1;
        self.watchdog.go_back();
        self.totals().forget_recent_loss();
        self.show_progress();
        if self.plan.is_some() {
            self.restarting = true;
            self.publish(State::Starting, Vec::new());
        }
        undone
    }
}
