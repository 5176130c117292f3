//! How many messages may be under way, and the room that the links have for them.
//!
//! No result depends on any of this. Samples that are small and quick get a wider window, so that
//! each process handles many for one wake-up.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use crate::pace::{MOST_EXTRA, Pace};
use crate::program::{Compiler, StageSpec};

/// One message is written while the other is read.
const DEPTH: usize = 2;
/// Two gradients always wait for their turn while a third is written.
pub const GRADIENT_DEPTH: usize = 3;
/// For the extra messages of one link. More would push the weights out of the cache.
const EXTRA_BYTES: usize = 256 << 10;
/// Messages of which fewer fit are large: copying one outweighs a wake-up.
const LEAST_EXTRA: usize = 16;

/// How many messages may always be inside a pipeline: one for each stage, one at the entrance, and
/// one that covers the coordinator's own turnaround. For slow ones, more would only add latency.
pub fn capacity(stages: usize) -> usize {
    stages + 2
}

fn extra_slots(len: usize) -> usize {
    let fitting = EXTRA_BYTES / (4 * len).max(1);
    if fitting < LEAST_EXTRA { 0 } else { fitting.min(MOST_EXTRA) }
}

/// The words that the coordinator sends and receives for a sample.
pub fn sample_len(compiler: &Compiler) -> usize {
    let ends = [0, compiler.network.layer_count()].map(|layer| compiler.crossing_layout(layer).len);
    ends[0] + ends[1] + compiler.target_layout().len
}

/// The most that a pipeline's window can grow to.
#[derive(Clone, Copy)]
pub struct Room {
    stages: usize,
    extra: usize,
}

impl Room {
    pub fn new(compiler: &Compiler, stages: usize) -> Self {
        Self { stages, extra: extra_slots(sample_len(compiler)) }
    }

    /// If so, the coordinator's links hold the whole window, and it never waits to send.
    pub fn is_for_small_samples(self) -> bool {
        self.extra > 0
    }

    /// How many messages go for one wake-up, with so many `extra` ones in the window. That holds
    /// several such groups, so that the processes work at the same time.
    pub fn group(self, extra: usize) -> usize {
        1 + extra.min(self.extra) / (self.stages + 1)
    }

    /// Of the link that carries activations of `len` words into `layer`.
    pub fn depth(self, layer: usize, len: usize) -> usize {
        match layer {
            0 if self.is_for_small_samples() => self.target_depth(),
            _ => DEPTH + self.extra.min(extra_slots(len)),
        }
    }

    pub fn target_depth(self) -> usize {
        // The answer to a message can overtake the release of its slot.
        capacity(self.stages) + self.extra + usize::from(self.is_for_small_samples())
    }

    /// The shared memory of a stage's links. Linux counts a link's for the process at each end.
    pub fn link_bytes(self, compiler: &Compiler, stage: &StageSpec) -> u64 {
        let crossing = |layer| {
            let len = compiler.crossing_layout(layer).len;
            self.depth(layer, len) * len
        };
        let returning = |layer| GRADIENT_DEPTH * compiler.gradient_layout(layer).len;
        let left = crossing(stage.layers.start) + returning(stage.layers.start);
        let back = match stage.later_stages {
            0 => self.target_depth() * compiler.target_layout().len,
            _ => returning(stage.layers.end),
        };
        4 * (left + crossing(stage.layers.end) + back) as u64
    }
}

/// How many messages the window holds beyond [`capacity`] these days, for the streams to follow.
#[derive(Clone, Default)]
pub struct Extra(Arc<AtomicUsize>);

impl Extra {
    pub fn get(&self) -> usize {
        self.0.load(Ordering::Relaxed)
    }
}

/// Follows the rate of the stages while they have work, so that a pause does not narrow it.
pub struct Window {
    room: Room,
    pace: Pace,
    extra: Extra,
    /// The last landing, or the start of the work since.
    since: Instant,
}

impl Window {
    pub fn new(room: Room, extra: Extra) -> Self {
        extra.0.store(0, Ordering::Relaxed);
        Self { room, pace: Pace::default(), extra, since: Instant::now() }
    }

    pub fn size(&self) -> usize {
        capacity(self.room.stages) + self.extra.get()
    }

    pub fn group(&self) -> usize {
        self.room.group(self.extra.get())
    }

    pub fn end_pause(&mut self) {
        self.since = Instant::now();
    }

    pub fn count_landed(&mut self, messages: usize) {
        let now = Instant::now();
        self.pace.count(messages, now - std::mem::replace(&mut self.since, now));
        self.extra.0.store(self.pace.extra().min(self.room.extra), Ordering::Relaxed);
    }
}
