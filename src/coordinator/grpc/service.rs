//! The client API over gRPC.

use futures_util::stream::{self, BoxStream, Stream, StreamExt, TryStreamExt};
use prost::bytes::Bytes;

use tokio::sync::Semaphore;
use tonic::{Code, Request, Response, Status, Streaming};

use super::gradient_stream;
use crate::coordinator::streams::most_unanswered;
use crate::coordinator::{Pipeline, StreamSettings};
use crate::error::{Error, Result};
use crate::model::Weights;
use crate::proto::v1::pipeline_server;
use crate::proto::v1::*;
use crate::proto::{WEIGHTS_CHUNK_BYTES, narrow, widen};
use crate::tensor::Message;

/// Each holds a copy of the weights.
static DOWNLOADS: Semaphore = Semaphore::const_new(8);
static UPLOADS: Semaphore = Semaphore::const_new(8);

pub struct Api(pub Pipeline);

type Reply<T> = Result<Response<T>, Status>;

fn unreadable(status: Status) -> Error {
    match status.code() {
        Code::OutOfRange => Error::OutOfMemory(format!(
            "the request is too large for this pipeline ({}); send samples of its shape",
            status.message()
        )),
        _ => Error::Invalid(status.message().into()),
    }
}

type Responses = BoxStream<'static, Result<StreamResponse, Status>>;

/// The call `Stream`, whatever brings its requests.
pub async fn open_stream(
    pipeline: &Pipeline,
    mut requests: impl Stream<Item = Result<StreamRequest, Status>> + Send + Unpin + 'static,
) -> Result<Responses, Status> {
    let (options, first) = match requests.next().await {
        Some(Ok(StreamRequest { open: Some(options), inputs, .. })) if inputs.is_empty() => {
            (Some(options), None)
        }
        None => return Ok(stream::empty().boxed()),
        first => (None, first),
    };
    let settings =
        options.clone().map_or_else(|| Ok(StreamSettings::default()), TryInto::try_into)?;
    let requests = stream::iter(first).chain(requests).map_err(unreadable);
    let (next_sample, outcomes) = match &options {
        Some(StreamOptions { sends_gradients: true, gradient_timeout_seconds, .. }) => {
            gradient_stream::open(pipeline, settings, *gradient_timeout_seconds, requests).await?
        }
        _ => {
            pipeline
                .open_stream(settings, requests.map(|request| Message::try_from(request?)))
                .await?
        }
    };
    let most_unanswered = most_unanswered(pipeline.settings.workers.count()) as u32;
    let opened = options.map(|_| {
        Ok(StreamResponse {
            opened: Some(StreamOpened { next_sample, most_unanswered, reads_types: true }),
            ..Default::default()
        })
    });
    Ok(stream::iter(opened).chain(outcomes.map(|outcome| Ok(outcome?.into()))).boxed())
}

#[tonic::async_trait]
impl pipeline_server::Pipeline for Api {
    type StreamStream = Responses;
    type GetWeightsStream = BoxStream<'static, Result<GetWeightsResponse, Status>>;

    async fn describe(&self, _: Request<DescribeRequest>) -> Reply<DescribeResponse> {
        Ok(Response::new(self.0.describe()))
    }

    async fn stream(
        &self,
        request: Request<Streaming<StreamRequest>>,
    ) -> Reply<Self::StreamStream> {
        open_stream(&self.0, request.into_inner()).await.map(Response::new)
    }

    async fn get_status(&self, _: Request<GetStatusRequest>) -> Reply<GetStatusResponse> {
        Ok(Response::new(self.0.status().await))
    }

