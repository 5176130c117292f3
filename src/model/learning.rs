//! How a network learns: its loss, its optimizer and the gradient rule.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::Network;
use super::options::{Options, suggest};
use crate::error::{Result, invalid};

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Learning {
    pub loss: Loss,
    pub optimizer: Optimizer,
    pub gradients: GradientRule,
}

/// Which activations a late gradient meets.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum GradientRule {
    /// Those of the gradient's own sample. Suits any stream; keeps more activations.
    Matched,
    /// Those of the newest sample, as in the paper. Needs a smooth stream.
    Latest,
}

impl GradientRule {
    /// How many samples older the activations of a backward pass are than the newest forward pass.
    pub fn delay(self, later_stages: usize) -> usize {
        match self {
            Self::Matched => 2 * later_stages,
            Self::Latest => 0,
        }
    }
}

impl fmt::Display for GradientRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Matched { "matched" } else { "latest" })
    }
}

/// Each is PyTorch's loss of that name with `reduction="mean"`, unless it says otherwise.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Loss {
    Mse,
    L1,
    /// On probabilities.
    Bce,
    /// On logits along the channels, against a probability for each class.
    CrossEntropy,
    /// The square of the output's mean. It has no target.
    MeanSquare,
    /// The target is the model's input: the earlier frame's channels, then the later frame's.
    ///
    /// With `d` the later frame, sampled bilinearly at `(x + flow[0], y + flow[1])` clamped to the
    /// border, less the earlier frame: `mean(sqrt(d² + 0.001²))`, plus `smoothness` times half of
    /// (the mean squared difference of horizontal neighbours in the flow + that of vertical ones).
    Flow {
        smoothness: f32,
    },
    /// The client computes it from the output, and its gradient takes the target's place.
    Client,
}

impl Loss {
    pub const FLOW: Self = Self::Flow { smoothness: Self::FLOW_SMOOTHNESS };
    const FLOW_SMOOTHNESS: f32 = 0.02;
    /// The 0.001 of the flow loss.
    pub const FLOW_EPSILON: f32 = 0.001;

    /// Reads what `--loss` names; `none` is inference.
    pub fn parse(text: &str) -> Result<Option<Self>> {
        const NAMES: [&str; 8] =
            ["none", "mse", "l1", "bce", "cross-entropy", "mean-square", "flow", "client"];
        let mut options = Options::parse(text)?;
        let loss = match options.name {
            "none" => None,
            "mse" => Some(Self::Mse),
            "l1" => Some(Self::L1),
            "bce" => Some(Self::Bce),
            "cross-entropy" => Some(Self::CrossEntropy),
            "mean-square" => Some(Self::MeanSquare),
            "client" => Some(Self::Client),
            "flow" => Some(Self::Flow {
                smoothness: options.number("lambda", Self::FLOW_SMOOTHNESS, 0.0..=1e6)?,
            }),
            other => invalid!("there is no loss {other:?}; {}", suggest(other, &NAMES)),
        };
        options.finish()?;
        Ok(loss)
    }

    /// Whether samples must bring a target to be learned from.
    pub fn needs_target(self) -> bool {
        !matches!(self, Self::MeanSquare | Self::Flow { .. } | Self::Client)
    }

    /// The shape of the tensor that the output is compared with.
    pub fn target_shape(self, network: &Network) -> Result<Option<Vec<usize>>> {
        let output = network.shape(network.model.outputs[0]);
        let input = &network.input_shapes()[0];
        match self {
            Self::MeanSquare => Ok(None),
            Self::Flow { .. } => match (&input[..], output) {
                ([_, channels, size @ ..], [_, 2, h, w])
                    if channels % 2 == 0 && size == [*h, *w] =>
                {
                    Ok(Some(input.clone()))
                }
                _ => invalid!(
                    "the flow loss needs a pair of frames as input and a 2-channel output of the same size, but the model turns {input:?} into {output:?}; use --model flow or another --loss"
                ),
            },
            _ => Ok(Some(output.to_vec())),
        }
    }
}

impl fmt::Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Mse => f.write_str("mse"),
            Self::L1 => f.write_str("l1"),
            Self::Bce => f.write_str("bce"),
            Self::CrossEntropy => f.write_str("cross-entropy"),
            Self::MeanSquare => f.write_str("mean-square"),
            Self::Client => f.write_str("client"),
            Self::FLOW => f.write_str("flow"),
            Self::Flow { smoothness } => write!(f, "flow:lambda={smoothness}"),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum OptimizerKind {
    Sgd,
    Adam,
    #[value(name = "adamw")]
    AdamW,
}

/// PyTorch's formulas: no dampening, no Nesterov momentum, no AMSGrad.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Optimizer {
    pub kind: OptimizerKind,
    pub learning_rate: f64,
    /// SGD's momentum, or Adam's first beta.
    pub momentum: f64,
    pub beta2: f64,
    pub epsilon: f64,
    pub weight_decay: f64,
}

impl Optimizer {
    /// With PyTorch's defaults.
    pub fn new(kind: OptimizerKind) -> Self {
        Self {
            kind,
            learning_rate: 1e-3,
            momentum: if kind == OptimizerKind::Sgd { 0.0 } else { 0.9 },
            beta2: 0.999,
            epsilon: 1e-8,
            weight_decay: if kind == OptimizerKind::AdamW { 0.01 } else { 0.0 },
        }
    }

    pub fn check(&self) -> Result<()> {
        let numbers =
            [self.learning_rate, self.momentum, self.beta2, self.epsilon, self.weight_decay];
        if !numbers.iter().all(|number| number.is_finite() && *number >= 0.0) {
            invalid!("an optimizer's settings must be numbers, 0 or more");
        }
        if self.kind != OptimizerKind::Sgd && self.momentum >= 1.0 {
            invalid!("--momentum is Adam's first beta, and must be below 1");
        }
        if self.beta2 >= 1.0 || (self.epsilon as f32) < f32::MIN_POSITIVE {
            invalid!("Adam needs --beta2 below 1, and --epsilon above 0");
        }
        Ok(())
    }

    /// How many values it keeps for each weight. They start at zero.
    pub fn moments(&self) -> usize {
        match self.kind {
            OptimizerKind::Sgd => usize::from(self.momentum != 0.0),
            OptimizerKind::Adam | OptimizerKind::AdamW => 2,
        }
    }
}

impl fmt::Display for OptimizerKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Sgd => "sgd",
            Self::Adam => "adam",
            Self::AdamW => "adamw",
        })
    }
}
