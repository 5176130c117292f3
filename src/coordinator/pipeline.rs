//! The handle to a running pipeline.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use tokio::sync::{mpsc, oneshot, watch};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::planning::planner::{self, Plan};
use super::state::checkpoint::{stored_notes, stored_settings};
use super::state::snapshot::Snapshot;
use super::streams::Submission;
use super::streams::intake::Admitted;
use super::streams::registry::Registration;
use super::supervisor::{Channels, Reply, Request, Supervisor};
use super::workers::group::{Worker, WorkerGroup};
use super::workers::joining::JoinQueue;
use super::workers::window::Extra;
use super::{Settings, StreamSettings, Totals, Workers};
use crate::atomic_file::AtomicFile;
use crate::coordinator::planning::algorithms::Known;
use crate::device::CoreClaims;
use crate::error::{Error, Result};
use crate::model::Weights;
use crate::program::Compiler;
use crate::tensor::Sample;
use crate::worker::protocol::{Command, DeviceInfo};
use crate::worker::{Span, StageStatus};

#[derive(Debug, Clone)]
pub enum State {
    WaitingForShapes,
    Starting,
    Running,
    Recovering,
    /// With the failure that ended it, if any.
    Stopped(Option<Error>),
}

impl State {
    pub fn takes_samples(&self) -> bool {
        matches!(self, Self::Running | Self::WaitingForShapes)
    }
}

/// What the supervisor lets everybody see.
#[derive(Clone)]
pub struct Overview {
    pub state: State,
    /// For the model's example shapes until there is a plan.
    pub compiler: Arc<Compiler>,
    pub plan: Option<Arc<Plan>>,
    /// In the order of the stages, while they run.
    pub workers: Vec<Worker>,
}

/// Cheap to clone. The pipeline stops when the last clone is dropped.
#[derive(Clone)]
pub struct Pipeline {
    pub settings: Arc<Settings>,
    pub started: Instant,
    pub(super) submissions: mpsc::Sender<VecDeque<Submission>>,
    pub(super) extra: Extra,
    requests: mpsc::Sender<Request>,
    overview: watch::Receiver<Overview>,
    totals: Arc<Mutex<Totals>>,
    stop: CancellationToken,
    stopping: CancellationToken,
    pub(super) join_queue: JoinQueue,
    _stop_on_drop: Arc<DropGuard>,
}

impl Pipeline {
    /// Returns at once; see [`ready`](Self::ready).
    pub fn start(mut settings: Settings) -> Result<Self> {
        if let Some(stored) = settings.checkpoint_dir.as_deref().and_then(stored_settings) {
            settings.resume(stored);
        }
        let compiler = Arc::new(settings.first_compiler()?);
        let weights = settings.weights.take();
        if settings.notes.is_empty() {
            let stored = settings.checkpoint_dir.as_deref().and_then(stored_notes);
            settings.notes =
                stored.or(weights.as_ref().map(|it| it.notes.clone())).unwrap_or_default();
        }
        let claims = match &mut settings.workers {
            Workers::Local(devices) => CoreClaims::take(devices),
            Workers::Joining(_) => CoreClaims::default(),
        };
        let settings = Arc::new(settings);
        let (publisher, overview) = watch::channel(Overview {
            state: State::Starting,
            compiler,
            plan: None,
            workers: Vec::new(),
        });
        let ((submissions, submission_queue), (requests, request_queue)) =
            (mpsc::channel(1), mpsc::channel(64));
        let (totals, stop) = (Arc::default(), CancellationToken::new());
        let join_queue = if settings.workers.are_local() {
            JoinQueue::default()
        } else {
            JoinQueue::for_outside_workers()
        };
        let (stopping, extra) = (stop.child_token(), Extra::default());
        let channels = Channels {
            join_queue: join_queue.clone(),
            stopping: stopping.clone(),
            submissions: submission_queue,
            extra: extra.clone(),
            requests: request_queue,
            overview: publisher,
            totals: Arc::clone(&totals),
            stop: stop.clone(),
        };
        tokio::spawn(Supervisor::new(settings.clone(), weights, channels)?.run(claims));
        let _stop_on_drop = Arc::new(stop.clone().drop_guard());
        Ok(Self {
            settings,
            started: Instant::now(),
            submissions,
            extra,
            requests,
            overview,
            totals,
            stop,
            stopping,
            join_queue,
            _stop_on_drop,
        })
    }

