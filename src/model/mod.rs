//! Networks as users describe them: layers, shapes, model files, presets and weights.

mod builder;
pub mod custom;
mod file;
mod freeze;
mod init;
mod learning;
mod network;
mod onnx;
mod op;
mod options;
mod parameter;
mod presets;
mod resample;
mod shape;
mod weights;
mod window;

use serde::{Deserialize, Serialize};

#[cfg(test)]
pub use builder::Builder;
pub use init::Init;
pub use learning::{GradientRule, Learning, Loss, Optimizer, OptimizerKind};
pub use network::Network;
pub use op::{Activation, Arithmetic, Conv, Extent, Function, Op, Pool, Reduction, Table};
pub use options::suggest;
pub use parameter::{Parameter, Role};
pub use resample::AxisMap;
pub use shape::MAX_RANK;
pub use weights::Weights;
pub use window::Window;

use crate::error::{Result, invalid};

pub const MAX_LAYERS: usize = 10_000;

/// A model's inputs are its first values; each layer then adds one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ValueId(pub usize);

/// A graph of layers in the order in which they run.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Model {
    pub name: String,
    pub inputs: Vec<Input>,
    pub layers: Vec<Layer>,
    /// The loss is taken on the first.
    pub outputs: Vec<ValueId>,
    /// The loss to use when the user names none.
    pub default_loss: Option<Loss>,
    pub default_learning_rate: Option<f64>,
    /// An ONNX graph is read again for the stream's shapes, since it may compute with them.
    #[serde(skip)]
    source: Option<onnx::Source>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Input {
    /// One sample, without the batch dimension.
    pub shape: Vec<usize>,
    /// The stream may choose the dimensions after the channels; `shape` is then an example.
    pub resizable: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Layer {
    /// The prefix of its parameters' names, as in PyTorch.
    pub name: String,
    pub op: Op,
    pub inputs: Vec<ValueId>,
    pub frozen: bool,
    pub init: Init,
    /// If they do not follow from `name`.
    pub parameter_names: Vec<String>,
    /// The ONNX node that it came from.
    pub node: Option<String>,
}

impl Model {
    /// Opens what `--model` names: a preset with its options, or a model file.
    pub fn open(name: &str) -> Result<Self> {
        let path = std::path::Path::new(name);
        match path.extension().and_then(|e| e.to_str()).map(str::to_lowercase).as_deref() {
            Some("toml") => file::read(path),
            Some("onnx") => onnx::read(path),
            _ if path.is_file() && !presets::NAMES.contains(&name) => {
                invalid!("{name} is not a model file; give a .onnx file, a .toml file or a preset")
            }
            _ => presets::build(name),
        }
    }

    /// From the text of a model file.
    pub fn parse(name: &str, text: &str) -> Result<Self> {
        file::parse(name, text).map_err(crate::error::Error::Invalid)
    }

    /// The weights that its file holds, if that is ONNX.
    pub fn stored_weights(&self) -> Option<Weights> {
        self.source.as_ref().map(onnx::Source::weights)
    }

    /// How many stages have enough to do.
    pub fn useful_stages(&self) -> usize {
        self.layers.iter().filter(|layer| layer.op.is_heavy()).count().max(1)
    }

    pub fn output_of(&self, layer: usize) -> ValueId {
        ValueId(self.inputs.len() + layer)
    }

    /// The layer that makes `value`, unless it is an input.
    pub fn producer(&self, value: ValueId) -> Option<usize> {
        value.0.checked_sub(self.inputs.len())
    }

    /// The inputs' own shapes, with a batch dimension.
    pub fn input_shapes(&self, batch: usize) -> Vec<Vec<usize>> {
        self.inputs.iter().map(|input| [&[batch], &input.shape[..]].concat()).collect()
    }
}
