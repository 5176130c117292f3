//! A local pipeline behind blocking calls.

use std::collections::{HashMap, VecDeque};
use std::path::Path;
use std::sync::mpsc as blocking;
use std::time::Duration;

use candle_core::{Tensor, Var};
use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use tokio::runtime::Runtime;

use super::learning::LossFunction;
use super::{Error, Gradients, Loss, Model, Optimizer, Precision, Result, from_candle, to_candle};

use crate::balance::parse_balance;
use crate::console::commas;
use crate::coordinator::{
    self, LateTargets, Outcome, Settings, StreamSettings, TargetFate, Workers,
};
use crate::device::{Devices, Selection};
use crate::handover;
use crate::model::{Learning, OptimizerKind, Weights};
use crate::ops::custom;
use crate::tensor::{LateTarget, Message, Sample};

/// Results that wait for [`Pipeline::receive`].
const MOST_UNREAD: usize = 1024;
/// For one call of a custom loss.
const PATIENCE: Duration = Duration::from_secs(3600);

/// The settings of a [`Pipeline`].
#[must_use]
pub struct PipelineBuilder {
    model: Model,
    workers: Option<usize>,
    devices: String,
    balance: Option<Vec<usize>>,
    loss: Loss,
    optimizer: Optimizer,
    gradients: Gradients,
    precision: Precision,
    guard: bool,
    max_rollbacks: usize,
    late_targets: LateTargets,
    seed: u64,
}

impl PipelineBuilder {
    /// One for each stage. By default, one for each GPU, or for each core up to 8.
    pub fn workers(self, count: usize) -> Self {
        Self { workers: Some(count), ..self }
    }

    /// `"auto"` (the default), `"cpu"`, `"cuda"`, or a list such as `"cuda:0,cuda:2"`.
    pub fn devices(self, devices: &str) -> Self {
        Self { devices: devices.into(), ..self }
    }

    /// Layers per stage. By default the workers measure them.
    pub fn balance(self, layers: &[usize]) -> Self {
        Self { balance: Some(layers.to_vec()), ..self }
    }

    /// By default the model's own, or none.
    pub fn loss(self, loss: Loss) -> Self {
        Self { loss, ..self }
    }

    /// By default Adam, with the model's own settings or PyTorch's.
    pub fn optimizer(self, optimizer: Optimizer) -> Self {
        Self { optimizer, ..self }
    }

    /// The gradient rule.
    pub fn gradients(self, gradients: Gradients) -> Self {
        Self { gradients, ..self }
    }

    /// By default [`Precision::F32`].
    pub fn precision(self, precision: Precision) -> Self {
        Self { precision, ..self }
    }

    /// Whether samples far outside what the stream has shown are only answered, as they are by default.
    pub fn guard(self, guard: bool) -> Self {
        Self { guard, ..self }
    }

    /// How often learning that diverges goes back to sound weights before it stops; by default 10.
    pub fn max_rollbacks(self, max_rollbacks: usize) -> Self {
        Self { max_rollbacks, ..self }
    }

    /// With `true`, a sample without a target is answered as in inference, and leaves no trace until
    /// [`Pipeline::send_target`]. With `false`, it is not kept for that. By default it is kept, and
    /// also takes its turn under the learning rule.
    pub fn late_targets(self, expected: bool) -> Self {
        Self {
            late_targets: if expected { LateTargets::Expected } else { LateTargets::Never },
            ..self
        }
    }

    /// For the state that the model carries, and those of the samples that wait for their targets;
    /// by default 256 MiB.
    pub fn state_memory(mut self, bytes: u64) -> Self {
        self.model.graph.state_memory = Some(bytes);
        self
    }

    /// For a model that has no weights yet, and for dropout.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    fn settings(self) -> crate::error::Result<Settings> {
        let Self { model: Model { graph, weights }, optimizer: Optimizer(optimizer), .. } = self;
        optimizer.check()?;

