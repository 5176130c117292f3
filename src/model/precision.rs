//! How exactly a device has to multiply.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Whatever passes between kernels, stages or runs is `f32` under either.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Precision {
    #[default]
    F32,
    /// Matrix products and convolutions may round their factors to bfloat16, where that is faster
    Bf16,
}

impl fmt::Display for Precision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::F32 => "f32",
            Self::Bf16 => "bf16",
        })
    }
}
