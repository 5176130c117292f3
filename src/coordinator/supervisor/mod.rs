//! The task that owns the workers and the order of everything that they are fed.
//!
//! This file is a pipeline's life: start, run, re-cut, recover, stop. Any step of it can be cut
//! short by a worker's failure, so whatever must survive lives in the `Supervisor`, not in a future.

mod carrying;
mod judging;
mod late_targets;
mod requests;
mod rollback;
mod serving;
mod snapshots;

use std::collections::VecDeque;
use std::ops::ControlFlow;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, watch};
use tokio_util::sync::CancellationToken;

pub use requests::{Reply, Request};

use super::pipeline::Overview;
use super::streams::Submission;
use super::{Settings, State, Totals};
use crate::console::commas;
use crate::coordinator::health::watchdog::Watchdog;
use crate::coordinator::planning::algorithms::{self, Known};
use crate::coordinator::planning::planner::{Observed, Plan, plan};
use crate::coordinator::state::checkpoint::Store;
use crate::coordinator::state::journal::Journal;
use crate::coordinator::state::snapshot::{Progress, Snapshot};
use crate::coordinator::streams::registry::Registry;
use crate::coordinator::streams::scorer::Scorer;
use crate::coordinator::workers::ends::Feed;
use crate::coordinator::workers::group::{Arrivals, Worker, WorkerGroup};
use crate::coordinator::workers::joining::JoinQueue;
use crate::coordinator::workers::stages::Running;
use crate::coordinator::workers::window::Extra;
use crate::device::CoreClaims;
use crate::error::{Error, Result};
use crate::link::Marker;
use crate::model::{Groups, Optimizer, Weights};
use crate::program::{Compiler, StageSpec};
use crate::worker::StageStatus;
use crate::worker::protocol::Command;
use judging::ClientAnswer;
use snapshots::Snapshots;

const RESTART_WINDOW: Duration = Duration::from_secs(3600);
/// How long a pipeline that is stopping waits for workers to replace failed ones.
const LAST_CALL: Duration = Duration::from_secs(10);

pub struct Channels {
    pub submissions: mpsc::Receiver<VecDeque<Submission>>,
    pub extra: Extra,
    pub requests: mpsc::Receiver<Request>,
    pub overview: watch::Sender<Overview>,
    pub totals: Arc<Mutex<Totals>>,
    pub stop: CancellationToken,
    /// Cancelled with `stop`, or ahead of it.
    pub stopping: CancellationToken,
    pub join_queue: JoinQueue,
}

/// A request for new cuts: those given, or else measured ones.
type Recut = (Option<Vec<usize>>, Reply<Arc<Plan>>);

pub struct Supervisor {
    settings: Arc<Settings>,
    channels: Channels,
    /// Once the shapes are known.
    compiler: Option<Arc<Compiler>>,
    plan: Option<Arc<Plan>>,
    /// What the stages start from. The journal holds all that came after it.
    base: Arc<Snapshot>,
    journal: Journal,
    /// One stream's messages that came together, and wait for room.
    arrived: VecDeque<Submission>,
    /// After everything in the journal.
    progress: Progress,
    /// After everything that has come back. A replay passes it by.
    watchdog: Watchdog,
    /// `base` has other weights now, and the workers must start again from them.
    restarting: bool,
    client_answers: (mpsc::UnboundedSender<ClientAnswer>, mpsc::UnboundedReceiver<ClientAnswer>),
    outlier_logged: Option<Instant>,
    lacked_state_memory: bool,
    /// Once a late target has come.
    scorer: Option<Scorer>,
    snapshots: Snapshots,
    registry: Registry,
    /// The shapes that a first sample proposed, until stages run with them.
    proposal: Option<(Arc<Compiler>, Reply<()>)>,
    recut: Option<Recut>,
    restarts: VecDeque<Instant>,
}

