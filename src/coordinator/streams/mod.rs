//! Clients' streams: each gets its own results, in order, and none can hold up another.

pub mod client_loss;
pub mod intake;
pub mod registry;
mod smoothness;

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::stream::{self, BoxStream, Stream, StreamExt};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio_util::task::AbortOnDropHandle;

use crate::coordinator::Pipeline;
use crate::coordinator::workers::stages::{Answer, capacity};
use crate::error::{Error, Result, invalid};
use crate::model::{GradientRule, Loss};
use crate::program::Compiler;
use crate::tensor::{AnyTensor, Sample};
use client_loss::{GradientSlot, GradientSource, PendingGradient};
use intake::Admitted;
use registry::Registration;
use smoothness::Smoothness;

/// Results, drops included, that wait for a client to read them.
const MOST_UNREAD: usize = 1024;

/// How many of a stream's samples may be in the pipeline or unread.
pub fn most_unanswered(stages: usize) -> usize {
    capacity(stages) + 4
}

#[derive(Debug, Clone, Default)]
pub struct StreamSettings {
    /// A named stream's position is kept in checkpoints.
    pub name: Option<String>,
    /// Its samples leave no trace in the network.
    pub inference_only: bool,
    /// A sample that still waits when the next one comes is dropped.
    pub drop_oldest: bool,
}

#[derive(Debug, Clone, Default)]
pub struct Outcome {
    pub sample: u64,
    /// Empty if the sample was dropped.
    pub outputs: Vec<AnyTensor>,
    pub loss: Option<f32>,
    pub diverged: bool,
    pub warning: Option<String>,
    /// From its arrival until the pipeline took it.
    pub queued: Duration,
    /// From then until its result.
    pub computed: Duration,
    /// On a stream that sends gradients, if the sample is learned from. Every stream waits until it is filled
    /// or dropped.
    pub gradient: Option<GradientSlot>,
}

/// The permit is the sample's share of its stream's window, held until its result is read.
type Delivery = (Result<Outcome>, Option<OwnedSemaphorePermit>);

/// The way back to a sample's stream.
pub struct ResultRoute {
    pub number: u64,
    pub stream: Option<String>,
    pub pending_gradient: Option<PendingGradient>,
    arrived: Instant,
    taken: Instant,
    warning: Option<String>,
    reply: oneshot::Sender<Delivery>,
    permit: Option<OwnedSemaphorePermit>,
}

impl ResultRoute {
    pub fn stamp(&mut self) {
        self.taken = Instant::now();
    }

    pub fn outcome(&self, answer: Answer) -> Outcome {
        let Answer { outputs, loss, diverged, .. } = answer;
        Outcome {
            sample: self.number,
            outputs,
            loss,
            diverged,
            warning: None,
            queued: self.taken - self.arrived,
            computed: self.taken.elapsed(),
            gradient: None,
        }
    }

    pub fn deliver(self, outcome: Result<Outcome>) {
        let outcome = outcome.map(|outcome| Outcome { warning: self.warning, ..outcome });
        let _ = self.reply.send((outcome, self.permit));
    }
}

/// A sample on its way to the supervisor.
pub struct Submission {
    pub sample: Admitted,
    pub registration: Arc<Registration>,
    pub route: ResultRoute,
    pub gradient_source: Option<GradientSource>,
}

impl Pipeline {
    /// Returns the number that the first sample gets, and the results. They end after the samples
    /// do, or with the first error.
    pub async fn open_stream(
        &self,
        settings: StreamSettings,
        samples: impl Stream<Item = Result<Sample>> + Send + 'static,
    ) -> Result<(u64, BoxStream<'static, Result<Outcome>>)> {
        if self.has_client_loss() && !settings.inference_only {
            invalid!(
                "under --loss client each stream must compute its own gradients, and this one cannot; use the Python or Rust API, a built-in --loss, or an inference-only stream"
            );
        }
        self.open(settings, None, samples.boxed()).await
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
        self.open(settings, Some(GradientSource::new(patience)), samples.boxed()).await
    }

    fn has_client_loss(&self) -> bool {
        self.settings.learning.as_ref().is_some_and(|learning| learning.loss == Loss::Client)
    }

    async fn open(
        &self,
        settings: StreamSettings,
        gradient_source: Option<GradientSource>,
        samples: BoxStream<'static, Result<Sample>>,
    ) -> Result<(u64, BoxStream<'static, Result<Outcome>>)> {
        let registration = self.register(&settings).await?;
        // The results keep the registration, so that unread ones count against the limit of streams.
        let (first, held) = (registration.position, registration.clone());
        let latest = self
            .settings
            .learning
            .as_ref()
            .is_some_and(|learning| learning.gradients == GradientRule::Latest);
        let smoothness = (latest && !settings.inference_only && self.settings.workers.count() > 1)
            .then(Smoothness::default);
        let (queue, unread) = mpsc::channel(MOST_UNREAD);
        let reader = Reader {
            pipeline: self.clone(),
            registration,
            queue,
            compiler: None,
            next: first,
            smoothness,
            gradient_source,
        };
        let task = AbortOnDropHandle::new(tokio::spawn(reader.run(samples)));
        let results = stream::unfold(Some((unread, task, self.clone(), held)), async |state| {
            let (mut unread, task, pipeline, registration) = state?;
            let reply: oneshot::Receiver<Delivery> = unread.recv().await?;
            let outcome = match reply.await {
                Ok((outcome, _permit)) => outcome,
                Err(_) if registration.taken_over.is_cancelled() => Err(Registration::lost()),
                Err(_) => Err(pipeline.stopped().await),
            };
            let state = outcome.is_ok().then_some((unread, task, pipeline, registration));
            Some((outcome, state))
        });
        Ok((first, results.boxed()))
    }
}

