//! Streams a source to a pipeline, from wherever the pipeline says that the stream stands.

use std::sync::{Arc, Mutex, PoisonError};

use futures_util::stream::{self, BoxStream, StreamExt};
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use super::recorder::{Note, Recorder};
use super::source_thread;
use crate::coordinator::Outcome;
use crate::error::{Error, Result, invalid};
use crate::model::Loss;
use crate::stream::{Stream, StreamOptions};
use crate::tensor::Sample;

type Samples = BoxStream<'static, Result<Sample>>;
type Results = BoxStream<'static, Result<Outcome>>;

pub struct Feeder {
    options: StreamOptions,
    /// Shared with the thread that reads it, which outlives a broken stream by one read.
    source: Arc<Mutex<Stream>>,
    repeatable: bool,
    untouched: bool,
    is_flow: bool,
    stop: CancellationToken,
}

impl Feeder {
    pub fn new(
        options: StreamOptions,
        source: Stream,
        loss: Option<&Loss>,
        stop: CancellationToken,
    ) -> Self {
        let repeatable = source.can_repeat();
        Self {
            options,
            source: Arc::new(Mutex::new(source)),
            repeatable,
            untouched: true,
            is_flow: matches!(loss, Some(Loss::Flow { .. })),
            stop,
        }
    }

    /// Streams to the end of the source, or to the first error. It can be called again after one.
    pub async fn stream(
        &mut self,
        open: impl AsyncFnOnce(Samples) -> Result<(u64, Results)>,
        recorder: &mut Recorder,
    ) -> Result<()> {
        // Which samples to send is known only once the stream is open.
        let (deliver, delivery) = oneshot::channel::<Samples>();
        let samples = stream::once(delivery)
            .flat_map(|samples| samples.unwrap_or_else(|_| stream::empty().boxed()));
        let (position, mut results) = open(samples.boxed()).await?;
        let first = std::mem::take(&mut self.untouched);
        if first {
            recorder.faults = self.options.faults.clone();
            recorder.begin(position)?;
        } else if self.repeatable {
            recorder.check_continuity(position)?;
            self.source = Arc::new(Mutex::new(Stream::open(&self.options)?));
        }
        // A live source cannot go back, so its new samples simply follow those recorded.
        let (mut skip, renumber) = if self.repeatable {
            (
                self.source
                    .lock()
                    .unwrap_or_else(PoisonError::into_inner)
                    .samples_before(position)?,
                0,
            )
        } else {
            (0, recorder.next.wrapping_sub(position))
        };
        let (source, is_flow) = (self.source.clone(), self.is_flow);
        let items = std::iter::from_fn(move || {
            let mut source = source.lock().unwrap_or_else(PoisonError::into_inner);
            let item = source
                .pass_over(std::mem::take(&mut skip))
                .and_then(|()| source.next().transpose());
            Some(item.transpose()?.map(|item| Note::take(item, is_flow)))
        });
        let (samples, notes) = source_thread::read(items, &self.stop)?;
        deliver
            .send(samples)
            .map_err(|_| Error::Unavailable("the stream ended before its first sample".into()))?;
        while let Some((mut outcome, note)) = notes.next(&mut results).await? {
            outcome.sample = outcome.sample.wrapping_add(renumber);
            source_thread::check_learning(&outcome)?;
            recorder.record(outcome, note)?;
        }
        Ok(())
    }
}

/// A replay window's rows are no steps of a stream.
pub fn check_window(options: &StreamOptions, carries_state: bool) -> Result<()> {
    if carries_state && options.window.is_some_and(|rows| rows > 1) {
        invalid!(
            "the model carries state from sample to sample, but --window sends each sample many times; leave it out"
        );
    }
    Ok(())
}
