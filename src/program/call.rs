//! The kernels that a device supplies, and exactly what each computes.

use std::sync::Arc;

use super::{BufferId, ParameterId};
use crate::model::{Activation, Arithmetic, Function, Loss, Window};

/// A dense `[batch, height, width, channels]` tensor.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Dims {
    pub batch: usize,
    pub height: usize,
    pub width: usize,
    pub channels: usize,
}

impl Dims {
    /// From a shape in PyTorch's order: `[batch, channels, ...]`.
    pub fn of(shape: &[usize]) -> Self {
        let size = |axis: usize| shape.get(axis).copied().unwrap_or(1);
        let (width, rest) = shape.get(2..).and_then(<[usize]>::split_last).unwrap_or((&1, &[]));
        Self { batch: size(0), height: rest.iter().product(), width: *width, channels: size(1) }
    }

    /// `len` values in rows of `channels`.
    pub fn matrix(len: usize, channels: usize) -> Self {
        Self { batch: len / channels, height: 1, width: 1, channels }
    }

    /// Over the whole batch.
    pub fn pixels(&self) -> usize {
        self.batch * self.height * self.width
    }

    pub fn len(&self) -> usize {
        self.pixels() * self.channels
    }
}

/// A convolution or a pool. A linear layer is a 1x1 convolution of 1x1 pictures.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct ConvShape {
    pub input: Dims,
    pub output: Dims,
    pub window: Window,
    /// Each group of output channels sees only its own group of input channels.
    pub groups: usize,
}

/// What happens to each value on its way to memory, in the order of the fields.
///
/// A device rounds each step the same way in every kernel, so fusing changes no bit.
/// Forward calls have no `gate`; backward calls have only `addend` and `gate`.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Epilogue {
    /// `v * scale + shift` for each channel, from a [`Call::NormStatistics`] buffer.
    pub norm: Option<BufferId>,
    /// `v + addend`, element by element.
    pub addend: Option<BufferId>,
    /// NaN stays NaN.
    pub activation: Option<Activation>,
    pub gate: Option<Gate>,
}

/// Multiplies a gradient by an activation's derivative, found from the activation's output `y`:
/// `y > 0 ? 1 : slope`, `y (1 - y)`, `1 - y²`, or whether `y` lies strictly within a clip.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Gate {
    pub activation: Activation,
    pub y: BufferId,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Output {
    pub epilogue: Epilogue,
    pub buffer: BufferId,
}

