//! `partime bench`: real processes and links, fed from memory as fast as they take samples.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde::Serialize;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use super::flags::{ModelFlags, ShapeFlags, count, not_negative, seconds};
use super::print::{self, commas, milliseconds, table};
use super::pump;
use super::signals::{interruption, unless_interrupted};
use super::trace::Trace;
use crate::balance::even_balance;
use crate::coordinator::{Pipeline, Settings, StreamSettings, Workers};
use crate::device::{DeviceSpec, MAX_WORKERS};
use crate::error::{Error, Result, invalid};
use crate::host::{self, format_bytes};
use crate::model::Loss;
use crate::program::{Compiler, Dims};
use crate::tensor::{Sample, Tensor};

const WARM_UP: Duration = Duration::from_millis(300);
const LEAST_FRAMES: usize = 4;

#[derive(clap::Args)]
pub struct Args {
    /// The numbers of stages to compare. Each stage gets the same number of cores in all of them
    /// [default: 1 and the number of --workers]
    #[arg(long, value_name = "N,N", value_delimiter = ',', value_parser = count(MAX_WORKERS), conflicts_with = "workers")]
    stages: Vec<usize>,
    /// How long to measure each
    #[arg(long, default_value = "5", value_parser = seconds)]
    seconds: Duration,
    /// Measure this many frames instead
    #[arg(long, value_name = "N", value_parser = count(1 << 30), conflicts_with = "seconds")]
    frames: Option<usize>,
    /// Use simulated devices: a wait of this many milliseconds a sample, shared equally among the
    /// stages, stands in for all computing. Or give each stage's own wait
    #[arg(long, value_name = "MS", value_delimiter = ',', value_parser = wait)]
    simulate: Vec<f64>,
    /// Write a timeline of the stages, for Perfetto
    #[arg(long, value_name = "FILE.json")]
    trace: Option<PathBuf>,
    /// Print the results as one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    model: ModelFlags,
    #[command(flatten)]
    shape: ShapeFlags,
}

/// From milliseconds to seconds.
fn wait(text: &str) -> Result<f64, String> {
    let milliseconds = not_negative(text).ok().filter(|&ms| ms <= (1 << 20) as f64);
    milliseconds.map(|ms| 1e-3 * ms).ok_or("give milliseconds, from 0 to 1048576".into())
}

#[derive(Serialize)]
struct Row {
    stages: usize,
    balance: Vec<usize>,
    devices: Vec<String>,
    frames: usize,
    frames_per_second: f64,
    predicted_frames_per_second: Option<f64>,
    /// Over the row with one stage, if there is one.
    speed_up: Option<f64>,
    latency_median_seconds: f64,
    latency_p99_seconds: f64,
    busy_share: Vec<f64>,
    /// Of all workers together.
    peak_memory_bytes: u64,
    predicted_memory_bytes: u64,
}

pub async fn main(mut args: Args) -> Result<()> {
    let (stop, mut model) = (interruption()?, args.model.model()?);
    // The rate changes no timing, and at a usual one a deep network diverges on noise.
    model.default_learning_rate = Some(1e-7);
    let shapes = args.shape.shapes(&model)?;
    let mut trace = Trace::create(args.trace.as_deref())?;
    if args.stages.is_empty() {
        let given = args.model.settings(model.clone(), None)?;
        args.stages = if given.balance.is_some() {
            vec![given.workers.count()]
        } else {
            vec![1, given.workers.count()]
        };
        args.stages.dedup();
    }
    let most = args.stages.iter().copied().max().unwrap_or(1);
    args.model.placement.cores_per_worker.get_or_insert((host::core_quota() / most).max(1));

    let mut rows = Vec::new();
    for &stages in &args.stages {
        args.model.placement.workers = Some(stages);
        let mut settings = args.model.settings(model.clone(), Some(shapes.clone()))?;
        if !args.simulate.is_empty() {
            let waits = match args.simulate[..] {
                [whole] => vec![whole / stages as f64; stages],
                _ if args.simulate.len() == stages => args.simulate.clone(),
                _ => invalid!("--simulate needs one wait, or one for each of {stages} stages"),
            };
            let device = |seconds_per_sample| DeviceSpec::Simulated { seconds_per_sample };
            settings.workers = Workers::Local(waits.into_iter().map(device).collect());
            settings.balance.get_or_insert_with(|| even_balance(model.layers.len(), stages));
        }
        let pipeline = Pipeline::start(Settings { trace: args.trace.is_some(), ..settings })?;
        let row = unless_interrupted(&stop, measure(&pipeline, &args)).await;
        trace.add(&format!("{stages} stages"), &pipeline).await;
        let stopped = pipeline.stop().await;
        rows.push(row?);
        stopped?;
    }
    let single = rows.iter().find(|row| row.stages == 1).map(|row| row.frames_per_second);
    rows.iter_mut()
        .for_each(|row| row.speed_up = single.map(|single| row.frames_per_second / single));
    trace.finish()?;
    if args.json {
        print::json(
            &json!({ "model": model.name, "input": shapes[0], "simulated_devices": !args.simulate.is_empty(), "runs": rows }),
        );
    } else {
        let label = if !args.simulate.is_empty() {
            "SIMULATED DEVICES: a timed wait stands in for computing\n"
        } else {
            ""
        };
        print::to_stdout(&format!("{label}{}", to_table(&rows)));
    }
    Ok(())
}

