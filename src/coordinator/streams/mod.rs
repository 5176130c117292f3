//! Clients' streams: each gets its own results, in order, and none can hold up another.

pub mod client_loss;
pub mod intake;
mod reader;
pub mod registry;
pub mod scorer;
mod smoothness;
pub mod waiting;

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::stream::{self, BoxStream, Stream, StreamExt, TryStreamExt};
use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot};
use tokio_util::task::AbortOnDropHandle;

use crate::coordinator::Pipeline;
use crate::coordinator::workers::ends::Answer;
use crate::coordinator::workers::window::capacity;
use crate::error::{Result, invalid};
use crate::forecast::ForecastLayout;
use crate::model::Loss;
use crate::tensor::{AnyTensor, Message, Sample};
use client_loss::{GradientSlot, GradientSource, PendingGradient};
use intake::{Admitted, AdmittedTarget};
use reader::Reader;
use registry::Registration;
use waiting::GivenAnswer;

/// Results, drops included, that wait for a client to read them.
const MOST_UNREAD: usize = 1024;

/// How many of a stream's samples may always be in the pipeline or unread.
pub fn most_unanswered(stages: usize) -> usize {
    capacity(stages) + 4
}

#[derive(Debug, Clone, Default)]
pub struct StreamSettings {
    /// A named stream's position is kept in checkpoints.
    pub name: Option<String>,
    /// Its samples leave no trace in the network, but for their stream's own state.
    pub inference_only: bool,
    /// A sample that still waits when the next one comes is dropped.
    pub drop_oldest: bool,
    pub late_targets: LateTargets,
    /// If its late targets are a table's next rows.
    pub forecast: Option<Arc<ForecastLayout>>,
}

/// What becomes of a sample that has no target.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum LateTargets {
    /// It takes its turn under the learning rule, and waits in case a target comes.
    #[default]
    Possible,
    /// It leaves no trace until its target comes.
    Expected,
    /// It takes its turn, and is not kept.
    Never,
}

/// What became of a late target.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TargetFate {
    Scored,
    /// It was empty, and its sample waits no longer.
    Withdrawn,
    /// Its sample had given way to newer ones.
    Expired,
    /// Its sample was never sent, was dropped, or has had a target.
    NotWaiting,
}

#[derive(Debug, Clone, Default)]
pub struct Outcome {
    pub sample: u64,
    /// Present if this is the result of a late target for that sample, and not the sample's own.
    pub target: Option<TargetFate>,
    /// Empty if the sample was dropped, and for a late target.
    pub outputs: Vec<AnyTensor>,
    /// For a late target, that of the answer that was given.
    pub loss: Option<f32>,
    pub baseline_loss: Option<f32>,
    pub diverged: bool,
    /// It lay far outside what the streams have shown, and was not learned from.
    pub outlier: bool,
    /// Of a rollback at this sample. The coordinator has logged it.
    pub notice: Option<String>,
    pub warning: Option<String>,
    /// From its arrival until the pipeline took it.
    pub queued: Duration,
    /// From then until its result.
    pub computed: Duration,
    /// On a stream that sends gradients, if the sample is learned from. Every stream waits until it is filled
    /// or dropped.
    pub gradient: Option<GradientSlot>,
}

/// The permit is the sample's share of its stream's window, held until its result is read. None ends
/// the stream.
type Delivery = Option<(Result<Outcome>, Option<OwnedSemaphorePermit>)>;

/// What the supervisor has made of a sample.
#[derive(Default)]
pub struct Standing {
    /// Whether its loss is one of learning, paused or not.
    pub counts: bool,
    pub outlier: bool,
    /// It is an outlier by an input, and so leaves its stream's state as it was.
    pub stray_input: bool,
    /// It was counted as an outlier when it was answered, and this is its second trip.
    pub counted: bool,
    /// It has shown that one of the first samples was an outlier.
    pub false_start: bool,
    pub notice: Option<String>,
}

/// The two trips of a sample whose target comes late.
pub enum Trip {
    /// Its answer is kept here.
    Answer(GivenAnswer),
    /// Its answer is of no use. The one that was given is scored.
    Learning { given: GivenAnswer, baseline: Option<AnyTensor>, stream: StreamSettings },
}

/// It is handed on a dozen times, and so lies in a box.
pub type ResultRoute = Box<Route>;

/// The way back to a sample's stream.
pub struct Route {
    pub number: u64,
    pub stream: Option<String>,
    pub pending_gradient: Option<PendingGradient>,
    pub standing: Standing,
    pub trip: Option<Trip>,
    arrived: Instant,
    taken: Instant,
    warning: Option<String>,
    reply: oneshot::Sender<Delivery>,
    permit: Option<OwnedSemaphorePermit>,
}

impl Route {
    pub fn stamp(&mut self) {
        self.taken = Instant::now();
    }

