//! Has the workers measure, chooses the cuts, and checks that the stages fit in memory.

use std::collections::BTreeMap;
use std::ops::Range;

use futures_util::future::{try_join, try_join_all};

use super::algorithms::Known;
use crate::balance::{Costs, DeviceCosts, Prediction, device_order};
use crate::coordinator::streams::most_unanswered;
use crate::coordinator::workers::group::Worker;
use crate::coordinator::workers::window::{Room, capacity, sample_len};
use crate::device::cuda::Algorithms;
use crate::error::{Error, Result};
use crate::host::format_bytes;
use crate::link::{LinkCost, probe_route};
use crate::model::{GradientRule, Learning};
use crate::pace::Pace;
use crate::program::{Compiler, StageSpec};
use crate::worker::protocol::{DeviceInfo, NetworkSpec, Task};

/// Devices of one kind whose times are this close are taken as equal: the rest is noise. A short
/// timing has more of that than a running stage.
const SAME_SPEED: [f64; 2] = [1.6, 1.2];

/// What a worker's process gains by running a stage, in code, stacks and heap.
const WARM_PROCESS: u64 = 5 << 20;

#[derive(Debug, Clone)]
pub struct Plan {
    /// Layers per stage.
    pub balance: Vec<usize>,
    /// Each stage's worker.
    pub order: Vec<usize>,
    /// Each stage's memory on its device.
    pub bytes: Vec<u64>,
    /// If the workers measured.
    pub prediction: Option<Prediction>,
    pub algorithms: Algorithms,
}

/// What a running stage took for its layers. That says more of its device than a short timing does.
pub struct Observed {
    pub device: DeviceInfo,
    pub layers: Range<usize>,
    pub seconds: f64,
}

/// With a given `balance` the workers keep their order, and measure only if `predict`.
pub async fn plan(
    workers: &[Worker],
    compiler: &Compiler,
    balance: Option<&[usize]>,
    algorithms: Known,
    predict: bool,
    observed: &[Observed],
) -> Result<Plan> {
    check_total_memory(workers, compiler)?;
    let order = match balance {
        Some(_) => (0..workers.len()).collect(),
        None => device_order(
            &workers
                .iter()
                .map(|w| (&w.device.address.host[..], w.device.host_copy_speed))
                .collect::<Vec<_>>(),
        ),
    };
    let stages: Vec<&Worker> = order.iter().map(|&worker| &workers[worker]).collect();
    let alone = [compiler.network.layer_count()];
    let given = balance.or((workers.len() == 1).then_some(&alone));
    if let (Some(balance), Known::Extend(_)) = (given, &algorithms) {
        // Stages that do not fit are refused before anything is timed.
        stage_bytes(&stages, compiler, balance).await?;
    }
    let algorithms = algorithms.settle(workers, compiler).await?;
    let (balance, bytes, costs) = match given {
        Some(balance) => {
            let bytes = stage_bytes(&stages, compiler, balance).await?;
            (
                balance.to_vec(),
                bytes,
                if predict { Some(measure(&stages, compiler, observed).await?) } else { None },
            )
        }
        None => {
            let costs = measure(&stages, compiler, observed).await?;
            let balance = costs.best_balance(compiler).ok_or_else(|| {
                let fits = with_latest(compiler)
                    .is_some_and(|latest| costs.best_balance(&latest).is_some());
                too_large("no cuts let every stage fit its device's memory".into(), fits)
            })?;
            let bytes = stage_bytes(&stages, compiler, &balance).await?;
            (balance, bytes, Some(costs))
        }
    };
    let prediction = costs.map(|costs| costs.predict(compiler, &balance));
    Ok(Plan { balance, order, bytes, prediction, algorithms })
}

