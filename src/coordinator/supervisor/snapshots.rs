//! When to take a snapshot, and what becomes of it: a point to recover from, a checkpoint on
//! disk, a client's copy of the weights, weights to roll back to, or the start of new stages.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use super::{Reply, Supervisor};
use crate::coordinator::health::watchdog::Watchdog;
use crate::coordinator::state::checkpoint::Store;
use crate::coordinator::state::journal::Journal;
use crate::coordinator::state::snapshot::{Progress, Snapshot};
use crate::coordinator::workers::ends::Feed;
use crate::coordinator::workers::group::Worker;
use crate::coordinator::{Plan, Settings};
use crate::error::{Error, Result};
use crate::link::{Depth, Marker};
use crate::worker::StageState;
use crate::worker::protocol::Command;

/// The samples kept for a replay. A snapshot is taken at half of this.
const HISTORY_LIMIT: usize = 512 << 20;
/// Quick samples would fill that before the time is up. So many are enough for a snapshot, if they
/// take so many times its bytes.
const LONG_HISTORY: (usize, usize) = (1 << 14, 64);
const RECOVERY_INTERVAL: Duration = Duration::from_secs(2);
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(30);
/// Intervals grow with the state. Taking and writing it goes at over 100 MB/s, so it then gets
/// about a hundredth of the time.
const STATE_BYTES_PER_SECOND: f64 = 1e6;
/// How much faster it is to take a snapshot without writing it.
const IN_MEMORY: u32 = 3;

pub struct Stages<'a> {
    pub workers: &'a [Worker],
    pub plan: &'a Plan,
}

/// Those who wait for a snapshot.
#[derive(Default)]
struct Wishes {
    weights: Vec<Reply<Arc<Snapshot>>>,
    checkpoint: Vec<Reply<u64>>,
}

/// A snapshot whose marker is on its way.
struct Taking {
    depth: Depth,
    progress: Progress,
    wishes: Wishes,
    to_disk: bool,
    gathering: JoinSet<Result<Vec<StageState>>>,
    landed: bool,
    /// As it was when the marker came back.
    watchdog: Option<Watchdog>,
}

pub enum Event {
    Gathered(Vec<StageState>),
    Written(Result<u64>),
    Due,
}

pub struct Snapshots {
    store: Option<Arc<Store>>,
    wishes: Wishes,
    taking: Option<Taking>,
    /// At most one checkpoint.
    writing: JoinSet<Result<u64>>,
    awaiting_disk: Vec<Reply<u64>>,
    /// The progress of the newest checkpoint, written or attempted.
    on_disk: Progress,
    /// Of the newest recovery point.
    bytes: usize,
    next_recovery_point: Instant,
    next_checkpoint: Instant,
    /// When to look again whether one of the two is called for.
    alarm: Option<Instant>,
    /// The outcome of the newest checkpoint.
    written: Result<()>,
}

impl Snapshots {
    pub fn new(settings: &Settings, store: Option<Store>, base: &Snapshot) -> Self {
        Self {
            store: store.map(Arc::new),
            wishes: Wishes::default(),
            taking: None,
            writing: JoinSet::new(),
            awaiting_disk: Vec::new(),
            on_disk: base.progress.clone(),
            bytes: base.bytes(),
            next_recovery_point: Instant::now() + RECOVERY_INTERVAL,
            next_checkpoint: Instant::now()
                + settings.checkpoint_interval.unwrap_or(CHECKPOINT_INTERVAL),
            alarm: None,
            written: Ok(()),
        }
    }

    pub fn want_weights(&mut self, reply: Reply<Arc<Snapshot>>) {
        self.wishes.weights.push(reply);
    }

    pub fn want_checkpoint(&mut self, reply: Reply<u64>) {
        match self.store {
            Some(_) => self.wishes.checkpoint.push(reply),
            None => drop(reply.send(Err(Error::Conflict(
                "this pipeline keeps no checkpoints; start it with --checkpoint-dir".into(),
            )))),
        }
    }

    pub fn is_idle(&self) -> bool {
        self.taking.is_none() && self.writing.is_empty()
    }

