//! One `Stream` call without HTTP/2, on a socket that the parent process gives as standard input.
//!
//! Python's gRPC takes several times as long for a small sample as all else together, and the
//! package's `Pipeline` waits for each. This is private to the two, which are released together.
//!
//! A frame is a length of four bytes, big-endian, and that many bytes. A request's are its message.
//! A response's are a zero and its message, or the number of a gRPC status and its text.

use std::os::fd::AsFd;

use futures_util::stream::{self, StreamExt};
use prost::Message;
use tokio::io::AsyncWriteExt;
use tokio::net::UnixStream;
use tokio_util::codec::LengthDelimitedCodec;
use tonic::Status;

use super::listener::FAREWELL;
use super::service::open_stream;
use crate::coordinator::Pipeline;
use crate::error::{Error, Result};
use crate::proto::v1::{StreamRequest, StreamResponse};

pub struct ParentStream(UnixStream);

impl ParentStream {
    pub fn on_standard_input() -> Result<Self> {
        let open = || {
            let socket = std::io::stdin().as_fd().try_clone_to_owned()?;
            let socket = std::os::unix::net::UnixStream::from(socket);
            socket.local_addr().and_then(|_| socket.set_nonblocking(true))?;
            UnixStream::from_std(socket)
        };
        open().map(Self).map_err(|e| Error::system("take standard input for a Unix socket", e))
    }

    /// Until the call or the pipeline has ended.
    pub async fn serve(self, pipeline: Pipeline) {
        let farewell = async {
            drop(pipeline.ended().await);
            tokio::time::sleep(FAREWELL).await;
        };
        tokio::select! {
            biased;
            _ = self.answer(&pipeline) => {}
            () = farewell => {}
        }
    }

    async fn answer(self, pipeline: &Pipeline) -> std::io::Result<()> {
        let (reading, mut writing) = self.0.into_split();
        let frames =
            LengthDelimitedCodec::builder().max_frame_length(i32::MAX as usize).new_read(reading);
        let requests = frames.map(|frame| {
            StreamRequest::decode(frame?.freeze())
                .map_err(|e| Status::invalid_argument(e.to_string()))
        });
        let responses = open_stream(pipeline, requests).await;
        let mut responses = responses.unwrap_or_else(|status| stream::iter([Err(status)]).boxed());
        while let Some(response) = responses.next().await {
            writing.write_all(&frame(response)).await?;
        }
        Ok(())
    }
}

fn frame(response: Result<StreamResponse, Status>) -> Vec<u8> {
    let mut frame = vec![0; 5];
    match response {
        Ok(response) => {
            frame.reserve(response.encoded_len());
            response.encode(&mut frame).expect("a vector grows");
        }
        Err(status) => {
            frame[4] = status.code() as u8;
            frame.extend(status.message().bytes());
        }
    }
    let Ok(len) = u32::try_from(frame.len() - 4) else {
        return self::frame(Err(Status::resource_exhausted("the outputs pass the limit of 4 GiB")));
    };
    frame[..4].copy_from_slice(&len.to_be_bytes());
    frame
}
