//! Commands and replies of any size, cut into chunks for one gRPC stream.

use prost::bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::mpsc::UnboundedSender;
use tonic::Streaming;

use crate::error::{Error, Result};
use crate::proto::internal::Chunk;

const CHUNK_BYTES: usize = 1 << 20;

/// The sending half of the stream. Chunks of different calls may interleave.
#[derive(Clone)]
pub struct Outbox(pub UnboundedSender<Chunk>);

impl Outbox {
    /// A closed stream swallows the message; its reader finds out and acts.
    pub fn send(&self, call: u64, message: &impl Serialize) {
        let mut bytes =
            Bytes::from(postcard::to_stdvec(message).expect("every sequence knows its length"));
        loop {
            let data = bytes.split_to(bytes.len().min(CHUNK_BYTES));
            let last = bytes.is_empty();
            if self.0.send(Chunk { call, data, last }).is_err() || last {
                return;
            }
        }
    }
}

pub struct Inbox {
    stream: Streaming<Chunk>,
    partial: std::collections::HashMap<u64, Vec<u8>>,
}

impl Inbox {
    pub fn new(stream: Streaming<Chunk>) -> Self {
        Self { stream, partial: Default::default() }
    }

    /// The next whole message and its call; none once the stream has ended or broken.
    pub async fn next(&mut self) -> Option<(u64, Vec<u8>)> {
        loop {
            let chunk = self.stream.message().await.ok()??;
            self.partial.entry(chunk.call).or_default().extend_from_slice(&chunk.data);
            if chunk.last {
                return self.partial.remove_entry(&chunk.call);
            }
        }
    }
}

/// Off the runtime's threads, since a message can hold gigabytes.
pub async fn decode<T: DeserializeOwned + Send + 'static>(bytes: Vec<u8>) -> Result<T> {
    let decoded = tokio::task::spawn_blocking(move || postcard::from_bytes(&bytes)).await;
    decoded
        .map_err(|e| Error::system("decode a control message", e))?
        .map_err(|e| Error::system("decode a control message; run the same build everywhere", e))
}
