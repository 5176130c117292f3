//! Where a program's parameters, buffers and messages lie in a GPU's memory.

use std::ops::Range;

use super::arguments::{CLOCK_LEN, Columns, Combining, MAX_BLOCKS};
use super::cublas::is_linear;
use super::cudnn::Pass;
use super::driver::Stream;
use super::memory::{Memory, Shared, Span};
use crate::error::Result;
use crate::model::{Parameter, Role};
use crate::program::{Call, ConvShape, ParameterId, Phase, Program, Space};

/// In values: the 256 bytes that cuBLAS and cuDNN like best.
pub const ALIGNMENT: usize = 64;

pub const MESSAGES: [Space; 5] =
    [Space::Input, Space::Output, Space::Target, Space::OutputGradient, Space::InputGradient];

/// The parts of the one block that the compute stream has to itself.
pub struct Layout {
    /// Each parameter's [copies](Program::copies).
    pub parameters: Vec<Vec<Range<usize>>>,
    pub clock: Range<usize>,
    constant: Range<usize>,
    scratch: Range<usize>,
    saved: Vec<Range<usize>>,
    /// A graph holds addresses, so a sample's state is copied from its slot, and to the next.
    state: Range<usize>,
    next_state: Range<usize>,
    /// The slots of state, end to end.
    states: Range<usize>,
    /// For the gradient of one layer's parameters, between its kernel and the update, or for
    /// a recurrent step's sums.
    pub gradient: Range<usize>,
    /// Between the two launches of a reduction.
    pub parts: Range<usize>,
    pub workspace: Range<usize>,
    pub len: usize,
}

impl Layout {
    /// `workspace` says how many values a convolution needs.
    pub fn new(
        program: &Program,
        mut workspace: impl FnMut(&ConvShape, Pass) -> Result<usize>,
    ) -> Result<Self> {
        let (mut gradient, mut parts, mut room) = (0, MAX_BLOCKS, 0);
        let mut seen = std::collections::HashSet::new();
        let mut convolves = |shape: &ConvShape, pass| -> Result<()> {
            if !is_linear(shape) && seen.insert((*shape, pass)) {
                room = room.max(workspace(shape, pass)?);
            }
            Ok(())
        };
        for step in Phase::ALL.iter().flat_map(|&phase| program.steps(phase)) {
            let columns = match &step.call {
                Call::Conv { shape, .. } => convolves(shape, Pass::Forward).map(|()| None)?,
                Call::ConvBackward { shape, x, weight, dx, .. } => {
                    if dx.is_some() {
                        convolves(shape, Pass::InputGradient)?;
                    }
                    if x.is_some() {
                        convolves(shape, Pass::WeightGradient)?;
                        gradient = gradient.max(program.parameters[weight.0].parameter.len());
                    }
                    Some(Columns::over_batch(shape.output))
                }
                Call::NormStatistics { dims, .. } | Call::NormBackward { dims, .. } => {
                    gradient = gradient.max(2 * dims.channels);
                    Some(Columns::over_batch(*dims))
                }
                Call::Normalise { grouping, .. } | Call::NormaliseBackward { grouping, .. } => {
                    gradient = gradient.max(2 * grouping.samples * grouping.groups);
                    parts = parts.max(Columns::over_batch(grouping.dims()).parts_len());
                    Columns::of_samples(*grouping)
                }
                Call::MaxPool { shape, .. } | Call::AveragePool { shape, .. } => {
                    Columns::of_pool(shape)
                }
                Call::Recur { scan, .. } => {
                    gradient = gradient.max(scan.batch * scan.width());
                    None
                }
                Call::Learn { parameter, .. } => {
                    let parameter = &program.parameters[parameter.0].parameter;
                    gradient = gradient.max(kernel_sizes(parameter).map_or(0, |_| parameter.len()));
                    None
                }
                Call::Combine { combination, .. } => match Combining::of(combination) {
                    Combining::Columns(columns) => Some(columns),
                    _ => None,
                },
                _ => None,
            };
            parts = parts.max(columns.map_or(0, |columns| columns.parts_len()));
        }
        let mut end = 0;
        let mut take = |len: usize| {
            let start = end;
            end += len.next_multiple_of(ALIGNMENT);
            start..start + len
        };
        let copies = |p| vec![p; program.copies(p)].into_iter().map(|p| p.parameter.len());
        Ok(Self {
            parameters: program
                .parameters
                .iter()
                .map(|p| copies(p).map(&mut take).collect())
                .collect(),
            clock: take(CLOCK_LEN * program.groups.count()),
            constant: take(program.space_len(Space::Constant)),
            scratch: take(program.space_len(Space::Scratch)),
            saved: (0..program.slots).map(|_| take(program.space_len(Space::Saved))).collect(),
            state: take(program.space_len(Space::State)),
            next_state: take(program.space_len(Space::NextState)),
            states: take(program.state_slots * program.space_len(Space::State)),
            gradient: take(gradient),
            parts: take(parts),
            workspace: take(room),
            len: end,
        })
    }
}

