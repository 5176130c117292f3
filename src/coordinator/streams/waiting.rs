//! Samples that have been answered, and wait for their targets.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock, Weak};

use super::TargetFate;
use super::intake::Admitted;
use super::registry::Registration;
use crate::tensor::AnyTensor;

/// Over all streams, however small the samples are.
pub const MOST_WAITING: usize = 1 << 16;

/// A sample's outputs, once they have come back.
pub type GivenAnswer = Arc<OnceLock<Vec<AnyTensor>>>;

#[derive(Debug, Clone)]
pub struct WaitingSample {
    pub sample: Arc<Admitted>,
    /// The slot of state that it was answered with.
    pub state: u32,
    pub given: GivenAnswer,
    /// By its inputs.
    pub outlier: bool,
}

#[derive(Debug, Clone, Default)]
pub struct WaitingStream {
    /// The samples of a named stream outlive it, for its successor.
    pub name: Option<String>,
    pub samples: BTreeMap<u64, WaitingSample>,
    /// The number after that of the last sample that expired.
    pub expired: u64,
    pub owner: Weak<Registration>,
    pub inference_only: bool,
}

#[derive(Debug, Clone, Default)]
pub struct Waiting {
    pub streams: Vec<WaitingStream>,
    /// Stands for the content of the named streams, where two states are compared.
    changes: u64,
}

impl PartialEq for Waiting {
    fn eq(&self, other: &Self) -> bool {
        self.changes == other.changes
    }
}

impl Waiting {
    pub fn len(&self) -> usize {
        self.streams.iter().map(|stream| stream.samples.len()).sum()
    }

    fn stream(&mut self, owner: &Arc<Registration>) -> &mut WaitingStream {
        let has_future = |stream: &WaitingStream| {
            stream.owner.strong_count() > 0 || stream.name.is_some() && !stream.samples.is_empty()
        };
        self.streams.retain(has_future);
        let name = &owner.stream.name;
        self.changes += u64::from(name.is_some());
        let is_own = |stream: &WaitingStream| owner.owns(&stream.name, &stream.owner);
        let index = self.streams.iter().position(is_own).unwrap_or_else(|| {
            self.streams.push(WaitingStream { name: name.clone(), ..WaitingStream::default() });
            self.streams.len() - 1
        });
        let stream = &mut self.streams[index];
        (stream.owner, stream.inference_only) =
            (Arc::downgrade(owner), owner.stream.inference_only);
        stream
    }

    /// Returns how many samples expire to keep within `room`.
    pub fn add(
        &mut self,
        owner: &Arc<Registration>,
        number: u64,
        sample: WaitingSample,
        room: usize,
    ) -> u64 {
        let samples = &mut self.stream(owner).samples;
        // A name whose position was forgotten counts from 0 again.
        samples.split_off(&number);
        samples.insert(number, sample);
        self.expire(self.len().saturating_sub(room.min(MOST_WAITING)))
    }

    /// Returns how many of those `count` there were.
    pub fn expire(&mut self, count: usize) -> u64 {
        let count = count.min(self.len());
        (0..count).for_each(|_| self.expire_one());
        count as u64
    }

    /// The oldest of the stream that has most. Those that only infer cost the others nothing.
    fn expire_one(&mut self) {
        let holders = self.streams.iter_mut().filter(|stream| !stream.samples.is_empty());
        if let Some(stream) = holders.max_by_key(|s| (s.inference_only, s.samples.len()))
            && let Some((number, _)) = stream.samples.pop_first()
        {
            stream.expired = number + 1;
            self.changes += u64::from(stream.name.is_some());
        }
    }

    pub fn take(
        &mut self,
        owner: &Arc<Registration>,
        number: u64,
    ) -> Result<WaitingSample, TargetFate> {
        let stream = self.stream(owner);
        let fate =
            if number < stream.expired { TargetFate::Expired } else { TargetFate::NotWaiting };
        stream.samples.remove(&number).ok_or(fate)
    }

    /// One of the first samples was an outlier, and may be among these.
    pub fn distrust(&mut self) {
        let learning = self.streams.iter_mut().filter(|stream| !stream.inference_only);
        learning.flat_map(|stream| stream.samples.values_mut()).for_each(|it| it.outlier = true);
    }
}