async fn measure(stages: &[&Worker], compiler: &Compiler, observed: &[Observed]) -> Result<Costs> {
    tracing::info!("timing the layers");
    let first_on =
        |worker: &Worker| stages.iter().position(|other| other.device.is_same(&worker.device));
    let devices: Vec<usize> = stages.iter().filter_map(|worker| first_on(worker)).collect();
    // One worker on each device measures, and all devices at once, as they will run.
    let times =
        try_join_all(devices.iter().enumerate().filter(|(stage, first)| stage == *first).map(
            async |(stage, _)| {
                Ok::<_, Error>((
                    stage,
                    stages[stage]
                        .control
                        .perform::<Vec<f64>>(Task::Profile(NetworkSpec::of(compiler)))
                        .await?,
                ))
            },
        ));
    let mut times: BTreeMap<usize, Vec<f64>> = times.await?.into_iter().collect();
    for (&stage, seconds) in &mut times {
        let own: Vec<_> =
            observed.iter().filter(|seen| seen.device.is_same(&stages[stage].device)).collect();
        // Stages that share a device count each other's turns as their own time.
        if let [seen] = own[..] {
            calibrate(seconds, seen);
        }
    }
    let costs = |(worker, &device): (&&Worker, &usize)| {
        let total = |stage: usize| times[&stage].iter().sum::<f64>();
        let alike = |&(&other, _): &(&usize, _)| {
            let (a, b) = (total(device), total(other));
            stages[other].device.description == worker.device.description
                && a.max(b) <= SAME_SPEED[usize::from(!observed.is_empty())] * a.min(b)
        };
        let twins: Vec<&Vec<f64>> =
            times.iter().filter(alike).map(|(_, seconds)| seconds).collect();
        let mean = |layer: usize| {
            twins.iter().map(|seconds| seconds[layer]).sum::<f64>() / twins.len() as f64
        };
        let sharers = devices.iter().filter(|&&other| other == device).count() as u64;
        DeviceCosts {
            layer_seconds: (0..compiler.network.layer_count()).map(mean).collect(),
            host_copy_speed: worker.device.host_copy_speed,
            device,
            memory_limit: worker
                .device
                .free_memory
                .map(|free| free / sharers)
                .or(worker.device.own_memory_room),
        }
    };
    let period = times[&0].iter().sum::<f64>() / stages.len() as f64;
    let group = Room::new(compiler, stages.len()).group(Pace::steady(period).extra());
    let mut links = Vec::new();
    for (pair, nccl) in
        stages.windows(2).zip(crate::coordinator::workers::gpu_links::time_links(stages).await?)
    {
        links.push(match nccl {
            Some(cost) => cost,
            None => {
                let cost = time_link(pair[0], pair[1]).await?;
                // Stages that learn wait for each other at every sample, which a network makes slow.
                let is_far = pair[0].device.address.host != pair[1].device.address.host;
                let sharers = if is_far && compiler.learning.is_some() { 1 } else { group };
                LinkCost { seconds_per_message: cost.seconds_per_message / sharers as f64, ..cost }
            }
        });
    }
    Ok(Costs { devices: stages.iter().zip(&devices).map(costs).collect(), links })
}

fn calibrate(seconds: &mut [f64], seen: &Observed) {
    let (timed, whole): (f64, f64) =
        (seconds[seen.layers.clone()].iter().sum(), seconds.iter().sum());
    // A stage with next to no work shows only its own overhead.
    if timed > 0.02 * whole {
        seconds.iter_mut().for_each(|layer| *layer *= seen.seconds / timed);
    }
}

async fn time_link(left: &Worker, right: &Worker) -> Result<LinkCost> {
    let route = probe_route(&right.device.address);
    let (send, answer) = (Task::SendProbe(route.clone()), Task::AnswerProbe(route));
    let (cost, ()) =
        try_join(left.control.perform::<LinkCost>(send), right.control.perform(answer)).await?;
    // A device with memory of its own also copies to and from the link.
    let ends = [&left.device, &right.device].into_iter().filter(|end| end.free_memory.is_some());
    let copy = ends.map(|end| end.host_copy_speed.recip()).fold(0.0, f64::max);
    Ok(LinkCost { seconds_per_byte: cost.seconds_per_byte.max(copy), ..cost })
}

/// The memory that a worker's stage draws on, and how much of it is free.
fn pool(device: &DeviceInfo) -> ((&str, String), u64) {
    match device.free_memory {
        Some(free) => ((&device.address.host, device.spec.to_string()), free),
        None => ((&device.address.host, "the machine".into()), device.free_host_memory),
    }
}