        let balance =
            self.balance.map(|b| parse_balance(&commas(&b), graph.layers.len())).transpose()?;
        let devices: Devices = self.devices.parse().map_err(crate::error::Error::Invalid)?;
        let workers = self.workers.or(balance.as_ref().map(Vec::len));
        let selection = Selection {
            devices: &devices,
            workers,
            useful_workers: graph.useful_stages(self.loss.0.is_some()),
            cores_per_worker: None,
        };
        let settings = Settings::new(graph, Workers::Local(selection.resolve()?));
        let learning =
            self.loss.0.map(|loss| Learning { loss, optimizer, gradients: self.gradients.rule() });
        Ok(Settings {
            weights: weights.or(settings.weights),
            seed: self.seed,
            precision: Some(self.precision.inner()),
            guard: self.guard,
            max_rollbacks: self.max_rollbacks,
            learning,
            balance,
            ..settings
        })
    }

    /// Starts the workers. The first sample then fixes the batch, and any size that the model leaves open.
    pub fn start(self) -> Result<Pipeline> {
        if !custom::are_registered() {
            return Err(Error::invalid("workers cannot start; call partime::init first in main"));
        }
        let stream =
            StreamSettings { late_targets: self.late_targets, ..StreamSettings::default() };
        let (loss, settings) = (self.loss.1.clone(), self.settings().map_err(Error)?);
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build();
        let runtime = Background(Some(
            runtime.map_err(|e| Error(crate::error::Error::system("start the runtime", e)))?,
        ));
        let ((samples, queue), own_loss) = (handover::queue::<Message>(), loss.is_some());
        let (core, outcomes) = runtime.wait(async move {
            let (core, queue) =
                (coordinator::Pipeline::start(settings)?, queue.flat_map(stream::iter).map(Ok));
            core.ready().await?;
            let (_, outcomes) = if own_loss {
                let samples = queue.map(|message| match message? {
                    Message::Sample(sample) => Ok(sample),
                    Message::Target(_) => crate::error::invalid!(
                        "a custom loss takes no late targets; use Loss::parse"
                    ),
                });
                core.open_gradient_stream(stream, PATIENCE, samples).await?
            } else {
                core.open_stream(stream, queue).await?
            };
            Ok((core, outcomes))
        })?;
        let ((targets, kept_targets), (finished, results)) =
            (blocking::channel(), blocking::channel());
        let (scores, awaited_scores) = blocking::channel();
        runtime.spawn(collect(
            outcomes,
            loss.map(|loss| (loss, kept_targets)),
            awaited_scores,
            finished,
        ));
        let targets = own_loss.then_some(targets);
        Ok(Pipeline {
            core,
            samples,
            targets,
            scores,
            results,
            ready: VecDeque::new(),
            awaited: 0,
            awaited_targets: 0,
            resets_state: false,
            runtime,
        })
    }
}

/// What the network made of one sample.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Output {
    /// The sample's number, from 0.
    pub sample: u64,
    /// One for each of the model's outputs.
    pub tensors: Vec<Tensor>,
    /// None in inference, and for a sample without a target.
    pub loss: Option<f32>,
    /// Learning has diverged too often, and has stopped. The pipeline still answers.
    pub diverged: bool,
    /// The sample lay far outside what the stream has shown, and was not learned from.
    pub outlier: bool,
    /// Says so if learning was rolled back at this sample.
    pub notice: Option<String>,
}

/// What [`Pipeline::send_target`] will come to. It may be dropped.
#[derive(Debug)]
pub struct PendingScore(blocking::Receiver<Result<f32>>);

impl PendingScore {
    /// The loss of the answer that was given. It fails if the sample had expired, or was not waiting.
    pub fn wait(self) -> Result<f32> {
        self.0.recv().unwrap_or_else(|_| Err(ended()))
    }
}

type ScoreSender = blocking::Sender<Result<f32>>;

/// Worker processes that run a model on a stream. Dropping it ends them.
///
/// Stages work at the same time only while several samples are under way, so send ahead of what
/// you receive.
pub struct Pipeline {
    core: coordinator::Pipeline,
    samples: handover::Side<Message>,
    /// For a custom loss.
    targets: Option<blocking::Sender<Option<Tensor>>>,
    scores: blocking::Sender<ScoreSender>,
    /// None stands for a late target.
    results: blocking::Receiver<Option<Result<Output>>>,
    ready: VecDeque<Result<Output>>,
    /// Samples whose results are not yet in `ready`.
    awaited: usize,
    awaited_targets: usize,
    resets_state: bool,
    runtime: Background,
}

impl Pipeline {
    /// With the default settings.
    pub fn builder(model: Model) -> PipelineBuilder {
        PipelineBuilder {
            loss: Loss(model.graph.default_loss.clone(), None),
            optimizer: Optimizer(model.graph.default_optimizer(OptimizerKind::Adam)),
            model,
            workers: None,
            devices: "auto".into(),
            balance: None,
            gradients: Gradients::default(),
            precision: Precision::default(),
            guard: true,
            max_rollbacks: Settings::DEFAULT_ROLLBACKS,
            late_targets: LateTargets::default(),
            seed: 0,
        }
    }

