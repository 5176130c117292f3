//! Streams a source to a pipeline, from wherever the pipeline says that the stream stands.

use std::sync::{Arc, Mutex};

use futures_util::stream::{self, BoxStream, StreamExt};
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use super::messages::{Messages, Note, Task};
use super::recorder::Recorder;
use super::source_thread;
use crate::coordinator::Outcome;
use crate::error::{Error, Result, invalid};
use crate::stream::{Stream, StreamOptions};
use crate::sync::locked;
use crate::tensor::Message;

type Samples = BoxStream<'static, Result<Message>>;
type Results = BoxStream<'static, Result<Outcome>>;

pub struct Feeder {
    options: StreamOptions,
    /// Shared with the thread that reads it, which outlives a broken stream by one read.
    source: Arc<Mutex<Stream>>,
    repeatable: bool,
    untouched: bool,
    task: Task,
    stop: CancellationToken,
}

impl Feeder {
    pub fn new(
        options: StreamOptions,
        source: Stream,
        task: Task,
        stop: CancellationToken,
    ) -> Self {
        let repeatable = source.can_repeat();
        Self {
            options,
            source: Arc::new(Mutex::new(source)),
            repeatable,
            untouched: true,
            task,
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
            recorder.begin(position)?;
        } else if self.repeatable {
            recorder.check_continuity(position)?;
            self.source = Arc::new(Mutex::new(Stream::open(&self.options)?));
        }
        // A live source cannot go back, so its new samples simply follow those recorded.
        let (skip, renumber) = match self.repeatable {
            true => (locked(&self.source).samples_before(position)?, 0),
            false => (0, recorder.next.answer.wrapping_sub(position)),
        };
        let (samples, notes) = source_thread::read(self.messages(position, skip), &self.stop)?;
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

    /// From sample `position` on, which comes after `skip` of the source's.
    fn messages(
        &self,
        position: u64,
        skip: u64,
    ) -> impl Iterator<Item = Result<(Message, Note)>> + use<> {
        // The targets that are still to come begin in these.
        let recalled =
            if self.task.delay() > 0 { skip.min(self.task.delay() as u64 + 1) } else { 0 };
        let (source, mut skip) = (self.source.clone(), Some(skip - recalled));
        let mut messages = Messages::new(self.task.clone(), position - recalled);
        let mut next = move || {
            let mut source = locked(&source);
            if let Some(skip) = skip.take() {
                source.pass_over(skip)?;
                for _ in 0..recalled {
                    source.pass_over(1)?.into_iter().for_each(|item| messages.recall(item));
                }
            }
            if let Some(ready) = messages.pop() {
                return Ok(Some(ready));
            }
            source.next().transpose()?.into_iter().for_each(|item| messages.push(item));
            Ok(messages.pop())
        };
        std::iter::from_fn(move || next().transpose())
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
