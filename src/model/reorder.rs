//! Changes to a model's list of layers that keep its values' numbers right.

use std::collections::HashMap;

use super::{Feedback, Model, ValueId};

impl Model {
    /// Each place that refers to a value, but for the layers' own outputs.
    pub(super) fn references(&mut self) -> impl Iterator<Item = &mut ValueId> {
        let read = self.layers.iter_mut().flat_map(|layer| &mut layer.inputs);
        read.chain(&mut self.outputs).chain(self.feedback.iter_mut().map(|own| &mut own.next))
    }

    /// For each layer: whether one of `values` depends on it, by way of a state too if `fed_back`.
    pub(super) fn ancestors(&self, values: &[ValueId], fed_back: bool) -> Vec<bool> {
        let (mut needed, mut open) = (vec![false; self.layers.len()], values.to_vec());
        while let Some(value) = open.pop() {
            if let Some(layer) = self.producer(value).filter(|&layer| !needed[layer]) {
                needed[layer] = true;
                open.extend(&self.layers[layer].inputs);
                let loops = self.feedback.iter().filter(|own| fed_back && own.layer == layer);
                open.extend(loops.map(|own| own.next));
            }
        }
        needed
    }

    /// Keeps the first `inputs` inputs, and these layers in this order. They must read no others.
    pub(super) fn keep(&mut self, inputs: usize, order: &[usize]) {
        self.inputs.truncate(inputs);
        let kept = order.iter().flat_map(|&layer| self.layers[layer].outputs());
        let numbers: HashMap<ValueId, ValueId> =
            (0..inputs).map(ValueId).chain(kept).zip((0..).map(ValueId)).collect();
        self.layers = order.iter().map(|&layer| self.layers[layer].clone()).collect();
        let moved = |own: &Feedback| {
            Some(Feedback { layer: order.iter().position(|&layer| layer == own.layer)?, ..*own })
        };
        self.feedback = self.feedback.iter().filter_map(moved).collect();
        self.layers.iter_mut().for_each(|layer| layer.first_output = numbers[&layer.first_output]);
        self.references().for_each(|value| *value = numbers[value]);
    }
}