    /// Sends one tensor for each of the model's inputs, with the batch first. It waits only while
    /// the pipeline is full. An unfit sample ends the stream, and its result says why.
    pub fn send(&mut self, inputs: &[Tensor], target: Option<&Tensor>) -> Result<()> {
        self.send_with_targets(inputs, target.map_or(&[], std::slice::from_ref))
    }

    /// Like [`send`](Self::send), with all the targets that the loss takes, or none.
    pub fn send_with_targets(&mut self, inputs: &[Tensor], targets: &[Tensor]) -> Result<()> {
        if self.targets.is_some() && targets.len() > 1 {
            return Err(Error::invalid(
                "a custom loss takes one target; stack them, or use Loss::parse",
            ));
        }
        if self.awaited + self.ready.len() >= MOST_UNREAD {
            return Err(Error::invalid(format!(
                "{MOST_UNREAD} results are unread; receive them before sending more"
            )));
        }
        let inputs = inputs.iter().map(from_candle).collect::<Result<_>>()?;
        let sent = targets
            .iter()
            .filter(|_| self.targets.is_none())
            .map(from_candle)
            .collect::<Result<_>>()?;
        self.targets.iter().for_each(|kept| drop(kept.send(targets.first().cloned())));
        let resets_state = std::mem::take(&mut self.resets_state);
        self.submit(
            Sample { inputs, targets: sent, ignored_rows: Vec::new(), resets_state }.into(),
        )?;
        self.awaited += 1;
        Ok(())
    }

    /// In a model that carries state, the next sample reads the initial one.
    pub fn reset_state(&mut self) {
        self.resets_state = true;
    }

    /// Sends the targets of an earlier sample that had none: the answer that was given is scored, and
    /// the sample is learned from. With no `targets`, the sample waits no longer. The samples that
    /// wait may take 256 MiB; past that, the oldest expire.
    pub fn send_target(&mut self, sample: u64, targets: &[Tensor]) -> Result<PendingScore> {
        let targets = targets.iter().map(from_candle).collect::<Result<_>>()?;
        let (reply, score) = blocking::channel();
        let _ = self.scores.send(reply);
        self.submit(Message::Target(LateTarget { sample, targets, baseline: None }))?;
        self.awaited_targets += 1;
        self.take_finished();
        Ok(PendingScore(score))
    }

    fn submit(&mut self, message: Message) -> Result<()> {
        if self.samples.put(message) {
            return Ok(());
        }
        self.ready.extend(self.results.iter().flatten());
        (self.awaited, self.awaited_targets) = (0, 0);
        Err(self.ready.iter().find_map(|result| result.clone().err()).unwrap_or_else(ended))
    }

    /// Waits for the next result, in the order of the samples. None if no sample is under way.
    pub fn receive(&mut self) -> Result<Option<Output>> {
        self.gather(1);
        self.ready.pop_front().transpose()
    }

    /// Like [`receive`](Self::receive), but None if the next result has yet to come.
    pub fn try_receive(&mut self) -> Result<Option<Output>> {
        self.take_finished();
        self.ready.pop_front().transpose()
    }

    /// The state dict after all samples sent so far, under PyTorch's names and layouts.
    pub fn weights(&mut self) -> Result<HashMap<String, Tensor>> {
        self.gather(usize::MAX);
        let core = self.core.clone();
        let weights = self.runtime.wait(async move { core.weights().await })?;
        weights
            .tensors
            .into_iter()
            .map(|(name, tensor)| Ok((name, to_candle(tensor.into())?)))
            .collect()
    }

    /// Writes the [`weights`](Self::weights) as a safetensors file that PyTorch can load.
    pub fn save(&mut self, path: impl AsRef<Path>) -> Result<()> {
        self.gather(usize::MAX);
        let (core, path) = (self.core.clone(), path.as_ref().to_owned());
        self.runtime.wait(async move { core.save(&path).await })
    }

    /// After all samples sent so far, goes back to the last weights that proved sound. Returns how
    /// many samples' learning that undoes.
    pub fn rollback(&mut self) -> Result<u64> {
        self.gather(usize::MAX);
        let core = self.core.clone();
        self.runtime.wait(async move { core.roll_back().await })
    }

    /// After all samples sent so far, goes on from a safetensors or `.pt` file, with a fresh
    /// optimizer. If it is refused, the old weights stay.
    pub fn load(&mut self, path: impl AsRef<Path>) -> Result<()> {
        self.gather(usize::MAX);
        let (core, weights) = (self.core.clone(), Weights::read(path.as_ref()).map_err(Error)?);
        self.runtime.wait(async move { core.load(weights).await })
    }

