//! How a pipeline learns.

use std::sync::Arc;

use candle_core::Tensor;

use super::{Error, Result};
use crate::model::{self, GradientRule, OptimizerKind, Variant};

pub(super) type LossFunction =
    Arc<dyn Fn(&Tensor, &Tensor) -> candle_core::Result<Tensor> + Send + Sync>;

/// What a pipeline minimises. The built-in losses are PyTorch's, with the mean.
#[derive(Clone)]
pub struct Loss(pub(super) Option<model::Loss>, pub(super) Option<LossFunction>);

impl Loss {
    /// Inference.
    pub const NONE: Self = Self(None, None);
    /// The mean squared error.
    pub const MSE: Self = Self(Some(model::Loss::Mse), None);
    /// The mean absolute error.
    pub const L1: Self = Self(Some(model::Loss::L1), None);
    /// Binary cross-entropy, on probabilities.
    pub const BCE: Self = Self(Some(model::Loss::Bce), None);
    /// On logits along the channels, against class numbers or probabilities.
    pub const CROSS_ENTROPY: Self = Self(Some(model::Loss::CrossEntropy), None);
    /// The square of the output's mean. It needs no target.
    pub const MEAN_SQUARE: Self = Self(Some(model::Loss::MeanSquare), None);
    /// For optical flow from a pair of frames. It needs no target.
    pub const FLOW: Self = Self(Some(model::Loss::FLOW), None);

    /// A graph of layers over any outputs and targets, from a `.toml` or `.onnx` file; or a
    /// built-in loss by its name. It runs in the last worker.
    pub fn open(name: &str) -> Result<Self> {
        model::Loss::open(name).map(|loss| Self(loss, None)).map_err(Error)
    }

    /// Such a graph, from the `targets` and the `loss` that a model file would hold.
    pub fn parse(text: &str) -> Result<Self> {
        model::Loss::from_text(text).map(|loss| Self(Some(loss), None)).map_err(Error)
    }

    /// From the first output and the target to one number. It runs in your process, and candle
    /// differentiates it. Nothing is learned from a sample without a target.
    pub fn custom(
        function: impl Fn(&Tensor, &Tensor) -> candle_core::Result<Tensor> + Send + Sync + 'static,
    ) -> Self {
        Self(Some(model::Loss::Client), Some(Arc::new(function)))
    }
}

/// With PyTorch's formulas and defaults.
#[derive(Debug, Clone, Copy)]
pub struct Optimizer(pub(super) model::Optimizer);

impl Optimizer {
    fn new(kind: OptimizerKind, learning_rate: f64) -> Self {
        Self(model::Optimizer { learning_rate, ..model::Optimizer::new(kind) })
    }

    /// Stochastic gradient descent.
    pub fn sgd(learning_rate: f64) -> Self {
        Self::new(OptimizerKind::Sgd, learning_rate)
    }

    /// Adam.
    pub fn adam(learning_rate: f64) -> Self {
        Self::new(OptimizerKind::Adam, learning_rate)
    }

    /// Adam with decoupled weight decay.
    pub fn adamw(learning_rate: f64) -> Self {
        Self::new(OptimizerKind::AdamW, learning_rate)
    }

    /// RMSprop, whose alpha is [`beta2`](Self::beta2).
    pub fn rmsprop(learning_rate: f64) -> Self {
        Self::new(OptimizerKind::RmsProp, learning_rate)
    }

    /// For SGD with momentum: Nesterov's.
    pub fn nesterov(self) -> Self {
        self.with(Variant::Nesterov)
    }

    /// For Adam and AdamW: divides by the largest second moment so far.
    pub fn amsgrad(self) -> Self {
        self.with(Variant::AmsGrad)
    }

    /// For RMSprop: divides by the gradient's deviation from its mean.
    pub fn centered(self) -> Self {
        self.with(Variant::Centered)
    }

    fn with(self, variant: Variant) -> Self {
        Self(model::Optimizer { variant: Some(variant), ..self.0 })
    }
}

macro_rules! setters {
    ($(#[doc = $help:literal] $name:ident, $flag:literal, $default:expr;)*) => {
        impl Optimizer {
            $(#[doc = $help] pub fn $name(self, $name: f64) -> Self {
                Self(model::Optimizer { $name, ..self.0 })
            })*
        }
    };
}
model::for_each_option!(setters);

/// What a stage does about the age of its gradients.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Gradients {
    /// The activations of the gradient's own sample, and the optimizer's own update.
    Matched,
    /// The activations of the newest sample, as in the paper. Needs less memory, and a smooth stream.
    Latest,
    /// As `Matched`, with an update that makes up for the delay. Suits any stream and any cuts.
    #[default]
    Compensated,
}

impl Gradients {
    pub(super) fn rule(self) -> GradientRule {
        match self {
            Self::Compensated => GradientRule::Compensated,
            Self::Matched => GradientRule::Matched,
            Self::Latest => GradientRule::Latest,
        }
    }
}

/// How exactly the workers multiply. Sums, weights and the optimizer are `f32` under either.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Precision {
    /// Nothing is rounded beyond `f32`.
    #[default]
    F32,
    /// Matrix products and convolutions may round their factors to bfloat16, where that is faster.
    Bf16,
}

impl Precision {
    pub(super) fn inner(self) -> model::Precision {
        match self {
            Self::F32 => model::Precision::F32,
            Self::Bf16 => model::Precision::Bf16,
        }
    }
}