    /// Measures and cuts as a start would, and runs nothing. The devices are in the stages' order.
    pub async fn plan(settings: Settings) -> Result<(Compiler, Plan, Vec<DeviceInfo>)> {
        let planning = async move {
            let compiler = settings.first_compiler()?;
            let (group, arrivals) = WorkerGroup::start(&settings.workers, &JoinQueue::default())?;
            let planned = group
                .watch(async {
                    let workers = arrivals.open_devices(&settings).await?;
                    let known = Known::Extend(settings.algorithms.clone());
                    let plan = planner::plan(
                        &workers,
                        &compiler,
                        settings.balance.as_deref(),
                        known,
                        true,
                        &[],
                    )
                    .await?;
                    let devices =
                        plan.order.iter().map(|&worker| workers[worker].device.clone()).collect();
                    Ok((plan, devices))
                })
                .await;
            group.dismiss(true).await;
            let (plan, devices) = planned.map_err(|fault| fault.into_error(None))?;
            Ok((compiler, plan, devices))
        };
        tokio::spawn(planning).await.map_err(|e| Error::system("plan", e))?
    }

    pub fn overview(&self) -> Overview {
        self.overview.borrow().clone()
    }

    /// Closed once the pipeline has ended.
    pub(super) fn changes(&self) -> watch::Receiver<Overview> {
        let mut changes = self.overview.clone();
        changes.mark_changed();
        changes
    }

    pub fn totals(&self) -> MutexGuard<'_, Totals> {
        self.totals.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn reach(&self, wanted: impl Fn(&State) -> bool) -> State {
        let mut overview = self.overview.clone();
        let reached = overview
            .wait_for(|now| wanted(&now.state) || matches!(now.state, State::Stopped(_)))
            .await;
        reached
            .map_or(State::Stopped(Some(Error::System("the coordinator crashed".into()))), |now| {
                now.state.clone()
            })
    }

    /// Waits until it takes samples.
    pub async fn ready(&self) -> Result<()> {
        match self.reach(State::takes_samples).await {
            State::Stopped(_) => Err(self.stopped().await),
            _ => Ok(()),
        }
    }

    /// Waits until it has stopped and no worker is left.
    pub async fn ended(&self) -> Result<()> {
        match self.reach(|_| false).await {
            State::Stopped(Some(error)) => Err(error),
            _ => Ok(()),
        }
    }

    /// Like [`ended`](Self::ended), for those who still want something of it.
    pub async fn stopped(&self) -> Error {
        self.ended().await.err().unwrap_or(Error::Unavailable("the pipeline was stopped".into()))
    }

    /// Says that [`stop`](Self::stop) will follow: workers then sit out their own SIGTERM, and a
    /// recovery stops waiting for workers that may never come.
    pub fn announce_stop(&self) {
        self.stopping.cancel();
        self.overview().workers.iter().for_each(|worker| worker.control.tell(&Command::Stopping));
    }

    /// Finishes the samples that it has taken, writes a last checkpoint, and ends the workers.
    pub async fn stop(&self) -> Result<()> {
        self.stop.cancel();
        self.ended().await
    }

