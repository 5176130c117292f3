//! How a network learns: its loss, its optimizer and the gradient rule.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Loss, Optimizer};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Learning {
    pub loss: Loss,
    pub optimizer: Optimizer,
    pub gradients: GradientRule,
}

/// What a stage does about the age of its gradients.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum GradientRule {
    /// As matched, with an update that makes up for the delay. Suits any stream and any cuts.
    #[default]
    Compensated,
    /// The activations of the gradient's own sample, and the optimizer's own update.
    Matched,
    /// The activations of the newest sample, as in the paper. Saves memory; needs a smooth stream.
    Latest,
}

impl GradientRule {
    /// How many samples older the activations of a backward pass are than the newest forward pass.
    pub fn delay(self, later_stages: usize) -> usize {
        match self {
            Self::Compensated | Self::Matched => 2 * later_stages,
            Self::Latest => 0,
        }
    }

    /// The delay that the update makes up for.
    pub fn compensated_delay(self, later_stages: usize) -> usize {
        if self == Self::Compensated { self.delay(later_stages) } else { 0 }
    }
}

impl fmt::Display for GradientRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Compensated => "compensated",
            Self::Matched => "matched",
            Self::Latest => "latest",
        })
    }
}
