//! One-way, bounded links between neighbouring processes.
//!
//! Messages lie in a ring of slots in shared memory that has no name, so nothing can be left
//! behind. While both ends are awake, they make no system call. One that waits sleeps in a Unix
//! socket, by which its peer wakes it, and which closes if that dies.

mod channel;
mod hub;
mod nccl;
mod probe;
mod ring;
mod tcp;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};

pub use channel::{AsyncReceiver, Receiver, Sender};
pub use hub::{Address, Hub, Route};
pub use nccl::{HostEnd, NcclLinks, Side, probe_nccl};
pub use probe::{LinkCost, answer_probe, probe_route, send_probe};

use crate::error::{Error, Result};
use crate::program::StateSlots;

/// Announces a message.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Header {
    /// A sample's activations. If `learn`, it counts in the learning rule; otherwise it leaves no
    /// trace but its `state`. If `scored`, its target or the client's gradient will come to the last stage.
    /// If `followed`, the next message is on its way already.
    Sample {
        learn: bool,
        scored: bool,
        state: StateSlots,
        followed: bool,
    },
    /// The last stage's answer to a sample, with the loss if `scored`.
    Output {
        scored: bool,
        followed: bool,
    },
    /// A gradient, or the word that there is none.
    Gradient {
        present: bool,
    },
    /// A sample's targets, which fill only the first `len` words.
    Targets {
        len: usize,
    },
    /// A payload with no more to say.
    Data,
    Marker(Marker),
}

/// An order that travels through all stages in its place among the samples.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Marker {
    Snapshot(Depth),
    /// A new value for one of the optimizer's options, by its `Groups::option_number`.
    Option(usize, f64),
}

/// How much of a stage's state a snapshot takes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Depth {
    Weights,
    /// With the optimizer's state and what is in flight.
    Whole,
}

impl Header {
    const BYTES: usize = 16;

    fn encode(self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        postcard::to_slice(&self, &mut bytes).expect("every header fits");
        bytes
    }

    fn decode(bytes: &[u8; Self::BYTES]) -> Result<Self> {
        postcard::from_bytes(bytes).map_err(|e| Error::system("decode a header", e))
    }

    /// How much of a slot of `len` words the message fills.
    pub fn filled(self, len: usize) -> usize {
        match self {
            Self::Targets { len: filled } => filled.min(len),
            _ => len * usize::from(self.has_payload()),
        }
    }

    /// Whether the message's slot holds anything.
    pub fn has_payload(self) -> bool {
        !matches!(self, Self::Marker(_) | Self::Gradient { present: false })
    }
}