impl Supervisor {
    pub fn new(
        settings: Arc<Settings>,
        weights: Option<Weights>,
        channels: Channels,
    ) -> Result<Self> {
        let store = settings
            .checkpoint_dir
            .as_deref()
            .map(|folder| Store::open(folder, &settings))
            .transpose()?;
        let restored = store.as_ref().map(Store::restore).transpose()?.flatten();
        let (compiler, base) = match restored {
            Some((compiler, snapshot)) => (Some(Arc::new(compiler)), snapshot),
            None => {
                let compiler = settings
                    .input_shapes
                    .as_ref()
                    .map(|_| channels.overview.borrow().compiler.clone());
                (compiler, weights.map(Snapshot::of_weights).unwrap_or_default())
            }
        };
        let checkpoint_time = store.as_ref().and_then(Store::newest_time);
        let supervisor = Self {
            compiler,
            plan: None,
            journal: Journal::new(settings.max_restarts > 0),
            arrived: VecDeque::new(),
            progress: base.progress.clone(),
            watchdog: base
                .watchdog
                .clone()
                .unwrap_or_else(|| Watchdog::new(base.kept(), base.progress.ticks)),
            restarting: false,
            client_answers: mpsc::unbounded_channel(),
            outlier_logged: None,
            lacked_state_memory: false,
            scorer: None,
            snapshots: Snapshots::new(&settings, store, &base),
            base: Arc::new(base),
            registry: Registry::default(),
            proposal: None,
            recut: None,
            restarts: VecDeque::new(),
            settings,
            channels,
        };
        supervisor.totals().checkpoint_time = checkpoint_time;
        supervisor.show_progress();
        Ok(supervisor)
    }

    pub async fn run(mut self, cores: CoreClaims) {
        let outcome = loop {
            if let ControlFlow::Break(outcome) = self.generation().await {
                break outcome;
            }
            self.restarting = false;
            self.journal.rewind();
            self.snapshots.abandon();
        };
        drop(cores);
        self.channels.join_queue.close();
        let written = self.finish_checkpoints(outcome.is_err()).await;
        self.publish(State::Stopped(outcome.and(written).err()), Vec::new());
    }

    /// The life of one set of workers. It continues with another if the budget allows.
    async fn generation(&mut self) -> ControlFlow<Result<()>> {
        let (group, arrivals) =
            match WorkerGroup::start(&self.settings.workers, &self.channels.join_queue) {
                Ok(started) => started,
                Err(error) => return ControlFlow::Break(Err(error)),
            };
        let outcome = group.watch(self.drive(arrivals)).await;
        let verdict = match outcome
            .map_err(|fault| fault.into_error(self.plan.as_ref().map(|plan| &plan.order[..])))
        {
            // One restart tells shapes that do not fit from a worker that failed by chance.
            Err(error)
                if self.proposal.is_some()
                    && !self.channels.stopping.is_cancelled()
                    && (self.settings.max_restarts == 0
                        || !self.restarts.is_empty()
                        || !matches!(error, Error::Stage { .. } | Error::LinkClosed)) =>
            {
                self.refuse_proposal(&error);
                ControlFlow::Continue(())
            }
            Err(error @ (Error::Stage { .. } | Error::LinkClosed)) => self.judge(error),
            Ok(()) if self.restarting => ControlFlow::Continue(()),
            outcome => ControlFlow::Break(outcome),
        };
        group.dismiss(verdict.is_break()).await;
        verdict
    }

    /// The workers did not survive a first sample's shapes. The next client may have smaller ones.
    fn refuse_proposal(&mut self, failure: &Error) {
        let problem = format!("the stages could not be started for these shapes: {failure}");
        tracing::warn!("{problem}");
        let refusal = Error::OutOfMemory(format!("{problem}; send smaller samples"));
        self.proposal.take().map(|(_, reply)| reply.send(Err(refusal)));
        (self.compiler, self.plan) = (None, None);
        self.publish(State::Starting, Vec::new());
    }

