//! The steps of a recurrent layer through time, as a device gets them.

use serde::{Deserialize, Serialize};

use super::{BufferId, ParameterId};

/// What a step computes from `x`, the input's share of each gate, and `s = weight h + bias`.
/// `recurrent.cu` lists them in the same order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Cell {
    /// `h = tanh(x + s)`. It keeps that.
    Tanh,
    /// `h = relu(x + s)`. It keeps that.
    Relu,
    /// With the gates `i, f, g, o` of `x + s`: `c = f c + i g` and `h = o tanh(c)`. It keeps the
    /// gates, the earlier `c`, and `tanh(c)`.
    Lstm,
    /// With the gates `r, z` of `x + s`, and `n = tanh(x + r s)`: `h = n + z (h - n)`. It keeps
    /// `r, z, n` and the `s` of `n`.
    Gru,
}

impl Cell {
    pub fn gates(self) -> usize {
        match self {
            Self::Tanh | Self::Relu => 1,
            Self::Lstm => 4,
            Self::Gru => 3,
        }
    }

    /// How many values a step keeps of each unit.
    pub fn kept(self) -> usize {
        match self {
            Self::Tanh | Self::Relu => 1,
            Self::Lstm => 6,
            Self::Gru => 4,
        }
    }

    /// `h`, and an LSTM's `c`.
    pub fn states(self) -> usize {
        1 + usize::from(self == Self::Lstm)
    }
}

/// What the two passes over a sequence share. Sequences are `[steps, batch, ...]`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Scan {
    pub cell: Cell,
    pub steps: usize,
    pub batch: usize,
    pub units: usize,
    /// The forward pass starts at the last step.
    pub reversed: bool,
    /// A kernel of `[gates * units, units]`.
    pub weight: ParameterId,
    /// A sequence of `units`: the `h` that each step started from.
    pub earlier: BufferId,
    /// A sequence of `[kept, units]`.
    pub kept: BufferId,
    /// `[batch, units]`, changed in place from the state before the pass to that after it. In the
    /// backward pass, the state's gradient.
    pub h: BufferId,
    pub c: Option<BufferId>,
}

impl Scan {
    /// The length of a row of gates.
    pub fn width(&self) -> usize {
        self.cell.gates() * self.units
    }

    /// The steps in the order of the forward pass.
    pub fn order(&self) -> impl DoubleEndedIterator<Item = usize> + use<> {
        let Self { steps, reversed, .. } = *self;
        (0..steps).map(move |step| if reversed { steps - 1 - step } else { step })
    }

    pub fn buffers(&self) -> impl Iterator<Item = BufferId> + use<> {
        [self.earlier, self.kept, self.h].into_iter().chain(self.c)
    }
}
