//! What each kind of layer does to shapes, and the parameters it owns.

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Op {
    Conv {
        channels: usize,
        window: Window,
        bias: bool,
    },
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
    Activation(Activation),
    Pool {
        reduction: Reduction,
        window: Window,
    },
    GlobalPool(Reduction),
    Flatten,
    Add,
    /// Along the channels.
    Concat,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Activation {
    Relu,
    /// The slope is never negative, so the output's sign tells the input's.
    LeakyRelu(f32),
    Sigmoid,
    Tanh,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reduction {
    Max,
    /// Padding counts as zeros, as in PyTorch.
    Average,
}

/// A sliding window. Each pair is `[vertical, horizontal]`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Window {
    pub kernel: [usize; 2],
    pub stride: [usize; 2],
    pub padding: [usize; 2],
    pub dilation: [usize; 2],
}

impl Window {
    pub const POINT: Self = Self::square(1, 1, 0);

    pub const fn square(kernel: usize, stride: usize, padding: usize) -> Self {
        Self { kernel: [kernel; 2], stride: [stride; 2], padding: [padding; 2], dilation: [1; 2] }
    }

    pub fn taps(&self) -> usize {
        self.kernel[0] * self.kernel[1]
    }

    /// The output's size along `axis`, if the window fits at all.
    pub fn output_size(&self, axis: usize, input: usize) -> Option<usize> {
        let span = (self.kernel[axis] - 1) * self.dilation[axis] + 1;
        Some((input + 2 * self.padding[axis]).checked_sub(span)? / self.stride[axis] + 1)
    }

    fn slide(&self, input: &[usize], channels: Option<usize>) -> Result<Vec<usize>, String> {
        let [batch, own_channels, height, width] = picture(input)?;
        match (self.output_size(0, height), self.output_size(1, width)) {
            (Some(h), Some(w)) => Ok(vec![batch, channels.unwrap_or(own_channels), h, w]),
            _ => Err(format!(
                "its {}x{} kernel does not fit its {width}x{height} input; use larger samples or add padding",
                self.kernel[1], self.kernel[0]
            )),
        }
    }
}

fn picture(shape: &[usize]) -> Result<[usize; 4], String> {
    shape
        .try_into()
        .map_err(|_| format!("it needs [batch, channels, height, width], but gets {shape:?}"))
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    /// A convolution's `[out, in, height, width]` or a linear layer's `[out, in]`.
    Kernel,
    Bias,
    NormScale,
    NormShift,
    RunningMean,
    RunningVariance,
}

/// An entry of the state dict, in PyTorch's name and shape.
#[derive(Debug, Clone, PartialEq)]
pub struct Parameter {
    pub name: String,
    pub shape: Vec<usize>,
    pub role: Role,
}

impl Parameter {
    pub fn len(&self) -> usize {
        self.shape.iter().product()
    }

    pub fn is_statistic(&self) -> bool {
        matches!(self.role, Role::RunningMean | Role::RunningVariance)
    }
}

impl Op {
    /// Its name in model files.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Conv { .. } => "conv",
            Self::Linear { .. } => "linear",
            Self::BatchNorm { .. } => "batch_norm",
            Self::Activation(Activation::Relu) => "relu",
            Self::Activation(Activation::LeakyRelu(_)) => "leaky_relu",
            Self::Activation(Activation::Sigmoid) => "sigmoid",
            Self::Activation(Activation::Tanh) => "tanh",
            Self::Pool { reduction: Reduction::Max, .. } => "max_pool",
            Self::Pool { reduction: Reduction::Average, .. } => "avg_pool",
            Self::GlobalPool(Reduction::Max) => "global_max_pool",
            Self::GlobalPool(Reduction::Average) => "global_avg_pool",
            Self::Flatten => "flatten",
            Self::Add => "add",
            Self::Concat => "concat",
        }
    }

    /// Whether it is worth a stage of its own.
    pub fn is_heavy(&self) -> bool {
        matches!(self, Self::Conv { .. } | Self::Linear { .. })
    }

    pub(super) fn output_shape(&self, inputs: &[&[usize]]) -> Result<Vec<usize>, String> {
        let x = inputs[0];
        match self {
            Self::Conv { channels, window, .. } => window.slide(x, Some(*channels)),
            Self::Pool { window, .. } => window.slide(x, None),
            Self::GlobalPool(_) => {
                picture(x).map(|[batch, channels, ..]| vec![batch, channels, 1, 1])
            }
            Self::Linear { features, .. } => match x {
                [batch, _] => Ok(vec![*batch, *features]),
                _ => Err(format!(
                    "it needs [batch, features], but gets {x:?}; put a flatten layer before it"
                )),
            },
            Self::BatchNorm { .. } | Self::Activation(_) => Ok(x.to_vec()),
            Self::Flatten => Ok(vec![x[0], x[1..].iter().product()]),
            Self::Add if inputs[1] == x => Ok(x.to_vec()),
            Self::Add => {
                Err(format!("it cannot add {x:?} and {:?}; the shapes must be equal", inputs[1]))
            }
            Self::Concat => match inputs.iter().find(|other| other[2..] != x[2..]) {
                Some(other) => {
                    Err(format!("it cannot join {x:?} and {other:?}; only the channels may differ"))
                }
                None => Ok([&[x[0], inputs.iter().map(|i| i[1]).sum()], &x[2..]].concat()),
            },
        }
    }

    pub(super) fn parameters(&self, layer: &str, input_channels: usize) -> Vec<Parameter> {
        let named = |suffix: &str, shape: Vec<usize>, role: Role| Parameter {
            name: format!("{layer}.{suffix}"),
            shape,
            role,
        };
        let dense = |shape: Vec<usize>, bias: bool| {
            let bias = bias.then(|| named("bias", vec![shape[0]], Role::Bias));
            [named("weight", shape, Role::Kernel)].into_iter().chain(bias).collect()
        };
        match *self {
            Self::Conv { channels, window: Window { kernel: [h, w], .. }, bias } => {
                dense(vec![channels, input_channels, h, w], bias)
            }
            Self::Linear { features, bias } => dense(vec![features, input_channels], bias),
            Self::BatchNorm { .. } => [
                ("weight", Role::NormScale),
                ("bias", Role::NormShift),
                ("running_mean", Role::RunningMean),
                ("running_var", Role::RunningVariance),
            ]
            .map(|(suffix, role)| named(suffix, vec![input_channels], role))
            .into(),
            _ => Vec::new(),
        }
    }
}
