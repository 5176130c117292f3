//! What is kept of one result.

use serde::{Deserialize, Serialize};

use crate::model::loss::Labels;
use crate::worker::Floats;

/// Logs of the first release hold the first two as a `bool`.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Fate {
    Answered,
    Dropped,
    Outlier,
}

#[derive(Serialize, Deserialize)]
pub struct Record {
    pub sample: u64,
    pub epoch: u64,
    pub fate: Fate,
    pub loss: Option<f32>,
    /// Of zero flow, or of repeating the last value.
    pub baseline_loss: Option<f32>,
    /// The outputs that are wanted, one after the other.
    pub output: Floats,
    #[serde(skip)]
    pub details: Details,
}

/// Logs of the first release lack these.
#[derive(Default, Serialize, Deserialize)]
pub struct Details {
    /// It is the result of the sample's late target.
    pub is_late: bool,
    pub key: Option<String>,
    pub labels: Labels,
}

impl Record {
    pub fn encode(&self) -> postcard::Result<Vec<u8>> {
        postcard::to_stdvec(&(self, &self.details))
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (record, rest) = postcard::take_from_bytes::<Self>(bytes).ok()?;
        let details =
            if rest.is_empty() { Details::default() } else { postcard::from_bytes(rest).ok()? };
        Some(Self { details, ..record })
    }
}

/// The samples whose answers and whose late targets' results come next.
#[derive(Debug, Clone, Copy, Default)]
pub struct Position {
    pub answer: u64,
    pub score: u64,
}

impl Position {
    pub fn has_passed(self, record: &Record) -> bool {
        record.sample < if record.details.is_late { self.score } else { self.answer }
    }

    pub fn pass(&mut self, record: &Record) {
        *if record.details.is_late { &mut self.score } else { &mut self.answer } =
            record.sample + 1;
    }

    pub fn is_before(self, other: Self) -> bool {
        self.answer < other.answer || self.score < other.score
    }
}
