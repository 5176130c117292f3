//! Ctrl-C, SIGTERM and a closed terminal ask for an orderly end. A second Ctrl-C insists.

use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use crate::error::{Error, Result};

pub fn interruption() -> Result<CancellationToken> {
    let token = silent_interruption()?;
    let asked = token.clone();
    tokio::spawn(async move {
        asked.cancelled().await;
        tracing::info!("stopping; press Ctrl-C again to quit at once");
    });
    Ok(token)
}

pub fn silent_interruption() -> Result<CancellationToken> {
    let listen = |kind| signal(kind).map_err(|e| Error::system("listen for signals", e));
    let (mut interrupt, mut terminate) =
        (listen(SignalKind::interrupt())?, listen(SignalKind::terminate())?);
    let mut hang_up = heeds_hang_ups().then(|| listen(SignalKind::hangup())).transpose()?;
    let token = CancellationToken::new();
    let asked = token.clone();
    tokio::spawn(async move {
        loop {
            tokio::select! {
                _ = interrupt.recv() => {
                    if asked.is_cancelled() {
                        std::process::exit(130);
                    }
                }
                // Schedulers repeat SIGTERM, and have SIGKILL to insist with.
                _ = terminate.recv() => {}
                Some(()) = async { hang_up.as_mut()?.recv().await } => {}
            }
            asked.cancel();
        }
    });
    Ok(token)
}

/// Not under `nohup`, whose choice a handler would undo.
fn heeds_hang_ups() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    ignored
        .and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok())
        .is_some_and(|mask| mask & 1 == 0)
}

/// Gives up on `work` when interrupted.
pub async fn unless_interrupted<T>(
    interruption: &CancellationToken,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    interruption
        .run_until_cancelled(work)
        .await
        .unwrap_or_else(|| Err(Error::System("interrupted".into())))
}
