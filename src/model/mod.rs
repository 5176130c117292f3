//! Networks as users describe them: layers, shapes, model files, presets and weights.

mod builder;
mod file;
mod forecaster;
mod freeze;
mod groups;
mod heads;
mod init;
mod learning;
pub mod loss;
mod network;
mod onnx;
mod optimizer;
mod options;
mod parameter;
mod precision;
mod presets;
mod reorder;
mod state;
mod weights;

use std::collections::{BTreeSet, HashMap};

use serde::{Deserialize, Serialize};

#[cfg(test)]
pub use builder::Builder;
pub use file::{Keys, Parsed};
pub use forecaster::Forecaster;
pub use groups::{Groups, ParameterGroup};
pub use init::Init;
pub use learning::{GradientRule, Learning};
pub use loss::Loss;
pub use network::{IndexRule, Network};
pub(crate) use optimizer::for_each_option;
pub use optimizer::{Compensation, Formula, Optimizer, OptimizerKind, Variant};
pub use options::suggest;
pub use parameter::{Declaration, Parameter, Role};
pub use precision::Precision;
pub use state::{Feedback, State, StateDeclaration};
pub use weights::{InputNotes, Weights};

use crate::error::{Result, invalid};
use crate::ops::Op;
use crate::tensor::DType;

pub const MAX_LAYERS: usize = 10_000;

/// A model's inputs are its first values; each layer then adds its outputs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ValueId(pub usize);

/// A graph of layers in the order in which they run.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Model {
    pub name: String,
    pub inputs: Vec<Input>,
    pub layers: Vec<Layer>,
    pub outputs: Vec<ValueId>,
    /// By which a loss refers to them.
    pub output_names: Vec<String>,
    /// The layers that have had a head attached. As many of the last outputs are those heads'.
    pub heads: Vec<String>,
    /// One for each `state` layer.
    pub feedback: Vec<Feedback>,
    /// The bytes that the states of all streams may take, if the user says.
    pub state_memory: Option<u64>,
    /// The parameters that never learn.
    pub frozen: BTreeSet<String>,
    pub groups: Vec<ParameterGroup>,
    /// The loss to use when the user names none.
    pub default_loss: Option<Loss>,
    pub default_learning_rate: Option<f64>,
    /// Adam's first beta.
    pub default_momentum: Option<f64>,
    /// An ONNX graph is read again for the stream's shapes, since it may compute with them.
    #[serde(skip)]
    source: Option<onnx::Source>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Input {
    pub name: String,
    pub dtype: DType,
    /// One sample, without the batch dimension.
    pub shape: Vec<usize>,
    /// The stream may choose the dimensions after the channels; `shape` is then an example.
    pub resizable: bool,
    /// Its first size, if that is not the batch, as in a graph's list of edges.
    pub rows: Option<usize>,
}

