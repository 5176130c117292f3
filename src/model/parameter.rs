//! The parameters that each kind of layer owns.

use super::{Conv, Extent, Layer, Op, Table};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// A convolution's `[out, in, height, width]` or a linear layer's `[out, in]`.
    Kernel,
    Bias,
    NormScale,
    NormShift,
    RunningMean,
    RunningVariance,
    /// Two whole numbers below 2²⁴ that choose a dropout's next mask. No state dict has them.
    RandomState,
}

/// An entry of the state dict, in PyTorch's name and shape.
#[derive(Debug, Clone, PartialEq)]
pub struct Parameter {
    pub name: String,
    pub shape: Vec<usize>,
    pub role: Role,
    /// Repeated to fill it. If empty, the layer's `init` decides.
    pub start: Vec<f32>,
}

impl Parameter {
    pub fn len(&self) -> usize {
        self.shape.iter().product()
    }

    /// Whether the forward pass changes it, and no optimizer does.
    pub fn is_statistic(&self) -> bool {
        matches!(self.role, Role::RunningMean | Role::RunningVariance | Role::RandomState)
    }
}

impl Layer {
    /// `x` is the shape of its first input, which the layer takes.
    pub(super) fn parameters(&self, x: &[usize]) -> Vec<Parameter> {
        let named = |suffix: &str, shape: &[usize], role: Role| Parameter {
            name: format!("{}.{suffix}", self.name),
            shape: shape.to_vec(),
            role,
            start: Vec::new(),
        };
        let given = |name: String, Table { shape, values }: &Table| Parameter {
            name,
            start: values.clone(),
            ..named("", shape, Role::Bias)
        };
        let dense = |shape: &[usize], outputs: usize, bias: bool| {
            let bias = bias.then(|| named("bias", &[outputs], Role::Bias));
            [named("weight", shape, Role::Kernel)].into_iter().chain(bias).collect()
        };
        let convolution = |Conv { channels, window, bias, .. }: Conv, matrix: [usize; 2]| {
            dense(&[&matrix, &window.kernel[4 - x.len()..]].concat(), channels, bias)
        };
        let mut parameters: Vec<Parameter> = match &self.op {
            Op::Conv(conv) => convolution(*conv, [conv.channels, x[1] / conv.groups]),
            Op::ConvTranspose { conv, .. } => {
                convolution(*conv, [x[1], conv.channels / conv.groups])
            }
            Op::Linear { features, bias } => dense(&[*features, x[x.len() - 1]], *features, *bias),
            Op::BatchNorm { .. } => [
                ("weight", Role::NormScale),
                ("bias", Role::NormShift),
                ("running_mean", Role::RunningMean),
                ("running_var", Role::RunningVariance),
            ]
            .map(|(suffix, role)| named(suffix, &x[1..2], role))
            .into(),
            Op::Norm { over, weight, bias, .. } => {
                let shape = if let Extent::Last(n) = over { &x[x.len() - n..] } else { &x[1..2] };
                let both = [
                    named("weight", shape, Role::NormScale),
                    named("bias", shape, Role::NormShift),
                ];
                both[..usize::from(*weight) + usize::from(*bias)].to_vec()
            }
            Op::Dropout(_) => vec![named("random_state", &[2], Role::RandomState)],
            Op::Parameter(table) => vec![given(self.name.clone(), table)],
            Op::Custom { parameters, .. } => parameters
                .iter()
                .map(|(suffix, table)| given(format!("{}.{suffix}", self.name), table))
                .collect(),
            _ => Vec::new(),
        };
        for (parameter, name) in parameters.iter_mut().zip(&self.parameter_names) {
            parameter.name.clone_from(name);
        }
        parameters
    }
}
