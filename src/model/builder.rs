//! Builds a model layer by layer.

use super::{Init, Input, Layer, Model, ValueId};
use crate::ops::{Conv, Function, Op};
use crate::tensor::ValueType;

pub struct Builder {
    pub model: Model,
}

impl Builder {
    pub fn new(name: &str, inputs: Vec<Input>) -> Self {
        Self { model: Model { name: name.into(), inputs, ..Model::default() } }
    }

    /// The newest value, but for a recurrent layer's last state.
    pub fn last(&self) -> ValueId {
        match self.model.layers.last() {
            Some(Layer { op: Op::Recurrent(_), first_output, .. }) => *first_output,
            _ => ValueId(self.model.output_of(self.model.layers.len()).0 - 1),
        }
    }

    /// Its parameters are its own, and named after it as in PyTorch.
    pub fn layer(
        &mut self,
        name: impl Into<String>,
        op: impl Into<Op>,
        inputs: Vec<ValueId>,
    ) -> &mut Layer {
        let (name, op, index) = (name.into(), op.into(), self.model.layers.len());
        let parameters = op.parameters().iter().map(|declared| declared.name_in(&name)).collect();
        let first_output = self.model.output_of(index);
        self.model.layers.push(Layer {
            name,
            op,
            inputs,
            first_output,
            parameters,
            init: Init::He,
            node: None,
        });
        &mut self.model.layers[index]
    }

    /// Adds a layer that reads the newest value.
    pub fn named(&mut self, name: impl Into<String>, op: impl Into<Op>) -> &mut Layer {
        self.layer(name, op, vec![self.last()])
    }

    /// Like [`named`](Self::named), with its position as its name, as in `nn.Sequential`.
    pub fn then(&mut self, op: impl Into<Op>) -> &mut Layer {
        self.named(self.model.layers.len().to_string(), op)
    }

    /// A convolution that keeps the picture's size.
    pub fn conv(&mut self, channels: usize, kernel: usize) -> &mut Layer {
        self.then(Conv::square(channels, kernel, 1, true))
    }

    pub fn relu(&mut self) -> &mut Layer {
        self.then(Function::Relu)
    }

    pub fn freeze_last(&mut self) {
        let Model { layers, frozen, .. } = &mut self.model;
        frozen.extend(layers.last().into_iter().flat_map(|layer| layer.parameters.clone()));
    }

    /// The newest value is the output.
    pub fn finish(mut self) -> Model {
        self.model.outputs = vec![self.last()];
        self.model.output_names =
            self.model.layers.last().map(|layer| layer.name.clone()).into_iter().collect();
        self.model
    }
}

/// For those who choose each layer by the shapes so far.
pub struct TypedBuilder {
    pub net: Builder,
    /// Of each value.
    pub types: Vec<ValueType>,
}

impl TypedBuilder {
    /// Returns its first output.
    pub fn add(
        &mut self,
        name: &str,
        op: impl Into<Op>,
        inputs: &[ValueId],
    ) -> Result<ValueId, String> {
        let op = op.into();
        let outputs =
            op.infer(&inputs.iter().map(|value| &self.types[value.0]).collect::<Vec<_>>())?;
        self.types.extend(outputs);
        Ok(self.net.layer(name, op, inputs.to_vec()).first_output)
    }
}
