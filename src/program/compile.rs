//! What holds for the whole network, whatever the cuts, and the way from there to a stage's program.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::draft::Draft;
use super::form::Form;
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
    /// For each value: the last layer that adds to its gradient; past the end for the loss.
    last_gradient: Vec<usize>,
    forms: Vec<Form>,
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
            check_rows(&network)?;
        }
        let mut last_gradient = vec![0; values];
        for (index, layer) in model.layers.iter().enumerate() {
            if has_gradient[model.output_of(index).0] {
                layer.inputs.iter().for_each(|v| last_gradient[v.0] = index);
            }
        }
        last_gradient[model.outputs[0].0] = usize::MAX;
        let forms = Form::of_values(&network);
        Ok(Self { network, learning, has_gradient, readers, last_gradient, forms, target })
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
        let returns = |v: &ValueId| self.has_gradient[v.0] && self.last_gradient[v.0] >= layer;
        self.network.crossing(layer).into_iter().filter(returns).collect()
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

    pub(super) fn form(&self, value: ValueId) -> &Form {
        &self.forms[value.0]
    }

    /// In which a layer reads one of its inputs.
    pub(super) fn operand_form(&self, layer: usize, index: usize) -> Form {
        let layer = &self.network.model.layers[layer];
        self.form(layer.inputs[index]).read_by(&layer.op, self.form(layer.inputs[0]))
    }

    /// Whether a layer reads its first input as that lies.
    pub(super) fn reads_in_place(&self, layer: usize) -> bool {
        self.operand_form(layer, 0).lies_like(self.form(self.network.model.layers[layer].inputs[0]))
    }

    /// Whether a layer is a sum of two tensors that lie like its result.
    pub(super) fn is_plain_sum(&self, index: usize) -> bool {
        let (layer, sum) =
            (&self.network.model.layers[index], self.form(self.network.model.output_of(index)));
        layer.op == Op::ADD && layer.inputs.iter().all(|&input| self.form(input).lies_like(sum))
    }

    /// Of a convolution, a linear layer or a pool; for a transposed convolution, of the one that it is
    /// the gradient of.
    pub(super) fn conv_shape(&self, layer: usize) -> ConvShape {
        let model = &self.network.model;
        let values = [model.layers[layer].inputs[0], model.output_of(layer)];
        let ([input, output], rank) =
            (values.map(|v| self.dims(v)), self.network.shape(values[0]).len());
        let rows =
            |value| Dims::matrix(self.network.len_of(value), self.network.shape(value)[rank - 1]);
        let ([input, output], window, groups) = match model.layers[layer].op {
            Op::Conv(conv) => ([input, output], conv.window, conv.groups),
            Op::ConvTranspose { conv, .. } => ([output, input], conv.window, conv.groups),
            Op::Linear { .. } => (values.map(rows), Window::POINT, 1),
            Op::Pool(pool) => ([input, output], pool.window, 1),
            _ => (
                [input, output],
                Window { kernel: [input.height, input.width], ..Window::POINT },
                1,
            ),
        };
        ConvShape { input, output, window: window.for_rank(rank), groups }
    }
}

fn values_with_gradients(network: &Network) -> Vec<bool> {
    let model = &network.model;
    let mut varies = vec![false; model.inputs.len()];
    for (index, layer) in model.layers.iter().enumerate() {
        let learns = !layer.frozen && network.parameters(index).iter().any(|p| !p.is_statistic());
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
        let Op::BatchNorm { batch_statistics: true, .. } = layer.op else { continue };
        let shape = network.shape(layer.inputs[0]);
        if Dims::of(shape).pixels() == 1 {
            invalid!(
                "the batch norm {:?} gets one value per channel ({shape:?}), too few for statistics; use --window or larger samples, or freeze it (frozen = true in a model file, norm=frozen for a resnet, eval mode in PyTorch)",
                layer.name
            );
        }
    }
    Ok(())
}

fn check_rows(network: &Network) -> Result<()> {
    let (batch, output) = (network.input_shapes()[0][0], network.shape(network.model.outputs[0]));
    if output.first() != Some(&batch) {
        invalid!(
            "a loss needs an output whose first dimension is the batch of {batch}, but the model gives {output:?}; keep that dimension, or use --loss none"
        );
    }
    Ok(())
}
