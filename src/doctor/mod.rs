//! Examines a machine: what it has, whether its GPUs compute what the CPU does, and how fast.

mod checks;
mod machine;
mod scaling;

use std::collections::BTreeSet;

use serde::Serialize;

pub use checks::Check;
pub use machine::Machine;
pub use scaling::Scaling;

use crate::device::{DeviceOptions, DeviceSpec, Devices, Selection};
use crate::error::{Error, Result};

/// All that an examination has found, also one that was cut short.
#[derive(Serialize)]
pub struct Report {
    version: &'static str,
    #[serde(flatten)]
    pub machine: Machine,
    pub checks: Vec<Check>,
    /// Set it to have it measured.
    pub experiment_a: Option<Scaling>,
    pub warnings: Vec<String>,
    /// Why there is no GPU, or why the examination failed.
    pub problem: Option<String>,
}

impl Report {
    pub fn new() -> Result<Self> {
        Ok(Self {
            version: env!("CARGO_PKG_VERSION"),
            machine: Machine::new()?,
            checks: Vec::new(),
            experiment_a: None,
            warnings: Vec::new(),
            problem: None,
        })
    }

    /// Fails if a check or a measurement does. `show` takes each check as it ends.
    pub async fn examine(&mut self, devices: &Devices, nccl: bool, show: fn(&Check)) -> Result<()> {
        let selection = Selection {
            devices,
            workers: None,
            useful_workers: usize::MAX,
            cores_per_worker: None,
        };
        let (stages, options) =
            (selection.resolve()?, DeviceOptions { nccl, ..Default::default() });
        let ordinal = |spec: &DeviceSpec| match spec {
            DeviceSpec::Cuda { ordinal } => Some(*ordinal),
            _ => None,
        };
        let gpus: BTreeSet<usize> = stages.iter().filter_map(ordinal).collect();

        // Workers first, as a GPU in exclusive mode admits none once this process has used it.
        let linked = checks::pipeline(&stages, options).await;
        show(&linked);
        self.checks.push(linked);
        if let Some(scaling) = &mut self.experiment_a {
            let all: Vec<_> = gpus.iter().map(|&ordinal| DeviceSpec::Cuda { ordinal }).collect();
            for devices in scaling::GPU_COUNTS.iter().filter_map(|&count| all.get(..count)) {
                for cuda_graphs in [true, false] {
                    scaling.run(devices, DeviceOptions { cuda_graphs, ..options }).await;
                }
            }
        }
        let start = |gpu| tokio::task::spawn_blocking(move || checks::kernels(gpu));
        for task in gpus.into_iter().map(start).collect::<Vec<_>>() {
            let checks = task.await.map_err(|e| Error::system("check a GPU", e))?;
            self.checks.extend(checks.into_iter().inspect(show));
        }

        let runs = self.experiment_a.iter().flat_map(|scaling| &scaling.runs);
        let failures = self.checks.iter().filter(|check| !check.passed).count()
            + runs.filter(|run| run.error.is_some()).count();
        match failures {
            0 => Ok(()),
            _ => Err(Error::Device(format!(
                "{failures} of the checks failed; --devices cpu runs without the GPUs"
            ))),
        }
    }
}
