//! Ctrl-C and SIGTERM: the first asks for an orderly end, the second insists.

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
            }
            asked.cancel();
        }
    });
    Ok(token)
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
