//! Puts each call of a program on the compute stream, as kernels and library calls.

use std::ops::Range;

use super::Gpu;
use super::arguments::{self, Columns, MAX_BLOCKS, Pool, grid};
use super::cublas::is_linear;
use super::cudnn::{Chosen, Operands, Pass};
use super::memory::Span;
use super::storage::{Storage, kernel_sizes};
use crate::error::Result;
use crate::ops::custom;
use crate::program::{
    BufferId, Call, ConvShape, Dims, Epilogue, Output, ParameterId, Program, Source,
};

/// `launch!(self, name, grid, arguments...)`, with the arguments in the kernel's order.
macro_rules! launch {
    ($calls:expr, $name:expr, $grid:expr, $($argument:expr),*) => {{
        let (gpu, name, grid) = ($calls.gpu, $name, $grid);
        let arguments: [&dyn crate::device::cuda::kernels::Argument; _] = [$(&$argument),*];
        // SAFETY: each use follows the kernel's declaration, and `doctor` runs every one.
        unsafe { gpu.kernels.launch(&gpu.stream, name, grid, arguments) }
    }};
}

mod combine;
mod learning;
mod recurrent;
mod rows;

/// Counts fit: a tensor has fewer than 2^31 values.
fn n(count: usize) -> u32 {
    count as u32
}

pub struct Calls<'a> {
    pub gpu: &'a Gpu,
    pub program: &'a Program,
    pub convolutions: &'a Chosen,
    pub storage: &'a Storage,
    pub slot: usize,
    pub lane: usize,
}

