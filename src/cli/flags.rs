//! The flags that several commands share.

use std::path::PathBuf;
use std::time::Duration;

use clap::builder::RangedU64ValueParser;
use tokio_util::sync::CancellationToken;

use super::access::ClientAccessFlags;
use crate::atomic_file::AtomicFile;
use crate::balance::{SavedPlan, parse_balance};
use crate::client::Client;
use crate::coordinator::{Pipeline, Settings, StreamSettings, Workers};
use crate::device::{DeviceOptions, Devices, MAX_WORKERS, Selection};
use crate::error::{Error, Result, invalid};
use crate::model::{GradientRule, Learning, Loss, Model, Optimizer, OptimizerKind, Weights};
use crate::stream::{Size, StreamOptions};

pub const DEFAULT_ADDRESS: &str = "127.0.0.1:50551";
const DEFAULT_RESTARTS: usize = 10;

pub fn count(most: usize) -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(1..=most as u64)
}

pub fn not_negative(text: &str) -> Result<f64, String> {
    text.parse()
        .ok()
        .filter(|value: &f64| value.is_finite() && *value >= 0.0)
        .ok_or("give a number, 0 or more".into())
}

pub fn seconds(text: &str) -> Result<Duration, String> {
    let seconds = not_negative(text).ok().filter(|seconds| (1e-3..=1e7).contains(seconds));
    seconds
        .map(Duration::from_secs_f64)
        .ok_or("give a number of seconds from 0.001 to 10000000".into())
}

#[derive(clap::Args)]
#[command(next_help_heading = "Model")]
pub struct ModelFlags {
    /// A .toml file, or a preset with options such as pixelwise:layers=30. The presets are
    /// pixelwise, classifier, resnet18, resnet50, resnet152, flow and ndconv
    #[arg(long, default_value = "flow")]
    model: String,
    /// Start from this safetensors file, under PyTorch's names and layouts
    #[arg(long, value_name = "FILE")]
    weights: Option<PathBuf>,
    /// Seeds the weights when there is no --weights
    #[arg(long, default_value_t = 0, value_name = "N")]
    seed: u64,
    /// none (inference), mse, l1, bce, cross-entropy, mean-square, or flow[:lambda=0.02]
    /// [default: the model's own, or none]
    #[arg(long)]
    loss: Option<String>,
    #[arg(long, default_value = "adam")]
    optimizer: OptimizerKind,
    /// The learning rate [default: the model's own, or 0.001]
    #[arg(long, value_parser = not_negative, allow_negative_numbers = true)]
    lr: Option<f64>,
    /// SGD's momentum [default: 0], or Adam's first beta [default: 0.9]
    #[arg(long, value_parser = not_negative, allow_negative_numbers = true)]
    momentum: Option<f64>,
    /// [default: 0.01 for adamw, else 0]
    #[arg(long, value_parser = not_negative, allow_negative_numbers = true)]
    weight_decay: Option<f64>,
    /// Which activations a late gradient meets
    #[arg(long, default_value = "matched")]
    gradients: GradientRule,
    #[command(flatten)]
    pub placement: PlacementFlags,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Workers")]
pub struct PlacementFlags {
    /// Worker processes, one for each stage [default: one for each GPU, or each core up to 8]
    #[arg(long, value_name = "N", value_parser = count(MAX_WORKERS))]
    pub workers: Option<usize>,
    /// auto (GPUs if there are any), cpu, cuda, or a list such as cuda:0,cuda:2,cpu
    #[arg(long, default_value = "auto")]
    pub devices: Devices,
    /// Cores for each CPU worker [default: an equal share]
    #[arg(long, value_name = "N", value_parser = count(4096))]
    pub cores_per_worker: Option<usize>,
    /// Layers per stage, with -1 for the rest, as in 8,10,-1 [default: measured]
    #[arg(long, allow_hyphen_values = true, conflicts_with = "plan")]
    balance: Option<String>,
    /// Take the cuts from a file that --save-plan wrote
    #[arg(long, value_name = "FILE")]
    plan: Option<PathBuf>,
    /// Launch GPU kernels one by one instead of replaying CUDA graphs
    #[arg(long)]
    no_cuda_graph: bool,
    /// Let GPUs round to TF32 in convolutions and linear layers: faster, and less exact
    #[arg(long)]
    tf32: bool,
    /// Move tensors between GPUs through host memory
    #[arg(long)]
    no_nccl: bool,
    #[arg(skip)]
    pub others_start_workers: bool,
}

impl ModelFlags {
    pub fn model(&self) -> Result<Model> {
        Model::open(&self.model)
    }

