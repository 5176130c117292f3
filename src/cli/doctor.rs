//! `partime doctor`: what this machine has, and whether its GPUs compute what the CPU does.

use std::collections::BTreeSet;

use futures_util::{TryStreamExt, stream};

use super::print::table;
use crate::console::to_stdout;
use crate::coordinator::{Pipeline, Settings, StreamSettings, Workers};
use crate::device::cpu::Cpu;
use crate::device::cuda::check::{CASES, Trace};
use crate::device::cuda::{self, Cuda, Loaded};
use crate::device::{Device, DeviceOptions, DeviceSpec, Devices, Selection};
use crate::error::{Error, Result};
use crate::host::{self, format_bytes};
use crate::model::{GradientRule, Learning, Loss, Model, Optimizer, OptimizerKind};
use crate::signals::{interruption, unless_interrupted};
use crate::tensor::{Sample, Tensor};

/// Another order of summing gives about 1e-6, and a wrong kernel about 1.
const TOLERANCE: f32 = 1e-3;

#[derive(clap::Args)]
pub struct Args {
    /// The GPUs to check: auto (all, if there are any), cuda, or a list such as cuda:0,cuda:2
    #[arg(long, default_value = "auto")]
    devices: Devices,
    /// Check links through host memory instead
    #[arg(long)]
    no_nccl: bool,
}

pub async fn main(args: Args) -> Result<()> {
    let cpu = Cpu::new(&[])?.describe();
    let (kind, _) = cpu.split_once(',').unwrap_or((&cpu, ""));
    to_stdout(&format!(
        "cpu: {kind}, {} cores, {} free",
        host::core_quota(),
        format_bytes(host::free_memory())
    ));
    if args.devices == Devices::Cpu {
        return Ok(());
    }
    if let (Devices::Auto, Err(reason)) = (&args.devices, cuda::system()) {
        to_stdout(&format!("no GPU: {reason}\nPARTIME will run on the CPU."));
        return Ok(());
    }
    list_machine()?;
    let selection = Selection {
        devices: &args.devices,
        workers: None,
        useful_workers: usize::MAX,
        cores_per_worker: None,
    };
    let mut stages = selection.resolve()?;
    if stages.len() == 1 {
        stages.push(stages[0].clone());
    }
    let ordinal = |spec: &DeviceSpec| {
        if let DeviceSpec::Cuda { ordinal } = spec { Some(*ordinal) } else { None }
    };
    let gpus: BTreeSet<usize> = stages.iter().filter_map(ordinal).collect();

    // First, as a GPU in exclusive mode admits no worker once this process has used it.
    let stop = interruption()?;
    let options = DeviceOptions { nccl: !args.no_nccl, ..DeviceOptions::default() };
    let names: Vec<String> = stages.iter().map(ToString::to_string).collect();
    let linked =
        unless_interrupted(&stop, async { Ok(compare_pipelines(stages, options).await) }).await?;
    let mut failures = report(&format!("pipeline {}", names.join(" > ")), linked);

    let checks =
        gpus.iter().map(|&gpu| (gpu, tokio::task::spawn_blocking(move || compare_kernels(gpu))));
    for (gpu, check) in checks.collect::<Vec<_>>() {
        let joined = async { check.await.map_err(|e| Error::system("check a GPU", e)) };
        let rows = unless_interrupted(&stop, joined).await?;
        for (name, result) in rows.unwrap_or_else(|error| vec![("start".into(), Err(error))]) {
            failures += report(&format!("cuda:{gpu} {name}"), result);
        }
    }
    if failures > 0 {
        return Err(Error::Device(format!(
            "{failures} of the checks failed; --devices cpu runs without the GPUs"
        )));
    }
    to_stdout("All is well.");
    Ok(())
}

fn list_machine() -> Result<()> {
    let system = cuda::system()?;
    for (ordinal, gpu) in system.gpus.iter().enumerate() {
        let (major, minor, memory) =
            (gpu.architecture / 10, gpu.architecture % 10, format_bytes(gpu.bytes));
        to_stdout(&format!(
            "cuda:{ordinal}: {}, compute capability {major}.{minor}, {memory}",
            gpu.name
        ));
    }
    fn row<T>(name: &str, library: &Loaded<T>) -> Vec<String> {
        vec![name.into(), library.version.clone(), library.path.display().to_string()]
    }
    let libraries = cuda::libraries()?;
    let rows = [
        row("driver", &system.driver),
        row("cuDNN", &libraries.cudnn),
        row("cuBLAS", &libraries.cublas),
        row("NVRTC", &libraries.nvrtc),
        cuda::nccl()
            .map_or(vec!["NCCL".into(), "none".into(), "-".into()], |nccl| row("NCCL", nccl)),
    ];
    to_stdout(&table(&["library", "version", "file"], rows, &[0, 1, 2]));
    Ok(())
}