    fn judge(&mut self, failure: Error) -> ControlFlow<Result<()>> {
        self.publish(State::Recovering, Vec::new());
        self.restarts.retain(|time| time.elapsed() < RESTART_WINDOW);
        self.restarts.push_back(Instant::now());
        match self.settings.max_restarts {
            0 => ControlFlow::Break(Err(failure)),
            budget if self.restarts.len() > budget => {
                ControlFlow::Break(Err(Error::Unavailable(format!(
                    "{failure}; the {budget} restarts that --max-restarts allows in an hour are used up"
                ))))
            }
            _ => {
                let stage =
                    if let Error::Stage { stage, .. } = failure { Some(stage) } else { None };
                tracing::warn!(stage, "{failure}; restarting the workers");
                self.totals().restarts += 1;
                ControlFlow::Continue(())
            }
        }
    }

    async fn drive(&mut self, arrivals: Arrivals) -> Result<()> {
        // Before the first plan no sample has been taken, so a stop has nothing to wait for.
        let (stop, fresh) = (self.channels.stop.clone(), self.plan.is_none());
        let stopping = self.channels.stopping.clone();
        let (workers, compiler, mut plan) = tokio::select! {
            prepared = self.prepare(arrivals) => prepared?,
            () = stop.cancelled(), if fresh => return Ok(()),
            () = async { stopping.cancelled().await; tokio::time::sleep(LAST_CALL).await } => {
                return Err(Error::Unavailable("the pipeline was stopped while it had no workers".into()));
            }
        };
        loop {
            let stages: Vec<Worker> =
                plan.order.iter().map(|&worker| workers[worker].clone()).collect();
            let running = self.launch(&stages, &compiler, &plan).await?;
            let proposal = self.proposal.take();
            self.publish(State::Running, stages.clone());
            proposal.map(|(_, reply)| reply.send(Ok(())));
            if !self.serve(running, &stages, &compiler, &plan).await? {
                return Ok(());
            }
            self.publish(State::Starting, Vec::new());
            plan = self.replan(&workers, &compiler, plan).await?;
        }
    }

    /// Gets the workers, the shapes and the cuts.
    async fn prepare(
        &mut self,
        arrivals: Arrivals,
    ) -> Result<(Vec<Worker>, Arc<Compiler>, Arc<Plan>)> {
        let workers = arrivals.open_devices(&self.settings).await?;
        loop {
            if let (Some(compiler), Some(plan)) = (&self.compiler, &self.plan) {
                return Ok((workers, compiler.clone(), plan.clone()));
            }
            let Some(compiler) =
                self.compiler.clone().or(self.proposal.as_ref().map(|p| p.0.clone()))
            else {
                self.publish(State::WaitingForShapes, Vec::new());
                let request = self
                    .channels
                    .requests
                    .recv()
                    .await
                    .ok_or(Error::Unavailable("nobody holds the pipeline".into()))?;
                self.handle(request);
                continue;
            };
            // A checkpoint's own cuts let it continue exactly.
            let resumed = Some(&self.base.balance).filter(|balance| balance.len() == workers.len());
            let balance = self.settings.balance.as_ref().or(resumed);
            let mut known = self.base.algorithms.clone();
            known.add(self.settings.algorithms.clone());
            // Given cuts promise the same results each time.
            let known = if balance.is_some() { Known::Keep(known) } else { Known::Extend(known) };
            let planned =
                plan(&workers, &compiler, balance.map(Vec::as_slice), known, false, &[]).await;
            match (planned, self.proposal.take()) {
                (Ok(plan), proposal) => {
                    self.announce(&workers, &plan);
                    (self.compiler, self.plan) = (Some(compiler), Some(Arc::new(plan)));
                    self.proposal = proposal;
                    self.publish(State::Starting, Vec::new());
                }
                (Err(error @ Error::OutOfMemory(_)), Some((_, reply))) => {
                    drop(reply.send(Err(error)))
                }
                (Err(error), proposal) => {
                    self.proposal = proposal;
                    return Err(error);
                }
            }
        }
    }

