//! What the coordinator counts and keeps for those who watch it.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use prometheus::{Histogram, HistogramOpts, exponential_buckets};

use super::Outcome;
use super::streams::intake::Admitted;
use crate::forecast::Track;
use crate::model::{Groups, Optimizer};
use crate::tensor::AnyTensor;

const CURVE_POINTS: usize = 160;
/// The recent means span about this many samples.
const RECENT: u64 = 100;
/// Recent samples are taken only while somebody looks, and no more often than this.
const RECENT_SAMPLE_EVERY: Duration = Duration::from_millis(300);
const ATTENTION: Duration = Duration::from_secs(3);

/// The mean loss of the whole run in a bounded number of points, each of equally many samples.
#[derive(Debug, Clone, Default)]
pub struct Curve {
    pub points: Vec<f64>,
    /// Each point stands for two to the power of this many samples.
    halvings: u32,
    sum: f64,
    count: u64,
}

impl Curve {
    pub fn samples_per_point(&self) -> u64 {
        1 << self.halvings
    }

    fn add(&mut self, loss: f64) {
        (self.sum, self.count) = (self.sum + loss, self.count + 1);
        if self.count == self.samples_per_point() {
            self.points
                .push(std::mem::take(&mut self.sum) / std::mem::take(&mut self.count) as f64);
        }
        if self.points.len() == CURVE_POINTS {
            self.points = self.points.chunks(2).map(|pair| (pair[0] + pair[1]) / 2.0).collect();
            self.halvings += 1;
        }
    }
}

/// The mean of about the last [`RECENT`] finite values.
#[derive(Debug, Clone, Copy, Default)]
pub struct RecentMean {
    pub value: Option<f64>,
    count: u64,
}

impl RecentMean {
    fn add(&mut self, value: Option<f32>) {
        if let Some(value) = value.filter(|value| value.is_finite()).map(f64::from) {
            self.count += 1;
            let mean = self.value.unwrap_or(value);
            self.value = Some(mean + (value - mean) / self.count.min(RECENT) as f64);
        }
    }
}

/// Of one answer, as it was given.
#[derive(Default)]
pub(super) struct Score {
    pub loss: Option<f32>,
    pub baseline_loss: Option<f32>,
    pub accuracy: Option<f32>,
}

/// One sample beside its output.
#[derive(Debug)]
pub struct RecentSample {
    pub stream: Option<String>,
    pub sample: u64,
    pub input: Arc<Admitted>,
    pub output: AnyTensor,
    taken: Instant,
}

#[derive(Debug, Clone)]
pub struct Totals {
    pub samples_in: u64,
    pub samples_out: u64,
    pub samples_dropped: u64,
    /// Samples and late targets that ended their streams.
    pub samples_refused: u64,
    pub open_streams: u64,
    /// Since the start, or since the checkpoints' first, less those undone.
    pub samples_learned: u64,
    pub outliers: u64,
    pub rollbacks: u64,
    /// For their targets.
    pub samples_waiting: u64,
    pub samples_expired: u64,
    /// Late targets whose samples were not waiting.
    pub targets_missed: u64,
    pub recent_loss: RecentMean,
    pub recent_baseline_loss: RecentMean,
    pub recent_accuracy: RecentMean,
    pub forecasts: Track,
    pub curve: Curve,
    pub queue_seconds: Histogram,
    pub compute_seconds: Histogram,
    pub diverged: bool,
    pub restarts: u64,
    pub paused: bool,
    pub optimizer: Option<Optimizer>,
    pub groups: Option<Groups>,
    pub last_checkpoint: Option<Instant>,
    /// That of an earlier coordinator too.
    pub checkpoint_time: Option<SystemTime>,
    /// Why the newest attempt at a checkpoint failed.
    pub checkpoint_error: Option<String>,
    recent_sample: Option<Arc<RecentSample>>,
    looked: Option<Instant>,
}

fn latency(name: &str, help: &str) -> Histogram {
    let histogram = exponential_buckets(0.00025, 2.0, 18)
        .and_then(|buckets| Histogram::with_opts(HistogramOpts::new(name, help).buckets(buckets)));
    histogram.expect("the names and buckets are valid")
}

impl Default for Totals {
    fn default() -> Self {
        Self {
            samples_in: 0,
            samples_out: 0,
            samples_dropped: 0,
            samples_refused: 0,
            open_streams: 0,
            samples_learned: 0,
            outliers: 0,
            rollbacks: 0,
            samples_waiting: 0,
            samples_expired: 0,
            targets_missed: 0,
            recent_loss: RecentMean::default(),
            recent_baseline_loss: RecentMean::default(),
            recent_accuracy: RecentMean::default(),
            forecasts: Track::default(),
            curve: Curve::default(),
            queue_seconds: latency(
                "partime_queue_latency_seconds",
                "From a frame's arrival until the pipeline takes it.",
            ),
            compute_seconds: latency(
                "partime_compute_latency_seconds",
                "From when the pipeline takes a frame until its result.",
            ),
            diverged: false,
            restarts: 0,
            paused: false,
            optimizer: None,
            groups: None,
            last_checkpoint: None,
            checkpoint_time: None,
            checkpoint_error: None,
            recent_sample: None,
            looked: None,
        }
    }
}

impl Totals {
    pub(super) fn count_result(
        &mut self,
        outcome: &Outcome,
        input: Arc<Admitted>,
        stream: &Option<String>,
    ) {
        self.samples_out += 1;
        self.queue_seconds.observe(outcome.queued.as_secs_f64());
        self.compute_seconds.observe(outcome.computed.as_secs_f64());
        let watched = self.looked.is_some_and(|looked| looked.elapsed() < ATTENTION);
        if self
            .recent_sample
            .as_ref()
            .is_none_or(|last| watched && last.taken.elapsed() >= RECENT_SAMPLE_EVERY)
        {
            let (stream, output) = (stream.clone(), outcome.outputs[0].clone());
            self.recent_sample = Some(Arc::new(RecentSample {
                stream,
                sample: outcome.sample,
                input,
                output,
                taken: Instant::now(),
            }));
        }
    }

    /// The losses so far were those of other weights.
    pub(super) fn forget_recent_loss(&mut self) {
        (self.recent_loss, self.recent_baseline_loss, self.recent_accuracy) = Default::default();
    }

    pub(super) fn count_loss(&mut self, loss: Option<f32>) {
        self.recent_loss.add(loss);
        loss.into_iter()
            .filter(|loss| loss.is_finite())
            .for_each(|loss| self.curve.add(loss.into()));
    }

    pub(super) fn count_score(&mut self, score: Score) {
        self.count_loss(score.loss);
        self.recent_baseline_loss.add(score.baseline_loss);
        self.recent_accuracy.add(score.accuracy);
    }

    /// The newest one. Asking keeps them coming.
    pub fn look(&mut self) -> Option<Arc<RecentSample>> {
        self.looked = Some(Instant::now());
        self.recent_sample.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_curve_keeps_its_means_in_few_points() {
        let mut curve = Curve::default();
        (0..2000).for_each(|loss| curve.add(loss.into()));
        assert_eq!((curve.samples_per_point(), curve.points.len()), (16, 125));
        assert_eq!([curve.points[0], curve.points[124]], [7.5, 1991.5]);
    }
}
