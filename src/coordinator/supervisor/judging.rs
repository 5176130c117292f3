//! Shows samples to the guard as they enter, and losses to the watchdog as they come back.

use std::time::{Duration, Instant};

use super::Supervisor;
use crate::coordinator::health::guard::{Guard, Ranges, Reading, Verdict};
use crate::coordinator::health::watchdog::{Health, Peaks, Watchdog};
use crate::coordinator::state::journal::Entry;
use crate::coordinator::state::snapshot::Snapshot;
use crate::coordinator::streams::Standing;
use crate::coordinator::streams::client_loss::{self, PendingGradient};
use crate::coordinator::streams::intake::Admitted;
use crate::coordinator::workers::ends::{Answer, Feed};
use crate::device::DeviceSpec;
use crate::tensor::all_finite;

const LOG_OUTLIERS_EVERY: Duration = Duration::from_secs(10);

/// Under `--loss client`. The last stage waits for it, so these come in order too.
pub struct ClientAnswer {
    pub pending: PendingGradient,
    pub answer: client_loss::Answer,
    pub sample: u64,
    pub peaks: Peaks,
    /// Of the weights that gave the output.
    pub revision: u64,
}

impl Supervisor {
    pub(super) fn wants_candidate(&self) -> bool {
        // A simulated device has no weights.
        self.watchdog.wants_candidate(self.progress.ticks)
            && !matches!(self.settings.workers.device(0), Some(DeviceSpec::Simulated { .. }))
    }

    /// For a sample of a stream that learns, by its tensors from place `first` on.
    pub(super) fn judge_sample(&mut self, sample: &Admitted, first: usize) -> Standing {
        let (guards, mut standing) = (&mut self.progress.guards, Standing::default());
        for (place, reading) in
            sample.readings().filter(|(place, _)| self.settings.guard && *place >= first)
        {
            guards.resize_with(guards.len().max(place + 1), Guard::default);
            match guards[place].judge(&reading) {
                Verdict::Ordinary => {}
                Verdict::Outlier => {
                    standing.outlier = true;
                    standing.stray_input |= place < sample.inputs().len();
                }
                Verdict::FalseStart => standing.false_start = true,
            }
        }
        if standing.false_start && first == 0 {
            self.progress.waiting.distrust();
        }
        Standing { counts: !standing.outlier, ..standing }
    }

    /// After a rollback, the answer is void: its sample gets another, from the sound weights.
    pub(super) fn judge_answer(&mut self, answer: &Answer) {
        let Some(entry) = self.journal.oldest_flying() else { return };
        let Entry { feed: Feed::Sample { sample, learn, .. }, route: Some(route) } = entry else {
            return;
        };
        let loss = match (&answer.fault, sample.gradient()) {
            (Some(_), _) => None,
            // The client would only find a gradient that is refused.
            (None, Some(_)) => (!all_finite(&answer.outputs[0].data.reals())).then_some(f32::NAN),
            (None, None) => answer.loss,
        };
        let standing = &mut route.standing;
        let notice = if std::mem::take(&mut standing.false_start) && !self.watchdog.stopped {
            self.undo_false_start()
        } else if let Some(loss) = loss.filter(|_| *learn) {
            let health = self.watchdog.observe(loss, sample.peaks());
            standing.counts = health == Health::Sound;
            if health != Health::Blown {
                return;
            }
            entry.only_answer();
            self.recover_learning()
        } else {
            // If sound weights do no better on it, the fault was the sample's.
            let overflows = loss.is_some_and(Watchdog::overflows);
            standing.outlier |= overflows && standing.notice.is_some();
            standing.counts &= !overflows;
            return;
        };
        if let Some(route) = self.journal.oldest_unanswered() {
            let notice = format!("at sample {}, {notice}", route.number);
            tracing::warn!("{notice}");
            route.standing.notice = Some(notice);
        }
    }

    pub(super) fn judge_client_answer(&mut self, client: ClientAnswer) {
        let ClientAnswer { pending, answer: (gradient, loss), sample, peaks, revision } = client;
        let Some(values) = gradient.filter(|_| revision == self.progress.revision) else {
            return self.totals().count_loss(loss.filter(|&loss| !Watchdog::overflows(loss)));
        };
        let ranges = &Ranges::of(&[], &values);
        let verdict = match self.settings.guard {
            true => self.watchdog.gradients.judge(&Reading { shape: &[], values: &values, ranges }),
            false => Verdict::Ordinary,
        };
        let notice = match verdict {
            Verdict::Outlier => return self.count_outlier(sample),
            Verdict::FalseStart => self.undo_false_start(),
            Verdict::Ordinary => {
                match self.watchdog.observe(loss.unwrap_or(ranges.peak().powi(2)), peaks) {
                    Health::Blown => self.recover_learning(),
                    health => {
                        self.totals().count_loss(loss.filter(|_| health == Health::Sound));
                        return pending.settle(Some(values));
                    }
                }
            }
        };
        tracing::warn!("at sample {sample}, {notice}");
    }

    /// A norm can hide from the loss that the weights before it have blown up.
    pub(super) fn judge_candidate(&mut self, snapshot: &Snapshot) {
        let Some(compiler) = self.compiler.clone() else { return };
        let (candidate, sound) = (snapshot.kept(), &self.watchdog.sound);
        let is_fit = candidate.values.values().all(|values| all_finite(&values.0))
            && snapshot.blown_weight(&compiler.network, sound).is_none();
        self.watchdog.propose(candidate, is_fit, snapshot.progress.ticks);
        if !is_fit {
            let notice = self.recover_learning();
            tracing::warn!("by its weights, {notice}");
        }
    }

    pub(super) fn count_outlier(&mut self, sample: u64) {
        self.totals().outliers += 1;
        if self.outlier_logged.is_none_or(|then| then.elapsed() >= LOG_OUTLIERS_EVERY) {
            self.outlier_logged = Some(Instant::now());
            let count = self.totals().outliers;
            tracing::warn!(
                "sample {sample} lies far outside what the stream has shown, and is not learned from ({count} so far); --no-guard learns from all"
            );
        }
    }
}
