//! Has the GPUs time cuDNN's algorithms, and all of them agree on the outcome.

use std::collections::BTreeMap;

use futures_util::future::try_join_all;

use crate::coordinator::workers::group::Worker;
use crate::device::DeviceSpec;
use crate::device::cuda::Algorithms;
use crate::error::Result;
use crate::program::Compiler;
use crate::worker::protocol::{NetworkSpec, Task};

/// What a plan does with the algorithms that it is given.
pub enum Known {
    /// It times those that are missing.
    Extend(Algorithms),
    /// It times none, so that no result depends on timing.
    Keep(Algorithms),
}

impl Known {
    /// Returns the algorithms that the workers have then adopted.
    pub async fn settle(self, workers: &[Worker], compiler: &Compiler) -> Result<Algorithms> {
        let algorithms = match self {
            Self::Extend(known) => time(workers, compiler, known).await?,
            Self::Keep(known) => known,
        };
        share(workers, &algorithms).await.map(|()| algorithms)
    }
}

fn on_gpus(workers: &[Worker]) -> impl Iterator<Item = &Worker> {
    workers.iter().filter(|worker| matches!(worker.device.spec, DeviceSpec::Cuda { .. }))
}

/// One GPU of each kind speaks for the others, so that a convolution rounds alike in whichever
/// stage it comes to lie.
async fn time(
    workers: &[Worker],
    compiler: &Compiler,
    mut known: Algorithms,
) -> Result<Algorithms> {
    let kinds: BTreeMap<_, _> = on_gpus(workers).map(|w| (&w.device.description, w)).collect();
    let task = || Task::TimeAlgorithms { network: NetworkSpec::of(compiler), known: known.clone() };
    let timed = try_join_all(kinds.values().map(|worker| worker.control.perform(task()))).await?;
    timed.into_iter().for_each(|algorithms| known.add(algorithms));
    Ok(known)
}

pub async fn share(workers: &[Worker], algorithms: &Algorithms) -> Result<()> {
    let task = || Task::AdoptAlgorithms(algorithms.clone());
    try_join_all(on_gpus(workers).map(|w| w.control.perform::<()>(task()))).await.map(drop)
}