    pub fn history_is_full(&self, journal: &Journal) -> bool {
        journal.history_bytes() >= HISTORY_LIMIT
    }

    pub fn marker_landed(&mut self, watchdog: Option<&Watchdog>) {
        if let Some(taking) = &mut self.taking {
            (taking.landed, taking.watchdog) = (true, watchdog.cloned());
        }
    }

    /// The stages have failed. Whoever waited for their snapshot waits for the next.
    pub fn abandon(&mut self) {
        if let Some(taking) = self.taking.take() {
            self.wishes.weights.extend(taking.wishes.weights);
            self.wishes.checkpoint.extend(taking.wishes.checkpoint);
        }
    }

    /// Safe to cancel.
    pub async fn next_event(&mut self) -> Result<Event> {
        let gathering =
            self.taking.as_mut().filter(|taking| taking.landed).map(|taking| &mut taking.gathering);
        let crashed = |e| Error::system("take a snapshot", e);
        tokio::select! {
            Some(states) = async { gathering?.join_next().await } => Ok(Event::Gathered(states.map_err(crashed)??)),
            Some(written) = self.writing.join_next() => Ok(Event::Written(written.map_err(crashed)?)),
            Some(()) = async { sleep_until(self.alarm?).await; Some(()) } => Ok(Event::Due),
            else => std::future::pending().await,
        }
    }
}

impl Supervisor {
    /// Sends a snapshot marker if anything calls for one.
    pub(super) fn begin_snapshot(&mut self, stages: &Stages, stopping: bool) {
        let (diverged, candidate) = (self.watchdog.stopped, self.wants_candidate() && !stopping);
        let (snapshots, now) = (&mut self.snapshots, Instant::now());
        snapshots.alarm = None;
        if snapshots.taking.is_some() {
            return;
        }
        let disk_free = snapshots.writing.is_empty();
        let unsaved = disk_free
            && snapshots.store.is_some()
            && !diverged
            && snapshots.on_disk != self.progress;
        let exposed = self.journal.history_bytes() > 0;
        let to_disk = disk_free && !snapshots.wishes.checkpoint.is_empty()
            || unsaved && (stopping || now >= snapshots.next_checkpoint);
        let is_long = self.journal.history_len() >= LONG_HISTORY.0
            && self.journal.history_bytes() >= LONG_HISTORY.1 * snapshots.bytes;
        let to_recover = exposed
            && (now >= snapshots.next_recovery_point
                || is_long
                || self.journal.history_bytes() >= HISTORY_LIMIT / 2);
        let to_recut = self.recut.is_some()
            && (self.base.progress != self.progress || self.journal.outstanding() > 0);
        let depth = match (
            to_disk || to_recover || to_recut,
            snapshots.wishes.weights.is_empty() && !candidate,
        ) {
            (true, _) => Depth::Whole,
            (false, false) => Depth::Weights,
            (false, true) => {
                let times = [
                    unsaved.then_some(snapshots.next_checkpoint),
                    exposed.then_some(snapshots.next_recovery_point),
                ];
                snapshots.alarm = times.into_iter().flatten().min();
                return;
            }
        };
        let checkpoint =
            if to_disk { std::mem::take(&mut snapshots.wishes.checkpoint) } else { Vec::new() };
        let wishes = Wishes { weights: std::mem::take(&mut snapshots.wishes.weights), checkpoint };
        let controls: Vec<_> = stages.workers.iter().map(|worker| worker.control.clone()).collect();
        let mut gathering = JoinSet::new();
        gathering.spawn(async move {
            try_join_all(controls.iter().map(|control| control.ask(Command::Snapshot))).await
        });
        snapshots.taking = Some(Taking {
            depth,
            progress: self.progress.clone(),
            wishes,
            to_disk,
            gathering,
            landed: false,
            watchdog: None,
        });
        self.journal.push(Feed::Marker(Marker::Snapshot(depth)), None);
    }

    pub(super) fn on_snapshot_event(&mut self, event: Event, stages: &Stages) {
        match event {
            Event::Gathered(states) => self.finish_snapshot(states, stages),
            Event::Written(result) => self.report_written(result),
            Event::Due => {}
        }
    }