pub struct Storage {
    pub layout: Layout,
    pub block: Memory,
    /// A set of [`MESSAGES`] for each lane.
    messages: Vec<Vec<Shared>>,
}

impl Storage {
    pub fn new(stream: &Stream, program: &Program, layout: Layout, lanes: usize) -> Result<Self> {
        let lane = |_| {
            MESSAGES.iter().map(|&space| Shared::new(stream, program.space_len(space))).collect()
        };
        let messages = (0..lanes).map(lane).collect::<Result<_>>()?;
        Ok(Self { block: Memory::new(stream, layout.len)?, layout, messages })
    }

    pub fn at(&self, part: &Range<usize>) -> Span {
        self.block.span.slice(part.clone())
    }

    /// A copy that it lacks is empty.
    pub fn parameter(&self, id: ParameterId, copy: usize) -> Span {
        self.layout.parameters[id.0].get(copy).map(|part| self.at(part)).unwrap_or_default()
    }

    pub fn message(&self, space: Space, lane: usize) -> &Shared {
        let index = MESSAGES.iter().position(|&other| other == space);
        &self.messages[lane][index.expect("the space is a message")]
    }

    pub fn space(&self, space: Space, slot: usize, lane: usize) -> Span {
        match space {
            Space::Constant => self.at(&self.layout.constant),
            Space::Scratch => self.at(&self.layout.scratch),
            Space::Saved => self.at(&self.layout.saved[slot]),
            Space::State => self.at(&self.layout.state),
            Space::NextState => self.at(&self.layout.next_state),
            _ => self.message(space, lane).span(),
        }
    }

    pub fn state_slots(&self, slots: Range<usize>) -> Span {
        let len = self.layout.state.len();
        self.at(&self.layout.states).slice(slots.start * len..slots.end * len)
    }
}

/// Its inputs and its taps, if it is a kernel that cuDNN lays out otherwise than PyTorch.
pub fn kernel_sizes(parameter: &Parameter) -> Option<[usize; 2]> {
    (parameter.role == Role::Kernel)
        .then(|| parameter.kernel_sizes())
        .filter(|sizes| !sizes.contains(&1))
}

/// Swaps PyTorch's `[out, in, taps]` for cuDNN's `[out, taps, in]`, or back.
pub fn reorder(parameter: &Parameter, values: &[f32], to_device: bool) -> Vec<f32> {
    let Some([inputs, taps]) = kernel_sizes(parameter) else { return values.to_vec() };
    let columns = if to_device { taps } else { inputs };
    let mut result = Vec::with_capacity(values.len());
    for filter in values.chunks(inputs * taps) {
        (0..columns).for_each(|column| result.extend(filter[column..].iter().step_by(columns)));
    }
    result
}