    pub fn outcome(&self, answer: Answer, diverged: bool) -> Outcome {
        let Answer { outputs, loss, .. } = answer;
        Outcome {
            sample: self.number,
            outputs,
            loss,
            diverged,
            outlier: self.standing.outlier,
            notice: self.standing.notice.clone(),
            queued: self.taken - self.arrived,
            computed: self.taken.elapsed(),
            ..Outcome::default()
        }
    }

    /// For a late target that goes through no stage.
    pub fn pass_over(self, fate: TargetFate) {
        let sample = self.number;
        self.deliver(Ok(Outcome { sample, target: Some(fate), ..Outcome::default() }));
    }

    pub fn deliver(self, outcome: Result<Outcome>) {
        let outcome = outcome.map(|outcome| Outcome { warning: self.warning, ..outcome });
        let _ = self.reply.send(Some((outcome, self.permit)));
    }
}

/// Results that leave together, when it is dropped.
#[derive(Default)]
pub struct Outbox(Vec<(ResultRoute, Result<Outcome>)>);

impl Outbox {
    pub fn push(&mut self, route: ResultRoute, outcome: Result<Outcome>) {
        self.0.push((route, outcome));
    }
}

impl Drop for Outbox {
    fn drop(&mut self) {
        // A stream waits for its oldest result, so with that one last it is woken only once.
        self.0.drain(..).rev().for_each(|(route, outcome)| route.deliver(outcome));
    }
}

pub enum Content {
    /// Not shared yet.
    Sample(Arc<Admitted>),
    /// For the sample that the route names.
    Target(Box<AdmittedTarget>),
}

/// A message on its way to the supervisor.
pub struct Submission {
    pub content: Content,
    pub registration: Arc<Registration>,
    pub route: ResultRoute,
    pub gradient_source: Option<GradientSource>,
}

/// Counts among the open streams while it lives.
struct OpenStream(Pipeline);

impl OpenStream {
    fn new(pipeline: &Pipeline) -> Self {
        pipeline.totals().open_streams += 1;
        Self(pipeline.clone())
    }
}

impl Drop for OpenStream {
    fn drop(&mut self) {
        self.0.totals().open_streams -= 1;
    }
}

impl Pipeline {
    /// Returns the number that the first sample gets, and a result for each message. They end after
    /// the messages do, or with the first error.
    pub async fn open_stream(
        &self,
        settings: StreamSettings,
        messages: impl Stream<Item = Result<impl Into<Message> + 'static>> + Send + 'static,
    ) -> Result<(u64, BoxStream<'static, Result<Outcome>>)> {
        if self.has_client_loss() && !settings.inference_only {
            invalid!(
                "under --loss client each stream must compute its own gradients, and this one cannot; use the Python or Rust API, a built-in --loss, or an inference-only stream"
            );
        }
        self.open(settings, None, messages.map_ok(Into::into).boxed()).await
    }

    /// Like [`open_stream`](Self::open_stream), under [`Loss::Client`]. Its samples have no targets,
    /// and each [`Outcome::gradient`] must be filled or dropped within `patience`, so read the
    /// results while sending.
    pub async fn open_gradient_stream(
        &self,
        settings: StreamSettings,
        patience: Duration,
        samples: impl Stream<Item = Result<Sample>> + Send + 'static,
    ) -> Result<(u64, BoxStream<'static, Result<Outcome>>)> {
        if !self.has_client_loss() {
            invalid!("this pipeline takes no gradients from clients; start it with --loss client");
        }
        self.open(settings, Some(GradientSource::new(patience)), samples.map_ok(Into::into).boxed())
            .await
    }

    fn has_client_loss(&self) -> bool {
        self.settings.learning.as_ref().is_some_and(|learning| learning.loss == Loss::Client)
    }

    async fn open(
        &self,
        settings: StreamSettings,
        gradient_source: Option<GradientSource>,
        messages: BoxStream<'static, Result<Message>>,
    ) -> Result<(u64, BoxStream<'static, Result<Outcome>>)> {
        let registration = self.register(&settings).await?;
        // The results keep the registration, so that unread ones count against the limit of streams.
        let (first, held) = (registration.position, registration.clone());
        let (queue, unread) = mpsc::channel(MOST_UNREAD);
        let reader = Reader::new(self.clone(), registration, queue, gradient_source);
        let task = AbortOnDropHandle::new(tokio::spawn(reader.run(messages)));
        let results =
            stream::unfold(Some((unread, task, OpenStream::new(self), held)), async |state| {
                let (mut unread, task, pipeline, registration) = state?;
                let reply: oneshot::Receiver<Delivery> = unread.recv().await?;
                let outcome = match reply.await {
                    Ok(delivery) => delivery?.0,
                    Err(_) if registration.taken_over.is_cancelled() => Err(Registration::lost()),
                    Err(_) => Err(pipeline.0.stopped().await),
                };
                let state = outcome.is_ok().then_some((unread, task, pipeline, registration));
                Some((outcome, state))
            });
        Ok((first, results.boxed()))
    }
}
