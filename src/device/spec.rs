//! Names a device, so that a worker can open it.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::Device;
use super::cpu::Cpu;
use super::cuda::Cuda;
use super::simulated::Simulated;
use crate::error::Result;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum DeviceSpec {
    Cpu { cores: Vec<usize> },
    Cuda { ordinal: usize },
    Simulated { seconds_per_sample: f64 },
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct DeviceOptions {
    pub cuda_graphs: bool,
    pub tf32: bool,
    pub nccl: bool,
}

impl Default for DeviceOptions {
    fn default() -> Self {
        Self { cuda_graphs: true, tf32: false, nccl: true }
    }
}

impl DeviceSpec {
    /// Call it on the thread that will compute.
    pub fn open(&self, options: DeviceOptions) -> Result<Box<dyn Device>> {
        match self {
            Self::Cpu { cores } => Ok(Box::new(Cpu::new(cores)?)),
            Self::Cuda { ordinal } => {
                Ok(Box::new(Cuda::new(*ordinal, options.cuda_graphs, options.tf32)?))
            }
            Self::Simulated { seconds_per_sample } => {
                Ok(Box::new(Simulated::new(*seconds_per_sample)))
            }
        }
    }

    pub fn kind(&self) -> &'static str {
        match self {
            Self::Cpu { .. } => "cpu",
            Self::Cuda { .. } => "cuda",
            Self::Simulated { .. } => "simulated",
        }
    }
}

impl fmt::Display for DeviceSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.kind())?;
        match self {
            Self::Cpu { cores } => match cores[..] {
                [] => Ok(()),
                [only] => write!(f, ":{only}"),
                [first, .., last] if cores.iter().copied().eq(first..=last) => {
                    write!(f, ":{first}-{last}")
                }
                [first, ..] => write!(f, ":{first}+{}", cores.len() - 1),
            },
            Self::Cuda { ordinal } => write!(f, ":{ordinal}"),
            Self::Simulated { .. } => Ok(()),
        }
    }
}
