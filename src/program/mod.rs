//! A stage compiled once into flat lists of kernel calls over buffers at fixed places.
//!
//! Differentiation, fusion and buffer reuse happen here, above the devices. Inside a program, and
//! between stages, tensors are dense, and pictures channels-last. The first stage's input, the
//! last stage's output and the target are in PyTorch's order.

mod algebra;
mod analysis;
mod buffers;
mod call;
mod compile;
mod draft;
mod form;
mod message;
mod operands;
mod pass;
pub mod product;
mod scan;
mod stage;
mod state;
mod stops;

use std::collections::BTreeMap;
use std::ops::Range;

pub use algebra::View;
pub use call::Call;
pub use compile::{Bound, Compiler, StageSpec};
pub use form::Form;
pub use message::{Layout, Trailer};
pub use operands::{
    Axis, Combination, Combiner, ConvShape, Dims, Epilogue, Gate, Grouping, Lookup, Merge,
    NormParameters, Output, Source,
};
pub use pass::Pass;
pub use scan::{Cell, Scan};
pub use state::{StatePart, StateSlots, slot_bytes};

use crate::model::{Groups, Optimizer, Parameter, Precision};

/// Indexes [`Program::buffers`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct BufferId(pub usize);

/// Indexes [`Program::parameters`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct ParameterId(pub usize);

/// A block of four-byte words. The first five belong to the device; the others are messages.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Space {
    /// Written by [`Phase::Prepare`] alone.
    Constant,
    /// What a forward pass leaves for a backward pass. There are [`Program::slots`] copies.
    Saved,
    /// Reused by lifetime. It must survive from the loss to the backward pass after it.
    Scratch,
    /// What the stream's sample before left. Read by the forward pass.
    State,
    /// For the stream's next sample. Written by the forward pass.
    NextState,
    /// From the previous stage. Read by the forward pass.
    Input,
    /// For the next stage. Written, and read back, by the forward pass and the loss.
    Output,
    /// From the coordinator to the last stage, and to any before a stop. Read by the loss.
    Target,
    /// From the next stage. Read by the backward pass.
    OutputGradient,
    /// For the previous stage. Written, and read back, by the backward pass.
    InputGradient,
}

impl Space {
    pub const COUNT: usize = 10;
}

/// Counted in words. Offsets are multiples of [`ALIGNMENT`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Place {
    pub space: Space,
    pub offset: usize,
    pub len: usize,
}

impl Place {
    pub fn range(&self) -> Range<usize> {
        self.offset..self.offset + self.len
    }
}

/// One cache line of words.
pub const ALIGNMENT: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Phase {
    /// Runs once, after the parameters are written.
    Prepare,
    Forward,
    /// On the last stage and on any before a stop, for samples that have a target.
    Loss,
    /// Gradients and the update. Each run is one step of the optimizer.
    Backward,
    /// Takes the place of the forward pass for a sample that must leave no trace: batch norms use
    /// their running statistics, and nothing drops out. Empty unless it differs;
    /// see [`Program::inference_phase`].
    Infer,
}

impl Phase {
    pub const ALL: [Self; 5] =
        [Self::Prepare, Self::Forward, Self::Loss, Self::Backward, Self::Infer];
}

#[derive(Debug, Clone, PartialEq)]
pub struct Step {
    pub call: Call,
    /// The layer whose work this is; none for copies that exist only because of a cut.
    pub layer: Option<usize>,
    /// Only the next step reads its result, and writes nothing that this one reads. So a device may
    /// run the two as one, and never write that result.
    pub joins_next: bool,
}

impl Step {
    fn new(call: Call, layer: Option<usize>) -> Self {
        Self { call, layer, joins_next: false }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct StageParameter {
    pub parameter: Parameter,
    /// The stage's first that uses it.
    pub layer: usize,
    /// Whether the optimizer updates it, so that it needs moments.
    pub learned: bool,
    /// Its place among [`Groups::optimizers`].
    pub group: usize,
    /// The calls that learn it only add to a sum of gradients, and [`Call::Update`] applies that.
    /// Otherwise the one call that finds its gradient also updates it.
    pub collects: bool,
    /// By learning, or in the forward pass.
    pub changes: bool,
}

/// A part of a slot, under the name that checkpoints give it. Parts may have several names, and
/// names several parts.
#[derive(Debug, Clone)]
pub struct SavedValue {
    pub name: String,
    pub view: View,
}

/// No call writes a buffer that overlaps another buffer of the same call.
#[derive(Debug, Clone)]
pub struct Program {
    phases: [Vec<Step>; Phase::ALL.len()],
    space_lens: [usize; Space::COUNT],
    pub buffers: Vec<Place>,
    pub parameters: Vec<StageParameter>,
    /// How many forward passes are kept for the backward passes that come late.
    pub slots: usize,
    pub saved: Vec<SavedValue>,
    pub states: Vec<StatePart>,
    /// How many copies of [`Space::State`] the device keeps.
    pub state_slots: usize,
    pub optimizer: Option<Optimizer>,
    pub groups: Groups,
    pub precision: Precision,
    /// The age of its gradients if the update makes up for that, or else 0.
    pub compensated_delay: usize,
    /// Whether the outgoing [`Trailer`] may name a fault.
    pub reports_faults: bool,
    /// How much of a slot each layer fills.
    pub saved_by_layer: BTreeMap<usize, usize>,
}

impl Program {
    pub fn steps(&self, phase: Phase) -> &[Step] {
        &self.phases[phase as usize]
    }

    /// The forward pass that changes no parameter.
    pub fn inference_phase(&self) -> Phase {
        if self.steps(Phase::Infer).is_empty() { Phase::Forward } else { Phase::Infer }
    }

    /// For [`Space::Saved`], the length of one slot. A multiple of [`ALIGNMENT`], and maybe 0.
    pub fn space_len(&self, space: Space) -> usize {
        self.space_lens[space as usize]
    }

    /// How many moments the optimizer keeps for a parameter.
    pub fn moments(&self, parameter: &StageParameter) -> usize {
        self.optimizer
            .filter(|_| parameter.learned)
            .map_or(0, |optimizer| optimizer.moments(self.compensated_delay).len())
    }

    /// Its values, then its moments, then its sum of gradients if it has one.
    pub fn copies(&self, parameter: &StageParameter) -> usize {
        1 + self.moments(parameter) + usize::from(parameter.collects)
    }

    /// The bytes of parameters, moments and buffers. A device adds what its kernels need.
    pub fn bytes(&self) -> u64 {
        let parameters: usize =
            self.parameters.iter().map(|p| p.parameter.len() * self.copies(p)).sum();
        let buffers = self.space_len(Space::Constant) + self.space_len(Space::Scratch);
        let states = self.state_slots * self.space_len(Space::State);
        4 * (parameters + buffers + states + self.slots * self.space_len(Space::Saved)) as u64
    }
}
