//! The forward pass, with each kernel taking in the element-wise layers that follow it.

use super::draft::{Draft, Order};
use super::{BufferId, Call, Epilogue, Output, Phase, Space};
use crate::model::{Op, Reduction, ValueId};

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
        let (dims, x) = (compiler.dims(output), self.values[&layer.inputs[0]]);
        let own = match layer.op {
            Op::Conv { .. } | Op::Linear { .. } => {
                let (last, y) = self.fuse(index, Epilogue::default());
                let (shape, (weight, bias)) =
                    (compiler.conv_shape(index), self.weight_and_bias(index));
                let call = Call::Conv { shape, x: self.buffers.touch(x), weight, bias, y };
                self.emit(Phase::Forward, Some(index), call);
                return (last, y.buffer);
            }
            Op::Pool { reduction, .. } | Op::GlobalPool(reduction) => {
                return (index, self.pool(index, reduction, x));
            }
            Op::Concat => return (index, self.concat(index)),
            Op::Flatten => {
                let dims = compiler.dims(layer.inputs[0]);
                return (index, self.reorder(Phase::Forward, index, x, dims, Order::ChannelsFirst));
            }
            Op::BatchNorm { epsilon, momentum, .. } => Epilogue {
                norm: Some(self.statistics(index, epsilon, momentum)),
                ..Epilogue::default()
            },
            Op::Add => {
                Epilogue { addend: Some(self.values[&layer.inputs[1]]), ..Epilogue::default() }
            }
            Op::Activation(activation) => {
                Epilogue { activation: Some(activation), ..Epilogue::default() }
            }
        };
        let (last, y) = self.fuse(index, own);
        let call = Call::Map { dims, x: self.buffers.touch(x), y };
        self.emit(Phase::Forward, Some(index), call);
        (last, y.buffer)
    }

    /// Extends `epilogue` by the layers after `last` for as long as nobody else needs the values
    /// in between. No backward call does: an activation's gradient comes from its output.
    fn fuse(&mut self, mut last: usize, mut epilogue: Epilogue) -> (usize, Output) {
        let compiler = self.compiler;
        let model = &compiler.network.model;
        while last + 1 < self.layers.end && epilogue.activation.is_none() {
            let (value, next) = (model.output_of(last), &model.layers[last + 1]);
            if compiler.readers[value.0] != 1 || !next.inputs.contains(&value) {
                break;
            }
            match next.op {
                Op::BatchNorm { epsilon, momentum, .. }
                    if epilogue == Epilogue::default() && self.is_constant(last + 1) =>
                {
                    epilogue.norm = Some(self.statistics(last + 1, epsilon, momentum));
                }
                Op::Add if epilogue.addend.is_none() => {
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
        let x =
            compiler.uses_batch_statistics(layer).then(|| self.buffers.touch(self.values[&input]));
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
        self.notes.insert(layer, statistics);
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
                self.notes.extend(winners.map(|winners| (layer, winners)));
                Call::MaxPool { shape, x, y, winners }
            }
        };
        self.emit(Phase::Forward, Some(layer), call);
        y
    }

    fn concat(&mut self, layer: usize) -> BufferId {
        let compiler = self.compiler;
        let dims = compiler.dims(compiler.network.model.output_of(layer));
        let y = self.buffers.fresh(dims.len());
        let mut y_first = 0;
        for &input in &compiler.network.model.layers[layer].inputs {
            let count = compiler.dims(input).channels;
            let (x, y) = (self.buffers.touch(self.values[&input]), self.buffers.touch(y));
            let call =
                Call::CopyChannels { pixels: dims.pixels(), count, x, x_first: 0, y, y_first };
            self.emit(Phase::Forward, Some(layer), call);
            y_first += count;
        }
        y
    }
}