/// Prints a check's line, and counts 1 if it failed.
fn report(name: &str, distance: Result<f32>) -> usize {
    let (passed, remark) = match distance {
        Ok(distance) => (distance <= TOLERANCE, format!("differs from the CPU by {distance:.0e}")),
        Err(error) => (false, error.to_string()),
    };
    to_stdout(&format!("{:<7}{name}: {remark}", if passed { "ok" } else { "FAILED" }));
    usize::from(!passed)
}

/// For direct launches and for graphs: a row for each case that fails, or else one for all.
fn compare_kernels(gpu: usize) -> Result<Vec<(String, Result<f32>)>> {
    let (cpu, mut device) = (Cpu::new(&[])?, Cuda::new(gpu, false, false)?);
    let expected = CASES.iter().map(|case| case.trace(&cpu)).collect::<Result<Vec<_>>>()?;
    let mut rows = Vec::new();
    for (graphs, way) in [(false, "kernels"), (true, "graph replay")] {
        device.graphs = graphs;
        let (rows_before, mut worst) = (rows.len(), 0.0f32);
        for (case, expected) in CASES.iter().zip(&expected) {
            match case.trace(&device).map(|found| found.distance(expected)) {
                Ok(distance) if distance <= TOLERANCE => worst = worst.max(distance),
                failed => rows.push((format!("{way} ({})", case.name), failed)),
            }
        }
        if rows.len() == rows_before {
            rows.push((way.into(), Ok(worst)));
        }
    }
    Ok(rows)
}

async fn compare_pipelines(stages: Vec<DeviceSpec>, options: DeviceOptions) -> Result<f32> {
    let expected =
        learn(vec![DeviceSpec::Cpu { cores: Vec::new() }; stages.len()], options).await?;
    Ok(learn(stages, options).await?.distance(&expected))
}

/// Streams through real workers for long enough that gradients cross every link.
async fn learn(devices: Vec<DeviceSpec>, device_options: DeviceOptions) -> Result<Trace> {
    const SHAPE: [usize; 4] = [1, 8, 24, 40];
    let count = devices.len();
    let stage = r#"{ type = "conv", channels = 8, kernel = 3, padding = 1 }, { type = "tanh" },"#;
    let model = Model::parse(
        "doctor",
        &format!("input = {:?}\nlayers = [{}]", &SHAPE[1..], stage.repeat(count)),
    )?;
    let optimizer = Optimizer { learning_rate: 0.1, ..Optimizer::new(OptimizerKind::Sgd) };
    let pipeline = Pipeline::start(Settings {
        input_shapes: Some(vec![SHAPE.to_vec()]),
        learning: Some(Learning { loss: Loss::Mse, optimizer, gradients: GradientRule::Matched }),
        device_options,
        balance: Some(vec![2; count]),
        ..Settings::new(model, Workers::Local(devices))
    })?;
    let wave = |pace: f32| {
        let values = (0..SHAPE.iter().product()).map(|i: usize| (pace * i as f32).sin());
        Tensor::new(SHAPE.to_vec(), values.collect())
    };
    let sample = move |k: usize| {
        Ok(Sample {
            inputs: vec![wave(k as f32 + 0.5).into()],
            targets: vec![wave(0.01).into()],
            ignored_rows: Vec::new(),
        })
    };
    let streaming = async {
        let samples = stream::iter((0..2 * count + 4).map(sample));
        let outcomes: Vec<_> =
            pipeline.open_stream(StreamSettings::default(), samples).await?.1.try_collect().await?;
        let weights = pipeline.weights().await?.tensors.into_values();
        let outputs = outcomes
            .into_iter()
            .flat_map(|outcome| outcome.outputs)
            .map(|output| output.into_reals());
        Ok(Trace(outputs.chain(weights).map(|tensor| tensor.data).collect()))
    };
    let trace = streaming.await;
    pipeline.stop().await.and(trace)
}
