//! The calls that find a loss and update parameters.

use super::{Calls, n};
use crate::device::cuda::arguments::{self, Columns, MAX_BLOCKS, grid, lanes};
use crate::device::cuda::cudnn::{Operands, Pass};
use crate::device::cuda::memory::Span;
use crate::error::Result;
use crate::model::{Loss, Optimizer, OptimizerKind};
use crate::program::{ConvShape, Dims, ParameterId};

impl Calls<'_> {
    pub fn begin_step(&self, optimizer: &Optimizer) -> Result<()> {
        let (beta1, beta2, decay) = match optimizer.kind {
            OptimizerKind::Sgd => (0.0, 0.0, 0.0),
            OptimizerKind::Adam => (optimizer.momentum, optimizer.beta2, 0.0),
            OptimizerKind::AdamW => (optimizer.momentum, optimizer.beta2, optimizer.weight_decay),
        };
        launch!(
            self,
            c"begin_step",
            [1, 1],
            self.storage.at(&self.storage.layout.clock),
            beta1,
            beta2,
            decay
        )
    }

    pub(super) fn learn_conv(
        &self,
        shape: &ConvShape,
        x: Span,
        weight: ParameterId,
        bias: Option<ParameterId>,
        dy: Span,
    ) -> Result<()> {
        let gradient = self.gradient(self.values(weight).len);
        self.convolve(shape, Pass::WeightGradient, Operands { x, weight: gradient, y: dy })?;
        self.update(weight, gradient)?;
        let Some(bias) = bias else { return Ok(()) };
        let (parts, [first, second]) = self.reduction(Columns::over_batch(shape.output));
        launch!(self, c"sum_parts", first.1, first.0, parts, dy)?;
        launch!(self, c"update_bias", second.1, second.0, parts, self.learned(bias))
    }

    fn learned(&self, id: ParameterId) -> arguments::Learned {
        let optimizer = self.program.optimizer.expect("a program that updates has an optimizer");
        let [values, first, second] =
            [0, 1, 2].map(|copy| self.storage.parameter(id, copy).address);
        arguments::Learned {
            values,
            first,
            second,
            clock: self.storage.at(&self.storage.layout.clock).address,
            momentum: optimizer.momentum as f32,
            first_rate: (1.0 - optimizer.momentum) as f32,
            beta2: optimizer.beta2 as f32,
            second_rate: (1.0 - optimizer.beta2) as f32,
            epsilon: optimizer.epsilon as f32,
            decay: if optimizer.kind == OptimizerKind::AdamW {
                0.0
            } else {
                optimizer.weight_decay as f32
            },
        }
    }

    pub(super) fn update(&self, id: ParameterId, gradient: Span) -> Result<()> {
        launch!(self, c"update", grid(gradient.len), n(gradient.len), gradient, self.learned(id))
    }

    pub(super) fn loss(
        &self,
        loss: Loss,
        dims: Dims,
        [output, target, row_weights, gradient]: [Span; 4],
        value: Span,
    ) -> Result<()> {
        let lanes = lanes(dims.height * dims.width);
        let blocks = match loss {
            Loss::CrossEntropy => [dims.pixels().div_ceil(lanes).min(MAX_BLOCKS), 1],
            Loss::Flow { .. } => grid(dims.pixels()),
            _ => grid(dims.len()),
        };
        let parts = self.parts(blocks[0]);
        let scored = arguments::Scored {
            output: output.address,
            target: target.address,
            row_weights: row_weights.address,
            gradient: gradient.address,
            parts: parts.address,
            dims: [dims.batch, dims.channels, dims.height, dims.width].map(n),
        };
        match loss {
            Loss::Mse => launch!(self, c"mse_loss", blocks, scored)?,
            Loss::L1 => launch!(self, c"l1_loss", blocks, scored)?,
            Loss::Bce => launch!(self, c"bce_loss", blocks, scored)?,
            Loss::CrossEntropy => launch!(self, c"cross_entropy_loss", blocks, scored, n(lanes))?,
            Loss::Flow { smoothness } => {
                let colours = n(target.len / dims.pixels() / 2);
                launch!(
                    self,
                    c"flow_loss",
                    blocks,
                    scored,
                    colours,
                    Loss::FLOW_EPSILON,
                    smoothness
                )?;
            }
            Loss::Client => unreachable!("a client's gradient is only copied"),
            Loss::MeanSquare => {
                let mean = self.gradient(1);
                launch!(self, c"mean_loss", blocks, scored)?;
                launch!(self, c"loss_total", [1, 1], n(parts.len), parts, mean)?;
                return launch!(
                    self,
                    c"square_loss",
                    blocks,
                    n(gradient.len),
                    mean,
                    gradient,
                    value
                );
            }
        }
        launch!(self, c"loss_total", [1, 1], n(parts.len), parts, value)
    }
}
