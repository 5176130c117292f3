//! Which streams may be open together.

use std::sync::{Arc, Weak};

use tokio_util::sync::CancellationToken;

use crate::coordinator::state::snapshot::Progress;
use crate::coordinator::{Settings, StreamSettings};
use crate::error::{Error, Result, invalid};
use crate::model::GradientRule;

const MAX_STREAMS: usize = 256;
const MAX_NAME_BYTES: usize = 200;

/// A stream's right to send. It is free again once the stream and its waiting samples are gone.
pub struct Registration {
    pub stream: StreamSettings,
    /// The number of its first sample.
    pub position: u64,
    pub taken_over: CancellationToken,
}

impl Registration {
    /// Whether what was kept for `owner` under this `name` is this stream's. A name passes it on.
    pub fn owns(self: &Arc<Self>, name: &Option<String>, owner: &Weak<Self>) -> bool {
        *name == self.stream.name && (name.is_some() || owner.as_ptr() == Arc::as_ptr(self))
    }

    pub fn lost() -> Error {
        Error::Conflict("another stream of the same name has taken over".into())
    }
}

#[derive(Default)]
pub struct Registry(Vec<Weak<Registration>>);

impl Registry {
    /// A name goes to its newest claimant: a client that comes back must not be shut out by its
    /// own broken connection.
    pub fn take(
        &mut self,
        stream: &StreamSettings,
        settings: &Settings,
        progress: &Progress,
    ) -> Result<Arc<Registration>> {
        let mut others: Vec<Arc<Registration>> = self.0.iter().filter_map(Weak::upgrade).collect();
        let mut position = 0;
        if let Some(name) = &stream.name {
            if name.len() > MAX_NAME_BYTES || name.chars().any(char::is_control) {
                invalid!(
                    "a stream's name must be printable and at most {MAX_NAME_BYTES} bytes long"
                );
            }
            position = progress.positions.get(name);
            others
                .iter()
                .filter(|other| other.stream.name == stream.name)
                .for_each(|other| other.taken_over.cancel());
        }
        others.retain(|other| !other.taken_over.is_cancelled());
        if others.len() >= MAX_STREAMS {
            return Err(Error::OutOfMemory(format!(
                "the pipeline has its limit of {MAX_STREAMS} open streams; close one first"
            )));
        }
        let latest = settings
            .learning
            .as_ref()
            .is_some_and(|learning| learning.gradients == GradientRule::Latest);
        if latest
            && !stream.inference_only
            && others.iter().any(|other| !other.stream.inference_only)
        {
            return Err(Error::Conflict(
                "--gradients latest learns from one stream at a time, and one is open; make this one inference-only, or use --gradients compensated".into(),
            ));
        }
        let registration = Arc::new(Registration {
            stream: stream.clone(),
            position,
            taken_over: CancellationToken::new(),
        });
        self.0 = others.iter().chain([&registration]).map(Arc::downgrade).collect();
        Ok(registration)
    }
}
