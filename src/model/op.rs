//! The kinds of layer. Each means what it does in PyTorch, and so does a `dim`: 0 is the batch,
//! and -1 the last.

use serde::{Deserialize, Serialize};

use super::{AxisMap, Window};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Op {
    Conv(Conv),
    ConvTranspose {
        conv: Conv,
        output_padding: [usize; 2],
    },
    /// Along the last dimension.
    Linear {
        features: usize,
        bias: bool,
    },
    /// Uses the batch's statistics if `batch_statistics` and the pipeline learns.
    BatchNorm {
        epsilon: f32,
        momentum: f32,
        batch_statistics: bool,
    },
    /// By the statistics of each sample alone. There is no bias without a weight.
    Norm {
        over: Extent,
        epsilon: f32,
        weight: bool,
        bias: bool,
    },
    Activation(Activation),
    Function(Function),
    Softmax {
        dim: isize,
        log: bool,
    },
    /// Drops only while the pipeline learns.
    Dropout(f32),
    Identity,
    Pool(Pool),
    GlobalPool(Reduction),
    /// A sum or a mean.
    Sum {
        dims: Vec<isize>,
        keep: bool,
        mean: bool,
    },
    Flatten,
    /// 0 keeps the input's size, and -1 takes the rest.
    Reshape(Vec<i64>),
    Permute(Vec<usize>),
    /// Broadcasts against this shape.
    Expand(Vec<usize>),
    /// Along each of these dimensions in turn. `spatial` leaves out the batch and the channels.
    Resample {
        maps: Vec<(isize, AxisMap)>,
        spatial: bool,
    },
    /// With broadcasting.
    Arithmetic(Arithmetic),
    MatMul,
    Concat(isize),
    /// Reads nothing, and gives a tensor that learns.
    Parameter(Table),
    Constant(Table),
    /// A function that the program has registered. It takes the inputs, then the parameters.
    Custom {
        function: String,
        parameters: Vec<(String, Table)>,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Conv {
    pub channels: usize,
    pub window: Window,
    pub groups: usize,
    pub bias: bool,
}

impl Conv {
    /// Keeps the picture's size, but for the stride.
    pub fn square(channels: usize, kernel: usize, stride: usize, bias: bool) -> Self {
        Self { channels, window: Window::square(kernel, stride, kernel / 2), groups: 1, bias }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Pool {
    pub reduction: Reduction,
    pub window: Window,
    pub ceil: bool,
    /// Whether an average counts the padding, as zeros.
    pub count_padding: bool,
}

impl Pool {
    pub fn max(window: Window) -> Self {
        Self { reduction: Reduction::Max, window, ceil: false, count_padding: true }
    }

    /// Whether it is an average that may divide some windows by less than the kernel's size.
    pub fn is_uneven(&self) -> bool {
        let uncounted = !self.count_padding && self.window.padding != [0, 0];
        self.reduction == Reduction::Average && (self.ceil || uncounted)
    }

    /// An average, one axis at a time.
    pub fn as_resampling(&self) -> Op {
        let Self { window: Window { kernel, stride, padding, .. }, ceil, count_padding, .. } =
            *self;
        let map = |axis: usize| {
            let window = Window::square(kernel[axis], stride[axis], padding[axis]);
            (axis as isize - 2, AxisMap::Average { window, ceil, count_padding })
        };
        Op::Resample { maps: vec![map(0), map(1)], spatial: true }
    }
}

/// The values that share a mean and a variance.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Extent {
    /// Each of this many groups of channels, over all pixels.
    Groups(usize),
    Channel,
    /// This many of the last dimensions.
    Last(usize),
}

/// Row-major values. A single one stands for all.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Table {
    pub shape: Vec<usize>,
    pub values: Vec<f32>,
}

/// A function whose derivative follows from its output, so that other kernels can take it in.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Activation {
    Relu,
    /// The slope is never negative, so the output's sign tells the input's.
    LeakyRelu(f32),
    Sigmoid,
    Tanh,
    /// Between the least and the most.
    Clip(f32, f32),
}

/// A function whose derivative needs its input.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Function {
    Silu,
    Gelu,
    GeluTanh,
    HardSwish,
    /// `slope * x + offset`, between 0 and 1.
    HardSigmoid(f32, f32),
    Elu(f32),
    Softplus,
    Erf,
    Exp,
    Log,
    Abs,
    Power(f32),
    /// `scale * x + shift`.
    Affine(f32, f32),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Arithmetic {
    Add,
    Subtract,
    Multiply,
    Divide,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reduction {
    Max,
    Average,
}

impl Op {
    pub const ADD: Self = Self::Arithmetic(Arithmetic::Add);

    /// Its name in model files.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Conv(_) => "conv",
            Self::ConvTranspose { .. } => "conv_transpose",
            Self::Linear { .. } => "linear",
            Self::BatchNorm { .. } => "batch_norm",
            Self::Norm { over: Extent::Groups(_), .. } => "group_norm",
            Self::Norm { over: Extent::Channel, .. } => "instance_norm",
            Self::Norm { over: Extent::Last(_), .. } => "layer_norm",
            Self::Activation(Activation::Relu) => "relu",
            Self::Activation(Activation::LeakyRelu(_)) => "leaky_relu",
            Self::Activation(Activation::Sigmoid) => "sigmoid",
            Self::Activation(Activation::Tanh) => "tanh",
            Self::Activation(Activation::Clip(..)) => "clip",
            Self::Function(Function::Silu) => "silu",
            Self::Function(Function::Gelu | Function::GeluTanh) => "gelu",
            Self::Function(Function::HardSwish) => "hard_swish",
            Self::Function(Function::HardSigmoid(..)) => "hard_sigmoid",
            Self::Function(Function::Elu(_)) => "elu",
            Self::Function(Function::Softplus) => "softplus",
            Self::Function(Function::Erf) => "erf",
            Self::Function(Function::Exp) => "exp",
            Self::Function(Function::Log) => "log",
            Self::Function(Function::Abs) => "abs",
            Self::Function(Function::Power(_)) => "pow",
            Self::Function(Function::Affine(..)) => "scale",
            Self::Softmax { log: false, .. } => "softmax",
            Self::Softmax { log: true, .. } => "log_softmax",
            Self::Dropout(_) => "dropout",
            Self::Identity => "identity",
            Self::Pool(Pool { reduction: Reduction::Max, .. }) => "max_pool",
            Self::Pool(Pool { reduction: Reduction::Average, .. }) => "avg_pool",
            Self::GlobalPool(Reduction::Max) => "global_max_pool",
            Self::GlobalPool(Reduction::Average) => "global_avg_pool",
            Self::Sum { mean: true, .. } => "mean",
            Self::Sum { mean: false, .. } => "sum",
            Self::Flatten => "flatten",
            Self::Reshape(_) => "reshape",
            Self::Permute(_) => "permute",
            Self::Expand(_) => "expand",
            Self::Resample { maps, .. } => maps.first().map_or("identity", |map| map.1.kind()),
            Self::Arithmetic(Arithmetic::Add) => "add",
            Self::Arithmetic(Arithmetic::Subtract) => "sub",
            Self::Arithmetic(Arithmetic::Multiply) => "mul",
            Self::Arithmetic(Arithmetic::Divide) => "div",
            Self::MatMul => "matmul",
            Self::Concat(_) => "concat",
            Self::Parameter(_) => "parameter",
            Self::Constant(_) => "constant",
            Self::Custom { .. } => "custom",
        }
    }

    /// Whether it is worth a stage of its own.
    pub fn is_heavy(&self) -> bool {
        matches!(
            self,
            Self::Conv(_)
                | Self::ConvTranspose { .. }
                | Self::Linear { .. }
                | Self::MatMul
                | Self::Custom { .. }
        )
    }
}
