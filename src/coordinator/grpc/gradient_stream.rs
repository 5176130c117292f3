//! A gRPC stream whose requests are both samples and gradients.
//!
//! A gradient must never wait behind a sample that the pipeline has no room for. So requests are
//! always read, and a client that runs too far ahead of its results is refused.

use std::time::Duration;

use futures_util::stream::{self, BoxStream, Stream, StreamExt};
use tokio::sync::mpsc::{self, error::TrySendError};
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::task::AbortOnDropHandle;

use crate::coordinator::streams::most_unanswered;
use crate::coordinator::{GradientSlot, Outcome, Pipeline, StreamSettings};
use crate::error::{Error, Result, invalid};
use crate::proto::v1::{Gradient, StreamRequest};
use crate::tensor::Sample;

const DEFAULT_PATIENCE: Duration = Duration::from_secs(30);
const MOST_PATIENCE_SECONDS: f64 = 3600.0;

pub async fn open(
    pipeline: &Pipeline,
    settings: StreamSettings,
    timeout_seconds: f64,
    requests: impl Stream<Item = Result<StreamRequest>> + Send + 'static,
) -> Result<(u64, BoxStream<'static, Result<Outcome>>)> {
    let patience = match timeout_seconds {
        0.0 => DEFAULT_PATIENCE,
        0.0..=MOST_PATIENCE_SECONDS => Duration::from_secs_f64(timeout_seconds),
        _ => invalid!(
            "a gradient's timeout must be 0 to {MOST_PATIENCE_SECONDS} seconds, not {timeout_seconds}"
        ),
    };
    let (samples, queue) = mpsc::channel(most_unanswered(pipeline.settings.workers.count()));
    let (asked, slots) = mpsc::unbounded_channel();
    let sorter = Sorter { samples: Some(samples), slots, drop_oldest: settings.drop_oldest };
    let (first, outcomes) =
        pipeline.open_gradient_stream(settings, patience, ReceiverStream::new(queue)).await?;
    let sorting = Some(AbortOnDropHandle::new(tokio::spawn(sorter.run(requests.boxed()))));
    let outcomes = stream::unfold(Some((outcomes, sorting, asked)), async |state| {
        let (mut outcomes, mut sorting, asked) = state?;
        let outcome = loop {
            tokio::select! {
                biased;
                Some(sorted) = async { Some(sorting.as_mut()?.await) } => match sorted {
                    Ok(Err(refusal)) => return Some((Err(refusal), None)),
                    _ => sorting = None,
                },
                outcome = outcomes.next() => break outcome,
            }
        };
        let Some(outcome) = outcome else {
            // The sorter's end ends the samples, so its refusal may be a moment behind.
            return Some((Err(sorting?.await.ok()?.err()?), None));
        };
        if let Ok(Outcome { gradient: Some(slot), .. }) = &outcome {
            // After the last request, this drops the slot and so answers "none".
            let _ = asked.send(slot.clone());
        }
        let state = outcome.is_ok().then_some((outcomes, sorting, asked));
        Some((outcome, state))
    });
    Ok((first, outcomes.boxed()))
}

struct Sorter {
    /// Gone after an unsound sample: the gradients of those before it are still to come.
    samples: Option<mpsc::Sender<Result<Sample>>>,
    slots: mpsc::UnboundedReceiver<GradientSlot>,
    drop_oldest: bool,
}

impl Sorter {
    async fn run(mut self, mut requests: BoxStream<'static, Result<StreamRequest>>) -> Result<()> {
        while let Some(request) = requests.next().await {
            match request? {
                StreamRequest { gradient: Some(gradient), inputs, .. } if inputs.is_empty() => {
                    self.gradient(gradient)?
                }
                request => self.sample(request.try_into()).await?,
            }
        }
        Ok(())
    }

    fn gradient(&mut self, Gradient { sample, values, loss }: Gradient) -> Result<()> {
        match self.slots.try_recv() {
            Ok(slot) if slot.sample() == sample => {
                slot.fill(values.map(TryInto::try_into).transpose()?, loss)
            }
            _ => invalid!(
                "a gradient came for sample {sample}, which awaits none; answer each result that has `awaits_gradient` once, in order"
            ),
        }
    }

    async fn sample(&mut self, sample: Result<Sample>) -> Result<()> {
        let Some(samples) = &self.samples else { return Ok(()) };
        let sound = sample.is_ok();
        if self.drop_oldest {
            // Such a stream takes its samples as they come.
            let _ = samples.send(sample).await;
        } else if let Err(TrySendError::Full(_)) = samples.try_send(sample) {
            return Err(Error::OutOfMemory(format!(
                "more than {} samples wait for their results, and would hold up the gradients; keep within `opened.most_unanswered`",
                samples.max_capacity()
            )));
        }
        self.samples.take_if(|_| !sound);
        Ok(())
    }
}
