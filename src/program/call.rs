//! The kernels that a device supplies, and exactly what each computes.

use std::ops::Range;
use std::sync::Arc;

use super::{
    BufferId, Combination, ConvShape, Dims, Grouping, Lookup, Merge, NormParameters, Output,
    ParameterId, Scan, Source,
};
use crate::ops::{Function, FusedLoss};
use crate::tensor::DType;

/// Every call overwrites its outputs whole, unless it says otherwise. To learn a parameter is to
/// update it, or to add to its sum of gradients if it [collects](super::StageParameter::collects).
#[derive(Debug, Clone, PartialEq)]
pub enum Call {
    Copy {
        x: BufferId,
        y: BufferId,
    },
    Zero {
        y: BufferId,
    },
    /// Of `len` values, packed as in a message. A real is cut towards zero, and one past `int64`'s
    /// range, NaN too, gives the least `int64`. A byte is the lowest of a whole number.
    Convert {
        from: DType,
        to: DType,
        len: usize,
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
    /// Copies a parameter, in PyTorch's layout.
    Load {
        parameter: ParameterId,
        y: BufferId,
    },
    /// The other way, for a statistic. Inference leaves this call out.
    Store {
        parameter: ParameterId,
        x: BufferId,
    },
    /// Learns from a gradient in that layout. If it is a kernel, it collects.
    Learn {
        parameter: ParameterId,
        gradient: BufferId,
    },
    /// Multiplies these parameters' sums of gradients by the optimizer's `clip_grad_norm` over their
    /// joint norm plus 1e-6, if that is below 1.
    Clip {
        parameters: Vec<ParameterId>,
    },
    /// Updates a parameter by its sum of gradients, and sets that to zero.
    Update {
        parameter: ParameterId,
    },
    Combine {
        combination: Combination,
        a: BufferId,
        b: Option<BufferId>,
        y: BufferId,
    },
    /// The same on `int64`, which wraps round. It has no sum, scale or maximum. A quotient is cut
    /// towards zero, and is 0 for a divisor of 0.
    CombineWholes {
        combination: Combination,
        a: BufferId,
        b: Option<BufferId>,
        y: BufferId,
    },
    /// The chosen values of `x`, bit for bit; 0 where an index chooses nothing.
    Gather {
        lookup: Lookup,
        indexes: BufferId,
        x: Source,
        y: BufferId,
    },
    /// Merges each value of `x` into the one of `y` that its index chooses, in their order.
    Scatter {
        merge: Merge,
        lookup: Lookup,
        indexes: BufferId,
        x: BufferId,
        y: BufferId,
    },
    /// Writes `fault` and the first index outside `range` to a [`Trailer`](super::Trailer), unless
    /// there is none or that holds a fault already.
    CheckIndexes {
        indexes: BufferId,
        range: Range<i64>,
        fault: u32,
        trailer: BufferId,
    },
    /// For a function that fits no epilogue: `function(x)`, or `dy` times the derivative at `x`.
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
    /// Uniform from 0 to below 1, or standard normal, by the hash and the step of a `Mask`.
    /// Inference takes `inference_state` for its `state`.
    Noise {
        normal: bool,
        state: ParameterId,
        inference_state: ParameterId,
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
    /// `dx`, if wanted, uses the weights from before the update. It then learns the weight if `x`
    /// is given, and the `bias` if that is.
    ConvBackward {
        shape: ConvShape,
        x: Option<BufferId>,
        weight: ParameterId,
        bias: Option<ParameterId>,
        dy: BufferId,
        dx: Option<Output>,
    },
    /// Runs a cell over the sequence `x` of `[gates, units]`, and writes each step's `h` to `y`.
    Recur {
        scan: Scan,
        bias: Option<ParameterId>,
        x: BufferId,
        y: BufferId,
    },
    /// Writes the gradient of `x`, and for a GRU that of each step's `weight h + bias`, which is
    /// otherwise the same. It learns nothing. The first `h` has its gradient only with `to_start`.
    RecurBackward {
        scan: Scan,
        to_start: bool,
        dy: BufferId,
        dx: BufferId,
        ds: Option<BufferId>,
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
    /// `batch_statistics`. As `learn` says, it learns the weight by `sum(dy * n)` and the
    /// bias by `sum(dy)`. `x` is given if any flag is set.
    ///
    /// With an `activation`, which needs `x`, `dy` is first multiplied by its slope at `x * scale + shift`.
    NormBackward {
        dims: Dims,
        x: Option<BufferId>,
        parameters: NormParameters,
        statistics: BufferId,
        batch_statistics: bool,
        learn: [bool; 2],
        activation: Option<Function>,
        dy: BufferId,
        dx: Option<Output>,
    },
    /// Layer, group and instance norm. `inverse` is each group's `1 / sqrt(variance + epsilon)`, and
    /// `normalised` is `(x - mean) * inverse`. `y` is that times each channel's weight, plus its bias.
    Normalise {
        grouping: Grouping,
        epsilon: f32,
        x: BufferId,
        weight: Option<Source>,
        bias: Option<Source>,
        inverse: BufferId,
        normalised: Option<BufferId>,
        y: Output,
    },
    /// With `g = dy * weight` and means over each group, `dx` is
    /// `inverse * (g - mean(g) - normalised * mean(g * normalised))`. `sums` are the gradients of the
    /// weight and of the bias.
    NormaliseBackward {
        grouping: Grouping,
        weight: Option<Source>,
        normalised: BufferId,
        dy: BufferId,
        /// With the `inverse`.
        dx: Option<(Output, BufferId)>,
        sums: Option<[BufferId; 2]>,
    },
    /// Of each row of `width`, or its logarithm. With `dy`, `x` is that result and `y` the input's gradient.
    Softmax {
        width: usize,
        log: bool,
        x: BufferId,
        dy: Option<BufferId>,
        y: BufferId,
    },
    /// The first of equal values wins, and NaN wins over all. `winners` is shaped like `y`, and
    /// holds each one's pixel within its picture as `u32` bits. Pools have no dilation, and a window may be the whole picture.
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
        loss: FusedLoss,
        dims: Dims,
        output: BufferId,
        /// For cross-entropy: each pixel's, as `int64`. See [`FusedLoss::NO_CLASSES`]. A pixel
        /// of no class is void: the mean is over the others, and is 0 if there are none.
        classes: Option<BufferId>,
        target: Option<BufferId>,
        row_weights: BufferId,
        value: BufferId,
        gradient: BufferId,
    },
}

impl Call {
    /// All that it reads or writes.
    pub fn buffers(&self) -> Vec<BufferId> {
        let with = |always: &[BufferId], maybe: &[Option<BufferId>], y: Option<Output>| {
            let plain = always.iter().chain(maybe.iter().flatten()).copied();
            plain.chain(y.into_iter().flat_map(Output::buffers)).collect()
        };
        match *self {
            Self::Clip { .. } | Self::Update { .. } => Vec::new(),
            Self::Zero { y }
            | Self::Constant { y, .. }
            | Self::Load { y, .. }
            | Self::Store { x: y, .. }
            | Self::Mask { y, .. }
            | Self::Noise { y, .. }
            | Self::Learn { gradient: y, .. } => vec![y],
            Self::Copy { x, y }
            | Self::Convert { x, y, .. }
            | Self::Transpose { x, y, .. }
            | Self::CopyChannels { x, y, .. }
            | Self::AveragePool { x, y, .. }
            | Self::AveragePoolBackward { dy: x, dx: y, .. }
            | Self::Gather { indexes: x, x: Source::Parameter(_), y, .. }
            | Self::CheckIndexes { indexes: x, trailer: y, .. } => vec![x, y],
            Self::Gather { indexes: by, x: Source::Buffer(x), y, .. }
            | Self::Scatter { indexes: by, x, y, .. }
            | Self::Resample { table: by, x, y, .. }
            | Self::MaxPoolBackward { winners: by, dy: x, dx: y, .. } => vec![by, x, y],
            Self::Combine { a: x, b: other, y, .. }
            | Self::CombineWholes { a: x, b: other, y, .. }
            | Self::Function { x, dy: other, y, .. }
            | Self::Softmax { x, dy: other, y, .. }
            | Self::MaxPool { x, winners: other, y, .. } => with(&[x, y], &[other], None),
            Self::Map { x, y, .. } | Self::Conv { x, y, .. } => with(&[x], &[], Some(y)),
            Self::ConvBackward { x, dy, dx, .. } => with(&[dy], &[x], dx),
            Self::Recur { scan, x, y, .. } => scan.buffers().chain([x, y]).collect(),
            Self::RecurBackward { scan, dy, dx, ds, .. } => {
                scan.buffers().chain([dy, dx]).chain(ds).collect()
            }
            Self::NormStatistics { x, statistics, .. } => with(&[statistics], &[x], None),
            Self::NormBackward { x, statistics, dy, dx, .. } => with(&[statistics, dy], &[x], dx),
            Self::Normalise { x, weight, bias, inverse, normalised, y, .. } => with(
                &[x, inverse],
                &[normalised, weight.and_then(Source::buffer), bias.and_then(Source::buffer)],
                Some(y),
            ),
            Self::NormaliseBackward { weight, normalised, dy, dx, sums, .. } => {
                let [first, second] = [0, 1].map(|index| sums.map(|sums| sums[index]));
                let (dx, inverse) = dx.unzip();
                with(
                    &[normalised, dy],
                    &[weight.and_then(Source::buffer), inverse, first, second],
                    dx,
                )
            }
            Self::Loss { output, classes, target, row_weights, value, gradient, .. } => {
                with(&[output, row_weights, value, gradient], &[classes, target], None)
            }
            Self::Custom { ref operands, dy, ref results, .. } => {
                operands.iter().map(|x| x.0).chain(dy).chain(results.iter().copied()).collect()
            }
        }
    }
}