    fn learning(&self, model: &Model) -> Result<Option<Learning>> {
        let Some(loss) = self.loss.as_deref().map_or(Ok(model.default_loss), Loss::parse)? else {
            return Ok(None);
        };
        let defaults = Optimizer::new(self.optimizer);
        let optimizer = Optimizer {
            learning_rate: self
                .lr
                .or(model.default_learning_rate)
                .unwrap_or(defaults.learning_rate),
            momentum: self.momentum.unwrap_or(defaults.momentum),
            weight_decay: self.weight_decay.unwrap_or(defaults.weight_decay),
            ..defaults
        };
        if optimizer.kind != OptimizerKind::Sgd && optimizer.momentum >= 1.0 {
            invalid!("--momentum is Adam's first beta, and must be below 1");
        }
        Ok(Some(Learning { loss, optimizer, gradients: self.gradients }))
    }

    pub fn settings(
        &self,
        model: Model,
        input_shapes: Option<Vec<Vec<usize>>>,
    ) -> Result<Settings> {
        let learning = self.learning(&model)?;
        let weights = self.weights.as_deref().map(Weights::read).transpose()?;
        Ok(Settings {
            weights,
            seed: self.seed,
            ..self.placement.settings(model, input_shapes, learning)?
        })
    }
}

impl PlacementFlags {
    fn settings(
        &self,
        model: Model,
        input_shapes: Option<Vec<Vec<usize>>>,
        learning: Option<Learning>,
    ) -> Result<Settings> {
        let balance = match (&self.balance, &self.plan) {
            (Some(text), _) => Some(parse_balance(text, model.layers.len())?),
            (None, plan) => {
                plan.as_ref().map(|path| SavedPlan::read_balance(path, &model)).transpose()?
            }
        };
        let heavy = model.layers.iter().filter(|layer| layer.op.is_heavy()).count();
        let workers = self.workers.or(balance.as_ref().map(Vec::len));
        let selection = Selection {
            devices: &self.devices,
            workers,
            useful_workers: heavy.max(1),
            cores_per_worker: self.cores_per_worker,
        };
        if let Some((balance, workers)) =
            balance.as_ref().zip(workers).filter(|(balance, workers)| balance.len() != *workers)
        {
            let flag = if self.plan.is_some() { "--plan" } else { "--balance" };
            invalid!(
                "{flag} has {} stages, but --workers is {workers}; make them agree, or leave --workers out",
                balance.len()
            );
        }
        let device_options = DeviceOptions {
            cuda_graphs: !self.no_cuda_graph,
            tf32: self.tf32,
            nccl: !self.no_nccl,
        };
        let workers = match (self.others_start_workers, workers) {
            (false, _) => Workers::Local(selection.resolve()?),
            (true, Some(count @ 1..=MAX_WORKERS)) => Workers::Joining(count),
            (true, _) => invalid!(
                "--wait-for-workers needs --workers, from 1 to {MAX_WORKERS}, to know how many"
            ),
        };
        Ok(Settings {
            device_options,
            balance,
            input_shapes,
            learning,
            ..Settings::new(model, workers)
        })
    }
}

/// For commands that have no stream to take the shapes from.
#[derive(clap::Args)]
#[command(next_help_heading = "Shapes")]
pub struct ShapeFlags {
    /// The pictures' size
    #[arg(long, value_name = "WxH")]
    size: Option<Size>,
    /// The batch: the size of the streams' replay window [default: 1]
    #[arg(long, value_name = "N", value_parser = count(1 << 20))]
    window: Option<usize>,
}

impl ShapeFlags {
    /// The model's own shapes stand in for what the flags leave open.
    pub fn shapes(&self, model: &Model) -> Result<Vec<Vec<usize>>> {
        let mut shapes = model.input_shapes(self.window.unwrap_or(1));
        match (self.size, &mut shapes[0][..]) {
            (Some(size), [_, _, height, width]) => (*height, *width) = (size.height, size.width),
            (Some(_), _) => {
                invalid!("the model {:?} takes no pictures; leave --size out", model.name)
            }
            (None, _) => {}
        }
        Ok(shapes)
    }

