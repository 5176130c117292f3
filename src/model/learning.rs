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