/// Refuses, before anything is allocated or timed, what no cuts and no rule could fit.
fn check_total_memory(workers: &[Worker], compiler: &Compiler) -> Result<()> {
    let pools: BTreeMap<_, _> = workers.iter().map(|worker| pool(&worker.device)).collect();
    let free = pools.values().fold(0u64, |sum, &free| sum.saturating_add(free));
    let needed = compiler
        .compile(&StageSpec { layers: 0..compiler.network.layer_count(), later_stages: 0 })
        .bytes();
    if needed > free {
        let problem = format!(
            "the model needs at least {}, but {} is free",
            format_bytes(needed),
            format_bytes(free)
        );
        return Err(too_large(problem, false));
    }
    Ok(())
}

/// Refuses shapes whose samples the coordinator itself could not hold while they are under way.
pub fn check_own_memory(compiler: &Compiler, stages: usize) -> Result<()> {
    let sample = 4 * sample_len(compiler) as u64;
    // One stream's share of the pipeline, and the links' slots.
    let needed = sample.saturating_mul((most_unanswered(stages) + capacity(stages)) as u64);
    match crate::host::free_memory() {
        free if needed > free => {
            let (needed, free) = (format_bytes(needed), format_bytes(free));
            Err(too_large(
                format!("the coordinator needs {needed} for such samples, but has {free}"),
                false,
            ))
        }
        _ => Ok(()),
    }
}

async fn stage_bytes(
    stages: &[&Worker],
    compiler: &Compiler,
    balance: &[usize],
) -> Result<Vec<u64>> {
    let sizes = async |compiler: &Compiler| {
        try_join_all(stages.iter().zip(compiler.stages(balance)).map(async |(worker, stage)| {
            let own: u64 = worker
                .control
                .perform(Task::Size { network: NetworkSpec::of(compiler), stage: stage.clone() })
                .await?;
            let links = Room::new(compiler, balance.len()).link_bytes(compiler, &stage);
            Ok::<_, Error>(
                own + if worker.device.free_memory.is_none() {
                    links + worker.device.idle_memory + WARM_PROCESS
                } else {
                    0
                },
            )
        }))
        .await
    };
    let bytes = sizes(compiler).await?;
    let Some(problem) = shortage(stages, &bytes) else { return Ok(bytes) };
    let latest_fits = match with_latest(compiler) {
        Some(latest) => shortage(stages, &sizes(&latest).await?).is_none(),
        None => false,
    };
    Err(too_large(problem, latest_fits))
}

fn shortage(stages: &[&Worker], bytes: &[u64]) -> Option<String> {
    let mut pools = BTreeMap::new();
    for (worker, bytes) in stages.iter().zip(bytes) {
        let own_room =
            worker.device.own_memory_room.filter(|_| worker.device.free_memory.is_none());
        if let Some(room) = own_room.filter(|room| bytes > room) {
            let (needed, room) = (format_bytes(*bytes), format_bytes(room));
            return Some(format!("a stage needs {needed}, but its process's limit leaves {room}"));
        }
        let (pool, free) = pool(&worker.device);
        pools.entry(pool).or_insert((0, free)).0 += bytes;
    }
    let ((_, name), (needed, free)) =
        pools.into_iter().find(|(_, (needed, free))| needed > free)?;
    Some(format!(
        "the stages need {}, but {name} has {} free",
        format_bytes(needed),
        format_bytes(free)
    ))
}

/// The same with `--gradients latest`, if that is a change.
fn with_latest(compiler: &Compiler) -> Option<Compiler> {
    let learning =
        compiler.learning.as_ref().filter(|learning| learning.gradients != GradientRule::Latest)?;
    let learning = Learning { gradients: GradientRule::Latest, ..learning.clone() };
    let changed = Compiler::new(compiler.network.clone(), Some(learning)).ok()?;
    Some(changed.with_precision(compiler.precision))
}

fn too_large(problem: String, latest_fits: bool) -> Error {
    let remedy = if latest_fits {
        "--gradients latest would fit, as it keeps one set of activations; or use fewer workers or smaller samples"
    } else {
        "use smaller samples (--size, --window) or a smaller model"
    };
    Error::OutOfMemory(format!("not enough memory: {problem}; {remedy}"))
}
