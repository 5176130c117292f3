//! A worker's process: started by its coordinator, or by somebody else.

use std::os::unix::process::CommandExt;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use rustix::process::{Signal, set_parent_process_death_signal};

use super::control::{Invitation, Parting, join};
use super::protocol::{JOIN_VARIABLE, TICKET_VARIABLE};
use crate::error::{Error, Result};
use crate::net::Remote;
use crate::runtime::{block_on, report};
use crate::signals::silent_interruption;
use crate::{console, logs};

const RETRY: Duration = Duration::from_millis(250);

/// A coordinator starts its workers by running its own program again, so each can be a worker.
pub fn exit_if_worker() {
    if let Some(invitation) = local_invitation() {
        logs::start(console::to_stderr);
        let code = report(block_on(1, serve_parent(invitation)));
        std::process::exit(i32::from(code != ExitCode::SUCCESS));
    }
}

fn number(variable: &str) -> Option<usize> {
    std::env::var(variable).ok()?.parse().ok()
}

/// From a Slurm task, a Kubernetes indexed Job, or a StatefulSet's pod such as `worker-3`.
pub fn scheduled_rank() -> Option<usize> {
    let ordinal = || {
        std::env::var_os("KUBERNETES_SERVICE_HOST")?;
        std::env::var("HOSTNAME").ok()?.rsplit_once('-')?.1.parse().ok()
    };
    number("SLURM_PROCID").or_else(|| number("JOB_COMPLETION_INDEX")).or_else(ordinal)
}

pub fn rank_on_host() -> Option<usize> {
    number("SLURM_LOCALID")
}

/// Works for a coordinator that did not start it, and joins again whenever that is lost.
pub async fn serve_coordinator(invitation: &Invitation, patience: Duration) -> Result<()> {
    let (stop, start, mut told) = (silent_interruption()?, Instant::now(), false);
    let membership = loop {
        match join(invitation).await {
            Err(Error::Unavailable(problem)) if start.elapsed() < patience => {
                if !std::mem::replace(&mut told, true) {
                    tracing::info!("{problem}; trying for {:.0?}", patience);
                }
            }
            joined => break joined?,
        }
        if stop.run_until_cancelled(tokio::time::sleep(RETRY)).await.is_none() {
            return Ok(());
        }
    };
    tracing::info!("joined {}", invitation.coordinator.address);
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

fn local_invitation() -> Option<Invitation> {
    let coordinator = Remote { address: std::env::var(JOIN_VARIABLE).ok()?, ..Remote::default() };
    Some(Invitation {
        coordinator,
        ticket: Some(std::env::var(TICKET_VARIABLE).ok()?),
        rank: None,
        device: None,
        advertise: None,
    })
}

async fn serve_parent(invitation: Invitation) -> Result<()> {
    std::env::var(logs::FORMAT_VARIABLE).into_iter().for_each(logs::set_format);
    // This ends even a frozen worker. A parent that is gone already fails the joining instead.
    set_parent_process_death_signal(Some(Signal::KILL))
        .map_err(|e| Error::system("follow the coordinator", e))?;
    join(&invitation).await?.serve(&silent_interruption()?).await.map(drop)
}
