//! Which network runs, how it learns, and where.

use std::path::PathBuf;

use super::count;
use super::optimizer::{GroupFlag, OptionFlags, VariantFlags};
use crate::balance::{SavedPlan, parse_balance};
use crate::coordinator::{Settings, Workers};
use crate::device::{DeviceOptions, Devices, MAX_WORKERS, Selection};
use crate::error::{Result, invalid};
use crate::model::{
    GradientRule, Import, InputNotes, Learning, Loss, Model, OptimizerKind, Precision, Weights,
};
use crate::stream::{Layout, Size};

#[derive(clap::Args)]
#[command(next_help_heading = "Model")]
pub struct NetworkFlags {
    /// A .onnx file, a .toml file, or a preset with options such as pixelwise:layers=30. The
    /// presets are forecaster, pixelwise, classifier, resnet18, resnet50, resnet152, flow and ndconv
    #[arg(long, default_value = "flow")]
    pub model: String,
    /// Layers that do not learn: names, or their first parts, with * for any text
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    freeze: Vec<String>,
    /// Single parameters that do not learn, such as fc.weight or *.bias
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    freeze_only: Vec<String>,
    /// Let the layers of an ONNX file that read one stored weight share it, not each get a copy
    #[arg(long)]
    tie_weights: bool,
    /// Carry state: each sample gets, as that input of an ONNX file, that output of the one before
    #[arg(long, value_name = "INPUT=OUTPUT,...", value_delimiter = ',', value_parser = pair)]
    state: Vec<(String, String)>,
    /// MiB for the states of all streams, and of the samples that await their targets [default: 256]
    #[arg(long, value_name = "MIB", value_parser = count(1 << 24))]
    state_memory: Option<usize>,
    /// Local learning: split a classifier into so many blocks, each with a head and a loss of its own
    #[arg(long, value_name = "BLOCKS", value_parser = count(1 << 10))]
    local: Option<usize>,
    /// The same, with a block ending after each of these layers
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', conflicts_with = "local")]
    local_after: Vec<String>,
}

fn pair(text: &str) -> Result<(String, String), &'static str> {
    let (input, output) = text.split_once('=').ok_or("give INPUT=OUTPUT, as in h0=hn")?;
    Ok((input.trim().into(), output.trim().into()))
}

impl NetworkFlags {
    pub fn model(&self) -> Result<Model> {
        self.model_named(&self.model)
    }

    pub fn model_named(&self, name: &str) -> Result<Model> {
        let import = Import {
            tie_weights: self.tie_weights,
            states: self.state.clone(),
            ..Import::default()
        };
        Model::open_unfitted(name, &import)
    }

