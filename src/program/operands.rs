//! The shapes and options that calls take.

use serde::{Deserialize, Serialize};

use super::{BufferId, ParameterId, View};
use crate::ops::{Function, Window};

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

impl ConvShape {
    pub fn is_depthwise(&self) -> bool {
        self.groups > 1 && [self.input.channels, self.output.channels] == [self.groups; 2]
    }

    /// Whether it is one matrix product of the pixels as they lie.
    pub fn is_pointwise(&self) -> bool {
        self.groups == 1 && self.window == Window::POINT
    }
}

/// A tensor as `[samples, pixels, groups, width]`. A group's statistics span the pixels and the width.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Grouping {
    pub samples: usize,
    pub pixels: usize,
    pub groups: usize,
    pub width: usize,
}

impl Grouping {
    pub fn dims(&self) -> Dims {
        Dims {
            batch: self.samples,
            height: 1,
            width: self.pixels,
            channels: self.groups * self.width,
        }
    }
}

/// What happens to each value on its way to memory, in the order of the fields.
///
/// A device rounds each step the same way in every kernel, so fusing changes no bit.
/// Forward calls have no `gate`; backward calls have only `addend` and `gate`.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Epilogue {
    /// `v * scale + shift` for each channel, from a `NormStatistics` buffer.
    pub norm: Option<BufferId>,
    /// `v + addend`, element by element.
    pub addend: Option<BufferId>,
    /// One that [fits](Function::fits_epilogue), or [ends](Function::ends_epilogue) it. NaN stays NaN.
    pub activation: Option<Function>,
    pub gate: Option<Gate>,
}

/// Multiplies a gradient by an activation's derivative, found from the activation's output `y`:
/// `y > 0 ? 1 : slope`, `y (1 - y)`, `1 - y²`, or whether `y` lies strictly within a clip.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Gate {
    pub activation: Function,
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

    pub fn buffers(self) -> impl Iterator<Item = BufferId> {
        let Epilogue { norm, addend, gate, .. } = self.epilogue;
        [Some(self.buffer), norm, addend, gate.map(|gate| gate.y)].into_iter().flatten()
    }
}

/// `combine.cu` lists them in the same order.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Combiner {
    /// `a`, and there is no `b`.
    First,
    Add,
    Subtract,
    Multiply,
    Divide,
    /// Like `First`, with the maximum in place of the sum.
    Largest,
    /// These four give 1 or 0.
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    /// `a` where `b` is not 0, and 0 elsewhere, whatever `a` is there.
    KeepIf,
    KeepUnless,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Axis {
    pub size: usize,
    /// In `a` and in `b`. 0 broadcasts.
    pub strides: [usize; 2],
}

impl Axis {
    /// A matrix product has one more than its result.
    pub const MOST: usize = crate::ops::shape::MAX_RANK + 1;

    pub fn count(axes: &[Self]) -> usize {
        axes.iter().map(|axis| axis.size).product()
    }
}

/// `y[kept] = scale * the sum over summed of combiner(a, b)`, with `y` dense. It serves for
/// permuting, broadcasting, reducing and multiplying matrices. The last axis moves fastest.
#[derive(Debug, Clone, PartialEq)]
pub struct Combination {
    pub combiner: Combiner,
    pub kept: Vec<Axis>,
    pub summed: Vec<Axis>,
    pub scale: f32,
}

impl Combination {
    /// If it multiplies a tensor of `dims` by a row of channels for each picture: which operand is the tensor.
    pub fn scaled_operand(&self, dims: Dims) -> Option<usize> {
        let (pixels, channels) = (dims.height * dims.width, dims.channels);
        let axes = [
            (dims.batch, [pixels * channels, channels]),
            (pixels, [channels, 0]),
            (channels, [1, 1]),
        ];
        let fits = |&tensor: &usize| {
            let axis = |&(size, strides): &(usize, [usize; 2])| Axis {
                size,
                strides: [strides[tensor], strides[1 - tensor]],
            };
            axes.iter().filter(|axis| axis.0 > 1).map(axis).eq(self.kept.iter().copied())
        };
        (0..2).find(fits).filter(|_| {
            self.combiner == Combiner::Multiply && self.summed.is_empty() && self.scale == 1.0
        })
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct NormParameters {
    pub weight: ParameterId,
    pub bias: ParameterId,
    pub running_mean: ParameterId,
    pub running_variance: ParameterId,
}

/// Between a table of `[outer, size, inner]` and its chosen values, of `[outer, count, inner]`.
/// A negative index counts from the end, and one that is still out of range chooses nothing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Lookup {
    pub outer: usize,
    pub size: usize,
    pub count: usize,
    pub inner: usize,
    /// The words of one value.
    pub width: usize,
    /// There is an index for each chosen value. Otherwise there are `count`, each for a whole slice.
    pub by_value: bool,
}

impl Lookup {
    pub fn new(table: &View, axis: usize, count: usize, by_value: bool) -> Self {
        let [outer, size, inner] = table.form.around(axis);
        Self { outer, size, count, inner, width: table.width(), by_value }
    }

    /// Of `count` rows from a matrix.
    pub fn rows(size: usize, inner: usize, count: usize) -> Self {
        Self { outer: 1, size, count, inner, width: 1, by_value: false }
    }
}

/// What becomes of a value that another is scattered to. `index.cu` lists them in the same order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Merge {
    Add,
    /// The only one for values of more than one word.
    Replace,
    /// NaN wins over all.
    Largest,
    Smallest,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Source {
    Buffer(BufferId),
    /// One that is no kernel.
    Parameter(ParameterId),
}

impl Source {
    pub fn buffer(self) -> Option<BufferId> {
        if let Self::Buffer(buffer) = self { Some(buffer) } else { None }
    }
}
