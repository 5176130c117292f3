//! Judges the state of learning by its losses, and keeps the weights to go back to.
//!
//! It sees each loss once, in order, and counts in samples. So a rollback comes at the same sample,
//! and goes to the same weights, in every run.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::guard::Guard;
use crate::worker::Floats;

/// A loss above this many times the [scale](Watchdog::scale) is a strike. Others take one away.
const STRIKE: f64 = 100.0;
const MOST_STRIKES: u32 = 32;
/// One loss of this many times the scale is enough.
const BLOWN: f64 = 1e4;
/// From about here on, the squares of gradients overflow.
const LARGEST_LOSS: f64 = 1e20;
/// How much of a peak is left after one sample.
const FADING: f64 = 0.999;
/// A candidate is sound after so many losses with no strike, if their mean is below so many scales.
const PROBATION: (u32, f64) = (64, 10.0);
/// The samples between candidates double from the first to the second. Taking one costs as much as
/// some tens of samples at worst.
const INTERVALS: (u64, u64) = (128, 4096);
/// After so many losses without a rollback, the budget is whole again.
const CALM: u64 = 10_000;
/// What the first rollback multiplies the rate by, and each further one while nothing is sound.
const LOWERING: [f64; 2] = [0.5, 0.2];

/// The weights and statistics at one point.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Kept {
    /// Those that it lacks start from the seed. A checkpoint has them in a file of their own.
    #[serde(skip)]
    pub values: BTreeMap<String, Floats>,
    /// The samples that they have learned from.
    pub batches: u64,
    /// The level of the stream that the rate suited then, if that is known.
    pub level: Option<Peaks>,
}