    async fn get_weights(
        &self,
        request: Request<GetWeightsRequest>,
    ) -> Reply<Self::GetWeightsStream> {
        let busy = |_| {
            Status::resource_exhausted("too many clients are fetching the weights; try again later")
        };
        let turn = DOWNLOADS.try_acquire().map_err(busy)?;
        let weights = match request.get_ref().sound_only {
            true => self.0.sound_weights().await?,
            false => self.0.weights().await?,
        };
        let encoded = tokio::task::spawn_blocking(move || weights.to_safetensors()).await;
        let mut bytes = Bytes::from(encoded.map_err(|e| Error::system("encode the weights", e))??);
        let chunks = std::iter::from_fn(move || {
            let _held = &turn;
            (!bytes.is_empty()).then(|| {
                Ok(GetWeightsResponse {
                    data: bytes.split_to(bytes.len().min(WEIGHTS_CHUNK_BYTES)),
                })
            })
        });
        Ok(Response::new(stream::iter(chunks).boxed()))
    }

    async fn load_weights(
        &self,
        request: Request<Streaming<LoadWeightsRequest>>,
    ) -> Reply<LoadWeightsResponse> {
        let busy =
            |_| Status::resource_exhausted("too many clients are sending weights; try again later");
        let _turn = UPLOADS.try_acquire().map_err(busy)?;
        // Room for doubles under each of a weight's names, and for the file's header.
        let parameters = &self.0.overview().compiler.network.parameters;
        let most =
            parameters.iter().map(|p| (8 * p.len() + 1024) * p.users.len().max(1)).sum::<usize>()
                + (16 << 20);
        let refused = |problem| Error::file("the file of weights", problem);
        let (mut chunks, mut bytes) = (request.into_inner(), Vec::new());
        while let Some(chunk) = chunks.message().await? {
            if bytes.len() + chunk.data.len() > most {
                return Err(refused(
                    "is far larger than this model; send its own state dict".into(),
                )
                .into());
            }
            bytes.extend_from_slice(&chunk.data);
        }
        let decoded = tokio::task::spawn_blocking(move || Weights::from_safetensors(&bytes)).await;
        let weights =
            decoded.map_err(|e| Error::system("decode the weights", e))?.map_err(refused)?;
        self.0.load(Weights { source: "the file of weights".into(), ..weights }).await?;
        Ok(Response::new(LoadWeightsResponse {}))
    }

    async fn rollback(&self, _: Request<RollbackRequest>) -> Reply<RollbackResponse> {
        Ok(Response::new(RollbackResponse { samples_undone: self.0.roll_back().await? }))
    }

    async fn set_learning(
        &self,
        request: Request<SetLearningRequest>,
    ) -> Reply<SetLearningResponse> {
        let SetLearningRequest { learning_rate, paused, mut optimizer_options } =
            request.into_inner();
        optimizer_options.extend(learning_rate.map(|rate| ("learning_rate".into(), rate)));
        if !optimizer_options.is_empty() {
            self.0.set_options(optimizer_options.into_iter().collect()).await?;
        }
        if let Some(paused) = paused {
            self.0.set_paused(paused).await?;
        }
        Ok(Response::new(SetLearningResponse {}))
    }

    async fn checkpoint(&self, _: Request<CheckpointRequest>) -> Reply<CheckpointResponse> {
        // The folder is the server's affair, so its failure is not the client's mistake.
        let number = self.0.checkpoint().await.map_err(|error| match error {
            Error::File { problem, .. } => {
                Error::System(format!("the checkpoint folder {problem}"))
            }
            other => other,
        })?;
        Ok(Response::new(CheckpointResponse { number }))
    }

    async fn rebalance(&self, request: Request<RebalanceRequest>) -> Reply<RebalanceResponse> {
        let balance = Some(widen(&request.get_ref().balance)).filter(|balance| !balance.is_empty());
        let plan = self.0.rebalance(balance).await?;
        self.0.ready().await?;
        let predicted_frames_per_second =
            plan.prediction.as_ref().map_or(0.0, |prediction| prediction.period.recip());
        Ok(Response::new(RebalanceResponse {
            balance: narrow(&plan.balance),
            predicted_frames_per_second,
        }))
    }
}
