//! Measures a pipeline that is fed from memory as fast as it takes samples.

use std::time::{Duration, Instant};

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde::Serialize;
use tokio_util::sync::CancellationToken;

use super::source_thread;
use crate::coordinator::{Pipeline, StreamSettings};
use crate::error::{Error, Result, invalid};
use crate::model::loss::Feed;
use crate::program::Compiler;
use crate::tensor::{DType, Sample, Tensor, ValueType};

const WARM_UP: Duration = Duration::from_millis(300);
const LEAST_FRAMES: usize = 4;

#[derive(Serialize)]
pub struct Throughput {
    pub stages: usize,
    pub balance: Vec<usize>,
    pub devices: Vec<String>,
    pub frames: usize,
    pub frames_per_second: f64,
    pub predicted_frames_per_second: Option<f64>,
    /// Over the row with one stage, if there is one.
    pub speed_up: Option<f64>,
    pub latency_median_seconds: f64,
    pub latency_p99_seconds: f64,
    pub busy_share: Vec<f64>,
    /// Of all workers together.
    pub peak_memory_bytes: u64,
    pub predicted_memory_bytes: u64,
}

/// Over `frames` samples, or else for `duration`.
pub async fn measure(
    pipeline: &Pipeline,
    frames: Option<usize>,
    duration: Duration,
) -> Result<Throughput> {
    pipeline.ready().await?;
    let overview = pipeline.overview();
    let plan = overview.plan.ok_or_else(|| Error::System("the pipeline has no plan".into()))?;
    let samples =
        made_up_samples(&overview.compiler).into_iter().cycle().map(|sample| Ok((sample, ())));
    let (samples, notes) = source_thread::read(samples, &CancellationToken::new())?;
    let (_, mut results) = pipeline.open_stream(StreamSettings::default(), samples).await?;
    let mut next_latency = async || match notes.next(&mut results).await? {
        Some((outcome, ())) => {
            source_thread::check_learning(&outcome).map(|()| outcome.computed.as_secs_f64())
        }
        None => invalid!("the stream ended early"),
    };

    // The first stage learns only from sample 2(D-1) on, and the links must fill after that.
    let (start, mut warm) = (Instant::now(), 0);
    while warm < 3 * plan.balance.len() || start.elapsed() < WARM_UP {
        next_latency().await?;
        warm += 1;
    }
    let (start, mut latencies) = (Instant::now(), Vec::new());
    let before = pipeline.stage_statuses().await;
    while frames.map_or(latencies.len() < LEAST_FRAMES || start.elapsed() < duration, |frames| {
        latencies.len() < frames
    }) {
        latencies.push(next_latency().await?);
    }
    let (seconds, after) = (start.elapsed().as_secs_f64(), pipeline.stage_statuses().await);

    latencies.sort_by(f64::total_cmp);
    let quantile = |q: f64| latencies[((latencies.len() - 1) as f64 * q).round() as usize];
    Ok(Throughput {
        stages: plan.balance.len(),
        balance: plan.balance.clone(),
        devices: overview.workers.iter().map(|worker| worker.device.spec.to_string()).collect(),
        frames: latencies.len(),
        frames_per_second: latencies.len() as f64 / seconds,
        predicted_frames_per_second: plan
            .prediction
            .as_ref()
            .map(|prediction| prediction.period.recip()),
        speed_up: None,
        latency_median_seconds: quantile(0.5),
        latency_p99_seconds: quantile(0.99),
        busy_share: before
            .iter()
            .zip(&after)
            .map(|(before, after)| after.busy_share_since(before))
            .collect(),
        peak_memory_bytes: after.iter().map(|status| status.peak_memory).sum(),
        predicted_memory_bytes: plan.bytes.iter().sum(),
    })
}

/// A few seeded samples that suit the network and its loss.
fn made_up_samples(compiler: &Compiler) -> Vec<Sample> {
    let mut random = ChaCha8Rng::seed_from_u64(0);
    let mut tensor = |feed: Feed, value: &ValueType| {
        let bounds = compiler.bounds.iter().filter(|bound| bound.tensor == feed);
        let end = bounds.map(|bound| bound.range.end).min().unwrap_or(2).min(256) as f32;
        let draw = |_| {
            if value.dtype == DType::F32 {
                random.random()
            } else {
                (random.random::<f32>() * end).floor()
            }
        };
        Tensor::new(value.shape.clone(), (0..value.len()).map(draw).collect()).into()
    };
    let sample = |_| Sample {
        inputs: (0..)
            .zip(compiler.network.input_types())
            .map(|(i, input)| tensor(Feed::Input(i), input))
            .collect(),
        targets: (0..)
            .zip(compiler.targets())
            .map(|(i, target)| tensor(Feed::Target(i), &target.value))
            .collect(),
        ignored_rows: Vec::new(),
        resets_state: false,
    };
    (0..4).map(sample).collect()
}
