//! `partime-worker`.

use std::net::IpAddr;
use std::time::Duration;

use super::access::ClientAccessFlags;
use super::flags::{count, seconds};
use crate::device::{Devices, own_device};
use crate::error::Result;
use crate::worker::{Invitation, process};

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

pub async fn main(args: Args) -> Result<()> {
    let rank = args.rank.or_else(process::scheduled_rank);
    let mut device = own_device(
        &args.devices,
        process::rank_on_host().or(rank).unwrap_or(0),
        args.cores_per_worker,
    )?;
    let _claims = crate::device::CoreClaims::take(std::slice::from_mut(&mut device));
    let coordinator = args.access.remote(&args.join)?;
    let invitation = Invitation {
        coordinator,
        ticket: None,
        rank,
        device: Some(device),
        advertise: args.advertise,
    };
    process::serve_coordinator(&invitation, args.patience).await
}
