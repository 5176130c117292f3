//! The losses and their gradients, on channels-first tensors.
//!
//! Each row of the batch is cut into pieces by its shape, and the pieces' sums are added in `f64`.

use std::ops::Range;

use super::simd::Isa;
use super::team::{Needs, Shared, Team, piece};
use super::wholes;
use crate::ops::FusedLoss;
use crate::program::Dims;

/// The values of a piece; or its pixels, for a loss that takes a pixel's channels together.
const PIECE: usize = 4096;

pub fn needs(dims: Dims) -> Needs {
    Needs::common(dims.batch * (dims.len() / dims.batch).div_ceil(PIECE))
}

pub struct Evaluation<'a> {
    pub loss: FusedLoss,
    pub dims: Dims,
    pub output: &'a [f32],
    /// For cross-entropy, in place of the target.
    pub classes: Option<&'a [f32]>,
    pub target: &'a [f32],
    pub row_weights: &'a [f32],
}

impl Evaluation<'_> {
    /// Returns the loss.
    pub fn run(&self, team: &Team, common: &mut [f32], gradient: &mut [f32]) -> f32 {
        let (isa, dims) = (team.isa, self.dims);
        let (len, target_len) = (dims.len() / dims.batch, self.target.len() / dims.batch);
        let items = match self.loss {
            FusedLoss::CrossEntropy { .. } | FusedLoss::Flow { .. } => dims.height * dims.width,
            _ => len,
        };
        let count = items.div_ceil(PIECE);
        let (sums, shared) = (&mut common[..dims.batch * count], Shared::new(gradient));
        team.chunks(sums, 1, |index, sum, _| {
            let number = index / count;
            let row = Row {
                dims,
                output: &self.output[number * len..][..len],
                classes: self.classes.map(|all| &all[2 * number * items..]),
                target: &self.target[number * target_len..][..target_len],
                gradient: shared.skip(number * len),
                items: piece(index % count, PIECE, items),
                scale: self.row_weights[number] / items as f32,
            };
            sum[0] = if self.row_weights[number] == 0.0 { 0.0 } else { row.sum(isa, self.loss) };
        });
        let rows = sums.chunks(count).zip(self.row_weights);
        let weighted = |(sums, &weight): (&[f32], &f32)| {
            f64::from(weight) * sums.iter().map(|&sum| f64::from(sum)).sum::<f64>()
        };
        let mean = rows.map(weighted).sum::<f64>() / items as f64;
        for (row, &weight) in gradient.chunks_mut(len).zip(self.row_weights) {
            if weight == 0.0 {
                row.fill(0.0);
            }
        }
        mean as f32
    }
}

/// One row of the batch, of which one task has `items` to itself.
struct Row<'a> {
    dims: Dims,
    output: &'a [f32],
    classes: Option<&'a [f32]>,
    target: &'a [f32],
    gradient: Shared<'a>,
    items: Range<usize>,
    /// The weight of one item in the loss.
    scale: f32,
}