    /// What [`model`](Self::model) gave, for these inputs and with its layers frozen.
    pub fn fitted(&self, model: Model, shapes: Option<&[Vec<usize>]>) -> Result<Model> {
        let mut model = model.fitted(shapes)?;
        model.state_memory = self.state_memory.map(|mib| (mib as u64) << 20);
        self.freeze.iter().try_for_each(|pattern| model.freeze(pattern.trim()))?;
        self.freeze_only.iter().try_for_each(|pattern| model.freeze_only(pattern.trim()))?;
        self.local.map_or(Ok(()), |blocks| model.split_into_blocks(blocks, shapes))?;
        model.attach_heads(&self.local_after, shapes)?;
        Ok(model)
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Model")]
pub struct ModelFlags {
    #[command(flatten)]
    pub network: NetworkFlags,
    /// Start from this safetensors or .pt file, under PyTorch's names and layouts
    #[arg(long, value_name = "FILE")]
    weights: Option<PathBuf>,
    /// Seeds the weights when there is no --weights
    #[arg(long, default_value_t = 0, value_name = "N")]
    seed: u64,
    /// Sums, weights and the optimizer are f32 under either [default: a checkpoint's own, or f32]
    #[arg(long)]
    precision: Option<Precision>,
    /// none (inference), mse, l1, bce, cross-entropy, mean-square, flow[:lambda=0.02], or a .toml or
    /// .onnx file
    /// [default: the model's own, or none]
    #[arg(long)]
    loss: Option<String>,
    #[arg(long, default_value = "adam")]
    optimizer: OptimizerKind,
    #[command(flatten)]
    options: OptionFlags,
    #[command(flatten)]
    variant: VariantFlags,
    /// Give some parameters their own options, as in fc,*.bias:lr=0.01,weight-decay=0. Repeat it
    /// for further groups
    #[arg(long, value_name = "NAME,...:OPTION=X,...", value_delimiter = ';')]
    group: Vec<GroupFlag>,
    /// What a stage does about the age of its gradients [default: a checkpoint's own, or compensated]
    #[arg(long)]
    gradients: Option<GradientRule>,
    /// Learn from every sample, even one far outside what the stream has shown
    #[arg(long)]
    no_guard: bool,
    /// How often learning that diverges goes back to sound weights, at a lower rate, before it stops
    #[arg(long, value_name = "N", default_value_t = Settings::DEFAULT_ROLLBACKS)]
    max_rollbacks: usize,
    /// Memory for samples that wait for late targets; past it, the oldest expire
    #[arg(long, value_name = "MIB", default_value_t = Settings::DEFAULT_WAITING_MIB, value_parser = count(1 << 24))]
    waiting_memory: usize,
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
        self.network.model()
    }

    pub fn notes(&self) -> InputNotes {
        self.weights.as_deref().map(InputNotes::read).unwrap_or_default()
    }

    fn learning(&self, model: &Model) -> Result<Option<Learning>> {
        let Some(loss) = self.loss.as_deref().map_or(Ok(model.default_loss.clone()), Loss::open)?
        else {
            return Ok(None);
        };
        let mut optimizer = self.options.apply(model.default_optimizer(self.optimizer));
        optimizer.variant = self.variant.variant();
        optimizer.check()?;
        Ok(Some(Learning { loss, optimizer, gradients: self.gradients.unwrap_or_default() }))
    }

    pub fn settings(
        &self,
        model: Model,
        input_shapes: Option<Vec<Vec<usize>>>,
    ) -> Result<Settings> {
        let mut model = self.network.fitted(model, input_shapes.as_deref())?;
        self.group.iter().try_for_each(|group| group.add_to(&mut model))?;
        let learning = self.learning(&model)?;
        let weights = self.weights.as_deref().map(Weights::read).transpose()?;
        let tuned = ["learning_rate", "momentum"].into_iter();
        let is_presets =
            |name: &&str| model.default_momentum.is_some() && !self.options.gives(name);
        let resumed_options = tuned.filter(is_presets).collect();
        let settings = self.placement.settings(model, input_shapes, learning)?;
        Ok(Settings {
            weights: weights.or(settings.weights),
            seed: self.seed,
            precision: self.precision,
            resumes_rule: self.gradients.is_none(),
            resumed_options,
            guard: !self.no_guard,
            max_rollbacks: self.max_rollbacks,
            waiting_bytes: self.waiting_memory << 20,
            ..settings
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
        let (balance, algorithms) = match (&self.balance, &self.plan) {
            (Some(text), _) => (Some(parse_balance(text, model.layers.len())?), Default::default()),
            (None, Some(path)) => {
                SavedPlan::read(path, &model).map(|plan| (Some(plan.balance), plan.algorithms))?
            }
            (None, None) => Default::default(),
        };

        let workers = self.workers.or(balance.as_ref().map(Vec::len));
        let selection = Selection {
            devices: &self.devices,
            workers,
            useful_workers: model.useful_stages(learning.is_some()),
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
            algorithms,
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
            (Some(size), [_, shape @ ..]) if shape.len() == 3 => {
                let height = usize::from(Layout::of(shape) == Layout::ChannelsFirst);
                (shape[height], shape[height + 1]) = (size.height, size.width);
            }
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