impl Calls<'_> {
    pub fn enqueue(&self, call: &Call) -> Result<()> {
        match *call {
            Call::Copy { x, y } => self.gpu.stream.copy(self.buffer(x), self.buffer(y)),
            Call::Zero { y } => {
                let y = self.buffer(y);
                launch!(self, c"clear", grid(y.len), n(y.len), y)
            }
            Call::Convert { from, to, len, x, y } => {
                let (x, y) = (self.buffer(x), self.buffer(y));
                launch!(self, c"convert", grid(len), n(len), from as u32, to as u32, x, y)
            }
            Call::Transpose { batch, rows, columns, x, y } => {
                self.transpose([batch, rows, columns], self.buffer(x), self.buffer(y))
            }
            Call::CopyChannels { pixels, count, x, x_first, y, y_first } => {
                let from = |span: Span, first| (span.slice(first..span.len), n(span.len / pixels));
                let ((x, x_channels), (y, y_channels)) =
                    (from(self.buffer(x), x_first), from(self.buffer(y), y_first));
                launch!(
                    self,
                    c"copy_channels",
                    grid(pixels * count),
                    n(pixels),
                    n(count),
                    x,
                    x_channels,
                    y,
                    y_channels
                )
            }
            Call::Constant { ref values, y } => self.gpu.stream.write(values, self.buffer(y)),
            Call::Load { parameter, y } => {
                self.reorder(parameter, self.values(parameter), self.buffer(y), false)
            }
            Call::Store { parameter, x } => {
                self.reorder(parameter, self.buffer(x), self.values(parameter), true)
            }
            Call::Learn { parameter, gradient } => {
                let mut gradient = self.buffer(gradient);
                if kernel_sizes(&self.program.parameters[parameter.0].parameter).is_some() {
                    let own = self.gradient(gradient.len);
                    self.reorder(parameter, std::mem::replace(&mut gradient, own), own, true)?;
                }
                self.learn(parameter, gradient)
            }
            Call::Clip { ref parameters } => {
                parameters.iter().try_for_each(|&id| self.add_squares(id))
            }
            Call::Update { parameter } => self.update(parameter),
            Call::CombineWholes { ref combination, a, b, y } => {
                let (a, b, y) = (self.buffer(a).address, self.optional(b).address, self.buffer(y));
                let terms = arguments::Terms::new(combination, a, b);
                launch!(self, c"combine_wholes", grid(y.len / 2), n(y.len / 2), terms, y)
            }
            Call::Gather { lookup, indexes, x, y } => {
                let x = self.source(Some(x));
                let (blocks, y) = (grid(self.buffer(y).len / lookup.width), self.buffer(y));
                let lookup = arguments::Lookup::new(lookup, self.buffer(indexes).address);
                launch!(self, c"gather", blocks, lookup, x, y)
            }
            Call::Scatter { merge, lookup, indexes, x, y } => {
                let (blocks, x, y) =
                    (grid(lookup.outer * lookup.inner), self.buffer(x), self.buffer(y));
                let lookup = arguments::Lookup::new(lookup, self.buffer(indexes).address);
                launch!(self, c"scatter", blocks, merge as u32, lookup, x, y)
            }
            Call::CheckIndexes { indexes, range: Range { start, end }, fault, trailer } => {
                let (indexes, trailer) = (self.buffer(indexes), self.buffer(trailer));
                launch!(
                    self,
                    c"check_indexes",
                    [1, 1],
                    n(indexes.len / 2),
                    indexes,
                    start,
                    end,
                    fault,
                    trailer
                )
            }
            Call::Combine { ref combination, a, b, y } => {
                self.combine(combination, self.buffer(a), self.optional(b), self.buffer(y))
            }
            Call::Function { function, x, dy, y } => {
                let (curve, x, dy, y) = (
                    arguments::Function::from(Some(function)),
                    self.buffer(x),
                    self.optional(dy),
                    self.buffer(y),
                );
                launch!(self, c"apply_function", grid(y.len), n(y.len), curve, x, dy, y)
            }
            Call::Resample { inputs, outputs, inner, table, x, y } => {
                let [table, x, y] = [table, x, y].map(|id| self.buffer(id));
                launch!(
                    self,
                    c"resample",
                    grid(y.len),
                    n(y.len),
                    n(inputs),
                    n(outputs),
                    n(inner),
                    table,
                    x,
                    y
                )
            }
            Call::Mask { rate, state, y } => {
                let (state, y) = (state.map(|id| self.values(id)), self.buffer(y));
                launch!(
                    self,
                    c"draw_mask",
                    grid(y.len),
                    n(y.len),
                    rate,
                    state.unwrap_or_default(),
                    y
                )?;
                state.map_or(Ok(()), |state| launch!(self, c"next_mask", [1, 1], state))
            }
            Call::Noise { normal, state, y, .. } => {
                let (state, y) = (self.values(state), self.buffer(y));
                launch!(self, c"draw_noise", grid(y.len), n(y.len), u32::from(normal), state, y)?;
                launch!(self, c"next_mask", [1, 1], state)
            }
            Call::Custom { ref function, ref operands, dy, ref results } => {
                let read = |id| self.gpu.stream.read(self.buffer(id));
                let operands = operands
                    .iter()
                    .map(|(x, shape)| Ok((read(*x)?, &shape[..])))
                    .collect::<Result<_>>()?;
                let lens = results.iter().map(|&y| self.buffer(y).len);
                let values = custom::evaluate(function, operands, dy.map(read).transpose()?, lens)?;
                results
                    .iter()
                    .zip(values)
                    .try_for_each(|(&y, values)| self.gpu.stream.write(&values, self.buffer(y)))
            }
            Call::Map { dims, x, y } => self.map(dims, self.buffer(x), None, y),
            Call::Conv { ref shape, x, weight, bias, y } => {
                let operands = Operands {
                    x: self.buffer(x),
                    weight: self.values(weight),
                    y: self.buffer(y.buffer),
                };
                self.convolve(shape, Pass::Forward, operands)?;
                self.finish(shape.output, bias, y)
            }
            Call::ConvBackward { ref shape, x, weight, bias, dy, dx } => {
                let dy = self.buffer(dy);
                if let Some(dx) = dx {
                    let operands =
                        Operands { x: self.buffer(dx.buffer), weight: self.values(weight), y: dy };
                    self.convolve(shape, Pass::InputGradient, operands)?;
                    self.finish(shape.input, None, dx)?;
                }
                x.map_or(Ok(()), |x| self.learn_weight(shape, self.buffer(x), weight, dy))?;
                bias.map_or(Ok(()), |bias| self.learn_bias(shape.output, bias, dy))
            }
            Call::Recur { ref scan, bias, x, y } => {
                self.recur(scan, bias, [x, y].map(|id| self.buffer(id)))
            }
            Call::RecurBackward { ref scan, to_start, dy, dx, ds } => {
                let spans = [self.buffer(dy), self.buffer(dx), self.optional(ds)];
                self.recur_backward(scan, to_start, spans)
            }
            Call::NormStatistics { dims, x, parameters, epsilon, momentum, statistics } => {
                let norm = arguments::Norm {
                    weight: self.values(parameters.weight).address,
                    bias: self.values(parameters.bias).address,
                    running_mean: self.values(parameters.running_mean).address,
                    running_variance: self.values(parameters.running_variance).address,
                    statistics: self.buffer(statistics).address,
                    epsilon,
                    momentum,
                };
                let Some(x) = x else {
                    return launch!(
                        self,
                        c"running_statistics",
                        grid(dims.channels),
                        n(dims.channels),
                        norm
                    );
                };
                let (parts, [first, second]) = self.reduction(Columns::over_batch(dims));
                launch!(self, c"spread_parts", first.1, first.0, parts, self.buffer(x))?;
                launch!(self, c"batch_statistics", second.1, second.0, parts, norm)
            }
            Call::NormBackward {
                dims,
                x,
                parameters,
                statistics,
                batch_statistics,
                learn,
                activation,
                dy,
                dx,
            } => {
                let (x, statistics, dy) =
                    (self.optional(x), self.buffer(statistics), self.buffer(dy));
                let (channels, sums) = (dims.channels, self.gradient(2 * dims.channels));
                let activation = arguments::Function::from(activation);
                if learn.contains(&true) || batch_statistics {
                    let (parts, [first, second]) = self.reduction(Columns::over_batch(dims));
                    launch!(
                        self,
                        c"norm_gradient_parts",
                        first.1,
                        first.0,
                        parts,
                        x,
                        statistics,
                        activation,
                        dy
                    )?;
                    let [of_weight, of_bias] =
                        [0, channels].map(|start| sums.slice(start..start + channels));
                    launch!(self, c"norm_gradient", second.1, second.0, parts, of_weight, of_bias)?;
                }
                if let Some(Output { epilogue, buffer }) = dx {
                    let (weight, epilogue) =
                        (self.values(parameters.weight), self.epilogue(None, epilogue));
                    let (sums, dx) = (
                        if batch_statistics { sums } else { Span::default() },
                        self.buffer(buffer),
                    );
                    launch!(
                        self,
                        c"norm_backward",
                        grid(dx.len),
                        n(dx.len),
                        n(channels),
                        x,
                        statistics,
                        weight,
                        sums,
                        activation,
                        dy,
                        epilogue,
                        dx
                    )?;
                }
                if learn[0] {
                    self.learn(parameters.weight, sums.slice(0..channels))?;
                }
                if learn[1] {
                    self.learn(parameters.bias, sums.slice(channels..2 * channels))?;
                }
                Ok(())
            }
            Call::Normalise { grouping, epsilon, x, weight, bias, inverse, normalised, y } => {
                let spans = [
                    self.buffer(x),
                    self.source(weight),
                    self.source(bias),
                    self.buffer(inverse),
                    self.optional(normalised),
                ];
                self.normalise(grouping, epsilon, spans, y)
            }
            Call::NormaliseBackward { grouping, weight, normalised, dy, dx, sums } => self
                .normalise_backward(
                    grouping,
                    [self.source(weight), self.buffer(normalised), self.buffer(dy)],
                    dx,
                    sums,
                ),
            Call::Softmax { width, log, x, dy, y } => {
                self.softmax(width, log, [self.buffer(x), self.optional(dy), self.buffer(y)])
            }
            Call::MaxPool { ref shape, x, y, winners } => {
                let (x, y, winners) = (self.buffer(x), self.buffer(y), self.optional(winners));
                let Some(columns) = Columns::of_pool(shape) else {
                    return launch!(
                        self,
                        c"max_pool",
                        grid(y.len),
                        Pool::from(shape),
                        x,
                        y,
                        winners
                    );
                };
                let (parts, [first, second]) = self.reduction(columns);
                launch!(self, c"best_parts", first.1, first.0, parts, x)?;
                launch!(self, c"global_max", second.1, second.0, parts, y, winners)
            }
            Call::MaxPoolBackward { ref shape, winners, dy, dx } => {
                let [winners, dy, dx] = [winners, dy, dx].map(|id| self.buffer(id));
                launch!(
                    self,
                    c"max_pool_backward",
                    grid(dx.len),
                    Pool::from(shape),
                    winners,
                    dy,
                    dx
                )
            }
            Call::AveragePool { ref shape, x, y } => {
                let (x, y) = (self.buffer(x), self.buffer(y));
                let Some(columns) = Columns::of_pool(shape) else {
                    return launch!(self, c"average_pool", grid(y.len), Pool::from(shape), x, y);
                };
                let (parts, [first, second]) = self.reduction(columns);
                launch!(self, c"sum_parts", first.1, first.0, parts, x)?;
                launch!(
                    self,
                    c"global_average",
                    second.1,
                    second.0,
                    parts,
                    shape.window.taps() as f32,
                    y
                )
            }
            Call::AveragePoolBackward { ref shape, dy, dx } => {
                let (dy, dx) = (self.buffer(dy), self.buffer(dx));
                launch!(self, c"average_pool_backward", grid(dx.len), Pool::from(shape), dy, dx)
            }
            Call::Loss { loss, dims, output, classes, target, row_weights, value, gradient } => {
                let spans = [
                    self.buffer(output),
                    self.optional(classes),
                    self.optional(target),
                    self.buffer(row_weights),
                    self.buffer(gradient),
                ];
                self.loss(loss, dims, spans, self.buffer(value))
            }
        }
    }

    fn transpose(&self, [batch, rows, columns]: [usize; 3], x: Span, y: Span) -> Result<()> {
        let tiles = (batch * rows.div_ceil(32) * columns.div_ceil(32)).min(MAX_BLOCKS);
        launch!(self, c"transpose", [tiles, 1], n(batch), n(rows), n(columns), x, y)
    }

    fn buffer(&self, id: BufferId) -> Span {
        let place = self.program.buffers[id.0];
        self.storage.space(place.space, self.slot, self.lane).slice(place.range())
    }

    fn optional(&self, id: Option<BufferId>) -> Span {
        id.map(|id| self.buffer(id)).unwrap_or_default()
    }

    fn source(&self, source: Option<Source>) -> Span {
        match source {
            Some(Source::Parameter(id)) => self.values(id),
            other => self.optional(other.and_then(Source::buffer)),
        }
    }

    fn values(&self, id: ParameterId) -> Span {
        self.storage.parameter(id, 0)
    }

    fn gradient(&self, len: usize) -> Span {
        self.storage.at(&self.storage.layout.gradient).slice(0..len)
    }

    fn parts(&self, len: usize) -> Span {
        self.storage.at(&self.storage.layout.parts).slice(0..len)
    }

    fn reduction(&self, columns: Columns) -> (Span, [(arguments::Matrices, [usize; 2]); 2]) {
        (self.parts(columns.parts_len()), columns.launches())
    }

    fn epilogue(&self, bias: Option<ParameterId>, epilogue: Epilogue) -> arguments::Epilogue {
        arguments::Epilogue {
            bias: bias.map_or(0, |bias| self.values(bias).address),
            norm: self.optional(epilogue.norm).address,
            addend: self.optional(epilogue.addend).address,
            gate_output: self.optional(epilogue.gate.map(|gate| gate.y)).address,
            activation: epilogue.activation.into(),
            gate: epilogue.gate.map(|gate| gate.activation).into(),
        }
    }

    fn map(&self, dims: Dims, x: Span, bias: Option<ParameterId>, y: Output) -> Result<()> {
        let (name, width) =
            if dims.channels.is_multiple_of(4) { (c"map_fours", 4) } else { (c"map", 1) };
        let (epilogue, y) = (self.epilogue(bias, y.epilogue), self.buffer(y.buffer));
        launch!(self, name, grid(y.len / width), n(y.len), n(dims.channels), x, epilogue, y)
    }

    /// Applies the bias and the epilogue to what a library has written.
    fn finish(&self, dims: Dims, bias: Option<ParameterId>, y: Output) -> Result<()> {
        if bias.is_none() && y.epilogue == Epilogue::default() {
            return Ok(());
        }
        self.map(dims, self.buffer(y.buffer), bias, y)
    }

    fn convolve(&self, shape: &ConvShape, pass: Pass, operands: Operands) -> Result<()> {
        if is_linear(shape) {
            return self.gpu.products.run(shape, pass, operands, self.program.precision);
        }
        let workspace = self.storage.at(&self.storage.layout.workspace);
        self.convolutions[&(*shape, pass)].run(operands, workspace)
    }
}