async fn measure(pipeline: &Pipeline, args: &Args) -> Result<Row> {
    pipeline.ready().await?;
    let overview = pipeline.overview();
    let plan = overview.plan.ok_or_else(|| Error::System("the pipeline has no plan".into()))?;
    let samples =
        made_up_samples(&overview.compiler).into_iter().cycle().map(|sample| Ok((sample, ())));
    let (samples, notes) = pump::read(samples, &CancellationToken::new())?;
    let (_, mut results) = pipeline.open_stream(StreamSettings::default(), samples).await?;
    let mut next_latency = async || match notes.next(&mut results).await? {
        Some((outcome, ())) => {
            pump::check_learning(&outcome).map(|()| outcome.computed.as_secs_f64())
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
    while args
        .frames
        .map_or(latencies.len() < LEAST_FRAMES || start.elapsed() < args.seconds, |frames| {
            latencies.len() < frames
        })
    {
        latencies.push(next_latency().await?);
    }
    let (seconds, after) = (start.elapsed().as_secs_f64(), pipeline.stage_statuses().await);

    latencies.sort_by(f64::total_cmp);
    let quantile = |q: f64| latencies[((latencies.len() - 1) as f64 * q).round() as usize];
    Ok(Row {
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

/// A few seeded samples, with targets that suit the loss.
fn made_up_samples(compiler: &Compiler) -> Vec<Sample> {
    let mut random = ChaCha8Rng::seed_from_u64(0);
    let mut tensor = |shape: &[usize], value: &dyn Fn(f32) -> f32| {
        Tensor::new(
            shape.to_vec(),
            (0..shape.iter().product()).map(|_: usize| value(random.random())).collect(),
        )
    };
    let output = &compiler.network.output_shapes()[0];
    let sample = |_| Sample {
        inputs: compiler.network.input_shapes().iter().map(|shape| tensor(shape, &|x| x)).collect(),
        target: compiler
            .learning
            .map(|learning| learning.loss)
            .filter(|loss| loss.needs_target())
            .map(|loss| match loss {
                Loss::CrossEntropy => {
                    tensor(&[&output[..1], output.get(2..).unwrap_or_default()].concat(), &|x| {
                        (x * Dims::of(output).channels as f32).floor()
                    })
                }
                _ => tensor(output, &|x| x),
            }),
        ignored_rows: Vec::new(),
    };
    (0..4).map(sample).collect()
}

fn to_table(rows: &[Row]) -> String {
    let header = [
        "stages",
        "balance",
        "frames/s",
        "speed-up",
        "median ms",
        "p99 ms",
        "busy %",
        "peak memory",
    ];
    let rows = rows.iter().map(|row| {
        vec![
            row.stages.to_string(),
            commas(&row.balance),
            format!("{:.2}", row.frames_per_second),
            row.speed_up.map_or("-".into(), |speed_up| format!("{speed_up:.2}")),
            milliseconds(row.latency_median_seconds),
            milliseconds(row.latency_p99_seconds),
            commas(
                &row.busy_share
                    .iter()
                    .map(|share| format!("{:.0}", 100.0 * share))
                    .collect::<Vec<_>>(),
            ),
            format_bytes(row.peak_memory_bytes),
        ]
    });
    table(&header, rows, &[1, 6])
}
