//! The forward pass, with each kernel taking in the element-wise layers that follow it.

use super::algebra::View;
use super::draft::Draft;
use super::form::{Form, axis};
use super::{BufferId, Call, Epilogue, Output, Phase, Space};
use crate::model::{Op, Pool, Reduction, ValueId};

impl Draft<'_> {
    pub fn forward(&mut self) {
        let mut layer = self.layers.start;
        while layer < self.layers.end {
            let (last, buffer) = self.forward_from(layer);
            self.values.insert(self.compiler.network.model.output_of(last), buffer);
            layer = last + 1;
        }
    }

    /// Emits layer `index` and those fused with it. Returns the last of them and its output.
    fn forward_from(&mut self, index: usize) -> (usize, BufferId) {
        let compiler = self.compiler;
        let layer = &compiler.network.model.layers[index];
        let output = compiler.network.model.output_of(index);
        let inputs: Vec<View> = (0..layer.inputs.len()).map(|i| self.operand(index, i)).collect();
        let (form, mut own) = (compiler.form(output), Epilogue::default());
        let mut dims = form.rows();
        match layer.op {
            Op::Conv(_) | Op::Linear { .. } => {
                let (shape, (weight, bias)) =
                    (compiler.conv_shape(index), self.weight_and_bias(index));
                let (last, y) = self.fuse(index, own, shape.output.channels);
                let call =
                    Call::Conv { shape, x: self.buffers.touch(inputs[0].buffer), weight, bias, y };
                self.emit(Phase::Forward, Some(index), call);
                return (last, y.buffer);
            }
            Op::Pool(pool @ Pool { reduction, .. }) if !pool.is_uneven() => {
                return (index, self.pool(index, reduction, inputs[0].buffer));
            }
            Op::GlobalPool(reduction) => {
                return (index, self.pool(index, reduction, inputs[0].buffer));
            }
            Op::Concat(dim) => {
                return (index, self.concat(index, &inputs, axis(dim, &form.shape), form));
            }
            Op::BatchNorm { epsilon, momentum, .. } => {
                own.norm = Some(self.statistics(index, epsilon, momentum));
                dims = compiler.dims(output);
            }
            Op::Activation(activation) => own.activation = Some(activation),
            _ if compiler.is_plain_sum(index) => own.addend = Some(inputs[1].buffer),
            _ => {
                let y = self.steps(Phase::Forward, index).forward(&layer.op, &inputs, form);
                return (index, y.buffer);
            }
        }
        let (last, y) = self.fuse(index, own, dims.channels);
        let call = Call::Map { dims, x: self.buffers.touch(inputs[0].buffer), y };
        self.emit(Phase::Forward, Some(index), call);
        (last, y.buffer)
    }

    fn operand(&mut self, layer: usize, index: usize) -> View {
        let compiler = self.compiler;
        let value = self.view(compiler.network.model.layers[layer].inputs[index]);
        let operand =
            self.steps(Phase::Forward, layer).shaped(&value, &compiler.operand_form(layer, index));
        self.operands.insert((layer, index), operand.buffer);
        operand
    }

    /// Extends `epilogue` by the layers after `last` for as long as nobody else needs the values
    /// in between. No backward call does: an activation's gradient comes from its output.
    fn fuse(
        &mut self,
        mut last: usize,
        mut epilogue: Epilogue,
        channels: usize,
    ) -> (usize, Output) {
        let compiler = self.compiler;
        let model = &compiler.network.model;
        while last + 1 < self.layers.end && epilogue.activation.is_none() {
            let (value, next) = (model.output_of(last), &model.layers[last + 1]);
            if compiler.readers[value.0] != 1 || !next.inputs.contains(&value) {
                break;
            }
            match next.op {
                Op::BatchNorm { epsilon, momentum, .. }
                    if epilogue == Epilogue::default()
                        && self.is_constant(last + 1)
                        && compiler.reads_in_place(last + 1)
                        && compiler.dims(value).channels == channels =>
                {
                    epilogue.norm = Some(self.statistics(last + 1, epsilon, momentum));
                }
                _ if epilogue.addend.is_none() && compiler.is_plain_sum(last + 1) => {
                    let other: ValueId = next.inputs[usize::from(next.inputs[0] == value)];
                    epilogue.addend = Some(self.values[&other]);
                }
                Op::Activation(activation) => epilogue.activation = Some(activation),
                _ => break,
            }
            last += 1;
        }
        for buffer in [epilogue.norm, epilogue.addend].into_iter().flatten() {
            self.buffers.touch(buffer);
        }
        let buffer = self.buffers.fresh(compiler.network.len_of(model.output_of(last)));
        (last, Output { epilogue, buffer })
    }

    /// Whether a batch norm is the same for every sample.
    fn is_constant(&self, layer: usize) -> bool {
        !self.compiler.uses_batch_statistics(layer) && !self.compiler.learns(layer)
    }

    fn statistics(&mut self, layer: usize, epsilon: f32, momentum: f32) -> BufferId {
        let compiler = self.compiler;
        let input = compiler.network.model.layers[layer].inputs[0];
        let dims = compiler.dims(input);
        let x = compiler
            .uses_batch_statistics(layer)
            .then(|| self.buffers.touch(self.operands[&(layer, 0)]));
        let (phase, space) = if self.is_constant(layer) {
            (Phase::Prepare, Space::Constant)
        } else {
            (Phase::Forward, Space::Scratch)
        };
        let statistics = self.buffers.at(space, 0..4 * dims.channels);
        let parameters = self.norm_parameters(layer);
        self.emit(
            phase,
            Some(layer),
            Call::NormStatistics { dims, x, parameters, epsilon, momentum, statistics },
        );
        self.note(layer, statistics);
        statistics
    }

    fn pool(&mut self, layer: usize, reduction: Reduction, x: BufferId) -> BufferId {
        let compiler = self.compiler;
        let shape = compiler.conv_shape(layer);
        let (x, y) = (self.buffers.touch(x), self.buffers.fresh(shape.output.len()));
        let call = match reduction {
            Reduction::Average => Call::AveragePool { shape, x, y },
            Reduction::Max => {
                let wanted = compiler.has_gradient[compiler.network.model.output_of(layer).0];
                let winners = wanted.then(|| self.buffers.at(Space::Saved, 0..shape.output.len()));
                winners.into_iter().for_each(|winners| self.note(layer, winners));
                Call::MaxPool { shape, x, y, winners }
            }
        };
        self.emit(Phase::Forward, Some(layer), call);
        y
    }

    fn note(&mut self, layer: usize, buffer: BufferId) {
        let form = Form::row_major(&[self.buffers.place(buffer).len]);
        self.notes.insert(layer, vec![View { buffer, form }]);
    }

    fn concat(&mut self, layer: usize, inputs: &[View], axis: usize, form: &Form) -> BufferId {
        let (y, mut y_first) = (self.buffers.fresh(form.len()), 0);
        for input in inputs {
            let [pixels, size, inner] = input.form.around(axis);
            let (count, x, y) =
                (size * inner, self.buffers.touch(input.buffer), self.buffers.touch(y));
            self.emit(
                Phase::Forward,
                Some(layer),
                Call::CopyChannels { pixels, count, x, x_first: 0, y, y_first },
            );
            y_first += count;
        }
        y
    }
}
