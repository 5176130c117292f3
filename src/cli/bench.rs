//! `partime bench`: real processes and links, fed from memory as fast as they take samples.

use std::path::PathBuf;
use std::time::Duration;

use serde_json::json;

use super::flags::{ModelFlags, ShapeFlags, count, not_negative, seconds};
use super::print::{self, milliseconds, table};
use crate::balance::even_balance;
use crate::console::commas;
use crate::console::to_stdout;
use crate::coordinator::{Pipeline, Settings, Workers};
use crate::device::{DeviceSpec, MAX_WORKERS};
use crate::error::{Result, invalid};
use crate::host::{self, format_bytes};
use crate::runner::throughput::{Throughput, measure};
use crate::runner::trace::Trace;
use crate::signals::{interruption, unless_interrupted};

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

pub async fn main(mut args: Args) -> Result<()> {
    let (stop, mut model) = (interruption()?, args.model.model()?);
    // The rate changes no timing, and at a usual one a deep network diverges on noise.
    model.default_learning_rate = Some(1e-7);
    let shapes = args.shape.shapes(&model)?;
    let mut trace = Trace::create(args.trace.as_deref())?;
    if args.stages.is_empty() {
        let given = args.model.settings(model.clone(), Some(shapes.clone()))?;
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
        let row = unless_interrupted(&stop, measure(&pipeline, args.frames, args.seconds)).await;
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
        to_stdout(&format!("{label}{}", to_table(&rows)));
    }
    Ok(())
}

fn to_table(rows: &[Throughput]) -> String {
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
