//! Has the GPUs time cuDNN's algorithms, and all of them agree on the outcome.

use std::collections::BTreeMap;

use futures_util::future::try_join_all;

use crate::coordinator::workers::group::Worker;
use crate::device::DeviceSpec;
use crate::device::cuda::Algorithms;
use crate::error::Result;
use crate::program::Compiler;
use crate::worker::protocol::{NetworkSpec, Task};

fn on_gpus(workers: &[Worker]) -> impl Iterator<Item = &Worker> {
    workers.iter().filter(|worker| matches!(worker.device.spec, DeviceSpec::Cuda { .. }))
}

/// Adds what `known` lacks. One GPU of each kind speaks for the others, so that a convolution
/// rounds alike in whichever stage it comes to lie.
pub async fn time(workers: &[Worker], compiler: &Compiler, known: &mut Algorithms) -> Result<()> {
    let kinds: BTreeMap<_, _> = on_gpus(workers).map(|w| (&w.device.description, w)).collect();
    let task = || Task::TimeAlgorithms { network: NetworkSpec::of(compiler), known: known.clone() };
    let timed = try_join_all(kinds.values().map(|worker| worker.control.perform(task()))).await?;
    timed.into_iter().for_each(|algorithms| known.add(algorithms));
    Ok(())
}

pub async fn share(workers: &[Worker], algorithms: &Algorithms) -> Result<()> {
    let task = || Task::AdoptAlgorithms(algorithms.clone());
    try_join_all(on_gpus(workers).map(|w| w.control.perform::<()>(task()))).await.map(drop)
}