impl Row<'_> {
    /// Returns the sum of the items' losses, and writes their gradients.
    fn sum(&self, isa: Isa, loss: FusedLoss) -> f32 {
        let sum = match loss {
            FusedLoss::Mse => self.pointwise(isa, |y, t| ((y - t) * (y - t), 2.0 * (y - t))),

            FusedLoss::Bce => self.pointwise(isa, |y, t| {
                let floor = |log: f32| if log < -100.0 { -100.0 } else { log };
                let loss = (t - 1.0) * floor((-y).ln_1p()) - t * floor(y.ln());
                (loss, (y - t) / ((1.0 - y) * y).max(1e-12))
            }),

            FusedLoss::CrossEntropy { .. } => {
                self.items.clone().map(|pixel| self.cross_entropy(pixel)).sum()
            }
            FusedLoss::Flow { smoothness } => {
                self.items.clone().map(|pixel| self.flow(pixel, smoothness)).sum()
            }
        };
        sum as f32
    }

    /// `both(output, target)` gives a loss and its derivative.
    fn pointwise(&self, isa: Isa, both: impl Fn(f32, f32) -> (f32, f32)) -> f64 {
        let losses = &mut [0.0; PIECE][..self.items.len()];
        let pairs = self.output[self.items.clone()].iter().zip(&self.target[self.items.clone()]);
        // SAFETY: the task has its items to itself.
        let (gradient, scale) = (unsafe { self.gradient.part(self.items.clone()) }, self.scale);
        isa.vectorise(
            #[inline(always)]
            || {
                for (((&y, &t), loss), gradient) in pairs.zip(&mut *losses).zip(gradient) {
                    let (value, slope) = both(y, t);
                    (*loss, *gradient) = (value, slope * scale);
                }
            },
        );
        wide_sum(losses)
    }

    /// `index` is a channel of one of the task's pixels.
    fn set_slope(&self, index: usize, slope: f32) {
        // SAFETY: the task has its pixels to itself.
        unsafe { self.gradient.part(index..index + 1)[0] = slope * self.scale }
    }

    fn cross_entropy(&self, pixel: usize) -> f64 {
        let area = self.dims.height * self.dims.width;
        let classes = (pixel..self.output.len()).step_by(area);
        let right = self
            .classes
            .map(|all| (wholes::at(all, pixel) as usize).wrapping_mul(area).wrapping_add(pixel));
        let target = |i: usize| right.map_or_else(|| self.target[i], |right| f32::from(i == right));
        let top = classes.clone().map(|i| self.output[i]).fold(f32::NEG_INFINITY, f32::max);
        let (mut odds, mut mass, mut agreement) = (0.0, 0.0, 0.0);
        for i in classes.clone() {
            let (logit, target) = (self.output[i] - top, f64::from(target(i)));
            odds += f64::from(logit.exp());
            mass += target;
            agreement += target * f64::from(logit);
        }
        let share = (mass / odds) as f32;
        classes.for_each(|i| self.set_slope(i, (self.output[i] - top).exp() * share - target(i)));
        mass * odds.ln() - agreement
    }

    fn flow(&self, pixel: usize, smoothness: f32) -> f64 {
        let Dims { height, width, .. } = self.dims;
        let (area, x, y) = (height * width, pixel % width, pixel / width);
        let flow = [self.output[pixel], self.output[area + pixel]];
        let (across, down) = (Sample::new(x, flow[0], width), Sample::new(y, flow[1], height));
        let (earlier, later) = self.target.split_at(self.target.len() / 2);
        let share = area as f32 / earlier.len() as f32;
        // Clamping would hide an infinite flow.
        let (mut loss, mut slopes) = (0.0 * flow[0] + 0.0 * flow[1], [0.0; 2]);
        for start in (0..earlier.len()).step_by(area) {
            let line =
                |row: usize| across.between(across.cells.map(|x| later[start + row * width + x]));
            let (top, bottom) = (line(down.cells[0]), line(down.cells[1]));
            let (warped, slope_down) = down.between([top.0, bottom.0]);
            let slope_across = down.between([top.1, bottom.1]).0;
            let difference = warped - earlier[start + pixel];
            let distance = (difference * difference + FusedLoss::FLOW_EPSILON.powi(2)).sqrt();
            let pull = share * difference / distance;
            loss += share * distance;
            slopes = [slopes[0] + pull * slope_across, slopes[1] + pull * slope_down];
        }
        for (position, size, step) in [(x, width, 1), (y, height, width)] {
            // Half of a mean over two channels of `size - 1` pairs for each `size` pixels.
            let weight = smoothness * size as f32 / (4 * (size - 1).max(1)) as f32;
            for (channel, slope) in slopes.iter_mut().enumerate() {
                let here = channel * area + pixel;
                if position + 1 < size {
                    let rise = self.output[here + step] - flow[channel];
                    loss += weight * rise * rise;
                    *slope -= 2.0 * weight * rise;
                }
                if position > 0 {
                    *slope += 2.0 * weight * (flow[channel] - self.output[here - step]);
                }
            }
        }
        self.set_slope(pixel, slopes[0]);
        self.set_slope(area + pixel, slopes[1]);
        f64::from(loss)
    }
}

/// A position between two pixels along one axis.
struct Sample {
    cells: [usize; 2],
    fraction: f32,
    /// On or past the border, where moving changes nothing, as in PyTorch's `grid_sample`.
    clamped: bool,
}

impl Sample {
    fn new(pixel: usize, shift: f32, size: usize) -> Self {
        // In `f64`, a small shift survives the addition.
        let (last, wanted) = ((size - 1) as f64, pixel as f64 + f64::from(shift));
        let position = wanted.clamp(0.0, last);
        let cell = position as usize;
        Self {
            cells: [cell, (cell + 1).min(size - 1)],
            fraction: (position - cell as f64) as f32,
            clamped: wanted <= 0.0 || wanted >= last,
        }
    }

    /// The value between those of the two cells, and its derivative by the position.
    fn between(&self, [low, high]: [f32; 2]) -> (f32, f32) {
        (low + self.fraction * (high - low), if self.clamped { 0.0 } else { high - low })
    }
}

fn wide_sum(values: &[f32]) -> f64 {
    let (mut sums, (whole, rest)) = ([0.0f64; 8], values.as_chunks::<8>());
    for chunk in whole {
        sums.iter_mut().zip(chunk).for_each(|(sum, &value)| *sum += f64::from(value));
    }
    sums.into_iter().chain(rest.iter().map(|&value| f64::from(value))).sum()
}
