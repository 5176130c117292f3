//! A client of a running coordinator.

use futures_util::stream::{self, BoxStream, Stream, StreamExt};
use tokio::sync::oneshot;

use crate::coordinator::{Outcome, StreamSettings};
use crate::error::{Error, Result};
use crate::model::Weights;
use crate::net::{Connection, Remote};
use crate::proto::WEIGHTS_CHUNK_BYTES;
use crate::proto::v1::pipeline_client::PipelineClient;
use crate::proto::v1::{GetWeightsRequest, LoadWeightsRequest, StreamRequest};
use crate::tensor::Message;

#[derive(Clone)]
pub struct Client {
    pub rpc: PipelineClient<Connection>,
}

impl Client {
    pub async fn connect(remote: &Remote) -> Result<Self> {
        let channel = remote.connect().await?;
        Ok(Self { rpc: PipelineClient::new(channel).max_decoding_message_size(usize::MAX) })
    }

    /// The same as [`Pipeline::open_stream`](crate::coordinator::Pipeline::open_stream).
    pub async fn open_stream(
        &mut self,
        settings: StreamSettings,
        samples: impl Stream<Item = Result<impl Into<Message> + Send + 'static>> + Send + 'static,
    ) -> Result<(u64, BoxStream<'static, Result<Outcome>>)> {
        let open = Some(settings.into());
        // A source's error cannot travel with the samples, so it waits here for their results.
        let (failed, failure) = oneshot::channel();
        let requests =
            stream::unfold((samples.boxed(), failed), async |(mut samples, failed)| match samples
                .next()
                .await?
            {
                Ok(sample) => Some((StreamRequest::from(sample.into()), (samples, failed))),
                Err(error) => {
                    let _ = failed.send(error);
                    None
                }
            });
        let requests =
            stream::iter([StreamRequest { open, ..Default::default() }]).chain(requests).boxed();
        let mut responses = self.rpc.stream(requests).await?.into_inner();
        let opened = responses.message().await?.and_then(|response| response.opened);
        let opened = opened
            .ok_or_else(|| Error::System("the coordinator did not open the stream".into()))?;
        let source_error = stream::once(failure).filter_map(async |error| error.ok().map(Err));
        Ok((
            opened.next_sample,
            responses.map(|response| response?.try_into()).chain(source_error).boxed(),
        ))
    }

    /// A safetensors file, unless learning is diverging.
    pub async fn weights(&mut self) -> Result<Vec<u8>> {
        let (mut chunks, mut bytes) = (
            self.rpc.get_weights(GetWeightsRequest { sound_only: true }).await?.into_inner(),
            Vec::new(),
        );
        while let Some(chunk) = chunks.message().await? {
            bytes.extend_from_slice(&chunk.data);
        }
        Ok(bytes)
    }

    pub async fn load_weights(&mut self, weights: &Weights) -> Result<()> {
        let chunk = |data: &[u8]| LoadWeightsRequest { data: data.to_vec().into() };
        let chunks: Vec<_> =
            weights.to_safetensors()?.chunks(WEIGHTS_CHUNK_BYTES).map(chunk).collect();
        self.rpc.load_weights(stream::iter(chunks)).await?;
        Ok(())
    }
}
