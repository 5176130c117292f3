//! Whether the GPUs compute what the CPU does.

use futures_util::{TryStreamExt, stream};
use serde::Serialize;

use crate::coordinator::{Pipeline, Settings, StreamSettings, Workers};
use crate::device::cpu::Cpu;
use crate::device::cuda::Cuda;
use crate::device::cuda::check::{CASES, ROUNDED, Trace};
use crate::device::{DeviceOptions, DeviceSpec};
use crate::error::Result;
use crate::model::{GradientRule, Learning, Loss, Model, Optimizer, OptimizerKind, Precision};
use crate::tensor::{Sample, Tensor};

/// Another order of summing gives about 1e-6, and a wrong kernel about 1.
const TOLERANCE: f32 = 1e-3;
/// Each rounding to bf16 gives up to 4e-3.
const BF16_TOLERANCE: f32 = 5e-2;

#[derive(Serialize)]
pub struct Check {
    pub name: String,
    pub passed: bool,
    pub remark: String,
}

impl Check {
    fn new(name: String, distance: Result<f32>, tolerance: f32) -> Self {
        let (passed, remark) = match distance {
            Ok(distance) => {
                (distance <= tolerance, format!("differs from the CPU by {distance:.0e}"))
            }
            Err(error) => (false, error.to_string()),
        };
        Self { name, passed, remark }
    }
}

/// For direct launches and for graphs: a row for each case that fails, or else one for all.
/// Then one for bf16.
pub fn kernels(gpu: usize) -> Vec<Check> {
    let check = |name: &str, found, limit| Check::new(format!("cuda:{gpu} {name}"), found, limit);
    compare_kernels(gpu, check).unwrap_or_else(|error| vec![check("start", Err(error), 0.0)])
}

fn compare_kernels(
    gpu: usize,
    check: impl Fn(&str, Result<f32>, f32) -> Check,
) -> Result<Vec<Check>> {
    let (cpu, mut device) = (Cpu::new(&[])?, Cuda::new(gpu, false, false)?);
    let expected = CASES.iter().map(|case| case.trace(&cpu, Precision::F32));
    let expected = expected.collect::<Result<Vec<_>>>()?;
    let mut rows = Vec::new();
    for (graphs, way) in [(false, "kernels"), (true, "graph replay")] {
        device.graphs = graphs;
        let (rows_before, mut worst) = (rows.len(), 0.0f32);
        for (case, expected) in CASES.iter().zip(&expected) {
            match case.trace(&device, Precision::F32).map(|found| found.distance(expected)) {
                Ok(distance) if distance <= TOLERANCE => worst = worst.max(distance),
                failed => rows.push(check(&format!("{way} ({})", case.name), failed, TOLERANCE)),
            }
        }
        if rows.len() == rows_before {
            rows.push(check(way, Ok(worst), TOLERANCE));
        }
    }
    let exact = ROUNDED.trace(&cpu, Precision::F32)?;
    let rounded = ROUNDED.trace(&device, Precision::Bf16).map(|found| found.distance(&exact));
    rows.push(check(ROUNDED.name, rounded, BF16_TOLERANCE));
    Ok(rows)
}

/// Through each link between neighbours. A single device gets two stages.
pub async fn pipeline(devices: &[DeviceSpec], options: DeviceOptions) -> Check {
    let stages: Vec<_> = devices.iter().cycle().take(devices.len().max(2)).cloned().collect();
    let names: Vec<String> = stages.iter().map(ToString::to_string).collect();
    let distance = compare_pipelines(stages, options).await;
    Check::new(format!("pipeline {}", names.join(" > ")), distance, TOLERANCE)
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
            resets_state: false,
        })
    };
    let streaming = async {
        let samples = stream::iter((0..2 * count + 4).map(sample));
        let outcomes: Vec<_> =
            pipeline.open_stream(StreamSettings::default(), samples).await?.1.try_collect().await?;
        let weights = pipeline.weights().await?.tensors.into_values();
        let outputs = outcomes.into_iter().flat_map(|outcome| outcome.outputs);
        let outputs = outputs.map(|output| output.into_reals());
        Ok(Trace(outputs.chain(weights).map(|tensor| tensor.data).collect()))
    };
    let trace = streaming.await;
    pipeline.stop().await.and(trace)
}
