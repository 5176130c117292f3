//! Takes one stream's messages, checks them, and hands them to the supervisor as there is room.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use futures_util::stream::{BoxStream, StreamExt};
use tokio::sync::{Semaphore, mpsc, oneshot};

use super::client_loss::GradientSource;
use super::intake::{Admitted, AdmittedTarget};
use super::registry::Registration;
use super::smoothness::Smoothness;
use super::waiting::MOST_WAITING;
use super::{
    Content, Delivery, LateTargets, Outcome, ResultRoute, Standing, Submission, TargetFate,
    most_unanswered,
};
use crate::coordinator::Pipeline;
use crate::error::{Error, Result};
use crate::model::GradientRule;
use crate::program::Compiler;
use crate::tensor::{LateTarget, Message, Sample};

/// Under `drop_oldest`: the messages that are read ahead. At most one of them is a sample.
const MOST_HELD: usize = 16;

pub struct Reader {
    pipeline: Pipeline,
    registration: Arc<Registration>,
    queue: mpsc::Sender<oneshot::Receiver<Delivery>>,
    compiler: Option<Arc<Compiler>>,
    next: u64,
    smoothness: Option<Smoothness>,
    gradient_source: Option<GradientSource>,
    held: VecDeque<Submission>,
    /// Their targets are turned away here, so that they hold up no newer sample.
    dropped: BTreeSet<u64>,
}

impl Reader {
    pub fn new(
        pipeline: Pipeline,
        registration: Arc<Registration>,
        queue: mpsc::Sender<oneshot::Receiver<Delivery>>,
        gradient_source: Option<GradientSource>,
    ) -> Self {
        let (settings, stream) = (&pipeline.settings, &registration.stream);
        let latest =
            settings.learning.as_ref().is_some_and(|l| l.gradients == GradientRule::Latest);
        let smoothness = (latest && !stream.inference_only && settings.workers.count() > 1)
            .then(Smoothness::default);
        Self {
            next: registration.position,
            pipeline,
            registration,
            queue,
            compiler: None,
            smoothness,
            gradient_source,
            held: VecDeque::new(),
            dropped: BTreeSet::new(),
        }
    }

    pub async fn run(mut self, messages: BoxStream<'static, Result<Message>>) {
        let (pipeline, registration) = (self.pipeline.clone(), self.registration.clone());
        let gradient_source = self.gradient_source.clone();
        let late = async {
            let gradient_source = gradient_source?;
            gradient_source.given_up.cancelled().await;
            Some(gradient_source.too_late())
        };
        let result = tokio::select! {
            result = self.read(messages) => result,
            () = registration.taken_over.cancelled() => Err(Registration::lost()),
            Some(error) = late => Err(error),
            error = pipeline.stopped() => Err(error),
        };
        self.held.clear();
        if let Err(error) = result {
            self.route(self.next).await.deliver(Err(error));
        }
    }

    async fn read(&mut self, mut messages: BoxStream<'static, Result<Message>>) -> Result<()> {
        let window = Arc::new(Semaphore::new(self.window()));
        let submissions = self.pipeline.submissions.clone();
        let mut end: Option<Result<()>> = None;
        loop {
            if let Some(end) = end.take_if(|_| self.held.is_empty()) {
                return end;
            }
            // Waiting for a place among the results would keep back those that free one.
            let reads_ahead = self.registration.stream.drop_oldest
                && self.held.len() < MOST_HELD
                && self.queue.capacity() > 0;
            let turn =
                async { (window.clone().acquire_owned().await, submissions.reserve().await) };
            tokio::select! {
                biased;
                turn = turn, if !self.held.is_empty() => match (turn, self.held.pop_front()) {
                    ((Ok(permit), Ok(place)), Some(mut submission)) => {
                        submission.route.permit = Some(permit);
                        place.send(submission);
                    }
                    _ => return Err(self.pipeline.stopped().await),
                },
                message = messages.next(), if end.is_none() && (self.held.is_empty() || reads_ahead) => match message {
                    None => end = Some(Ok(())),
                    Some(message) => {
                        end = self.hold(message).await.err().map(Err);
                        if let Some(Err(Error::Invalid(_) | Error::OutOfMemory(_))) = end {
                            self.pipeline.totals().samples_refused += 1;
                        }
                    }
                },
            }
        }
    }