    /// None if the pictures' size is open.
    pub fn known_shapes(&self, model: &Model) -> Result<Option<Vec<Vec<usize>>>> {
        let open = self.size.is_none() && model.inputs.iter().any(|input| input.resizable);
        if open && self.window.is_some() {
            invalid!("--window needs --size too; without both, the first sample sets them");
        }
        Ok(Some(self.shapes(model)?).filter(|_| !open))
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Keeping what is learned")]
pub struct KeepFlags {
    /// Write the weights to this safetensors file at the end
    #[arg(long, value_name = "FILE")]
    save: Option<PathBuf>,
    /// Write the cuts to this file, for --plan
    #[arg(long, value_name = "FILE")]
    save_plan: Option<PathBuf>,
    /// Keep checkpoints here, resume from the newest, and restart workers that fail
    #[arg(long, value_name = "DIR")]
    pub checkpoint_dir: Option<PathBuf>,
    /// Seconds between checkpoints [default: 30, or one for each megabyte of state if that is more]
    #[arg(long, value_name = "SECONDS", value_parser = seconds, requires = "checkpoint_dir")]
    checkpoint_every: Option<Duration>,
    /// How often in an hour failed workers are restarted [default: 10 with --checkpoint-dir, else 0]
    #[arg(long, value_name = "N")]
    max_restarts: Option<usize>,
    /// Re-balance whenever one stage stays slower than the rest. Results then depend on timing
    #[arg(long)]
    auto_rebalance: bool,
}

impl KeepFlags {
    /// Also finds out now, not after the run, whether the files can be written.
    pub fn apply(&self, settings: Settings) -> Result<Settings> {
        for path in self.save.iter().chain(&self.save_plan) {
            AtomicFile::create(path)?;
        }
        let max_restarts = self.max_restarts.unwrap_or(if self.checkpoint_dir.is_some() {
            DEFAULT_RESTARTS
        } else {
            0
        });
        Ok(Settings {
            checkpoint_dir: self.checkpoint_dir.clone(),
            checkpoint_interval: self.checkpoint_every,
            max_restarts,
            ..settings
        })
    }

    pub fn start(&self, settings: Settings, interruption: &CancellationToken) -> Result<Pipeline> {
        let pipeline = Pipeline::start(settings)?;
        if self.auto_rebalance {
            tokio::spawn(pipeline.clone().keep_balanced());
        }
        let (interruption, warned) = (interruption.clone(), pipeline.clone());
        tokio::spawn(async move {
            interruption.cancelled().await;
            warned.announce_stop();
        });
        Ok(pipeline)
    }

    pub async fn save(&self, pipeline: &Pipeline) -> Result<()> {
        if let Some((path, plan)) = self.save_plan.as_ref().zip(pipeline.overview().plan) {
            SavedPlan::new(&pipeline.settings.model, &plan.balance).write(path)?;
        }
        let Some(path) = &self.save else { return Ok(()) };
        let weights = pipeline.weights().await?;
        if pipeline.totals().diverged
            || !weights
                .tensors
                .values()
                .flat_map(|tensor| &tensor.data)
                .all(|value| value.is_finite())
        {
            return Err(Error::file(
                path,
                "was not written, because learning diverged; lower --lr",
            ));
        }
        AtomicFile::create(path)?.finish(&weights.to_safetensors()?)
    }
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum WhenFull {
    /// Slow the source down
    Wait,
    /// Drop the frame that waits, so that latency stays bounded
    Drop,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Stream")]
pub struct StreamFlags {
    /// A video, a camera or URL, a folder of images, an .npy of shape [N, ...], a CIFAR-10 .bin
    /// file, or - for standard input
    #[arg(long, value_name = "SOURCE", allow_hyphen_values = true)]
    input: PathBuf,
    /// An .npy of shape [N, ...]; a target that is all NaN means none
    #[arg(long, value_name = "FILE")]
    targets: Option<PathBuf>,
    /// Resize pictures
    #[arg(long, value_name = "WxH")]
    size: Option<Size>,
    /// End each pass after this many samples
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    frames: Option<u64>,
    /// Passes over the source
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..))]
    epochs: u64,
    /// Learn from a replay window of the last N samples
    #[arg(long, value_name = "N", value_parser = count(1 << 20))]
    window: Option<usize>,
    /// Send no more than this many frames a second
    #[arg(long)]
    fps: Option<f64>,
    /// What to do when the source outruns the pipeline
    #[arg(long, default_value = "wait")]
    when_full: WhenFull,
    /// Leave the network as it is; losses are still found
    #[arg(long)]
    inference_only: bool,
    /// An .npy of shape [N, ...]; or for flow and pictures, a video or a folder
    #[arg(long, value_name = "FILE")]
    pub outputs: Option<PathBuf>,
    /// A table with the columns sample,loss
    #[arg(long, value_name = "FILE.csv")]
    pub losses: Option<PathBuf>,
    /// Print the summary as one JSON object
    #[arg(long)]
    pub json: bool,
}

impl StreamFlags {
    /// `channels` are those of the model's input.
    pub fn options(&self, channels: usize) -> StreamOptions {
        let Self { size, frames, epochs, window, fps, .. } = *self;
        StreamOptions {
            input: self.input.clone(),
            targets: self.targets.clone(),
            size,
            frames,
            epochs,
            window,
            fps,
            channels: Some(channels),
        }
    }