    async fn request<T>(&self, request: impl FnOnce(Reply<T>) -> Request) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        let _ = self.requests.send(request(reply)).await;
        match answer.await {
            Ok(answer) => answer,
            Err(_) => Err(self.stopped().await),
        }
    }

    pub(super) async fn register(&self, settings: &StreamSettings) -> Result<Arc<Registration>> {
        self.request(|reply| Request::Register(settings.clone(), reply)).await
    }

    /// The pipeline's compiler. If its shapes are still open, a sound `sample` fixes them.
    pub(super) async fn compiler_for(&self, sample: &Sample) -> Result<Arc<Compiler>> {
        if self.overview().plan.is_none() {
            let shapes: Vec<_> = sample.inputs.iter().map(|input| input.shape.clone()).collect();
            let compiler = self.settings.compiler(&shapes)?;
            planner::check_own_memory(&compiler, self.settings.workers.count())?;
            Admitted::new(sample.clone(), &compiler)?;
            self.request(|reply| Request::FixShapes(Arc::new(compiler), reply)).await?;
        }
        Ok(self.overview().compiler)
    }

    /// After all samples taken so far.
    pub async fn weights(&self) -> Result<Weights> {
        self.state_dict(self.request(Request::Weights).await?).await
    }

    /// The same, unless they or the last losses have blown up.
    pub async fn sound_weights(&self) -> Result<Weights> {
        let snapshot = self.request(Request::Weights).await?;
        if !snapshot.is_sound(&self.overview().compiler.network) {
            return Err(Error::Conflict(
                "learning is diverging, so the weights are not fit to keep; lower the rate, and roll back".into(),
            ));
        }
        self.state_dict(snapshot).await
    }

    async fn state_dict(&self, snapshot: Arc<Snapshot>) -> Result<Weights> {
        let (compiler, seed) = (self.overview().compiler, self.settings.seed);
        let weights = tokio::task::spawn_blocking(move || {
            snapshot.weights(&compiler.network, seed).into_state_dict(&compiler.network)
        });
        let weights = weights.await.map_err(|e| Error::system("gather the weights", e))?;
        Ok(Weights { notes: self.settings.notes.clone(), ..weights })
    }

    /// Writes the [`weights`](Self::weights) as safetensors, unless learning has diverged.
    pub async fn save(&self, path: &std::path::Path) -> Result<()> {
        let weights = self.sound_weights().await;
        if self.totals().diverged || matches!(weights, Err(Error::Conflict(_))) {
            return Err(Error::file(
                path,
                "was not written, because learning diverged; lower --lr",
            ));
        }
        AtomicFile::create(path)?.finish(&weights?.to_safetensors()?)
    }

    /// Goes back to the last sound weights. Returns how many samples' learning that undoes.
    pub async fn roll_back(&self) -> Result<u64> {
        let undone = self.request(Request::Rollback).await?;
        self.ready().await.map(|()| undone)
    }

    /// Goes on from these, with a fresh optimizer. Unfit ones change nothing.
    pub async fn load(&self, weights: Weights) -> Result<()> {
        self.request(|reply| Request::Load(weights, reply)).await?;
        self.ready().await
    }

    /// Returns the checkpoint's number once it is on disk.
    pub async fn checkpoint(&self) -> Result<u64> {
        self.request(Request::Checkpoint).await
    }

    /// Changes some of the optimizer's options, all or none.
    pub async fn set_options(&self, options: BTreeMap<String, f64>) -> Result<()> {
        self.request(|reply| Request::Options(options, reply)).await
    }

    pub async fn set_paused(&self, paused: bool) -> Result<()> {
        self.request(|reply| Request::Pause(paused, reply)).await
    }

    /// Moves layers to the given cuts, or to newly measured ones.
    pub async fn rebalance(&self, balance: Option<Vec<usize>>) -> Result<Arc<Plan>> {
        self.request(|reply| Request::Rebalance(balance, reply)).await
    }

    async fn ask_all<T: serde::de::DeserializeOwned + Send + 'static>(
        &self,
        command: impl Fn() -> Command,
    ) -> Option<Vec<T>> {
        let workers = self.overview().workers;
        let replies = try_join_all(workers.iter().map(|worker| worker.control.ask(command())));
        tokio::time::timeout(Duration::from_secs(5), replies).await.ok()?.ok()
    }

    /// Empty unless the stages run.
    pub async fn stage_statuses(&self) -> Vec<StageStatus> {
        self.ask_all(|| Command::Status).await.unwrap_or_default()
    }

    /// Each stage's spans since the last call.
    pub async fn take_trace(&self) -> Vec<Vec<Span>> {
        self.ask_all(|| Command::Trace).await.unwrap_or_default()
    }
}