    /// How many of its messages may be in the pipeline or unread.
    fn window(&self) -> usize {
        let (stages, stream) = (self.pipeline.settings.workers.count(), &self.registration.stream);
        match (
            stream.drop_oldest,
            self.pipeline.settings.learning.is_some() && !stream.inference_only,
        ) {
            // A result leaves after the forward passes, which are under half of a learning stage's work.
            (true, true) => stages.div_ceil(2),
            (true, false) => stages,
            (false, _) => most_unanswered(stages),
        }
    }

    /// Takes the next place among the stream's results.
    async fn route(&mut self, number: u64) -> ResultRoute {
        let (arrived, (reply, result)) = (Instant::now(), oneshot::channel());
        let _ = self.queue.send(result).await;
        ResultRoute {
            number,
            stream: self.registration.stream.name.clone(),
            pending_gradient: None,
            standing: Standing::default(),
            trip: None,
            arrived,
            taken: arrived,
            warning: None,
            reply,
            permit: None,
        }
    }

    async fn hold(&mut self, message: Result<Message>) -> Result<()> {
        let refused = |what: String| {
            move |error| match error {
                Error::Invalid(problem) => Error::Invalid(format!("{what} was refused: {problem}")),
                other => other,
            }
        };
        match message? {
            Message::Sample(sample) => {
                let number = self.next;
                self.hold_sample(sample).await.map_err(|e| refused(format!("sample {number}"))(e))
            }
            Message::Target(target) => {
                let what = format!("the target of sample {}", target.sample);
                self.hold_target(target).await.map_err(refused(what))
            }
        }
    }

    async fn hold_sample(&mut self, sample: Sample) -> Result<()> {
        let compiler = match &self.compiler {
            Some(compiler) => compiler,
            None => self.compiler.insert(self.pipeline.compiler_for(&sample).await?),
        };
        let mut sample = Admitted::new(sample, compiler)?;
        let warning = self
            .smoothness
            .as_mut()
            .and_then(|smoothness| smoothness.observe(&sample.first_input().data.reals()));
        let route = ResultRoute { warning, ..self.route(self.next).await };
        self.next += 1;
        let older = self.held.iter().position(|held| matches!(held.content, Content::Sample(_)));
        if let Some(older) = older.and_then(|index| self.held.remove(index)) {
            sample.resets_state |= matches!(&older.content, Content::Sample(it) if it.resets_state);
            self.drop_sample(older.route);
        }
        self.push(Content::Sample(sample), route);
        Ok(())
    }

    async fn hold_target(&mut self, target: LateTarget) -> Result<()> {
        if self.compiler.is_none() {
            self.pipeline.ready().await?;
            let overview = self.pipeline.overview();
            self.compiler = overview.plan.map(|_| overview.compiler);
        }
        let number = target.sample;
        let admitted = self.compiler.as_ref().map(|compiler| AdmittedTarget::new(target, compiler));
        let (admitted, route) = (admitted.transpose()?, self.route(number).await);
        match admitted.filter(|_| !self.dropped.remove(&number)) {
            Some(target) => self.push(Content::Target(target), route),
            None => route.pass_over(TargetFate::NotWaiting),
        }
        Ok(())
    }

    fn push(&mut self, content: Content, route: ResultRoute) {
        let (registration, gradient_source) =
            (self.registration.clone(), self.gradient_source.clone());
        self.held.push_back(Submission { content, registration, route, gradient_source });
    }

    fn drop_sample(&mut self, route: ResultRoute) {
        self.pipeline.totals().samples_dropped += 1;
        let sample = route.number;
        route.deliver(Ok(Outcome { sample, ..Outcome::default() }));
        if let Some(index) = self.held.iter().position(|held| held.route.number == sample) {
            self.held
                .remove(index)
                .into_iter()
                .for_each(|held| held.route.pass_over(TargetFate::NotWaiting));
        } else if self.registration.stream.late_targets != LateTargets::Never {
            self.dropped.insert(sample);
        }
        if self.dropped.len() > MOST_WAITING {
            self.dropped.pop_first();
        }
    }
}
