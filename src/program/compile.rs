//! What holds for the whole network, whatever the cuts, and the way from there to a stage's program.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::draft::Draft;
use super::{ConvShape, Dims, Layout, Program};
use crate::error::{Result, invalid};
use crate::model::{Learning, Network, Op, ValueId, Window};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct StageSpec {
    pub layers: Range<usize>,
    /// How many stages follow this one.
    pub later_stages: usize,
}

impl StageSpec {
    /// The stages that hold `balance[h]` layers each.
    pub fn all(balance: &[usize]) -> Vec<Self> {
        let mut end = 0;
        let stage = |(index, count): (usize, &usize)| {
            end += count;
            Self { layers: end - count..end, later_stages: balance.len() - 1 - index }
        };
        balance.iter().enumerate().map(stage).collect()
    }
}

/// A network, and how it learns, checked to fit each other.
#[derive(Debug, Clone)]
pub struct Compiler {
    pub network: Network,
    pub learning: Option<Learning>,
    /// For each value: it depends on a parameter that learns, and the loss depends on it.
    pub(super) has_gradient: Vec<bool>,
    /// For each value: how often layers and the model's outputs read it.
    pub(super) readers: Vec<usize>,
    target: Layout,
}

impl Compiler {
    pub fn new(network: Network, learning: Option<Learning>) -> Result<Self> {
        let model = &network.model;
        let values = model.output_of(model.layers.len()).0;
        let mut readers = vec![0; values];
        model
            .layers
            .iter()
            .flat_map(|l| &l.inputs)
            .chain(&model.outputs)
            .for_each(|v| readers[v.0] += 1);
        let mut has_gradient = vec![false; values];
        let mut target = Layout::default();
        if let Some(learning) = learning {
            target = Layout::target(&network, learning.loss)?;
            has_gradient = values_with_gradients(&network);
            check_batch_statistics(&network)?;
        }
        Ok(Self { network, learning, has_gradient, readers, target })
    }

    /// The message that carries a target to the last stage; empty in inference.
    pub fn target_layout(&self) -> &Layout {
        &self.target
    }

    /// The message that carries gradients back over a cut just before `layer`.
    pub fn gradient_layout(&self, layer: usize) -> Layout {
        Layout::of_values(&self.network, &self.crossing_gradients(layer))
    }

    pub(super) fn crossing_gradients(&self, layer: usize) -> Vec<ValueId> {
        self.network.crossing(layer).into_iter().filter(|v| self.has_gradient[v.0]).collect()
    }

    pub fn has_gradient(&self, value: ValueId) -> bool {
        self.has_gradient[value.0]
    }

    pub fn compile(&self, stage: &StageSpec) -> Program {
        Draft::compile(self, stage)
    }

    /// Whether the layer's own parameters are updated, if it has any.
    pub(super) fn learns(&self, layer: usize) -> bool {
        let model = &self.network.model;
        self.has_gradient[model.output_of(layer).0] && !model.layers[layer].frozen
    }

    pub(super) fn uses_batch_statistics(&self, layer: usize) -> bool {
        let op = &self.network.model.layers[layer].op;
        self.learning.is_some() && matches!(op, Op::BatchNorm { batch_statistics: true, .. })
    }

    pub(super) fn dims(&self, value: ValueId) -> Dims {
        Dims::of(self.network.shape(value))
    }

    /// Of a convolution, a linear layer or a pool.
    pub(super) fn conv_shape(&self, layer: usize) -> ConvShape {
        let model = &self.network.model;
        let input = self.dims(model.layers[layer].inputs[0]);
        let window = match model.layers[layer].op {
            Op::Conv { window, .. } | Op::Pool { window, .. } => window,
            _ => Window { kernel: [input.height, input.width], ..Window::POINT },
        };
        ConvShape { input, output: self.dims(model.output_of(layer)), window }
    }
}

fn values_with_gradients(network: &Network) -> Vec<bool> {
    let model = &network.model;
    let mut varies = vec![false; model.inputs.len()];
    for (index, layer) in model.layers.iter().enumerate() {
        let learns = !layer.frozen && !network.parameters(index).is_empty();
        varies.push(learns || layer.inputs.iter().any(|v| varies[v.0]));
    }
    let mut matters = vec![false; varies.len()];
    matters[model.outputs[0].0] = true;
    for (index, layer) in model.layers.iter().enumerate().rev() {
        if matters[model.output_of(index).0] {
            layer.inputs.iter().for_each(|v| matters[v.0] = true);
        }
    }
    varies.iter().zip(matters).map(|(&varies, matters)| varies && matters).collect()
}

fn check_batch_statistics(network: &Network) -> Result<()> {
    for layer in &network.model.layers {
        let shape = network.shape(layer.inputs[0]);
        if matches!(layer.op, Op::BatchNorm { batch_statistics: true, .. })
            && Dims::of(shape).pixels() == 1
        {
            invalid!(
                "the batch norm {:?} gets one value per channel ({shape:?}), too few for statistics; use --window or larger samples, or freeze it (frozen = true in a model file, norm=frozen for a resnet)",
                layer.name
            );
        }
    }
    Ok(())
}
