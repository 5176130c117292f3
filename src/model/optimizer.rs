//! The optimizers, and their options.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::suggest;
use crate::error::{Error, Result, invalid};

/// Hands every option to a macro: its help, its name, its flag, and its default for each kind.
/// The flags, the gRPC API (and so Python) and the Rust API all take their options from here.
macro_rules! for_each_option {
    ($apply:ident) => {
        $apply! {
            /// The learning rate. By default the model's own, or 0.001
            learning_rate, "lr", |_| 1e-3;
            /// The momentum of SGD and RMSprop (0), or Adam's first beta (the model's own, or 0.9)
            momentum, "momentum", |kind| if kind.is_adam() { 0.9 } else { 0.0 };
            /// Adam's second beta (0.999), or RMSprop's alpha (0.99)
            beta2, "beta2", |kind| if kind == OptimizerKind::RmsProp { 0.99 } else { 0.999 };
            /// The epsilon of Adam and RMSprop (1e-8)
            epsilon, "epsilon", |_| 1e-8;
            /// The weight decay (0.01 for AdamW, else 0)
            weight_decay, "weight-decay", |kind| if kind == OptimizerKind::AdamW { 0.01 } else { 0.0 };
            /// Scale each stage's gradients down to this norm, as PyTorch's `clip_grad_norm_` does (0, for no limit)
            clip_grad_norm, "clip-grad-norm", |_| 0.0;
        }
    };
}
pub(crate) use for_each_option;

pub struct OptimizerOption {
    pub name: &'static str,
    pub flag: &'static str,
    pub help: &'static str,
    pub field: fn(&mut Optimizer) -> &mut f64,
}

macro_rules! define {
    ($(#[doc = $help:literal] $name:ident, $flag:literal, $default:expr;)*) => {
        /// PyTorch's formulas, without dampening.
        #[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
        pub struct Optimizer {
            pub kind: OptimizerKind,
            #[serde(default)]
            pub variant: Option<Variant>,
            $(#[serde(default)] pub $name: f64,)*
        }

        impl Optimizer {
            pub const OPTIONS: &[OptimizerOption] = &[$(OptimizerOption {
                name: stringify!($name),
                flag: $flag,
                help: $help.trim_ascii(),
                field: |optimizer| &mut optimizer.$name,
            },)*];

            /// With PyTorch's defaults.
            pub fn new(kind: OptimizerKind) -> Self {
                let default = |of: fn(OptimizerKind) -> f64| of(kind);
                Self { kind, variant: None, $($name: default($default),)* }
            }
        }
    };
}
for_each_option!(define);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum OptimizerKind {
    Sgd,
    Adam,
    #[value(name = "adamw")]
    AdamW,
    #[value(name = "rmsprop")]
    RmsProp,
}

impl OptimizerKind {
    pub fn is_adam(self) -> bool {
        matches!(self, Self::Adam | Self::AdamW)
    }

    /// Whether the one can go on from the other's moments.
    pub fn is_like(self, other: Self) -> bool {
        self == other || self.is_adam() && other.is_adam()
    }
}

/// Each belongs to one kind of optimizer, and is named as PyTorch names it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Variant {
    Nesterov,
    AmsGrad,
    Centered,
}

/// What a step does to one weight. `optimizer.cu` lists them in the same order.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Formula {
    Sgd,
    SgdWithMomentum,
    Adam,
    /// See [`Compensation`].
    CompensatedSgd,
    CompensatedAdam,
    Nesterov,
    RmsProp,
    CompensatedRmsProp,
}

/// The update of a stage whose gradients are `delay` samples old.
///
/// A late gradient overshoots along the few steep directions of the loss, and does no harm along the
/// many flat ones. So only a share of its step is taken at once, and the rest is spread over a time
/// much longer than the delay, in which steep directions have settled. The whole step is the
/// optimizer's own. With `g` the gradient, which SGD divides by one less its momentum:
///
/// ```text
/// m += blend (g - m)        in the place of the momentum
/// q = m + at_once (g - m)
/// SGD: w -= rate q          Adam: w -= rate q / (sqrt(v + delay q²) + epsilon)
/// ```
///
/// `v` is Adam's second moment without its bias. The term beside it keeps a step below
/// `rate / sqrt(delay)`, since no gradient can correct it for so long. RMSprop is SGD on the
/// gradient that it has divided by its root mean square.
#[derive(Debug, Clone, Copy)]
pub struct Compensation {
    pub at_once: f64,
    pub blend: f64,
}

impl Compensation {
    /// On a quadratic, the slow part is stable if it takes longer than `delay / at_once`. This
    /// many times as long leaves it well damped.
    const MARGIN: f64 = 10.0;

    pub fn new(optimizer: &Optimizer, delay: usize) -> Self {
        let at_once = (1.0 + delay as f64).sqrt().recip();
        let own_span = (1.0 - optimizer.momentum).recip();
        Self { at_once, blend: (own_span + Self::MARGIN * delay as f64 / at_once).recip() }
    }
}

