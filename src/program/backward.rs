//! The backward pass. The kernel that makes the last contribution to a value's gradient also adds
//! the earlier ones and applies the derivative of the activation that made the value.

use std::collections::{HashMap, HashSet};

use super::draft::{Draft, Order};
use super::{BufferId, Call, Epilogue, Gate, Output, Phase};
use crate::model::{Op, Reduction, ValueId};

struct Backward<'a, 'b> {
    draft: &'a mut Draft<'b>,
    /// How many contributions each value's gradient still awaits.
    pending: HashMap<ValueId, usize>,
    /// Outputs of activations whose gradient already holds the derivative.
    gated: HashSet<ValueId>,
}

impl Draft<'_> {
    pub fn backward(&mut self) {
        let compiler = self.compiler;
        let model = &compiler.network.model;
        let layers = self
            .layers
            .clone()
            .rev()
            .filter(|&layer| compiler.has_gradient[model.output_of(layer).0]);
        let mut pending = HashMap::new();
        for &input in layers.clone().flat_map(|layer| &model.layers[layer].inputs) {
            *pending.entry(input).or_default() += 1;
        }
        let mut backward = Backward { draft: self, pending, gated: HashSet::new() };
        layers.for_each(|layer| backward.layer(layer));
    }
}

impl Backward<'_, '_> {
    fn layer(&mut self, index: usize) {
        let compiler = self.draft.compiler;
        let layer = &compiler.network.model.layers[index];
        let (input, output) = (layer.inputs[0], compiler.network.model.output_of(index));
        let dy = self.draft.buffers.touch(self.draft.gradients[&output]);
        let (dims, learn) = (compiler.dims(input), compiler.learns(index));
        match layer.op {
            Op::Conv { .. } | Op::Linear { .. } => {
                let (shape, (weight, bias)) =
                    (compiler.conv_shape(index), self.draft.weight_and_bias(index));
                let (x, dx) = (learn.then(|| self.saved(input)), self.contribution(input));
                self.emit(index, Call::ConvBackward { shape, x, weight, bias, dy, dx });
            }
            Op::BatchNorm { .. } => {
                let batch_statistics = compiler.uses_batch_statistics(index);
                let x = (learn || batch_statistics).then(|| self.saved(input));
                let statistics = self.draft.save(self.draft.notes[&index]);
                let (parameters, dx) =
                    (self.draft.norm_parameters(index), self.contribution(input));
                self.emit(
                    index,
                    Call::NormBackward {
                        dims,
                        x,
                        parameters,
                        statistics,
                        batch_statistics,
                        learn,
                        dy,
                        dx,
                    },
                );
            }
            Op::Activation(_) if self.gated.contains(&output) => self.pass(index, input, dy),
            Op::Activation(activation) => {
                let gate = Some(Gate { activation, y: self.saved(output) });
                let buffer = self.draft.buffers.fresh(dims.len());
                let y = Output { epilogue: Epilogue { gate, ..Epilogue::default() }, buffer };
                self.emit(index, Call::Map { dims, x: dy, y });
                self.pass(index, input, buffer);
            }
            Op::Pool { reduction, .. } | Op::GlobalPool(reduction) => {
                let (shape, dx) =
                    (compiler.conv_shape(index), self.draft.buffers.fresh(dims.len()));
                let call = match reduction {
                    Reduction::Max => {
                        Call::MaxPoolBackward { shape, winners: self.draft.notes[&index], dy, dx }
                    }
                    Reduction::Average => Call::AveragePoolBackward { shape, dy, dx },
                };
                self.emit(index, call);
                self.pass(index, input, dx);
            }
            Op::Flatten => {
                let dx = self.draft.reorder(Phase::Backward, index, dy, dims, Order::ChannelsLast);
                self.pass(index, input, dx);
            }
            Op::Add => layer.inputs.iter().for_each(|&input| self.pass(index, input, dy)),
            Op::Concat => self.split(index, dy),
        }
    }

    fn split(&mut self, layer: usize, dy: BufferId) {
        let compiler = self.draft.compiler;
        let mut x_first = 0;
        for &input in &compiler.network.model.layers[layer].inputs {
            let dims = compiler.dims(input);
            if compiler.has_gradient[input.0] {
                let (x, y) = (self.draft.buffers.touch(dy), self.draft.buffers.fresh(dims.len()));
                self.emit(
                    layer,
                    Call::CopyChannels {
                        pixels: dims.pixels(),
                        count: dims.channels,
                        x,
                        x_first,
                        y,
                        y_first: 0,
                    },
                );
                self.pass(layer, input, y);
            }
            x_first += dims.channels;
        }
    }

    fn emit(&mut self, layer: usize, call: Call) {
        self.draft.emit(Phase::Backward, Some(layer), call);
    }

    fn saved(&mut self, value: ValueId) -> BufferId {
        self.draft.save(self.draft.values[&value])
    }

    /// Counts a contribution to `value`'s gradient, and says whether it is the last.
    fn arrives(&mut self, value: ValueId) -> bool {
        let pending = self.pending.entry(value).or_default();
        *pending -= 1;
        *pending == 0
    }

    /// Where the step being built puts its contribution to `value`'s gradient, if that has one.
    fn contribution(&mut self, value: ValueId) -> Option<Output> {
        let compiler = self.draft.compiler;
        if !compiler.has_gradient[value.0] {
            return None;
        }
        let model = &compiler.network.model;
        let producer = model.producer(value).filter(|layer| self.draft.layers.contains(layer));
        let gate = match (self.arrives(value), producer.map(|layer| &model.layers[layer].op)) {
            (true, Some(&Op::Activation(activation))) => {
                self.gated.insert(value);
                Some(Gate { activation, y: self.saved(value) })
            }
            _ => None,
        };
        let buffer = self.draft.buffers.fresh(compiler.network.len_of(value));
        let addend =
            self.draft.gradients.insert(value, buffer).map(|sum| self.draft.buffers.touch(sum));
        Some(Output { epilogue: Epilogue { addend, gate, ..Epilogue::default() }, buffer })
    }

    /// Contributes a gradient that is already in memory. The first contribution needs no copy.
    fn pass(&mut self, layer: usize, value: ValueId, gradient: BufferId) {
        if self.draft.gradients.contains_key(&value) {
            if let Some(y) = self.contribution(value) {
                let (dims, x) =
                    (self.draft.compiler.dims(value), self.draft.buffers.touch(gradient));
                self.emit(layer, Call::Map { dims, x, y });
            }
        } else if self.draft.compiler.has_gradient[value.0] {
            self.arrives(value);
            self.draft.gradients.insert(value, gradient);
        }
    }
}
