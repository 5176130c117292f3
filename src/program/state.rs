//! How a stage reads and writes the state that it carries from sample to sample.
//!
//! Its device keeps a pool of slots, each with room for all of the stage's states. A sample reads
//! one slot and writes another, and the coordinator says which.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{ALIGNMENT, Combiner, Form, Pass, Space, View};
use crate::error::{Result, invalid};
use crate::host::format_bytes;
use crate::model::{Network, State};
use crate::tensor::{DType, Data};

/// For the slots of all stages together, unless the user says otherwise.
const DEFAULT_MEMORY: u64 = 256 << 20;
/// The default makes room for so many, however large they are.
const USUAL_SLOTS: u64 = 8;
const MOST_SLOTS: u64 = 1 << 16;

/// The slots of one sample. They differ.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct StateSlots {
    pub read: u32,
    pub write: u32,
}

impl StateSlots {
    /// Holds what a stream starts from, and is never written.
    pub const INITIAL: u32 = 0;
    /// Is never read.
    pub const DISCARD: u32 = 1;
    pub const FIRST_FREE: u32 = 2;
}

impl Default for StateSlots {
    fn default() -> Self {
        Self { read: Self::INITIAL, write: Self::DISCARD }
    }
}

/// One of a stage's states, and its words in a slot. It is row-major.
#[derive(Debug, Clone, PartialEq)]
pub struct StatePart {
    pub state: State,
    pub words: Range<usize>,
}

/// Those of some layers, and the length of a slot.
pub(super) fn parts(network: &Network, layers: Range<usize>) -> (Vec<StatePart>, usize) {
    let (mut parts, mut end) = (Vec::new(), 0);
    for state in network.states.iter().filter(|state| layers.contains(&state.layer)) {
        parts.push(StatePart { state: state.clone(), words: end..end + state.len() });
        end += state.len().next_multiple_of(ALIGNMENT);
    }
    (parts, end)
}

/// The bytes of one slot on all stages.
pub fn slot_bytes(network: &Network) -> u64 {
    4 * parts(network, 0..network.layer_count()).1 as u64
}

/// How many slots each stage keeps; 0 for a network without state.
pub(super) fn slot_count(network: &Network) -> Result<usize> {
    let bytes = slot_bytes(network);
    let limit = network.model.state_memory.unwrap_or(DEFAULT_MEMORY.max(USUAL_SLOTS * bytes));
    let Some(count) = limit.checked_div(bytes) else { return Ok(0) };
    // One stream needs one to read and one to write.
    let least = u64::from(StateSlots::FIRST_FREE) + 2;
    if count < least {
        invalid!(
            "the model's state takes {}, and one stream needs {least} times that; raise --state-memory",
            format_bytes(bytes)
        );
    }
    Ok(count.min(MOST_SLOTS) as usize)
}

/// For the forward pass of an operator that [declares](crate::ops::Operator::states) state.
impl Pass<'_> {
    fn own_states(&self) -> Vec<StatePart> {
        self.draft.states.iter().filter(|part| part.state.layer == self.layer).cloned().collect()
    }

    /// One of the layer's states as the sample before left it, row-major. The backward pass gets
    /// it by a [`note`](Self::note).
    pub fn state(&mut self, index: usize) -> View {
        let StatePart { state, words } = self.own_states().swap_remove(index);
        let buffer = self.draft.buffers.at(Space::State, words);
        View { buffer, form: Form::row_major(&state.shape), dtype: DType::F32 }
    }

    /// Leaves all of the layer's states for the next sample, each in its declared shape. If any
    /// value is not finite, they all start again.
    pub fn carry(&mut self, next: &[View]) {
        let (parts, number) = (self.own_states(), Form::row_major(&[]));
        assert_eq!(parts.len(), next.len(), "an operator left out a state");
        // x - x is 0 for a finite x, and NaN for any other.
        let sums: Vec<View> = next
            .iter()
            .map(|x| self.combine(Combiner::Subtract, x, Some(x), &number, 1.0))
            .collect();
        let spoilt = sums.into_iter().reduce(|a, b| self.zip(Combiner::Add, &a, &b));
        for (StatePart { state, words }, next) in parts.into_iter().zip(next) {
            assert_eq!(state.shape, next.form.shape, "a state keeps its shape");
            let form = Form::row_major(&state.shape);
            let next = self.shaped(next, &form);
            let mut kept = self.combine(Combiner::KeepUnless, &next, spoilt.as_ref(), &form, 1.0);
            if state.start.iter().any(|&value| value != 0.0) {
                let start = self.constant(&Data::F32(state.start), &state.shape);
                let start = self.combine(Combiner::KeepIf, &start, spoilt.as_ref(), &form, 1.0);
                kept = self.zip(Combiner::Add, &kept, &start);
            }
            self.draft.buffers.relocate(kept.buffer, Space::NextState, words.start);
        }
    }

    /// Carries the next values of the `state` layers, once all layers have run.
    pub(super) fn feed_back(&mut self, network: &Network, layers: Range<usize>) {
        let last = self.layer;
        for feedback in &network.model.feedback {
            // A piece that is only timed may end between the two.
            if layers.contains(&feedback.layer) && self.values.contains_key(&feedback.next) {
                self.layer = feedback.layer;
                self.carry(&[self.view(feedback.next)]);
            }
        }
        self.layer = last;
    }
}
