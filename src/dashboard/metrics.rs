//! `/metrics`, in Prometheus' text format.

use std::time::UNIX_EPOCH;

use prometheus::{Counter, CounterVec, Gauge, GaugeVec, Opts, Registry, Result, TextEncoder};

use crate::coordinator::Totals;
use crate::proto::v1::GetStatusResponse;
use crate::proto::v1::get_status_response::State;

/// The counts live elsewhere, so each scrape fills a registry of its own.
pub fn render(status: &GetStatusResponse, totals: &Totals) -> Result<String> {
    let registry = Registry::new();
    let opts = |name: &str, help: &str| Opts::new(name, help).namespace("partime");
    for (name, help, value) in [
        ("frames_in_total", "Frames that the pipeline has taken.", status.samples_in),
        ("frames_out_total", "Frames that the pipeline has answered.", status.samples_out),
        (
            "frames_dropped_total",
            "Frames of live streams that gave way to newer ones.",
            status.samples_dropped,
        ),
        (
            "outliers_total",
            "Frames too far outside the stream to be learned from.",
            status.outliers,
        ),
        (
            "frames_expired_total",
            "Frames that gave up waiting for their targets.",
            status.samples_expired,
        ),
        (
            "targets_missed_total",
            "Late targets whose frames were not waiting.",
            status.targets_missed,
        ),
        (
            "frames_refused_total",
            "Frames and late targets that were unfit, and ended their streams.",
            totals.samples_refused,
        ),
        ("rollbacks_total", "Returns of learning to sound weights.", status.rollbacks),
        ("restarts_total", "Restarts of the workers after a failure.", status.restarts),
    ] {
        let counter = Counter::with_opts(opts(name, help))?;
        counter.inc_by(value as f64);
        registry.register(Box::new(counter))?;
    }
    let flag = |set: bool| Some(f64::from(u8::from(set)));
    for (name, help, value) in [
        (
            "ready",
            "1 while the pipeline takes frames.",
            flag(matches!(status.state(), State::Running | State::WaitingForShapes)),
        ),
        ("loss", "The mean of about the last hundred losses.", status.recent_loss),
        (
            "baseline_loss",
            "The same of the baselines, such as repeating the last row.",
            status.recent_baseline_loss,
        ),
        (
            "accuracy",
            "The share of class labels that about the last hundred answers gave.",
            status.recent_accuracy,
        ),
        (
            "frames_waiting",
            "Frames that wait for their targets.",
            Some(status.samples_waiting as f64),
        ),
        ("learning_rate", "The optimizer's learning rate.", status.learning_rate),
        ("open_streams", "Streams that are open.", Some(totals.open_streams as f64)),
        (
            "last_checkpoint_timestamp_seconds",
            "When the newest checkpoint was written, as Unix time; 0 if there is none.",
            Some(
                totals
                    .checkpoint_time
                    .and_then(|time| time.duration_since(UNIX_EPOCH).ok())
                    .unwrap_or_default()
                    .as_secs_f64(),
            ),
        ),
        ("paused", "1 while learning is paused.", flag(status.paused)),
        (
            "diverged",
            "1 while learning is stopped, as it diverged too often.",
            flag(status.diverged),
        ),
        (
            "checkpoint_age_seconds",
            "Time since the newest checkpoint was written.",
            status.checkpoint_age_seconds,
        ),
        (
            "checkpoint_failing",
            "1 if the newest attempt at a checkpoint failed.",
            flag(!status.checkpoint_error.is_empty()),
        ),
    ] {
        if let Some(value) = value {
            let gauge = Gauge::with_opts(opts(name, help))?;
            gauge.set(value);
            registry.register(Box::new(gauge))?;
        }
    }
    let seconds = CounterVec::new(
        opts("stage_seconds_total", "A stage's time by activity, since it was last started."),
        &["stage", "activity"],
    )?;
    let memory = GaugeVec::new(
        opts("stage_peak_memory_bytes", "The most host memory that a worker has held."),
        &["stage"],
    )?;
    for (index, stage) in status.stages.iter().enumerate() {
        let index = index.to_string();
        for (activity, spent) in [
            ("forward", stage.forward_seconds),
            ("backward", stage.backward_seconds),
            ("transfer", stage.transfer_seconds),
            ("waiting", stage.waiting_seconds),
        ] {
            seconds.with_label_values(&[&index, activity]).inc_by(spent);
        }
        memory.with_label_values(&[&index]).set(stage.peak_memory_bytes as f64);
    }
    registry.register(Box::new(seconds))?;
    registry.register(Box::new(memory))?;
    registry.register(Box::new(totals.queue_seconds.clone()))?;
    registry.register(Box::new(totals.compute_seconds.clone()))?;
    TextEncoder::new().encode_to_string(&registry.gather())
}
