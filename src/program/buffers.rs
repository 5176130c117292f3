//! Gives each buffer a place, sharing scratch memory between those whose lives do not overlap.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::ops::Range;

use super::{ALIGNMENT, BufferId, Place, Space};

#[derive(Default)]
pub struct Buffers {
    places: Vec<Place>,
    /// The first and the last step that touch each buffer.
    lives: Vec<(usize, usize)>,
    /// The layer of each step so far, counted through all phases.
    steps: Vec<Option<usize>>,
}

impl Buffers {
    /// A scratch buffer that the step being built writes.
    pub fn fresh(&mut self, len: usize) -> BufferId {
        self.at(Space::Scratch, 0..len)
    }

    /// A part of a message.
    pub fn at(&mut self, space: Space, range: Range<usize>) -> BufferId {
        self.places.push(Place { space, offset: range.start, len: range.len() });
        self.lives.push((self.steps.len(), self.steps.len()));
        BufferId(self.places.len() - 1)
    }

    /// Notes that the step being built uses `buffer`.
    pub fn touch(&mut self, buffer: BufferId) {
        self.lives[buffer.0].1 = self.steps.len();
    }

    pub fn keep_as_long(&mut self, buffer: BufferId, other: BufferId) {
        self.lives[buffer.0].1 = self.lives[buffer.0].1.max(self.lives[other.0].1);
    }

    pub fn next_step(&mut self, layer: Option<usize>) {
        self.steps.push(layer);
    }

    pub fn saved_by_layer(&self) -> BTreeMap<usize, usize> {
        let mut lens = BTreeMap::new();
        for (place, &(first, _)) in self.places.iter().zip(&self.lives) {
            if let (Space::Saved, Some(&Some(layer))) = (place.space, self.steps.get(first)) {
                *lens.entry(layer).or_default() += place.len;
            }
        }
        lens
    }

    pub fn place(&self, buffer: BufferId) -> Place {
        self.places[buffer.0]
    }

    /// Takes a buffer out of the scratch space. `offset` matters only in messages.
    pub fn relocate(&mut self, buffer: BufferId, space: Space, offset: usize) {
        let place = &mut self.places[buffer.0];
        (place.space, place.offset) = (space, offset);
    }

    /// The places, and the length of each space.
    pub fn finish(mut self) -> (Vec<Place>, [usize; Space::COUNT]) {
        let mut lens = [0; Space::COUNT];
        let mut scratch = Arena::default();
        for (place, &(first, last)) in self.places.iter_mut().zip(&self.lives) {
            let len = place.len.next_multiple_of(ALIGNMENT);
            let end = &mut lens[place.space as usize];
            match place.space {
                Space::Scratch => place.offset = scratch.take(len, first, last),
                Space::Constant | Space::Saved => place.offset = *end,
                _ => {}
            }
            *end = (*end).max(place.offset + len);
        }
        (self.places, lens)
    }
}

/// First fit: the low addresses are used most, so they stay in the cache.
#[derive(Default)]
struct Arena {
    /// Sorted by offset.
    taken: Vec<Range<usize>>,
    /// The last step and the offset of each taken range.
    expiry: BinaryHeap<Reverse<(usize, usize)>>,
}

impl Arena {
    /// Requests come in the order of `first`.
    fn take(&mut self, len: usize, first: usize, last: usize) -> usize {
        while let Some(&Reverse((_, offset))) = self.expiry.peek().filter(|entry| entry.0.0 < first)
        {
            self.expiry.pop();
            self.taken.retain(|range| range.start != offset);
        }
        let (mut offset, mut index) = (0, 0);
        while let Some(next) = self.taken.get(index).filter(|next| next.start < offset + len) {
            (offset, index) = (next.end, index + 1);
        }
        self.taken.insert(index, offset..offset + len);
        self.expiry.push(Reverse((last, offset)));
        offset
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn a_chain_needs_two_buffers() {
        let mut buffers = Buffers::default();
        let mut last = buffers.fresh(100);
        for _ in 0..50 {
            buffers.next_step(None);
            buffers.touch(last);
            last = buffers.fresh(100);
        }
        assert_eq!(buffers.finish().1[Space::Scratch as usize], 2 * 112);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn buffers_alive_together_never_overlap(requests in prop::collection::vec((1..200usize, 0..8usize), 1..40)) {
            let mut arena = Arena::default();
            let mut given: Vec<(Range<usize>, usize)> = Vec::new();
            for (now, (len, life)) in requests.into_iter().enumerate() {
                let offset = arena.take(len, now, now + life);
                for (other, _) in given.iter().filter(|(_, last)| *last >= now) {
                    prop_assert!(other.end <= offset || offset + len <= other.start);
                }
                given.push((offset..offset + len, now + life));
            }
        }
    }
}
