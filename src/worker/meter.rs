//! Where a stage's time goes.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

/// A trace keeps the first this many spans of each stage.
const MAX_SPANS: usize = 200_000;
const RECENT: u64 = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Activity {
    Forward,
    Backward,
    Transfer,
    Waiting,
}

impl Activity {
    pub fn name(self) -> &'static str {
        ["forward", "backward", "transfer", "waiting"][self as usize]
    }
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Span {
    pub activity: Activity,
    /// Counted by the stage.
    pub sample: u64,
    /// By [`now`].
    pub start: f64,
    pub seconds: f64,
}

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct StageStatus {
    pub samples: u64,
    pub updates: u64,
    seconds: [f64; 4],
    pub peak_memory: u64,
    /// Forward and backward seconds a sample, over about the last [`RECENT`] samples.
    recent: f64,
    /// By [`now`].
    taken: f64,
}

impl StageStatus {
    pub fn seconds(&self, activity: Activity) -> f64 {
        self.seconds[activity as usize]
    }

    /// The time that it computes for each sample these days, once there have been enough to tell.
    pub fn recent_seconds(&self) -> Option<f64> {
        (self.samples >= 2 * RECENT).then_some(self.recent)
    }

    /// The share of its time that the stage has computed.
    pub fn busy_share_since(&self, before: &Self) -> f64 {
        let spent = |activity| self.seconds(activity) - before.seconds(activity);
        (spent(Activity::Forward) + spent(Activity::Backward)) / (self.taken - before.taken)
    }
}

/// Seconds on a clock that all processes of a host share.
pub fn now() -> f64 {
    let time = clock_gettime(ClockId::Monotonic);
    time.tv_sec as f64 + time.tv_nsec as f64 * 1e-9
}

#[derive(Default)]
struct Record {
    status: StageStatus,
    /// The forward and backward seconds up to the last sample counted.
    counted: f64,
    /// Filled up to its capacity and no further, so recording never allocates.
    spans: Vec<Span>,
}

impl Record {
    fn add(&mut self, span: Span) {
        self.status.seconds[span.activity as usize] += span.seconds;
        if span.activity != Activity::Waiting && self.spans.len() < self.spans.capacity() {
            self.spans.push(span);
        }
    }
}

/// Written by the compute thread, read by the control plane.
#[derive(Clone, Default)]
pub struct Meter(Arc<Mutex<Record>>);

impl Meter {
    fn lock(&self) -> MutexGuard<'_, Record> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn reset(&self, trace: bool) {
        *self.lock() = Record {
            spans: Vec::with_capacity(if trace { MAX_SPANS } else { 0 }),
            ..Record::default()
        };
    }

    pub fn time<T>(&self, activity: Activity, work: impl FnOnce() -> T) -> T {
        let start = now();
        let result = work();
        self.record(activity, start, now() - start);
        result
    }

    /// For the sample being handled.
    pub fn record(&self, activity: Activity, start: f64, seconds: f64) {
        let mut record = self.lock();
        let sample = record.status.samples;
        record.add(Span { activity, sample, start, seconds });
    }

    pub fn record_span(&self, span: Span) {
        self.lock().add(span);
    }

    pub fn count_sample(&self, updates: u64) {
        let Record { status, counted, .. } = &mut *self.lock();
        let computed = status.seconds(Activity::Forward) + status.seconds(Activity::Backward);
        let newest = computed - std::mem::replace(counted, computed);
        status.recent += (newest - status.recent) / RECENT.min(status.samples + 1) as f64;
        (status.samples, status.updates) = (status.samples + 1, updates);
    }

    pub fn status(&self) -> StageStatus {
        let status = self.lock().status;
        StageStatus { taken: now(), peak_memory: crate::host::peak_memory(), ..status }
    }

    pub fn take_spans(&self) -> Vec<Span> {
        self.lock().spans.drain(..).collect()
    }
}