impl Output {
    pub fn plain(buffer: BufferId) -> Self {
        Self { epilogue: Epilogue::default(), buffer }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Operator {
    /// `a`, and there is no `b`.
    First,
    Add,
    Subtract,
    Multiply,
    Divide,
    /// Like `First`, with the maximum in place of the sum.
    Largest,
}

impl From<Arithmetic> for Operator {
    fn from(arithmetic: Arithmetic) -> Self {
        match arithmetic {
            Arithmetic::Add => Self::Add,
            Arithmetic::Subtract => Self::Subtract,
            Arithmetic::Multiply => Self::Multiply,
            Arithmetic::Divide => Self::Divide,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Axis {
    pub size: usize,
    /// In `a` and in `b`. 0 broadcasts.
    pub strides: [usize; 2],
}

impl Axis {
    /// A matrix product has one more than its result.
    pub const MOST: usize = crate::model::MAX_RANK + 1;

    pub fn count(axes: &[Self]) -> usize {
        axes.iter().map(|axis| axis.size).product()
    }
}

/// `y[kept] = scale * the sum over summed of operator(a, b)`, with `y` dense. It serves for
/// permuting, broadcasting, reducing and multiplying matrices. The last axis moves fastest.
#[derive(Debug, Clone, PartialEq)]
pub struct Combination {
    pub operator: Operator,
    pub kept: Vec<Axis>,
    pub summed: Vec<Axis>,
    pub scale: f32,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct NormParameters {
    pub weight: ParameterId,
    pub bias: ParameterId,
    pub running_mean: ParameterId,
    pub running_variance: ParameterId,
}

/// Every call overwrites its outputs whole, unless it says otherwise.
#[derive(Debug, Clone, PartialEq)]
pub enum Call {
    Copy {
        x: BufferId,
        y: BufferId,
    },
    /// `[batch, rows, columns]` to `[batch, columns, rows]`.
    Transpose {
        batch: usize,
        rows: usize,
        columns: usize,
        x: BufferId,
        y: BufferId,
    },
    /// Copies `count` channels of every pixel, and leaves the other channels of `y` alone.
    CopyChannels {
        pixels: usize,
        count: usize,
        x: BufferId,
        x_first: usize,
        y: BufferId,
        y_first: usize,
    },
    /// Only in [`Phase::Prepare`](super::Phase::Prepare).
    Constant {
        values: Arc<[f32]>,
        y: BufferId,
    },
    /// Copies a parameter that is no kernel.
    Load {
        parameter: ParameterId,
        y: BufferId,
    },
    /// The optimizer updates such a parameter.
    Learn {
        parameter: ParameterId,
        gradient: BufferId,
    },
    Combine {
        combination: Combination,
        a: BufferId,
        b: Option<BufferId>,
        y: BufferId,
    },
    /// `function(x)`, or `dy` times the derivative at `x`.
    Function {
        function: Function,
        x: BufferId,
        dy: Option<BufferId>,
        y: BufferId,
    },
    /// `[outer, inputs, inner]` to `[outer, outputs, inner]`. Output `i` sums the pairs of an input
    /// and a weight that lie in `table[table[i]..table[i + 1]]`. Places there are `u32` bits.
    Resample {
        inputs: usize,
        outputs: usize,
        inner: usize,
        table: BufferId,
        x: BufferId,
        y: BufferId,
    },
    /// 0 with the chance `rate`, or else `1 / (1 - rate)`, by a hash of the place and the state,
    /// which then moves on. All ones without a state.
    Mask {
        rate: f32,
        state: Option<ParameterId>,
        y: BufferId,
    },
    /// A user's function of row-major operands with these shapes. With `dy`, the results are the
    /// operands' gradients. This call alone may allocate and wait.
    Custom {
        function: String,
        operands: Vec<(BufferId, Vec<usize>)>,
        dy: Option<BufferId>,
        results: Vec<BufferId>,
    },
    /// The epilogue alone.
    Map {
        dims: Dims,
        x: BufferId,
        y: Output,
    },
    /// The bias is added before the epilogue.
    Conv {
        shape: ConvShape,
        x: BufferId,
        weight: ParameterId,
        bias: Option<ParameterId>,
        y: Output,
    },
    /// `dx`, if wanted, uses the weights from before the update. If `x` is given, the optimizer
    /// then updates the weight and the bias.
    ConvBackward {
        shape: ConvShape,
        x: Option<BufferId>,
        weight: ParameterId,
        bias: Option<ParameterId>,
        dy: BufferId,
        dx: Option<Output>,
    },
    /// Writes four rows of `channels` values: `mean`, `inverse = 1 / sqrt(variance + epsilon)`,
    /// `scale = weight * inverse` and `shift = bias - mean * scale`.
    ///
    /// With `x`, these are the batch's mean and biased variance, and the running ones move towards
    /// the mean and the unbiased variance by `momentum`. Without it they are the running ones.
    NormStatistics {
        dims: Dims,
        x: Option<BufferId>,
        parameters: NormParameters,
        epsilon: f32,
        momentum: f32,
        statistics: BufferId,
    },
    /// With `n = (x - mean) * inverse` and the weight from before the update, `dx` is
    /// `weight * inverse * (dy - mean(dy) - n * mean(dy * n))`, or `weight * inverse * dy` without
    /// `batch_statistics`. If `learn`, the weight is updated by `sum(dy * n)` and the bias by
    /// `sum(dy)`. `x` is given if either flag is set.
    NormBackward {
        dims: Dims,
        x: Option<BufferId>,
        parameters: NormParameters,
        statistics: BufferId,
        batch_statistics: bool,
        learn: bool,
        dy: BufferId,
        dx: Option<Output>,
    },
    /// The first of equal values wins, and NaN wins over all. `winners` is shaped like `y`; what
    /// it holds is the device's own affair. Pools have no dilation, and a window may be the whole picture.
    MaxPool {
        shape: ConvShape,
        x: BufferId,
        y: BufferId,
        winners: Option<BufferId>,
    },
    MaxPoolBackward {
        shape: ConvShape,
        winners: BufferId,
        dy: BufferId,
        dx: BufferId,
    },
    /// Divides by the kernel's size, padding included.
    AveragePool {
        shape: ConvShape,
        x: BufferId,
        y: BufferId,
    },
    AveragePoolBackward {
        shape: ConvShape,
        dy: BufferId,
        dx: BufferId,
    },
    /// `output`, `target` and `gradient` are channels-first, with the output's `dims`.
    ///
    /// A mean over the batch is the sum of each row's own mean times its entry of `row_weights`,
    /// which add up to 1. A row of weight 0 adds nothing and gets a gradient of 0. `value` is one
    /// number, and is not finite if an output that counts is not.
    Loss {
        loss: Loss,
        dims: Dims,
        output: BufferId,
        target: Option<BufferId>,
        row_weights: BufferId,
        value: BufferId,
        gradient: BufferId,
    },
}
