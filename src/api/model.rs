//! Loading and building models.

use std::path::Path;

use candle_core::Tensor;
use serde::Serialize;
use toml::{Table, Value};

use super::{Error, Result, from_candle};
use crate::model::{self, Import, Weights};

/// A network, with the weights that it starts from.
#[derive(Debug, Clone)]
pub struct Model {
    pub(super) graph: model::Model,
    pub(super) weights: Option<Weights>,
}

impl Model {
    /// Opens a `.onnx` file, a `.toml` file, or a preset such as `"pixelwise:layers=30"`.
    pub fn open(name: &str) -> Result<Self> {
        model::Model::open(name).map(Self::of).map_err(Error)
    }

    /// Opens a `.onnx` file. Layers that read one stored weight share it, and do not each get a copy.
    pub fn open_tied(path: &str) -> Result<Self> {
        Self::import(path, &Import { tie_weights: true, ..Import::default() })
    }

    /// Opens a `.onnx` file that carries state. Each pair is an input, and the output that the next
    /// sample gets in its place.
    pub fn open_with_state(path: &str, pairs: &[(&str, &str)]) -> Result<Self> {
        let states = pairs.iter().map(|&(input, output)| (input.into(), output.into())).collect();
        Self::import(path, &Import { states, ..Import::default() })
    }

    fn import(path: &str, import: &Import) -> Result<Self> {
        model::Model::open_with(path, import).map(Self::of).map_err(Error)
    }

    /// From the text of a model file.
    pub fn parse(text: &str) -> Result<Self> {
        model::Model::parse("model", text).map(Self::of).map_err(Error)
    }

    /// `input` is the shape of one sample, without the batch. The last layer gives the output.
    pub fn new(input: &[usize], layers: impl IntoIterator<Item = Layer>) -> Result<Self> {
        let mut text = format!("input = {input:?}\nlayers = [\n");
        for layer in layers {
            text += &format!("{},\n", Value::Table(layer.0?));
        }
        // The user has seen no lines, and layer 0 stands on the third.
        let by_layer = |message: String| {
            let place = message.strip_prefix("line ").and_then(|rest| rest.split_once(": "));
            match place.map(|(line, problem)| (line.parse::<usize>(), problem)) {
                Some((Ok(line @ 3..), problem)) => format!("layer {}: {problem}", line - 3),
                Some((_, problem)) => problem.into(),
                None => message,
            }
        };
        Self::parse(&(text + "]")).map_err(|error| Error::invalid(by_layer(error.to_string())))
    }

    fn of(graph: model::Model) -> Self {
        Self { graph, weights: None }
    }

    /// Starts from a safetensors or `.pt` file, under PyTorch's names and layouts.
    pub fn weights_from(self, path: impl AsRef<Path>) -> Result<Self> {
        Ok(Self { weights: Some(Weights::read(path.as_ref()).map_err(Error)?), ..self })
    }

    /// Keeps layers from learning: one by its name, or several by a name's first parts or with `*`.
    pub fn freeze(mut self, pattern: &str) -> Result<Self> {
        self.graph.freeze(pattern).map_err(Error)?;
        Ok(self)
    }

    /// Keeps single parameters from learning, such as `fc.weight` or `*.bias`.
    pub fn freeze_only(mut self, pattern: &str) -> Result<Self> {
        self.graph.freeze_only(pattern).map_err(Error)?;
        Ok(self)
    }

    /// Local learning: splits a classifier into blocks, each with a head and a loss of its own.
    pub fn local(mut self, blocks: usize) -> Result<Self> {
        self.graph.split_into_blocks(blocks, None).map_err(Error)?;
        Ok(self)
    }

    /// Gives parameters their own values for some of the optimizer's options, as in
    /// `group(&["fc", "*.bias"], &[("learning_rate", 0.01)])`. A later group takes them from an earlier one.
    pub fn group(mut self, patterns: &[&str], options: &[(&str, f64)]) -> Result<Self> {
        self.graph.add_group(patterns, options).map_err(Error)?;
        Ok(self)
    }
}

/// One layer, with the type and the keys that it has in a model file. [`Model::new`] checks them.
#[derive(Debug, Clone)]
pub struct Layer(Result<Table>);

impl Layer {
    /// Such as `"relu"` or `"max_pool"`.
    pub fn new(kind: &str) -> Self {
        Self(Ok(Table::new())).with("type", kind)
    }

    /// A convolution with an odd kernel that keeps the picture's size.
    pub fn conv(channels: usize, kernel: usize) -> Self {
        Self::new("conv").with("channels", channels).with("kernel", kernel).with("padding", "same")
    }

    /// Along the last dimension.
    pub fn linear(features: usize) -> Self {
        Self::new("linear").with("features", features)
    }

    /// Your own candle code, by the name that [`init`](crate::init) got for it.
    pub fn custom(function: &str) -> Self {
        Self::new("custom").with("function", function)
    }

    /// Sets a key, as in `with("stride", 2)` or `with("from", ["left", "right"])`.
    pub fn with(self, key: &str, value: impl Serialize) -> Self {
        Self(self.0.and_then(|mut table| {
            let value =
                Value::try_from(value).map_err(|e| Error::invalid(format!("`{key}`: {e}")))?;
            table.insert(key.into(), value);
            Ok(table)
        }))
    }

    /// Gives a [`custom`](Self::custom) layer one more parameter, which starts from these values.
    pub fn parameter(self, name: &str, start: &Tensor) -> Self {
        let listed =
            self.0.iter().filter_map(|table| table.get("parameters")?.as_array()).flatten();
        let mut parameters: Vec<Value> = listed.cloned().collect();
        let entry = from_candle(start).and_then(|start| {
            let entry = Self(Ok(Table::new())).with("name", name).with("shape", start.shape);
            entry.with("values", start.data.reals()).0
        });
        match entry {
            Ok(entry) => parameters.push(Value::Table(entry)),
            Err(error) => return Self(Err(error)),
        }
        self.with("parameters", parameters)
    }
}
