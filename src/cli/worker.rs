//! `partime-worker`, and the workers that a coordinator starts by itself.

use std::net::IpAddr;
use std::os::unix::process::CommandExt;
use std::time::{Duration, Instant};

use rustix::process::{Signal, set_parent_process_death_signal};

use super::access::ClientAccessFlags;
use super::flags::{count, seconds};
use super::signals::silent_interruption;
use crate::coordinator::{JOIN_VARIABLE, TICKET_VARIABLE};
use crate::device::{Devices, own_device};
use crate::error::{Error, Result};
use crate::logs;
use crate::net::Remote;
use crate::worker::{Invitation, Parting, join};

const RETRY: Duration = Duration::from_millis(250);

/// Runs one stage for a coordinator that was started with --wait-for-workers.
#[derive(clap::Parser)]
#[command(name = "partime-worker", version)]
pub struct Args {
    /// The coordinator to work for
    #[arg(long, value_name = "HOST:PORT")]
    join: String,
    /// Its place among the workers [default: from Slurm or Kubernetes, or else by address]
    #[arg(long, value_name = "N")]
    rank: Option<usize>,
    /// auto (a GPU if there is any), cpu, cuda, or one such as cuda:2. Among several GPUs, the
    /// worker's rank on its host chooses
    #[arg(long, default_value = "auto")]
    devices: Devices,
    /// Cores to use on the CPU [default: all that the process is allowed]
    #[arg(long, value_name = "N", value_parser = count(4096))]
    cores_per_worker: Option<usize>,
    /// Where other hosts reach this one [default: its address on the way to the coordinator]
    #[arg(long, value_name = "IP")]
    advertise: Option<IpAddr>,
    /// How long to keep trying to reach the coordinator
    #[arg(long, value_name = "SECONDS", default_value = "300", value_parser = seconds)]
    patience: Duration,
    #[command(flatten)]
    access: ClientAccessFlags,
}

fn number(variable: &str) -> Option<usize> {
    std::env::var(variable).ok()?.parse().ok()
}

/// From a Slurm task, a Kubernetes indexed Job, or a StatefulSet's pod such as `worker-3`.
fn scheduled_rank() -> Option<usize> {
    let ordinal = || {
        std::env::var_os("KUBERNETES_SERVICE_HOST")?;
        std::env::var("HOSTNAME").ok()?.rsplit_once('-')?.1.parse().ok()
    };
    number("SLURM_PROCID").or_else(|| number("JOB_COMPLETION_INDEX")).or_else(ordinal)
}

pub async fn main(args: Args) -> Result<()> {
    let rank = args.rank.or_else(scheduled_rank);
    let device = own_device(
        &args.devices,
        number("SLURM_LOCALID").or(rank).unwrap_or(0),
        args.cores_per_worker,
    )?;
    let coordinator = args.access.remote(&args.join)?;
    let invitation = Invitation {
        coordinator,
        ticket: None,
        rank,
        device: Some(device),
        advertise: args.advertise,
    };
    let (stop, start, mut told) = (silent_interruption()?, Instant::now(), false);
    let membership = loop {
        match join(&invitation).await {
            Err(Error::Unavailable(problem)) if start.elapsed() < args.patience => {
                if !std::mem::replace(&mut told, true) {
                    tracing::info!("{problem}; trying for {:.0?}", args.patience);
                }
            }
            joined => break joined?,
        }
        if stop.run_until_cancelled(tokio::time::sleep(RETRY)).await.is_none() {
            return Ok(());
        }
    };
    tracing::info!("joined {}", args.join);
    match membership.serve(&stop).await? {
        Parting::Lost if !stop.is_cancelled() => Err(start_afresh()),
        _ => Ok(()),
    }
}

/// A new process image frees every link, thread and GPU context, whatever state they are in.
fn start_afresh() -> Error {
    tracing::info!("the coordinator is gone or is restarting its workers; joining again");
    let mut words = std::env::args_os();
    let error = std::process::Command::new(crate::host::own_program())
        .arg0(words.next().unwrap_or_default())
        .args(words)
        .exec();
    Error::system("restart the worker", error)
}

pub fn local_invitation() -> Option<Invitation> {
    let coordinator = Remote { address: std::env::var(JOIN_VARIABLE).ok()?, ..Remote::default() };
    Some(Invitation {
        coordinator,
        ticket: Some(std::env::var(TICKET_VARIABLE).ok()?),
        rank: None,
        device: None,
        advertise: None,
    })
}

pub async fn serve_parent(invitation: Invitation) -> Result<()> {
    std::env::var(logs::FORMAT_VARIABLE).into_iter().for_each(logs::set_format);
    // This ends even a frozen worker. A parent that is gone already fails the joining instead.
    set_parent_process_death_signal(Some(Signal::KILL))
        .map_err(|e| Error::system("follow the coordinator", e))?;
    join(&invitation).await?.serve(&silent_interruption()?).await.map(drop)
}
