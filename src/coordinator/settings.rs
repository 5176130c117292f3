//! What a pipeline is started with.

use std::path::PathBuf;
use std::time::Duration;

use super::state::snapshot::Progress;
use crate::device::cuda::Algorithms;
use crate::device::{DeviceOptions, DeviceSpec};
use crate::error::{Result, invalid};
use crate::model::{
    GradientRule, Groups, InputNotes, Learning, Model, Network, Optimizer, Precision, Weights,
};
use crate::program::Compiler;

/// Given the named streams' progress, returns once whoever keeps their results has those on disk.
pub type Barrier = Box<dyn Fn(&Progress) -> Result<()> + Send + Sync>;

pub enum Workers {
    /// The coordinator starts one for each of these devices.
    Local(Vec<DeviceSpec>),
    /// Others start this many, and each brings its device.
    Joining(usize),
}

impl Workers {
    pub fn count(&self) -> usize {
        match self {
            Self::Local(devices) => devices.len(),
            Self::Joining(count) => *count,
        }
    }

    pub fn are_local(&self) -> bool {
        matches!(self, Self::Local(_))
    }

    pub fn device(&self, worker: usize) -> Option<DeviceSpec> {
        if let Self::Local(devices) = self { Some(devices[worker].clone()) } else { None }
    }
}

pub struct Settings {
    pub model: Model,
    /// With the batch dimension. If absent, a checkpoint or the first sample gives them.
    pub input_shapes: Option<Vec<Vec<usize>>>,
    pub weights: Option<Weights>,
    /// Kept with saved weights. If empty, those of the checkpoint or of `weights`.
    pub notes: InputNotes,
    pub seed: u64,
    pub learning: Option<Learning>,
    /// If absent, the checkpoint's, or else `f32`.
    pub precision: Option<Precision>,
    /// Whether a checkpoint's gradient rule takes the place of that in `learning`.
    pub resumes_rule: bool,
    /// The optimizer's options of which that holds. A preset's settings differ between releases.
    pub resumed_options: Vec<&'static str>,
    /// Whether samples far outside what the streams have shown are kept from learning.
    pub guard: bool,
    /// How often in a row learning that has diverged may go back to sound weights.
    pub max_rollbacks: usize,
    /// For the samples that wait for late targets, with their answers.
    pub waiting_bytes: usize,
    pub workers: Workers,
    pub device_options: DeviceOptions,
    /// Layers per stage; measured if absent.
    pub balance: Option<Vec<usize>>,
    /// Those of the plan file, if there is one.
    pub algorithms: Algorithms,
    pub trace: bool,
    pub checkpoint_dir: Option<PathBuf>,
    /// If absent, it follows from the size of a checkpoint.
    pub checkpoint_interval: Option<Duration>,
    pub before_checkpoint: Option<Barrier>,
    /// How often in an hour the workers may be restarted after a failure.
    pub max_restarts: usize,
}

/// What a checkpoint was running with.
pub struct Resumed {
    pub precision: Precision,
    pub learning: Option<(GradientRule, Optimizer)>,
}

impl Settings {
    pub const DEFAULT_ROLLBACKS: usize = 10;
    pub const DEFAULT_WAITING_MIB: usize = 256;

    /// Inference from the model file's weights or seeded ones, with nothing kept.
    pub fn new(model: Model, workers: Workers) -> Self {
        Self {
            weights: model.stored_weights(),
            model,
            input_shapes: None,
            notes: InputNotes::default(),
            seed: 0,
            learning: None,
            precision: None,
            resumes_rule: false,
            resumed_options: Vec::new(),
            guard: true,
            max_rollbacks: Self::DEFAULT_ROLLBACKS,
            waiting_bytes: Self::DEFAULT_WAITING_MIB << 20,
            workers,
            device_options: DeviceOptions::default(),
            balance: None,
            algorithms: Algorithms::default(),
            trace: false,
            checkpoint_dir: None,
            checkpoint_interval: None,
            before_checkpoint: None,
            max_restarts: 0,
        }
    }

    /// Takes from a checkpoint what no flag has given.
    pub(super) fn resume(&mut self, Resumed { precision, learning }: Resumed) {
        self.precision.get_or_insert(precision);
        let Some((learning, (rule, mut stored))) = self.learning.as_mut().zip(learning) else {
            return;
        };
        if self.resumes_rule {
            learning.gradients = rule;
        }
        for option in Optimizer::OPTIONS.iter().filter(|it| self.resumed_options.contains(&it.name))
        {
            *(option.field)(&mut learning.optimizer) = *(option.field)(&mut stored);
        }
    }

    pub fn compiler(&self, input_shapes: &[Vec<usize>]) -> Result<Compiler> {
        let network = Network::new(self.model.clone(), input_shapes)?;
        let compiler = Compiler::new(network, self.learning.clone())?;
        Ok(compiler.with_precision(self.precision.unwrap_or_default()))
    }

    /// For the given shapes, or else for the model's example, so that mistakes show at the start.
    pub fn first_compiler(&self) -> Result<Compiler> {
        if let Some(Learning { optimizer, .. }) = &self.learning {
            Groups::new(&self.model, optimizer).check(optimizer)?;
        }
        let (workers, layers) = (self.workers.count(), self.model.layers.len());
        if let Some(stages) =
            self.balance.as_ref().map(Vec::len).filter(|&stages| stages != workers)
        {
            invalid!("the balance has {stages} stages for {workers} workers; make them agree");
        }
        if workers > layers {
            invalid!(
                "{workers} workers are too many for the {layers} layers of {:?}; use --workers {layers} or fewer",
                self.model.name
            );
        }
        let compiler =
            self.compiler(self.input_shapes.as_ref().unwrap_or(&self.model.input_shapes(1)))?;
        self.balance.as_deref().map_or_else(
            || compiler.check_stages(workers),
            |balance| compiler.check_balance(balance),
        )?;
        self.weights.as_ref().map_or(Ok(()), |weights| weights.check(&compiler.network))?;
        Ok(compiler)
    }
}