impl Input {
    pub fn with_batch(&self, batch: usize) -> Vec<usize> {
        [&[self.rows.unwrap_or(batch)], &self.shape[..]].concat()
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Layer {
    pub name: String,
    pub op: Op,
    pub inputs: Vec<ValueId>,
    pub first_output: ValueId,
    /// The name of each that its operator declares. Layers that give one name share a parameter.
    pub parameters: Vec<String>,
    pub init: Init,
    /// The ONNX node that it came from.
    pub node: Option<String>,
}

/// What the user says of an ONNX file.
#[derive(Debug, Clone, Default)]
pub struct Import {
    /// Layers that read one stored weight share it.
    pub tie_weights: bool,
    /// Each is an input, and the output that the next sample gets in its place.
    pub states: Vec<(String, String)>,
    /// Inputs that become constants, as in `sr=16000,mode=1`.
    pub fixed: String,
}

impl Layer {
    pub fn outputs(&self) -> impl Iterator<Item = ValueId> + use<> {
        (self.first_output.0..self.first_output.0 + self.op.output_count()).map(ValueId)
    }
}

impl Model {
    /// PyTorch's defaults, but for those that the model has of its own.
    pub fn default_optimizer(&self, kind: OptimizerKind) -> Optimizer {
        let usual = Optimizer::new(kind);
        let own = self.default_momentum.filter(|_| kind.is_adam());
        let momentum = own.unwrap_or(usual.momentum);
        let learning_rate = self.default_learning_rate.unwrap_or(usual.learning_rate);
        Optimizer { learning_rate, momentum, ..usual }
    }

    /// Opens what `--model` names: a preset with its options, or a model file.
    pub fn open(name: &str) -> Result<Self> {
        Self::open_with(name, &Import::default())
    }

    pub fn open_with(name: &str, import: &Import) -> Result<Self> {
        Self::open_unfitted(name, import)?.fitted(None)
    }

    /// For those who need its inputs to find the shapes. Until it is [fitted](Self::fitted), an ONNX
    /// file with dynamic sizes may have no layers.
    pub fn open_unfitted(name: &str, import: &Import) -> Result<Self> {
        let path = std::path::Path::new(name);
        if let Some((file, fixed)) = name.rsplit_once(':').filter(|_| !path.is_file())
            && extension(file.as_ref()).as_deref() == Some("onnx")
        {
            return onnx::read(file.as_ref(), &Import { fixed: fixed.into(), ..import.clone() });
        }
        match extension(path).as_deref() {
            Some("onnx") => onnx::read(path, import),
            _ if !import.states.is_empty() => {
                invalid!("--state is for ONNX files; a model file has the layer type \"state\"")
            }
            Some("toml") => file::read(path),
            _ if path.is_file() && !presets::NAMES.contains(&name) => {
                invalid!("{name} is not a model file; give a .onnx file, a .toml file or a preset")
            }
            _ => presets::build(name),
        }
    }

    /// With the layers that it needs for these inputs, or for its own example. Freeze it afterwards.
    pub fn fitted(self, shapes: Option<&[Vec<usize>]>) -> Result<Self> {
        match self.source.clone() {
            Some(source) => source.fitted(self, shapes),
            None => Ok(self),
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

    /// How many stages have enough to do. The layers from a state's reading to its writing count
    /// as one, and while it `learns` so do those that share a weight.
    pub fn useful_stages(&self, learns: bool) -> usize {
        let mut last_user = HashMap::new();
        for (index, layer) in self.layers.iter().enumerate().filter(|_| learns) {
            let moving = layer.parameters.iter().filter(|name| !self.frozen.contains(*name));
            last_user.extend(moving.map(|name| (name, index)));
        }
        let (mut stages, mut reach, mut counted) = (0, 0, false);
        for (index, layer) in self.layers.iter().enumerate() {
            counted &= index <= reach;
            stages += usize::from(layer.op.is_heavy() && !std::mem::replace(&mut counted, true));
            reach = layer
                .parameters
                .iter()
                .filter_map(|name| last_user.get(name))
                .fold(reach, |a, &b| a.max(b));
            let fed = self.feedback.iter().filter(|feedback| feedback.layer == index);
            reach = fed.fold(reach, |reach, feedback| reach.max(*feedback.layers(self).end()));
        }
        // More would cut within a block, which delays its gradients.
        let blocks = (learns && !self.heads.is_empty()).then_some(self.heads.len() + 1);
        stages.clamp(1, blocks.unwrap_or(usize::MAX))
    }

    /// The layer's first output; past the last layer, the number of values.
    pub fn output_of(&self, layer: usize) -> ValueId {
        let after = |last: &Layer| last.first_output.0 + last.op.output_count();
        let end = || ValueId(self.layers.last().map_or(self.inputs.len(), after));
        self.layers.get(layer).map_or_else(end, |layer| layer.first_output)
    }

    /// The layer that makes `value`, unless it is an input.
    pub fn producer(&self, value: ValueId) -> Option<usize> {
        self.layers.partition_point(|layer| layer.first_output <= value).checked_sub(1)
    }

    /// As checkpoints have it, such as `:input0` or `conv1:output0`.
    pub fn value_name(&self, value: ValueId) -> String {
        match self.producer(value).map(|layer| &self.layers[layer]) {
            Some(layer) => format!("{}:output{}", layer.name, value.0 - layer.first_output.0),
            None => format!(":input{}", value.0),
        }
    }

    /// The inputs' own shapes, with a batch dimension.
    pub fn input_shapes(&self, batch: usize) -> Vec<Vec<usize>> {
        self.inputs.iter().map(|input| input.with_batch(batch)).collect()
    }
}

fn extension(path: &std::path::Path) -> Option<String> {
    path.extension()?.to_str().map(str::to_lowercase)
}