impl Optimizer {
    /// For a stage that makes up for this delay.
    pub fn formula(&self, delay: usize) -> Formula {
        match self.kind {
            // With a momentum of 1 or more, a gradient's step has no whole to take a share of.
            OptimizerKind::Sgd if delay > 0 && self.momentum < 1.0 => Formula::CompensatedSgd,
            OptimizerKind::Sgd if self.momentum == 0.0 => Formula::Sgd,
            OptimizerKind::Sgd if self.variant == Some(Variant::Nesterov) => Formula::Nesterov,
            OptimizerKind::Sgd => Formula::SgdWithMomentum,
            OptimizerKind::RmsProp if delay > 0 && self.momentum < 1.0 => {
                Formula::CompensatedRmsProp
            }
            OptimizerKind::RmsProp => Formula::RmsProp,
            OptimizerKind::Adam | OptimizerKind::AdamW if delay > 0 => Formula::CompensatedAdam,
            OptimizerKind::Adam | OptimizerKind::AdamW => Formula::Adam,
        }
    }

    /// What that stage keeps for each weight, under PyTorch's names. They start at zero. A third
    /// makes Adam's formulas those of AMSGrad, and centres RMSprop's.
    pub fn moments(&self, delay: usize) -> &'static [&'static str] {
        let adaptive = 2 + usize::from(self.variant.is_some());
        match self.formula(delay) {
            Formula::Sgd => &[],
            Formula::SgdWithMomentum | Formula::Nesterov | Formula::CompensatedSgd => {
                &["momentum_buffer"]
            }
            Formula::Adam | Formula::CompensatedAdam => {
                &["exp_avg", "exp_avg_sq", "max_exp_avg_sq"][..adaptive]
            }
            Formula::RmsProp | Formula::CompensatedRmsProp => {
                &["momentum_buffer", "square_avg", "grad_avg"][..adaptive]
            }
        }
    }

    pub fn clips(&self) -> bool {
        self.clip_grad_norm > 0.0
    }

    /// The decay that is added to the gradient, and the one that shrinks the weight itself.
    pub fn decays(&self) -> [f64; 2] {
        if self.kind == OptimizerKind::AdamW {
            [0.0, self.weight_decay]
        } else {
            [self.weight_decay, 0.0]
        }
    }

    /// Each option's name and value.
    pub fn options(mut self) -> impl Iterator<Item = (&'static str, f64)> {
        Self::OPTIONS.iter().map(move |option| (option.name, *(option.field)(&mut self)))
    }

    /// The place of an option among the [`OPTIONS`](Self::OPTIONS).
    pub fn option_index(name: &str) -> Result<usize> {
        let names: Vec<&str> = Self::OPTIONS.iter().map(|option| option.name).collect();
        names.iter().position(|&known| known == name).ok_or_else(|| {
            Error::Invalid(format!(
                "an optimizer has no option {name:?}; {}",
                suggest(name, &names)
            ))
        })
    }

    /// Refuses what a running pipeline cannot take.
    pub fn check_change(&self, changed: &Self) -> Result<()> {
        changed.check()?;
        if [0, 1].iter().any(|&delay| changed.formula(delay) != self.formula(delay)) {
            invalid!(
                "SGD's momentum cannot be switched on or off, or pass 1, while running; start it with --momentum"
            );
        }
        if changed.clips() != self.clips() {
            invalid!(
                "clipping cannot be switched on or off while running; start with --clip-grad-norm"
            );
        }
        Ok(())
    }

    pub fn check(&self) -> Result<()> {
        if let Some((name, value)) = self.options().find(|(_, n)| !(n.is_finite() && *n >= 0.0)) {
            invalid!("the optimizer's {name} must be a finite number, 0 or more, not {value}");
        }
        if self.kind.is_adam() && self.momentum >= 1.0 {
            invalid!("--momentum is Adam's first beta, and must be below 1");
        }
        if self.beta2 >= 1.0 || (self.epsilon as f32) < f32::MIN_POSITIVE {
            invalid!("Adam and RMSprop need --beta2 below 1, and --epsilon above 0");
        }
        match self.variant {
            Some(Variant::Nesterov) if self.kind != OptimizerKind::Sgd || self.momentum == 0.0 => {
                invalid!("--nesterov needs --optimizer sgd, and a --momentum above 0")
            }
            Some(Variant::AmsGrad) if !self.kind.is_adam() => {
                invalid!("--amsgrad needs --optimizer adam or adamw")
            }
            Some(Variant::Centered) if self.kind != OptimizerKind::RmsProp => {
                invalid!("--centered needs --optimizer rmsprop")
            }
            _ => {}
        }
        Ok(())
    }
}

impl fmt::Display for OptimizerKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Sgd => "sgd",
            Self::Adam => "adam",
            Self::AdamW => "adamw",
            Self::RmsProp => "rmsprop",
        })
    }
}
