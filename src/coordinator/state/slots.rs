//! Which slot of the stages holds each stream's state.
//!
//! Every stage takes the samples in one order, so a slot may be given out again as soon as the last
//! sample that reads it has entered. Nobody hands one back: the free ones are found by a sweep.

use std::collections::BTreeSet;
use std::sync::{Arc, Weak};

use serde::{Deserialize, Serialize};

use super::snapshot::Progress;
use crate::coordinator::streams::registry::Registration;
use crate::program::StateSlots;

/// A spike is this many times the largest input that its stream has had, or of 1 if that is more.
const SPIKE: f64 = 1e6;
/// What stands for the largest input before the first.
const FIRST_PEAK: f64 = 1e6;
/// So many spikes in a row are a new level.
const MOST_SPIKES: u32 = 16;

#[derive(Debug, Clone, Serialize, Deserialize)]
struct StreamState {
    /// The state of a named stream outlives it, for its successor.
    name: Option<String>,
    #[serde(skip)]
    owner: Weak<Registration>,
    slot: u32,
    peak: Option<f64>,
    spikes: u32,
}

impl StreamState {
    fn is_open(&self) -> bool {
        self.owner.strong_count() > 0
    }

    fn is_spike(&mut self, peak: f64) -> bool {
        let is_spike = peak > SPIKE * self.peak.unwrap_or(FIRST_PEAK) && self.spikes < MOST_SPIKES;
        self.spikes = if is_spike { self.spikes + 1 } else { 0 };
        if !is_spike {
            self.peak = Some(self.peak.unwrap_or(1.0).max(peak));
        }
        is_spike
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct SlotTable {
    /// The most recently used last.
    streams: Vec<StreamState>,
    /// Stands for the slots' content, where two states are compared.
    samples: u64,
    /// The lowest last.
    #[serde(skip)]
    free: Vec<u32>,
}

impl PartialEq for SlotTable {
    fn eq(&self, other: &Self) -> bool {
        self.samples == other.samples
    }
}

impl SlotTable {
    /// Makes `owner`'s the current stream. False if `slots` leave it no room.
    pub fn turn_to(&mut self, owner: &Arc<Registration>, slots: usize) -> bool {
        let name = &owner.stream.name;
        let is_own = |stream: &StreamState| owner.owns(&stream.name, &stream.owner);
        let known = self.streams.iter().rposition(is_own).map(|index| self.streams.remove(index));
        // One slot must be left for the next sample to write.
        if !self.make_room(slots - StateSlots::FIRST_FREE as usize - 1) {
            return false;
        }
        let (owner, slot) = (Arc::downgrade(owner), StateSlots::INITIAL);
        self.streams.push(match known {
            Some(known) => StreamState { owner, ..known },
            None => StreamState { name: name.clone(), owner, slot, peak: None, spikes: 0 },
        });
        self.samples += 1;
        true
    }

    /// For one more stream, of `most`. The closed one that has been silent longest gives way.
    fn make_room(&mut self, most: usize) -> bool {
        self.streams.retain(|stream| stream.is_open() || stream.name.is_some());
        while self.streams.len() >= most {
            let Some(closed) = self.streams.iter().position(|stream| !stream.is_open()) else {
                return false;
            };
            let name = self.streams.remove(closed).name.unwrap_or_default();
            tracing::warn!(
                "the closed stream {name:?} loses its state to a new one; raise --state-memory to keep more"
            );
        }
        true
    }

    fn current(&mut self) -> &mut StreamState {
        self.streams.last_mut().expect("a stream has its turn")
    }

    pub fn reset(&mut self) {
        self.current().slot = StateSlots::INITIAL;
    }

    /// By the largest magnitude among a sample's inputs. It asks far less than the guard does, as a
    /// stream that only infers must get the network's own answers for any plausible input.
    pub fn is_spike(&mut self, peak: f64) -> bool {
        self.current().is_spike(peak)
    }

    /// For a sample that leaves the current stream's state as it is.
    pub fn read_only(&mut self) -> StateSlots {
        StateSlots { read: self.current().slot, write: StateSlots::DISCARD }
    }
}

impl Progress {
    /// The slots that some later sample may read.
    pub fn live_slots(&self) -> BTreeSet<u32> {
        let waiting = self.waiting.streams.iter().flat_map(|stream| stream.samples.values());
        let own = self.slots.streams.iter().map(|stream| stream.slot);
        let all = own.chain(waiting.map(|sample| sample.state));
        all.filter(|&slot| slot >= StateSlots::FIRST_FREE).collect()
    }

    /// For a sample that moves the current stream's state on, of `slots` in all. Also returns how
    /// many waiting samples expire to make room.
    pub fn advance_state(&mut self, slots: usize) -> (StateSlots, u64) {
        let mut expired = 0;
        while self.slots.free.is_empty() {
            let positions = &self.positions;
            self.slots.streams.retain(|stream| {
                stream.is_open() || stream.name.as_ref().is_some_and(|name| positions.get(name) > 0)
            });
            // Taking many at once makes sweeps rare, and the lowest keeps the pool's far end unused.
            let live = self.live_slots();
            let (wanted, all) = (live.len() / 16 + 1, StateSlots::FIRST_FREE..slots as u32);
            self.slots.free = all.filter(|slot| !live.contains(slot)).take(wanted).collect();
            self.slots.free.reverse();
            if self.slots.free.is_empty() {
                expired += self.waiting.expire(wanted);
            }
        }
        let write = self.slots.free.pop().expect("found above");
        let read = std::mem::replace(&mut self.slots.current().slot, write);
        (StateSlots { read, write }, expired)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::coordinator::StreamSettings;

    fn open(name: Option<&str>) -> Arc<Registration> {
        let stream = StreamSettings { name: name.map(String::from), ..StreamSettings::default() };
        Arc::new(Registration { stream, position: 0, taken_over: Default::default() })
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        /// Each slot holds the samples that have gone into it, as a device's would.
        #[test]
        fn each_stream_reads_what_it_wrote_last(turns in prop::collection::vec((0..4usize, 0..8u8), 1..200)) {
            let (mut progress, mut pool) = (Progress::default(), HashMap::from([(0, Vec::new())]));
            let mut streams = [(); 4].map(|()| (open(None), Vec::new()));
            for (sample, (stream, kind)) in turns.into_iter().enumerate() {
                let (owner, history) = &mut streams[stream];
                if kind == 0 {
                    (*owner, *history) = (open(None), Vec::new());
                }
                prop_assert!(progress.slots.turn_to(owner, 7));
                if kind == 1 {
                    progress.slots.reset();
                    history.clear();
                }
                let StateSlots { read, write } =
                    if kind == 2 { progress.slots.read_only() } else { progress.advance_state(7).0 };
                prop_assert!(pool[&read] == *history && read != write && (1..7).contains(&write));
                history.extend((kind != 2).then_some(sample));
                pool.insert(write, [&pool[&read][..], &[sample]].concat());
            }
        }
    }

    #[test]
    fn only_a_closed_stream_gives_way_to_a_new_one() {
        let (mut table, first, second) = (SlotTable::default(), open(Some("a")), open(None));
        assert!(table.turn_to(&first, 4) && !table.turn_to(&second, 4));
        drop(first);
        assert!(table.turn_to(&second, 4) && !table.turn_to(&open(Some("a")), 4));
    }

    #[test]
    fn spikes_that_go_on_are_a_new_level() {
        let (mut table, owner) = (SlotTable::default(), open(None));
        table.turn_to(&owner, 4);
        assert_eq!(
            [0.0, 3e4, 1e30, 2.0].map(|peak| table.is_spike(peak)),
            [false, false, true, false]
        );
        assert_eq!((0..40).filter(|_| table.is_spike(1e20)).count(), MOST_SPIKES as usize);
    }
}