    pub fn settings(&self, name: Option<String>) -> StreamSettings {
        StreamSettings {
            name,
            inference_only: self.inference_only,
            drop_oldest: self.when_full == WhenFull::Drop,
        }
    }

    /// Equal for flags that give the same samples, however many passes they make.
    pub fn fingerprint(&self) -> u32 {
        let file = |path: &PathBuf| {
            let size =
                path.metadata().ok().filter(|file| file.is_file()).map_or(0, |file| file.len());
            format!("{} {size}", path.file_name().unwrap_or_default().display())
        };
        let numbers = [
            self.frames.unwrap_or(0) as usize,
            self.window.unwrap_or(0),
            usize::from(self.inference_only),
        ];
        let (targets, size) =
            (self.targets.as_ref().map(file), self.size.map(|size| size.to_string()));
        let parts = [
            file(&self.input),
            targets.unwrap_or_default(),
            size.unwrap_or_default(),
            super::print::commas(&numbers),
        ];
        crc32fast::hash(parts.join("/").as_bytes())
    }

    /// Refuses a stream from which `loss` could learn nothing.
    pub fn check_targets(&self, loss: Option<Loss>, has_targets: bool) -> Result<()> {
        match loss {
            Some(loss) if loss.needs_target() && !has_targets && !self.inference_only => {
                invalid!(
                    "the loss {loss} needs targets; give --targets, or --inference-only to learn nothing"
                )
            }
            _ if self.targets.is_some() && !loss.is_some_and(Loss::needs_target) => {
                tracing::warn!(
                    "--targets is ignored, as the pipeline has no loss that takes targets"
                );
            }
            _ => {}
        }
        Ok(())
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub struct ConnectFlags {
    /// The coordinator
    #[arg(long, value_name = "HOST:PORT", default_value = DEFAULT_ADDRESS, global = true)]
    to: String,
    #[command(flatten)]
    access: ClientAccessFlags,
}

impl ConnectFlags {
    pub async fn connect(&self) -> Result<Client> {
        Client::connect(&self.access.remote(&self.to)?).await
    }
}