    /// Waits until `count` results are ready, or all are.
    fn gather(&mut self, count: usize) {
        while self.ready.len() < count && self.awaited + self.awaited_targets > 0 {
            self.keep(self.results.recv().unwrap_or_else(|_| Some(Err(ended()))));
        }
    }

    fn take_finished(&mut self) {
        while let Ok(result) = self.results.try_recv() {
            self.keep(result);
        }
    }

    fn keep(&mut self, result: Option<Result<Output>>) {
        match &result {
            None => self.awaited_targets -= 1,
            Some(Ok(_)) => self.awaited -= 1,
            Some(Err(_)) => {
                (self.awaited, self.awaited_targets) = (self.awaited.saturating_sub(1), 0)
            }
        }
        self.ready.extend(result);
    }
}

impl Drop for Pipeline {
    fn drop(&mut self) {
        let core = self.core.clone();
        let _ = self.runtime.wait(async move { core.stop().await });
    }
}

fn ended() -> Error {
    Error::invalid("the stream has ended after an error; start a new pipeline")
}

/// Reads every result at once, so that neither sending nor a gradient ever waits for the user.
async fn collect(
    mut outcomes: BoxStream<'static, crate::error::Result<Outcome>>,
    mut own_loss: Option<(LossFunction, blocking::Receiver<Option<Tensor>>)>,
    scores: blocking::Receiver<ScoreSender>,
    finished: blocking::Sender<Option<Result<Output>>>,
) {
    while let Some(outcome) = outcomes.next().await {
        match &outcome {
            Ok(Outcome { sample, target: Some(fate), loss, .. }) => {
                let _ = scores.try_recv().map(|reply| reply.send(score(*sample, *fate, *loss)));
                let _ = finished.send(None);
                continue;
            }
            Ok(_) => {}
            Err(error) => scores.try_iter().for_each(|it| drop(it.send(Err(Error(error.clone()))))),
        }
        let scoring = own_loss
            .as_mut()
            .and_then(|(loss, targets)| Some((loss.clone(), targets.try_recv().ok()??)));
        let result = outcome.map_err(Error).and_then(|outcome| match scoring {
            Some(_) => tokio::task::block_in_place(|| finish(outcome, scoring)),
            None => finish(outcome, None),
        });
        if finished.send(Some(result)).is_err() {
            return;
        }
    }
}

fn score(sample: u64, fate: TargetFate, loss: Option<f32>) -> Result<f32> {
    loss.ok_or_else(|| {
        Error::invalid(match fate {
            TargetFate::Expired => format!("sample {sample} had expired; send targets sooner"),
            TargetFate::Withdrawn => format!("sample {sample} got no target, and so has no score"),
            _ => format!("sample {sample} waits for no target: it was never sent, or has had one"),
        })
    })
}

fn finish(outcome: Outcome, scoring: Option<(LossFunction, Tensor)>) -> Result<Output> {
    let Outcome { sample, outputs, mut loss, diverged, outlier, notice, gradient, .. } = outcome;
    let tensors: Vec<Tensor> = outputs.into_iter().map(to_candle).collect::<Result<_>>()?;
    if let (Some(slot), Some((function, target))) = (gradient, scoring) {
        let output = Var::from_tensor(&tensors[0])?;
        let value = function(&output, &target)?;
        let [number] = from_candle(&value)?.data.reals()[..] else {
            return Err(Error::invalid(format!(
                "a loss must give one number, not {:?}; take the mean",
                value.dims()
            )));
        };
        let gradient = value.backward()?.get(&output).map(from_candle).transpose()?;
        loss = Some(number);
        slot.fill(gradient, loss).map_err(Error)?;
    }
    Ok(Output { sample, tensors, loss, diverged, outlier, notice })
}

/// A runtime that can be used and dropped from any thread, one of another runtime too.
struct Background(Option<Runtime>);

impl Background {
    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        if let Some(runtime) = &self.0 {
            runtime.spawn(task);
        }
    }

    fn wait<T: Send + 'static>(
        &self,
        task: impl Future<Output = crate::error::Result<T>> + Send + 'static,
    ) -> Result<T> {
        let (done, result) = blocking::sync_channel(1);
        self.spawn(async move { drop(done.send(task.await)) });
        result.recv().map_err(|_| ended())?.map_err(Error)
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(Runtime::shutdown_background);
    }
}
