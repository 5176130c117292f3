//! The calls that find a loss and update parameters.

use super::{Calls, n};
use crate::device::cuda::arguments::{self, CLOCK_LEN, Columns, MAX_BLOCKS, grid, lanes};
use crate::device::cuda::cudnn::{Operands, Pass};
use crate::device::cuda::memory::Span;
use crate::device::cuda::storage::kernel_sizes;
use crate::error::Result;
use crate::model::Optimizer;
use crate::ops::FusedLoss;
use crate::program::{ConvShape, Dims, ParameterId};

impl Calls<'_> {
    pub fn begin_step(&self, optimizer: &Optimizer) -> Result<()> {
        let clock = self.storage.at(&self.storage.layout.clock);
        launch!(
            self,
            c"begin_step",
            [self.program.groups.count(), 1],
            clock,
            optimizer.formula(self.program.compensated_delay) as u32
        )
    }

    pub(super) fn learn_weight(
        &self,
        shape: &ConvShape,
        x: Span,
        weight: ParameterId,
        dy: Span,
    ) -> Result<()> {
        let gradient = self.gradient(self.values(weight).len);
        self.convolve(shape, Pass::WeightGradient, Operands { x, weight: gradient, y: dy })?;
        self.learn(weight, gradient)
    }

    pub(super) fn learn_bias(&self, output: Dims, bias: ParameterId, dy: Span) -> Result<()> {
        let (parts, [first, second]) = self.reduction(Columns::over_batch(output));
        launch!(self, c"sum_parts", first.1, first.0, parts, dy)?;
        launch!(self, c"learn_bias", second.1, second.0, parts, self.learned(bias))
    }

    fn learned(&self, id: ParameterId) -> arguments::Learned {
        let optimizer = self.program.optimizer.expect("a program that updates has an optimizer");
        let parameter = &self.program.parameters[id.0];
        let moments = self.program.moments(parameter);
        let [values, first, second, sums] =
            [0, 1, 2, 1 + moments].map(|copy| self.storage.parameter(id, copy).address);
        let third = if moments == 3 { self.storage.parameter(id, 3) } else { Span::default() };
        let start = self.storage.layout.clock.start + CLOCK_LEN * parameter.group;
        let clock = self.storage.at(&(start..start + CLOCK_LEN)).address;
        arguments::Learned {
            values,
            first,
            second,
            third: third.address,
            sums,
            clock,
            formula: optimizer.formula(self.program.compensated_delay) as u64,
        }
    }

    /// `gradient` is in the parameter's own layout.
    pub(super) fn learn(&self, id: ParameterId, gradient: Span) -> Result<()> {
        launch!(self, c"learn", grid(gradient.len), n(gradient.len), gradient, self.learned(id))
    }

    /// Adds those of its sum of gradients to the clock's, by which `update` then clips.
    pub(super) fn add_squares(&self, id: ParameterId) -> Result<()> {
        let (len, clock) = (self.values(id).len, self.storage.at(&self.storage.layout.clock));
        let parts = self.parts(grid(len)[0]);
        launch!(self, c"norm_parts", grid(len), n(len), self.learned(id), parts)?;
        launch!(self, c"add_norm_parts", [1, 1], n(parts.len), parts, clock)
    }

    pub(super) fn update(&self, id: ParameterId) -> Result<()> {
        let (len, clock) = (self.values(id).len, self.storage.at(&self.storage.layout.clock));
        launch!(self, c"update", grid(len), n(len), self.learned(id), clock)
    }

    /// Copies a parameter from PyTorch's layout to its own, or back.
    pub(super) fn reorder(&self, id: ParameterId, x: Span, y: Span, to_device: bool) -> Result<()> {
        let Some([inputs, taps]) = kernel_sizes(&self.program.parameters[id.0].parameter) else {
            return self.gpu.stream.copy(x, y);
        };
        let (rows, columns) = if to_device { (inputs, taps) } else { (taps, inputs) };
        self.transpose([x.len / (rows * columns), rows, columns], x, y)
    }

    pub(super) fn loss(
        &self,
        loss: FusedLoss,
        dims: Dims,
        [output, classes, target, row_weights, gradient]: [Span; 5],
        value: Span,
    ) -> Result<()> {
        let lanes = lanes(dims.height * dims.width);
        let blocks = match loss {
            FusedLoss::CrossEntropy { .. } => [dims.pixels().div_ceil(lanes).min(MAX_BLOCKS), 1],
            FusedLoss::Flow { .. } => grid(dims.pixels()),
            _ => grid(dims.len()),
        };
        let parts = self.parts(blocks[0]);
        let scored = arguments::Scored {
            output: output.address,
            classes: classes.address,
            target: target.address,
            row_weights: row_weights.address,
            gradient: gradient.address,
            parts: parts.address,
            dims: [dims.batch, dims.channels, dims.height, dims.width].map(n),
        };
        match loss {
            FusedLoss::Mse => launch!(self, c"mse_loss", blocks, scored)?,

            FusedLoss::Bce => launch!(self, c"bce_loss", blocks, scored)?,
            FusedLoss::CrossEntropy { .. } => {
                // The value's place is free until the total is made.
                launch!(self, c"void_boost", [1, 1], scored, value)?;
                launch!(self, c"cross_entropy_loss", blocks, scored, n(lanes), value)?
            }
            FusedLoss::Flow { smoothness } => {
                let colours = n(target.len / dims.pixels() / 2);
                launch!(
                    self,
                    c"flow_loss",
                    blocks,
                    scored,
                    colours,
                    FusedLoss::FLOW_EPSILON,
                    smoothness
                )?;
            }
        }
        launch!(self, c"loss_total", [1, 1], n(parts.len), parts, value)
    }
}
