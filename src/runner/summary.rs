//! The totals of a run.

use super::record::{Fate, Record};
use crate::mean::Mean;
use crate::model::loss::Labels;
use crate::stream::Faults;

/// A summary lists the first pass and this many of the last.
const PASSES_SHOWN: usize = 19;

/// Of the answers as they were given, without outliers.
#[derive(Default)]
pub struct Score {
    pub loss: Mean,
    pub baseline_loss: Mean,
    pub labels: Labels,
}

impl Score {
    fn add(&mut self, record: &Record) {
        self.loss.add(record.loss);
        self.baseline_loss.add(record.baseline_loss);
        self.labels = self.labels.plus(record.details.labels);
    }
}

#[derive(Default)]
pub struct Pass {
    pub number: u64,
    pub samples: u64,
    pub score: Score,
}

#[derive(Default)]
pub struct Summary {
    /// The losses come with late targets, and the baseline is to repeat the last value.
    pub is_forecast: bool,
    pub answered: u64,
    /// The samples that have a loss.
    pub scored: u64,
    pub dropped: u64,
    pub outliers: u64,
    pub seconds: f64,
    pub frames_per_second: f64,
    pub score: Score,
    pub passes: Vec<Pass>,
    pub faults: Faults,
}

impl Summary {
    pub fn add(&mut self, record: &Record) {
        if record.fate == Fate::Dropped {
            self.dropped += 1;
            return;
        }
        if self.passes.last().is_none_or(|pass| pass.number <= record.epoch) {
            if self.passes.len() > PASSES_SHOWN {
                self.passes.remove(1);
            }
            self.passes.push(Pass { number: record.epoch + 1, ..Pass::default() });
        }
        let (last, is_answer) = (self.passes.len() - 1, u64::from(!record.details.is_late));
        self.answered += is_answer;
        self.passes[last].samples += is_answer;
        self.scored += u64::from(record.loss.is_some());
        match record.fate {
            // A forecast's late result says again what its answer said.
            Fate::Outlier => self.outliers += u64::from(record.details.is_late == self.is_forecast),
            _ => [&mut self.score, &mut self.passes[last].score]
                .into_iter()
                .for_each(|it| it.add(record)),
        }
    }
}
