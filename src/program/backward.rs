//! The backward pass. The kernel that makes the last contribution to a value's gradient also adds
//! the earlier ones and applies the derivative of the activation that made the value.

use std::collections::{HashMap, HashSet};

use super::algebra::View;
use super::draft::Draft;
use super::form::{Form, axis};
use super::{BufferId, Call, Epilogue, Gate, Output, Phase};
use crate::model::{Op, Pool, Reduction, ValueId};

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
        let (layer, output) =
            (&compiler.network.model.layers[index], compiler.network.model.output_of(index));
        let dy = self.draft.buffers.touch(self.draft.gradients[&output]);
        let learn = compiler.learns(index);
        match layer.op {
            Op::Conv(_) | Op::Linear { .. } => {
                let (shape, (weight, bias)) =
                    (compiler.conv_shape(index), self.draft.weight_and_bias(index));
                let x = learn.then(|| self.saved_input(index));
                self.with_epilogue(index, dy, |dx| Call::ConvBackward {
                    shape,
                    x,
                    weight,
                    bias,
                    dy,
                    dx,
                });
            }
            Op::BatchNorm { .. } => {
                let (dims, batch_statistics) =
                    (compiler.dims(output), compiler.uses_batch_statistics(index));
                let x = (learn || batch_statistics).then(|| self.saved_input(index));
                let statistics = self.draft.save(self.draft.notes[&index][0].buffer);
                let parameters = self.draft.norm_parameters(index);
                self.with_epilogue(index, dy, |dx| Call::NormBackward {
                    dims,
                    x,
                    parameters,
                    statistics,
                    batch_statistics,
                    learn,
                    dy,
                    dx,
                });
            }
            Op::Activation(_) if self.gated.contains(&output) => {
                self.pass(index, layer.inputs[0], dy)
            }
            Op::Activation(activation) => {
                let (gate, dims) = (
                    Some(Gate { activation, y: self.saved(output) }),
                    compiler.form(output).rows(),
                );
                let buffer = self.draft.buffers.fresh(dims.len());
                let y = Output { epilogue: Epilogue { gate, ..Epilogue::default() }, buffer };
                self.emit(index, Call::Map { dims, x: dy, y });
                self.pass(index, layer.inputs[0], buffer);
            }
            Op::Pool(pool @ Pool { reduction, .. }) if !pool.is_uneven() => {
                self.pool(index, reduction, dy)
            }
            Op::GlobalPool(reduction) => self.pool(index, reduction, dy),
            Op::Concat(dim) => self.split(index, axis(dim, compiler.network.shape(output)), dy),
            _ if compiler.is_plain_sum(index) => {
                layer.inputs.iter().for_each(|&input| self.pass(index, input, dy))
            }
            _ => {
                let forms: Vec<Form> =
                    (0..layer.inputs.len()).map(|i| compiler.operand_form(index, i)).collect();
                let dy = View { buffer: dy, form: compiler.form(output).clone() };
                let gradients =
                    self.draft.steps(Phase::Backward, index).backward(&layer.op, &forms, &dy);
                for (input, dx) in gradients.into_iter().enumerate() {
                    dx.into_iter().for_each(|dx| self.pass_operand(index, input, dx.buffer));
                }
            }
        }
    }

    /// Emits a call that can finish its input's gradient, if the layer read that input in place.
    fn with_epilogue(
        &mut self,
        layer: usize,
        dy: BufferId,
        call: impl FnOnce(Option<Output>) -> Call,
    ) {
        let compiler = self.draft.compiler;
        let input = compiler.network.model.layers[layer].inputs[0];
        self.draft.buffers.touch(dy);
        if compiler.reads_in_place(layer) || !compiler.has_gradient(input) {
            let dx = self.contribution(input);
            return self.emit(layer, call(dx));
        }
        let dx = self.draft.buffers.fresh(compiler.network.len_of(input));
        self.emit(layer, call(Some(Output::plain(dx))));
        self.pass_operand(layer, 0, dx);
    }

    fn pool(&mut self, layer: usize, reduction: Reduction, dy: BufferId) {
        let shape = self.draft.compiler.conv_shape(layer);
        let dx = self.draft.buffers.fresh(shape.input.len());
        let call = match reduction {
            Reduction::Max => {
                Call::MaxPoolBackward { shape, winners: self.draft.notes[&layer][0].buffer, dy, dx }
            }
            Reduction::Average => Call::AveragePoolBackward { shape, dy, dx },
        };
        self.emit(layer, call);
        self.pass_operand(layer, 0, dx);
    }

    fn split(&mut self, layer: usize, axis: usize, dy: BufferId) {
        let (compiler, mut x_first) = (self.draft.compiler, 0);
        for (index, &input) in compiler.network.model.layers[layer].inputs.iter().enumerate() {
            let form = compiler.operand_form(layer, index);
            let [pixels, size, inner] = form.around(axis);
            let count = size * inner;
            if compiler.has_gradient(input) {
                let call = |y| Call::CopyChannels { pixels, count, x: dy, x_first, y, y_first: 0 };
                let part = self.draft.steps(Phase::Backward, layer).call(&[dy], form, call);
                self.pass_operand(layer, index, part.buffer);
            }
            x_first += count;
        }
    }

    fn saved_input(&mut self, layer: usize) -> BufferId {
        self.draft.save(self.draft.operands[&(layer, 0)])
    }

    /// Like [`pass`](Self::pass), for a gradient in the form in which the layer read the input.
    fn pass_operand(&mut self, layer: usize, index: usize, buffer: BufferId) {
        let compiler = self.draft.compiler;
        let value = compiler.network.model.layers[layer].inputs[index];
        if compiler.has_gradient(value) {
            let read = View { buffer, form: compiler.operand_form(layer, index) };
            let own = self.draft.steps(Phase::Backward, layer).shaped(&read, compiler.form(value));
            self.pass(layer, value, own.buffer);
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
                    (self.draft.compiler.form(value).rows(), self.draft.buffers.touch(gradient));
                self.emit(layer, Call::Map { dims, x, y });
            }
        } else if self.draft.compiler.has_gradient[value.0] {
            self.arrives(value);
            self.draft.gradients.insert(value, gradient);
        }
    }
}
