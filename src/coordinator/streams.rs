//! Clients' streams: each gets its own results, in order, and none can hold up another.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::stream::{self, BoxStream, Stream, StreamExt};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio_util::task::AbortOnDropHandle;

use super::Pipeline;
use super::client_loss::{GradientSlot, Promise, Teacher};
use super::intake::Admitted;
use super::launch::{Answer, capacity};
use super::smoothness::Smoothness;
use super::supervisor::Seat;
use crate::error::{Error, Result, invalid};
use crate::model::{GradientRule, Loss};
use crate::program::Compiler;
use crate::tensor::{Sample, Tensor};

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
    pub outputs: Vec<Tensor>,
    pub loss: Option<f32>,
    pub diverged: bool,
    pub warning: Option<String>,
    /// From its arrival until the pipeline took it.
    pub queued: Duration,
    /// From then until its result.
    pub computed: Duration,
    /// On a teaching stream, if the sample is learned from. Every stream waits until it is filled
    /// or dropped.
    pub gradient: Option<GradientSlot>,
}

/// The permit is the sample's share of its stream's window, held until its result is read.
type Delivery = (Result<Outcome>, Option<OwnedSemaphorePermit>);

/// The way back to a sample's stream.
pub struct Ticket {
    pub number: u64,
    pub stream: Option<String>,
    pub promise: Option<Promise>,
    arrived: Instant,
    taken: Instant,
    warning: Option<String>,
    reply: oneshot::Sender<Delivery>,
    permit: Option<OwnedSemaphorePermit>,
}

impl Ticket {
    pub fn stamp(&mut self) {
        self.taken = Instant::now();
    }