/// The largest magnitudes in a sample.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Peaks {
    pub input: f64,
    pub target: f64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Health {
    Sound,
    Suspect,
    Blown,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Watchdog {
    pub sound: Kept,
    pub candidate: Option<Kept>,
    /// The losses since the candidate, and their sum in scales.
    probation: (u32, f64),
    /// The tick of the last candidate, and the samples that it had learned from.
    last_candidate: (u64, u64),
    /// The scale and the inputs' peak at the first loss of the weights that the stages started from.
    anchor: Option<(f64, f64)>,
    peaks: Peaks,
    strikes: u32,
    /// The rollbacks that count against the budget, and the losses since the last.
    spent: (usize, u64),
    /// Whether a rollback has lowered the rate since a candidate last proved sound.
    relapsing: bool,
    /// The rate that was last asked for, if rollbacks have lowered it.
    pub asked_rate: Option<f64>,
    /// Past the budget. No checkpoint is written then.
    #[serde(skip)]
    pub stopped: bool,
    /// Under `--loss client`, a bad target shows only in the gradient.
    pub gradients: Guard,
}

impl Watchdog {
    /// For weights that are taken to be sound, at this tick.
    pub fn new(sound: Kept, tick: u64) -> Self {
        Self { sound, last_candidate: (tick, 0), ..Self::default() }
    }

    /// The loss that a network which is merely wrong could have: that of its start, grown with the
    /// inputs, or that of answering zero. So drift stays below it, though a blow-up does not.
    fn scale(&self, (first_scale, first_input): (f64, f64)) -> f64 {
        let growth = (self.peaks.input / first_input).max(1.0);
        (first_scale * growth.powi(2)).max(self.peaks.target.powi(2))
    }

    /// Takes the loss of a sample that is learned from.
    pub fn observe(&mut self, loss: f32, peaks: Peaks) -> Health {
        if Self::overflows(loss) {
            return Health::Blown;
        }
        let loss = f64::from(loss.abs());
        self.peaks = Peaks {
            input: peaks.input.max(FADING * self.peaks.input),
            target: peaks.target.max(FADING * self.peaks.target),
        };
        let first = (loss.max(self.peaks.target.powi(2)).max(1.0), self.peaks.input.max(1.0));
        let anchor = *self.anchor.get_or_insert(first);
        let scales = loss / self.scale(anchor);
        self.spent = if self.spent.1 < CALM { (self.spent.0, self.spent.1 + 1) } else { (0, CALM) };
        if scales > STRIKE {
            (self.strikes, self.candidate) = (self.strikes + 1, None);
            let blown = scales > BLOWN || self.strikes >= MOST_STRIKES;
            return if blown { Health::Blown } else { Health::Suspect };
        }
        self.strikes = self.strikes.saturating_sub(1);
        self.probation = (self.probation.0.saturating_add(1), self.probation.1 + scales);
        if let Some(candidate) = self.candidate.take_if(|_| self.probation.0 >= PROBATION.0)
            && self.probation.1 < PROBATION.1 * f64::from(PROBATION.0)
        {
            (self.sound, self.relapsing) = (candidate, false);
        }
        Health::Sound
    }

    pub fn overflows(loss: f32) -> bool {
        loss.is_nan() || f64::from(loss.abs()) > LARGEST_LOSS
    }

    /// Whether the last losses speak against keeping the state. One alone may be a hard sample's.
    pub fn has_doubts(&self) -> bool {
        self.strikes > 1
    }

    /// No further sample may enter until [`propose`](Self::propose) has been called.
    pub fn wants_candidate(&self, tick: u64) -> bool {
        let (then, batches) = self.last_candidate;
        !self.stopped && tick >= then + batches.clamp(INTERVALS.0, INTERVALS.1)
    }

    /// One that is still on probation keeps its place, as a stream may have few targets.
    pub fn propose(&mut self, candidate: Kept, is_fit: bool, tick: u64) {
        self.last_candidate = (tick, candidate.batches);
        if is_fit && self.strikes == 0 && self.candidate.is_none() {
            (self.candidate, self.probation) =
                (Some(Kept { level: Some(self.peaks), ..candidate }), (0, 0.0));
        }
    }

    /// Takes a rollback from the budget, and says what to multiply the rate by; none past it.
    pub fn spend(&mut self, budget: usize) -> Option<f64> {
        self.spent = (self.spent.0 + 1, 0);
        self.stopped = self.spent.0 > budget;
        match self.anchor {
            _ if self.stopped => None,
            // Before the first update, the rate cannot be at fault.
            None => Some(1.0),
            Some(_) => Some(LOWERING[usize::from(std::mem::replace(&mut self.relapsing, true))]),
        }
    }

    /// What SGD's rate must be multiplied by, at most, for the stream's growth since the sound
    /// weights. Lowering it step by step instead would stop at a rate that ruins them slowly.
    ///
    /// The loss's curvature grows with the square of the inputs. Larger targets need larger weights,
    /// which raise it by a power between 1 for two layers and 2 for many.
    pub fn follow_level(&mut self) -> f64 {
        let Some(level) = &mut self.sound.level else { return 1.0 };
        let growth = |then: &mut f64, now: f64| {
            now.max(1.0) / std::mem::replace(then, then.max(now)).max(1.0)
        };
        let input = growth(&mut level.input, self.peaks.input).powi(2);
        input.max(growth(&mut level.target, self.peaks.target).powf(1.5)).recip()
    }

    /// The stages start again from the sound weights.
    pub fn go_back(&mut self) {
        (self.candidate, self.anchor, self.peaks, self.strikes) = Default::default();
    }

    /// Makes the budget whole, and lets learning go on.
    pub fn forgive(&mut self) {
        (self.spent, self.relapsing, self.stopped) = Default::default();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const UNIT: Peaks = Peaks { input: 1.0, target: 1.0 };

    /// How many losses pass before it calls the state blown.
    fn patience(losses: impl Fn(i32) -> (f32, Peaks)) -> Option<i32> {
        let mut watchdog = Watchdog::default();
        (0..1000).find(|&k| watchdog.observe(losses(k).0, losses(k).1) == Health::Blown)
    }

    #[test]
    fn a_blow_up_is_noticed_though_it_is_finite() {
        assert_eq!(patience(|k| (11f32.powi(k), UNIT)), Some(4));
        assert_eq!(patience(|k| (if k < 10 { 1.0 } else { 500.0 }, UNIT)), Some(41));
        assert_eq!(patience(|k| (if k < 10 { 1.0 } else { f32::NAN }, UNIT)), Some(10));
    }

    #[test]
    fn drift_and_hard_samples_are_no_blow_up() {
        for peaks in [Peaks { input: 100.0, ..UNIT }, Peaks { target: 100.0, ..UNIT }] {
            assert_eq!(patience(|k| if k < 500 { (1e-6, UNIT) } else { (3e4, peaks) }), None);
        }
        assert_eq!(patience(|k| (if k % 5 == 4 { 1e3 } else { 1e-6 }, UNIT)), None);
    }

    #[test]
    fn a_candidate_is_sound_only_after_its_probation() {
        for (loss, count, batches) in [(1.0, 64, 7), (1.0, 63, 0), (50.0, 64, 0), (200.0, 1, 0)] {
            let mut watchdog = Watchdog::default();
            watchdog.observe(1.0, UNIT);
            watchdog.propose(Kept { batches: 7, ..Kept::default() }, true, 7);
            (0..count).for_each(|_| _ = watchdog.observe(loss, UNIT));
            assert_eq!(watchdog.sound.batches, batches, "{count} losses of {loss}");
        }
    }

    #[test]
    fn the_budget_runs_out_and_comes_back_with_calm() {
        let mut watchdog = Watchdog::default();
        assert_eq!(watchdog.spend(3), Some(1.0));
        watchdog.observe(1.0, UNIT);
        assert_eq!([watchdog.spend(3), watchdog.spend(3)], [Some(0.5), Some(0.2)]);
        assert_eq!(watchdog.clone().spend(3), None);
        (0..=CALM).for_each(|_| _ = watchdog.observe(1.0, UNIT));
        assert!(watchdog.spend(3).is_some());
    }
}
