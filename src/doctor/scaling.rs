//! The paper's experiment A at a small size: how the frame rate of learning grows with the GPUs.

use std::time::Duration;

use serde::Serialize;

use crate::coordinator::{Pipeline, Settings, Workers};
use crate::device::{DeviceOptions, DeviceSpec};
use crate::error::Result;
use crate::model::{GradientRule, Learning, Loss, Model, Optimizer, OptimizerKind};
use crate::runner::throughput::{Throughput, measure};

const MODEL: &str = "pixelwise:layers=24";
pub const GPU_COUNTS: [usize; 4] = [1, 2, 4, 8];

#[derive(Serialize)]
pub struct Scaling {
    pub model: &'static str,
    pub input: Vec<usize>,
    #[serde(skip)]
    duration: Duration,
    pub runs: Vec<Run>,
}

#[derive(Serialize)]
pub struct Run {
    pub gpus: usize,
    pub graphs: bool,
    /// Its speed-up is over one GPU, with graphs likewise on or off.
    #[serde(flatten)]
    pub measured: Option<Throughput>,
    pub error: Option<String>,
}

impl Scaling {
    /// Each run is measured for `duration`.
    pub fn new(height: usize, width: usize, duration: Duration) -> Self {
        Self { model: MODEL, input: vec![1, 3, height, width], duration, runs: Vec::new() }
    }

    /// A failure is a result too.
    pub async fn run(&mut self, devices: &[DeviceSpec], options: DeviceOptions) {
        let (gpus, graphs) = (devices.len(), options.cuda_graphs);
        let result = self.measure(devices, options).await.map(|measured| {
            let single = self.runs.iter().find(|run| (run.gpus, run.graphs) == (1, graphs));
            let single = single.map_or(Some(&measured), |run| run.measured.as_ref());
            let speed_up = single.map(|one| measured.frames_per_second / one.frames_per_second);
            Throughput { speed_up, ..measured }
        });
        let error = result.as_ref().err().map(ToString::to_string);
        self.runs.push(Run { gpus, graphs, measured: result.ok(), error });
    }

    async fn measure(&self, devices: &[DeviceSpec], options: DeviceOptions) -> Result<Throughput> {
        // The rate changes no timing, and at a usual one a deep network diverges on noise.
        let optimizer = Optimizer { learning_rate: 1e-7, ..Optimizer::new(OptimizerKind::Adam) };
        let pipeline = Pipeline::start(Settings {
            input_shapes: Some(vec![self.input.clone()]),
            learning: Some(Learning {
                loss: Loss::Mse,
                optimizer,
                gradients: GradientRule::Latest,
            }),
            device_options: options,
            ..Settings::new(Model::open(MODEL)?, Workers::Local(devices.to_vec()))
        })?;
        let measured = measure(&pipeline, None, self.duration).await;
        pipeline.stop().await.and(measured)
    }
}
