//! Builds a model layer by layer.

use super::{Activation, Conv, Init, Input, Layer, Model, Op, ValueId};

pub struct Builder {
    pub model: Model,
}

impl Builder {
    pub fn new(name: &str, inputs: Vec<Input>) -> Self {
        let (layers, outputs) = (Vec::new(), Vec::new());
        Self {
            model: Model {
                name: name.into(),
                inputs,
                layers,
                outputs,
                default_loss: None,
                default_learning_rate: None,
                source: None,
            },
        }
    }

    /// The newest value.
    pub fn last(&self) -> ValueId {
        ValueId(self.model.inputs.len() + self.model.layers.len() - 1)
    }

    pub fn layer(&mut self, name: impl Into<String>, op: Op, inputs: Vec<ValueId>) -> &mut Layer {
        let index = self.model.layers.len();
        self.model.layers.push(Layer {
            name: name.into(),
            op,
            inputs,
            frozen: false,
            init: Init::He,
            parameter_names: Vec::new(),
            node: None,
        });
        &mut self.model.layers[index]
    }

    /// Adds a layer that reads the newest value.
    pub fn named(&mut self, name: impl Into<String>, op: Op) -> &mut Layer {
        self.layer(name, op, vec![self.last()])
    }

    /// Like [`named`](Self::named), with its position as its name, as in `nn.Sequential`.
    pub fn then(&mut self, op: Op) -> &mut Layer {
        self.named(self.model.layers.len().to_string(), op)
    }

    /// A convolution that keeps the picture's size.
    pub fn conv(&mut self, channels: usize, kernel: usize) -> &mut Layer {
        self.then(Op::Conv(Conv::square(channels, kernel, 1, true)))
    }

    pub fn relu(&mut self) -> &mut Layer {
        self.then(Op::Activation(Activation::Relu))
    }

    /// The newest value is the output.
    pub fn finish(mut self) -> Model {
        self.model.outputs = vec![self.last()];
        self.model
    }
}
