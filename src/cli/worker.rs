//! `partime-worker`, and the workers that a coordinator starts by itself.

use rustix::process::{Signal, set_parent_process_death_signal};

use crate::coordinator::{JOIN_VARIABLE, TICKET_VARIABLE};
use crate::error::{Error, Result};
use crate::worker::{Invitation, serve};

/// Runs one stage of a PARTIME pipeline.
#[derive(clap::Parser)]
#[command(name = "partime-worker", version)]
pub struct Args {
    /// The coordinator to work for
    #[arg(long, value_name = "HOST:PORT")]
    join: String,
}

pub async fn main(args: Args) -> Result<()> {
    serve(&Invitation { coordinator: args.join, ticket: None }).await
}

pub fn local_invitation() -> Option<Invitation> {
    Some(Invitation {
        coordinator: std::env::var(JOIN_VARIABLE).ok()?,
        ticket: Some(std::env::var(TICKET_VARIABLE).ok()?),
    })
}

pub async fn serve_parent(invitation: Invitation) -> Result<()> {
    // This ends even a frozen worker. A parent that is gone already fails the joining instead.
    set_parent_process_death_signal(Some(Signal::KILL))
        .map_err(|e| Error::system("follow the coordinator", e))?;
    serve(&invitation).await
}