    fn announce(&self, workers: &[Worker], plan: &Plan) {
        let stages: Vec<Worker> =
            plan.order.iter().map(|&worker| workers[worker].clone()).collect();
        let devices: Vec<String> =
            stages.iter().map(|worker| worker.device.spec.to_string()).collect();
        tracing::info!("stages on {} with --balance {}", devices.join(" "), commas(&plan.balance));
        let learned =
            self.plan.is_none() && self.base.progress.ticks > 0 && self.base.in_flight.len() > 1;
        if learned && !self.base.continues_exactly(&plan.balance) {
            tracing::info!(
                "the stages differ from the checkpoint's, so the gradients that were in flight are left out"
            );
        }
    }

    async fn launch(
        &mut self,
        stages: &[Worker],
        compiler: &Arc<Compiler>,
        plan: &Plan,
    ) -> Result<Running> {
        algorithms::share(stages, &plan.algorithms).await?;
        let running =
            Running::start(stages, compiler, &plan.balance, &self.settings, &self.base).await?;
        for (name, &value) in &self.base.progress.options {
            self.journal
                .push_front(Feed::Marker(Marker::Option(Groups::option_number(name)?, value)));
        }
        Ok(running)
    }

    /// The stages have stopped, and `base` holds their state. Cuts that do not fit change nothing.
    async fn replan(
        &mut self,
        workers: &[Worker],
        compiler: &Compiler,
        old: Arc<Plan>,
    ) -> Result<Arc<Plan>> {
        let mut observed = Vec::new();
        for (&worker, spec) in old.order.iter().zip(StageSpec::all(&old.balance)) {
            let Worker { control, device, .. } = &workers[worker];
            let recent = control.ask::<StageStatus>(Command::Status).await?.recent_seconds();
            // While learning is off, the stages do only a part of the work that is timed.
            let seconds = recent.filter(|_| !self.progress.paused && !self.watchdog.stopped);
            observed.extend(seconds.map(|seconds| Observed {
                device: device.clone(),
                layers: spec.layers,
                seconds,
            }));
        }
        let balance = self.recut.as_ref().and_then(|(balance, _)| balance.clone());
        let known = Known::Keep(old.algorithms.clone());
        let planned =
            match plan(workers, compiler, balance.as_deref(), known, true, &observed).await {
                Err(error) if !matches!(error, Error::OutOfMemory(_)) => return Err(error),
                planned => planned.map(Arc::new),
            };
        let new = planned.clone().unwrap_or(old);
        self.announce(workers, &new);
        self.plan = Some(new.clone());
        self.publish(State::Starting, Vec::new());
        self.recut.take().map(|(_, reply)| reply.send(planned));
        Ok(new)
    }

    fn publish(&self, state: State, workers: Vec<Worker>) {
        self.channels.overview.send_modify(|overview| {
            if let (Some(compiler), Some(plan), None) = (&self.compiler, &self.plan, &self.proposal)
            {
                (overview.compiler, overview.plan) = (compiler.clone(), Some(plan.clone()));
            }
            (overview.state, overview.workers) = (state, workers);
        });
    }

    fn totals(&self) -> MutexGuard<'_, Totals> {
        self.channels.totals.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// With the options that were changed while running.
    fn optimizers(&self) -> Option<(Optimizer, Groups)> {
        let first = self.settings.learning.as_ref()?.optimizer;
        Groups::new(&self.settings.model, &first).changed(first, &self.progress.options).ok()
    }

    fn optimizer(&self) -> Option<Optimizer> {
        Some(self.optimizers()?.0)
    }

    fn show_progress(&self) {
        let mut totals = self.totals();
        (totals.optimizer, totals.groups) = self.optimizers().unzip();
        totals.paused = self.progress.paused;
        (totals.diverged, totals.samples_learned) =
            (self.watchdog.stopped, self.progress.batches());
        totals.samples_waiting = self.progress.waiting.len() as u64;
    }
}
