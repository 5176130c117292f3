//! Takes one stream's messages, checks them, and hands them to the supervisor as there is room.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use futures_util::FutureExt;
use futures_util::stream::{BoxStream, StreamExt};
use tokio::sync::{Semaphore, mpsc, oneshot};

use super::client_loss::GradientSource;
use super::intake::{Admitted, AdmittedTarget};
use super::registry::Registration;
use super::smoothness::Smoothness;
use super::waiting::MOST_WAITING;
use super::{
    Content, Delivery, LateTargets, Outcome, ResultRoute, Route, Standing, Submission, TargetFate,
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
    /// For the next message. Its place is in the queue already, so that the reader of the results
    /// is woken only by the result.
    reply: oneshot::Sender<Delivery>,
    compiler: Option<Arc<Compiler>>,
    next: u64,
    smoothness: Option<Smoothness>,
    gradient_source: Option<GradientSource>,
    held: VecDeque<Submission>,
    /// A permit for each message that may be in the pipeline or unread, and how many there are.
    window: (Arc<Semaphore>, usize),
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
        let (reply, result) = oneshot::channel();
        let _ = queue.try_send(result);
        Self {
            reply,
            next: registration.position,
            pipeline,
            registration,
            queue,
            compiler: None,
            smoothness,
            gradient_source,
            held: VecDeque::new(),
            window: (Arc::new(Semaphore::new(0)), 0),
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
        let _ = self.reply.send(result.err().map(|error| (Err(error), None)));
    }

    async fn read(&mut self, mut messages: BoxStream<'static, Result<Message>>) -> Result<()> {
        let submissions = self.pipeline.submissions.clone();
        let mut end: Option<Result<()>> = None;
        loop {
            if let Some(end) = end.take_if(|_| self.held.is_empty()) {
                return end;
            }
            let window = self.fit_window();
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
                        let mut group = VecDeque::from([submission]);
                        if end.is_none() {
                            end = self.add_waiting(&mut group, &mut messages).await;
                        }
                        place.send(group);
                    }
                    _ => return Err(self.pipeline.stopped().await),
                },
                message = messages.next(), if end.is_none() && (self.held.is_empty() || reads_ahead) => {
                    end = self.take(message).await;
                }
            }
        }
    }

    /// Returns the stream's end, if this is it.
    async fn take(&mut self, message: Option<Result<Message>>) -> Option<Result<()>> {
        let Some(message) = message else { return Some(Ok(())) };
        let error = self.hold(message).await.err()?;
        if let Error::Invalid(_) | Error::OutOfMemory(_) = error {
            self.pipeline.totals().samples_refused += 1;
        }
        Some(Err(error))
    }

    /// Lets the messages that are there already go with the first, and waits for none. Returns the
    /// stream's end, if it comes to that.
    async fn add_waiting(
        &mut self,
        group: &mut VecDeque<Submission>,
        messages: &mut BoxStream<'static, Result<Message>>,
    ) -> Option<Result<()>> {
        for _ in 0..self.extra() / 2 {
            let permit = self.window.0.clone().try_acquire_owned().ok()?;
            if self.queue.capacity() == 0 {
                break;
            }
            if let Some(end) = self.take(messages.next().now_or_never()?).await {
                return Some(end);
            }
            if let Some(mut submission) = self.held.pop_front() {
                submission.route.permit = Some(permit);
                group.push_back(submission);
            }
        }
        None
    }

    /// A live stream wants the least latency, and so gets no wider window.
    fn extra(&self) -> usize {
        if self.registration.stream.drop_oldest { 0 } else { self.pipeline.extra.get() }
    }

    fn fit_window(&mut self) -> Arc<Semaphore> {
        let (wanted, (permits, count)) = (self.window_size(), &mut self.window);
        match wanted.checked_sub(*count) {
            Some(0) => {}
            Some(more) => {
                permits.add_permits(more);
                *count = wanted;
            }
            None => *count -= permits.forget_permits(*count - wanted),
        }
        permits.clone()
    }

    /// How many of its messages may be in the pipeline or unread.
    fn window_size(&self) -> usize {
        let (stages, stream) = (self.pipeline.settings.workers.count(), &self.registration.stream);
        match (
            stream.drop_oldest,
            self.pipeline.settings.learning.is_some() && !stream.inference_only,
        ) {
            // A result leaves after the forward passes, which are under half of a learning stage's work.
            (true, true) => stages.div_ceil(2),
            (true, false) => stages,
            // As many again as are in the pipeline may wait to enter, and to be read.
            (false, _) => most_unanswered(stages) + 3 * self.extra(),
        }
    }

    /// Takes the next place among the stream's results.
    async fn route(&mut self, number: u64) -> ResultRoute {
        let (arrived, (reply, result)) = (Instant::now(), oneshot::channel());
        let _ = self.queue.send(result).await;
        Box::new(Route {
            number,
            stream: self.registration.stream.name.clone(),
            pending_gradient: None,
            standing: Standing::default(),
            trip: None,
            arrived,
            taken: arrived,
            warning: None,
            reply: std::mem::replace(&mut self.reply, reply),
            permit: None,
        })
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
        let mut route = self.route(self.next).await;
        route.warning = warning;
        self.next += 1;
        let older = self.held.iter().position(|held| matches!(held.content, Content::Sample(_)));
        if let Some(older) = older.and_then(|index| self.held.remove(index)) {
            sample.resets_state |= matches!(&older.content, Content::Sample(it) if it.resets_state);
            self.drop_sample(older.route);
        }
        self.push(Content::Sample(sample.into()), route);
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
            Some(target) => self.push(Content::Target(target.into()), route),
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
