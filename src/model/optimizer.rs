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
            /// SGD's momentum (0), or Adam's first beta (0.9)
            momentum, "momentum", |kind| if kind == OptimizerKind::Sgd { 0.0 } else { 0.9 };
            /// Adam's second beta (0.999)
            beta2, "beta2", |_| 0.999;
            /// Adam's epsilon (1e-8)
            epsilon, "epsilon", |_| 1e-8;
            /// The weight decay (0.01 for AdamW, else 0)
            weight_decay, "weight-decay", |kind| if kind == OptimizerKind::AdamW { 0.01 } else { 0.0 };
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
        /// PyTorch's formulas: no dampening, no Nesterov momentum, no AMSGrad.
        #[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
        pub struct Optimizer {
            pub kind: OptimizerKind,
            $(pub $name: f64,)*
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
                Self { kind, $($name: default($default),)* }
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
}

/// What a step does to one weight. `optimizer.cu` lists them in the same order.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Formula {
    Sgd,
    SgdWithMomentum,
    Adam,
}

impl Formula {
    /// What it keeps for each weight, under PyTorch's names. They start at zero.
    pub fn moments(self) -> &'static [&'static str] {
        match self {
            Self::Sgd => &[],
            Self::SgdWithMomentum => &["momentum_buffer"],
            Self::Adam => &["exp_avg", "exp_avg_sq"],
        }
    }
}

impl Optimizer {
    pub fn formula(&self) -> Formula {
        match self.kind {
            OptimizerKind::Sgd if self.momentum == 0.0 => Formula::Sgd,
            OptimizerKind::Sgd => Formula::SgdWithMomentum,
            OptimizerKind::Adam | OptimizerKind::AdamW => Formula::Adam,
        }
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

    /// With other values for some options, as far as a running pipeline can take them.
    pub fn changed<'a>(
        self,
        options: impl IntoIterator<Item = (&'a String, &'a f64)>,
    ) -> Result<Self> {
        let mut changed = self;
        for (name, &value) in options {
            *(Self::OPTIONS[Self::option_index(name)?].field)(&mut changed) = value;
        }
        if changed.formula() != self.formula() {
            invalid!(
                "SGD's momentum cannot be switched on or off while running; start it with --momentum"
            );
        }
        changed.check().map(|()| changed)
    }

    pub fn check(&self) -> Result<()> {
        if let Some((name, value)) = self.options().find(|(_, n)| !(n.is_finite() && *n >= 0.0)) {
            invalid!("the optimizer's {name} must be a finite number, 0 or more, not {value}");
        }
        if self.kind != OptimizerKind::Sgd && self.momentum >= 1.0 {
            invalid!("--momentum is Adam's first beta, and must be below 1");
        }
        if self.beta2 >= 1.0 || (self.epsilon as f32) < f32::MIN_POSITIVE {
            invalid!("Adam needs --beta2 below 1, and --epsilon above 0");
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
        })
    }
}