    pub fn outcome(&self, answer: Answer) -> Outcome {
        let Answer { outputs, loss, diverged } = answer;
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
pub struct Job {
    pub sample: Admitted,
    pub seat: Arc<Seat>,
    pub ticket: Ticket,
    pub teacher: Option<Teacher>,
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
    pub async fn open_teaching_stream(
        &self,
        settings: StreamSettings,
        patience: Duration,
        samples: impl Stream<Item = Result<Sample>> + Send + 'static,
    ) -> Result<(u64, BoxStream<'static, Result<Outcome>>)> {
        if !self.has_client_loss() {
            invalid!("this pipeline takes no gradients from clients; start it with --loss client");
        }
        self.open(settings, Some(Teacher::new(patience)), samples.boxed()).await
    }

    fn has_client_loss(&self) -> bool {
        self.settings.learning.is_some_and(|learning| learning.loss == Loss::Client)
    }

    async fn open(
        &self,
        settings: StreamSettings,
        teacher: Option<Teacher>,
        samples: BoxStream<'static, Result<Sample>>,
    ) -> Result<(u64, BoxStream<'static, Result<Outcome>>)> {
        let seat = self.take_seat(&settings).await?;
        // The results keep the seat, so that unread ones count against the limit of streams.
        let (first, held) = (seat.position, seat.clone());
        let latest = self
            .settings
            .learning
            .is_some_and(|learning| learning.gradients == GradientRule::Latest);
        let smoothness = (latest && !settings.inference_only && self.settings.workers.count() > 1)
            .then(Smoothness::default);
        let (queue, unread) = mpsc::channel(MOST_UNREAD);
        let reader = Reader {
            pipeline: self.clone(),
            seat,
            queue,
            compiler: None,
            next: first,
            smoothness,
            teacher,
        };
        let task = AbortOnDropHandle::new(tokio::spawn(reader.run(samples)));
        let results = stream::unfold(Some((unread, task, self.clone(), held)), async |state| {
            let (mut unread, task, pipeline, seat) = state?;
            let reply: oneshot::Receiver<Delivery> = unread.recv().await?;
            let outcome = match reply.await {
                Ok((outcome, _permit)) => outcome,
                Err(_) if seat.taken_over.is_cancelled() => Err(Seat::lost()),
                Err(_) => Err(pipeline.stopped().await),
            };
            let state = outcome.is_ok().then_some((unread, task, pipeline, seat));
            Some((outcome, state))
        });
        Ok((first, results.boxed()))
    }
}

struct Reader {
    pipeline: Pipeline,
    seat: Arc<Seat>,
    queue: mpsc::Sender<oneshot::Receiver<Delivery>>,
    compiler: Option<Arc<Compiler>>,
    next: u64,
    smoothness: Option<Smoothness>,
    teacher: Option<Teacher>,
}

impl Reader {
    async fn run(mut self, samples: BoxStream<'static, Result<Sample>>) {
        let (pipeline, seat) = (self.pipeline.clone(), self.seat.clone());
        let teacher = self.teacher.clone();
        let late = async {
            let teacher = teacher?;
            teacher.given_up.cancelled().await;
            Some(teacher.too_late())
        };
        let result = tokio::select! {
            result = self.read(samples) => result,
            () = seat.taken_over.cancelled() => Err(Seat::lost()),
            Some(error) = late => Err(error),
            error = pipeline.stopped() => Err(error),
        };
        if let Err(error) = result {
            self.ticket().await.deliver(Err(error));
        }
    }

    async fn read(&mut self, mut samples: BoxStream<'static, Result<Sample>>) -> Result<()> {
        let window = Arc::new(Semaphore::new(self.window()));
        let jobs = self.pipeline.jobs.clone();
        let (mut waiting, mut end): (Option<Job>, Option<Result<()>>) = (None, None);
        loop {
            if let Some(end) = end.take_if(|_| waiting.is_none()) {
                return end;
            }
            let turn = async { (window.clone().acquire_owned().await, jobs.reserve().await) };
            tokio::select! {
                biased;
                turn = turn, if waiting.is_some() => match (turn, waiting.take()) {
                    ((Ok(permit), Ok(place)), Some(mut job)) => {
                        job.ticket.permit = Some(permit);
                        place.send(job);
                    }
                    _ => return Err(self.pipeline.stopped().await),
                },
                sample = samples.next(), if end.is_none() && (waiting.is_none() || self.seat.stream.drop_oldest) => match sample {
                    None => end = Some(Ok(())),
                    Some(sample) => match self.job(sample).await {
                        Err(error) => end = Some(Err(error)),
                        Ok(job) => waiting.replace(job).into_iter().for_each(|old| self.drop_job(old)),
                    },
                },
            }
        }
    }

    /// How many of its samples may be in the pipeline or unread.
    fn window(&self) -> usize {
        let stages = self.pipeline.settings.workers.count();
        match (
            self.seat.stream.drop_oldest,
            self.pipeline.settings.learning.is_some() && !self.seat.stream.inference_only,
        ) {
            // A result leaves after the forward passes, which are under half of a learning stage's work.
            (true, true) => stages.div_ceil(2),
            (true, false) => stages,
            (false, _) => most_unanswered(stages),
        }
    }

    fn drop_job(&self, job: Job) {
        self.pipeline.totals().samples_dropped += 1;
        let sample = job.ticket.number;
        job.ticket.deliver(Ok(Outcome { sample, ..Outcome::default() }));
    }

    /// Takes the next place among the stream's results.
    async fn ticket(&mut self) -> Ticket {
        let (arrived, (reply, result)) = (Instant::now(), oneshot::channel());
        let _ = self.queue.send(result).await;
        self.next += 1;
        Ticket {
            number: self.next - 1,
            stream: self.seat.stream.name.clone(),
            promise: None,
            arrived,
            taken: arrived,
            warning: None,
            reply,
            permit: None,
        }
    }

    async fn job(&mut self, sample: Result<Sample>) -> Result<Job> {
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
            .and_then(|smoothness| smoothness.observe(&sample.first_input().data));
        Ok(Job {
            sample,
            seat: self.seat.clone(),
            teacher: self.teacher.clone(),
            ticket: Ticket { warning, ..self.ticket().await },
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