struct Reader {
    pipeline: Pipeline,
    registration: Arc<Registration>,
    queue: mpsc::Sender<oneshot::Receiver<Delivery>>,
    compiler: Option<Arc<Compiler>>,
    next: u64,
    smoothness: Option<Smoothness>,
    gradient_source: Option<GradientSource>,
}

impl Reader {
    async fn run(mut self, samples: BoxStream<'static, Result<Sample>>) {
        let (pipeline, registration) = (self.pipeline.clone(), self.registration.clone());
        let gradient_source = self.gradient_source.clone();
        let late = async {
            let gradient_source = gradient_source?;
            gradient_source.given_up.cancelled().await;
            Some(gradient_source.too_late())
        };
        let result = tokio::select! {
            result = self.read(samples) => result,
            () = registration.taken_over.cancelled() => Err(Registration::lost()),
            Some(error) = late => Err(error),
            error = pipeline.stopped() => Err(error),
        };
        if let Err(error) = result {
            self.route().await.deliver(Err(error));
        }
    }

    async fn read(&mut self, mut samples: BoxStream<'static, Result<Sample>>) -> Result<()> {
        let window = Arc::new(Semaphore::new(self.window()));
        let submissions = self.pipeline.submissions.clone();
        let (mut waiting, mut end): (Option<Submission>, Option<Result<()>>) = (None, None);
        loop {
            if let Some(end) = end.take_if(|_| waiting.is_none()) {
                return end;
            }
            let turn =
                async { (window.clone().acquire_owned().await, submissions.reserve().await) };
            tokio::select! {
                biased;
                turn = turn, if waiting.is_some() => match (turn, waiting.take()) {
                    ((Ok(permit), Ok(place)), Some(mut submission)) => {
                        submission.route.permit = Some(permit);
                        place.send(submission);
                    }
                    _ => return Err(self.pipeline.stopped().await),
                },
                sample = samples.next(), if end.is_none() && (waiting.is_none() || self.registration.stream.drop_oldest) => match sample {
                    None => end = Some(Ok(())),
                    Some(sample) => match self.submission(sample).await {
                        Err(error) => end = Some(Err(error)),
                        Ok(submission) => waiting.replace(submission).into_iter().for_each(|old| self.drop_submission(old)),
                    },
                },
            }
        }
    }

    /// How many of its samples may be in the pipeline or unread.
    fn window(&self) -> usize {
        let stages = self.pipeline.settings.workers.count();
        match (
            self.registration.stream.drop_oldest,
            self.pipeline.settings.learning.is_some() && !self.registration.stream.inference_only,
        ) {
            // A result leaves after the forward passes, which are under half of a learning stage's work.
            (true, true) => stages.div_ceil(2),
            (true, false) => stages,
            (false, _) => most_unanswered(stages),
        }
    }

    fn drop_submission(&self, submission: Submission) {
        self.pipeline.totals().samples_dropped += 1;
        let sample = submission.route.number;
        submission.route.deliver(Ok(Outcome { sample, ..Outcome::default() }));
    }

    /// Takes the next place among the stream's results.
    async fn route(&mut self) -> ResultRoute {
        let (arrived, (reply, result)) = (Instant::now(), oneshot::channel());
        let _ = self.queue.send(result).await;
        self.next += 1;
        ResultRoute {
            number: self.next - 1,
            stream: self.registration.stream.name.clone(),
            pending_gradient: None,
            arrived,
            taken: arrived,
            warning: None,
            reply,
            permit: None,
        }
    }

    async fn submission(&mut self, sample: Result<Sample>) -> Result<Submission> {
        let number = self.next;
        let sample = self.admit(sample?).await.map_err(|error| match error {
            Error::Invalid(problem) => {
                Error::Invalid(format!("sample {number} was refused: {problem}"))
            }
            other => other,
        })?;
        let warning = self
            .smoothness
            .as_mut()
            .and_then(|smoothness| smoothness.observe(&sample.first_input().data.reals()));
        Ok(Submission {
            sample,
            registration: self.registration.clone(),
            gradient_source: self.gradient_source.clone(),
            route: ResultRoute { warning, ..self.route().await },
        })
    }

    async fn admit(&mut self, sample: Sample) -> Result<Admitted> {
        let compiler = match &self.compiler {
            Some(compiler) => compiler,
            None => self.compiler.insert(self.pipeline.compiler_for(&sample).await?),
        };
        Admitted::new(sample, compiler)
    }
}