    fn finish_snapshot(&mut self, states: Vec<StageState>, stages: &Stages) {
        let Some(Taking { depth, progress, wishes, to_disk, watchdog, .. }) =
            self.snapshots.taking.take()
        else {
            return;
        };
        let rule = self.settings.learning.as_ref().map(|learning| learning.gradients);
        let (counters, balance) = (self.base.counters.clone(), stages.plan.balance.clone());
        let algorithms = stages.plan.algorithms.clone();
        let mut snapshot = Snapshot {
            counters,
            progress,
            balance,
            algorithms,
            rule,
            watchdog,
            ..Snapshot::default()
        };
        for state in states {
            snapshot.parameters.extend(state.parameters);
            snapshot.in_flight.extend((depth == Depth::Whole).then_some(state.in_flight));
            snapshot.carried.join(state.carried);
        }
        snapshot.carried = snapshot.carried.only(&snapshot.progress.live_slots());
        let snapshot = Arc::new(snapshot);
        wishes.weights.into_iter().for_each(|reply| drop(reply.send(Ok(snapshot.clone()))));
        if depth == Depth::Whole {
            self.journal.forget_covered();
            self.base = snapshot.clone();
            self.snapshots.bytes = snapshot.bytes();
            let least =
                Duration::from_secs_f64(self.snapshots.bytes as f64 / STATE_BYTES_PER_SECOND);
            self.snapshots.next_recovery_point =
                Instant::now() + (least / IN_MEMORY).max(RECOVERY_INTERVAL);
            if to_disk {
                self.snapshots.next_checkpoint = Instant::now()
                    + self.settings.checkpoint_interval.unwrap_or(least.max(CHECKPOINT_INTERVAL));
                self.snapshots.awaiting_disk = wishes.checkpoint;
                self.write_base();
            }
        }
        // No sample enters while one is wanted, so it is taken at the same tick in every run.
        if self.watchdog.wants_candidate(snapshot.progress.ticks) {
            self.judge_candidate(&snapshot);
        }
    }

    fn write_base(&mut self) {
        let (Some(store), Some(compiler)) = (self.snapshots.store.clone(), self.compiler.clone())
        else {
            return;
        };
        let (base, diverged) = (self.base.clone(), self.watchdog.stopped);
        self.snapshots.on_disk = base.progress.clone();
        self.snapshots.writing.spawn_blocking(move || {
            if diverged || !base.is_sound(&compiler.network) {
                return Err(Error::Conflict(
                    "learning has diverged, so the earlier checkpoints are kept instead".into(),
                ));
            }
            store.write(&compiler, &base)
        });
    }

    fn report_written(&mut self, result: Result<u64>) {
        match &result {
            Ok(_) => {
                self.totals().last_checkpoint = Some(std::time::Instant::now());
                self.totals().checkpoint_time = Some(std::time::SystemTime::now());
            }
            Err(error) => tracing::warn!("no checkpoint was written: {error}"),
        }
        self.totals().checkpoint_error = result.as_ref().err().map(Error::to_string);
        self.snapshots.awaiting_disk.drain(..).for_each(|reply| drop(reply.send(result.clone())));
        self.snapshots.written = result.map(drop);
    }

    /// At the end. After a failure, the newest recovery point is all that is left to keep.
    pub(super) async fn finish_checkpoints(&mut self, failed: bool) -> Result<()> {
        while let Some(Ok(result)) = self.snapshots.writing.join_next().await {
            self.report_written(result);
        }
        let unsaved = self.base.progress != self.snapshots.on_disk && failed
            || self.snapshots.written.is_err() && !self.watchdog.stopped;
        // Weights that were put back belong to no point of the stream.
        if unsaved && self.base.progress.revision == self.progress.revision {
            self.write_base();
        }
        while let Some(Ok(result)) = self.snapshots.writing.join_next().await {
            self.report_written(result);
        }
        // The store's lock must be free by the time that anybody hears of the end.
        self.snapshots.store = None;
        self.snapshots.written.clone()
    }
}
