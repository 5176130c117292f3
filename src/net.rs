//! Connections to a coordinator, for clients and workers alike.

use std::time::Duration;

use tonic::transport::{Channel, Endpoint};

use crate::error::{Error, Result};
use crate::proto::FLOW_CONTROL_WINDOW;

/// `address` is `HOST:PORT`.
pub async fn connect(address: &str) -> Result<Channel> {
    let endpoint = Endpoint::from_shared(format!("http://{address}"))
        .ok()
        .filter(|endpoint| endpoint.uri().port().is_some())
        .ok_or_else(|| Error::Invalid(format!("{address:?} is no address; write it as HOST:PORT")))?
        .connect_timeout(Duration::from_secs(5))
        .initial_stream_window_size(FLOW_CONTROL_WINDOW)
        .initial_connection_window_size(4 * FLOW_CONTROL_WINDOW);
    endpoint.connect().await.map_err(|error| {
        let mut cause: &dyn std::error::Error = &error;
        while let Some(deeper) = cause.source() {
            cause = deeper;
        }
        Error::Unavailable(format!(
            "cannot reach a coordinator at {address}: {cause}; check that it runs and listens there"
        ))
    })
}
