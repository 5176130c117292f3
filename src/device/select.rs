//! From `--devices` and `--workers` to one device for each worker.

use std::str::FromStr;

use super::{DeviceSpec, cuda};
use crate::error::{Result, invalid};
use crate::host;

/// A link's socket holds the credits of a pipeline this deep without blocking.
pub const MAX_WORKERS: usize = 128;
/// Without `--workers`: more stages than this learn from ever later gradients, so the cores are
/// given to fewer workers instead.
const DEFAULT_MOST_CPU_WORKERS: usize = 8;

#[derive(Debug, Clone, PartialEq)]
pub enum Devices {
    Auto,
    Cpu,
    Cuda,
    /// A GPU's ordinal, or none for CPU cores.
    List(Vec<Option<usize>>),
}

impl FromStr for Devices {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let entry = |entry: &str| match (
            entry.trim(),
            entry.trim().strip_prefix("cuda:").map(str::parse),
        ) {
            ("cpu", _) => Ok(None),
            (_, Some(Ok(ordinal))) => Ok(Some(ordinal)),
            _ => Err(format!(
                "{entry:?} is no device; give auto, cpu, cuda, or a list such as cuda:0,cuda:2,cpu"
            )),
        };
        match text {
            "auto" => Ok(Self::Auto),
            "cpu" => Ok(Self::Cpu),
            "cuda" => Ok(Self::Cuda),
            _ => text.split(',').map(entry).collect::<Result<_, _>>().map(Self::List),
        }
    }
}

pub struct Selection<'a> {
    pub devices: &'a Devices,
    pub workers: Option<usize>,
    /// Bounds the number of workers when the user gives none.
    pub useful_workers: usize,
    pub cores_per_worker: Option<usize>,
}

impl Selection<'_> {
    pub fn resolve(&self) -> Result<Vec<DeviceSpec>> {
        let quota = host::core_quota();
        let cpus = || {
            vec![
                None;
                (quota / self.cores_per_worker.unwrap_or(1)).clamp(1, DEFAULT_MOST_CPU_WORKERS)
            ]
        };
        let offered: Vec<Option<usize>> = match self.devices {
            Devices::Cpu => cpus(),
            Devices::Cuda => (0..gpu_count()?).map(Some).collect(),
            Devices::Auto => match gpu_count() {
                Ok(count) => {
                    tracing::info!(
                        "using CUDA: found {count} GPU{}",
                        if count == 1 { "" } else { "s" }
                    );
                    (0..count).map(Some).collect()
                }
                Err(reason) => {
                    tracing::info!("using the CPU: {reason}");
                    cpus()
                }
            },
            Devices::List(list) => {
                if let Some(&highest) = list.iter().flatten().max() {
                    let count = gpu_count()?;
                    if highest >= count {
                        invalid!(
                            "there is no cuda:{highest}; the GPUs here are cuda:0 to cuda:{}",
                            count - 1
                        );
                    }
                }
                list.clone()
            }
        };
        let workers = self.workers.unwrap_or(match self.devices {
            Devices::List(list) => list.len(),
            _ => offered.len().min(self.useful_workers),
        });
        if !(1..=MAX_WORKERS).contains(&workers) {
            invalid!("a pipeline has 1 to {MAX_WORKERS} workers, not {workers}");
        }
        if matches!(self.devices, Devices::List(_)) && workers < offered.len() {
            invalid!(
                "--devices lists {} devices for {workers} workers; list no more than there are workers",
                offered.len()
            );
        }
        // Stages that share a GPU are neighbours, so that fewer links leave it.
        let chosen: Vec<_> =
            (0..workers).map(|w| offered[w * offered.len().min(workers) / workers]).collect();
        let cpu_workers = chosen.iter().filter(|gpu| gpu.is_none()).count();
        let mut shares =
            share_cores(&host::cores(), quota, cpu_workers, self.cores_per_worker)?.into_iter();
        let spec = |gpu: Option<usize>| match gpu {
            Some(ordinal) => DeviceSpec::Cuda { ordinal },
            None => DeviceSpec::Cpu { cores: shares.next().unwrap_or_default() },
        };
        Ok(chosen.into_iter().map(spec).collect())
    }
}

/// The device of a worker that somebody else started, as number `rank` on its host.
pub fn own_device(devices: &Devices, rank: usize, cores: Option<usize>) -> Result<DeviceSpec> {
    let offered =
        Selection { devices, workers: None, useful_workers: MAX_WORKERS, cores_per_worker: None }
            .resolve()?;
    if let gpu @ DeviceSpec::Cuda { .. } = &offered[rank % offered.len()] {
        return Ok(gpu.clone());
    }
    // Containers often see all of a host's cores, so the rank keeps them off each other's.
    let allowed = host::cores();
    let count = cores.unwrap_or(host::core_quota()).min(allowed.len());
    let first = rank % allowed.len() * count;
    Ok(DeviceSpec::Cpu {
        cores: (first..first + count).map(|index| allowed[index % allowed.len()]).collect(),
    })
}

/// How many GPUs can be used, at least 1; or why none can.
fn gpu_count() -> Result<usize> {
    let count = cuda::system()?.gpus.len();
    cuda::libraries()?;
    if let (2.., Err(reason)) = (count, cuda::nccl()) {
        tracing::warn!("links between GPUs will go through host memory: {reason}");
    }
    Ok(count)
}

/// Splits the cores evenly. With more workers than cores, workers take turns on them.
fn share_cores(
    cores: &[usize],
    quota: usize,
    workers: usize,
    each: Option<usize>,
) -> Result<Vec<Vec<usize>>> {
    if let Some(each) = each.filter(|&each| each > cores.len()) {
        invalid!("--cores-per-worker is {each}, but only {} cores are available", cores.len());
    }
    let usable = quota.min(cores.len());
    let share = |worker: usize| {
        let count =
            each.unwrap_or(((worker + 1) * usable / workers - worker * usable / workers).max(1));
        let first = if workers * count <= cores.len() || each.is_none() && workers <= cores.len() {
            worker * cores.len() / workers
        } else {
            worker * count
        };
        (first..first + count).map(|index| cores[index % cores.len()]).collect()
    };
    Ok((0..workers).map(share).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cores_are_shared_evenly() {
        let share = |quota, workers, each| {
            share_cores(&[10, 11, 12, 13, 14], quota, workers, each).unwrap()
        };
        assert_eq!(share(5, 1, None), [vec![10, 11, 12, 13, 14]]);
        assert_eq!(share(5, 2, None), [vec![10, 11], vec![12, 13, 14]]);
        assert_eq!(share(5, 2, Some(1)), [[10], [12]]);
        assert_eq!(share(2, 2, None), [[10], [12]]);
        assert_eq!(share(5, 7, None).concat(), [10, 11, 12, 13, 14, 10, 11]);
    }
}
