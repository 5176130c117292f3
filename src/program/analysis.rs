//! What holds for each value of a network, whatever the cuts.

use super::Form;
use crate::model::{IndexRule, Network, ValueId};
use crate::tensor::DType;

#[derive(Debug, Clone)]
pub struct Analysis {
    /// It depends on something that learns, and the loss depends on it.
    has_gradient: Vec<bool>,
    /// The last layer that adds to its gradient; past the end for the loss.
    last_gradient: Vec<usize>,
    /// How often layers, states and the network's outputs read it.
    readers: Vec<usize>,
    forms: Vec<Form>,
    /// For each layer: the rule for its indexes, if they cannot be checked as a sample comes in.
    pub checks: Vec<Option<IndexRule>>,
}

/// For each value: whether it depends on a parameter that can learn, or on one of `inputs`.
pub fn varying(network: &Network, inputs: Vec<bool>) -> Vec<bool> {
    let mut varies = inputs;
    for (index, layer) in network.model.layers.iter().enumerate() {
        let moves = network.parameters_of(index).any(|parameter| parameter.can_learn())
            || layer.inputs.iter().any(|input| varies[input.0]);
        let is_real = |value| network.type_of(value).dtype == DType::F32;
        varies.extend(layer.outputs().map(|v| moves && layer.op.passes_gradient() && is_real(v)));
    }
    varies
}

impl Analysis {
    /// `forms` are the inputs'. The loss reads the `scored` values. Inputs from `first_given` on
    /// come with the sample.
    pub fn new(
        network: &Network,
        mut forms: Vec<Form>,
        varies: &[bool],
        scored: &[ValueId],
        first_given: usize,
    ) -> Self {
        let (model, count) = (&network.model, network.value_count());
        let (mut has_gradient, mut last_gradient) = (vec![false; count], vec![0; count]);
        for value in scored {
            (has_gradient[value.0], last_gradient[value.0]) = (varies[value.0], usize::MAX);
        }
        for (index, layer) in model.layers.iter().enumerate().rev() {
            if layer.outputs().any(|output| has_gradient[output.0]) {
                for input in &layer.inputs {
                    has_gradient[input.0] = varies[input.0];
                    last_gradient[input.0] = last_gradient[input.0].max(index);
                }
            }
        }
        let mut readers = vec![0; count];
        let read = model.layers.iter().flat_map(|layer| &layer.inputs).chain(&model.outputs);
        let read = read.chain(model.feedback.iter().map(|feedback| &feedback.next));
        read.for_each(|value| readers[value.0] += 1);
        for layer in &model.layers {
            let inputs: Vec<&Form> = layer.inputs.iter().map(|input| &forms[input.0]).collect();
            let operands: Vec<Form> =
                (0..inputs.len()).map(|index| layer.op.operand_form(index, &inputs)).collect();
            forms
                .extend(layer.outputs().map(|v| layer.op.output_form(&operands, network.shape(v))));
        }
        let is_computed = |rule: &IndexRule| rule.input.is_none_or(|input| input < first_given);
        let checks =
            (0..network.layer_count()).map(|layer| network.index_rule(layer).filter(is_computed));
        Self { has_gradient, last_gradient, readers, forms, checks: checks.collect() }
    }

    /// Of a loss whose first `outputs` inputs are the network's, and whose `moving` inputs vary.
    pub fn of_loss(graph: &Network, moving: Vec<bool>, outputs: usize) -> Self {
        let forms = graph.input_types().iter().map(|input| Form::row_major(&input.shape));
        Self::new(
            graph,
            forms.collect(),
            &varying(graph, moving),
            &graph.model.outputs[..1],
            outputs,
        )
    }

    /// How many values the layers rearrange, or read against the order that they lie in, and how many
    /// must be rearranged from and to PyTorch's order at the network's ends.
    pub fn rearranged(&self, network: &Network) -> usize {
        let ends = (0..network.input_types().len())
            .map(ValueId)
            .chain(network.model.outputs.iter().copied());
        let ends = ends
            .map(|value| self.form(value))
            .filter(|form| !form.lies_like(&Form::row_major(&form.shape)));
        let mut count = ends.map(Form::len).sum();
        for layer in &network.model.layers {
            let inputs: Vec<&Form> = layer.inputs.iter().map(|&input| self.form(input)).collect();
            for (index, own) in inputs.iter().enumerate() {
                let is_crossed = inputs[0].shape == own.shape && !inputs[0].lies_like(own);
                count += own.len()
                    * usize::from(
                        is_crossed || !layer.op.operand_form(index, &inputs).lies_like(own),
                    );
            }
        }
        count
    }

    pub fn has_gradient(&self, value: ValueId) -> bool {
        self.has_gradient[value.0]
    }

    /// Whether some of its gradient comes from `layer` or later.
    pub fn has_gradient_from(&self, value: ValueId, layer: usize) -> bool {
        self.has_gradient[value.0] && self.last_gradient[value.0] >= layer
    }

    pub fn has_backward(&self, network: &Network, layer: usize) -> bool {
        network.model.layers[layer].outputs().any(|output| self.has_gradient(output))
    }

    pub fn readers(&self, value: ValueId) -> usize {
        self.readers[value.0]
    }

    pub fn form(&self, value: ValueId) -> &Form {
        &self.forms[value.0]
    }
}
