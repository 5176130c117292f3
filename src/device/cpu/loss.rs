//! The losses and their gradients, on channels-first tensors.
//!
//! Each row of the batch is cut into pieces by its shape, and the pieces' sums are added in `f64`.

use std::ops::Range;

use super::exponential::{exp, ln, ln_one_more};
use super::simd::Isa;
use super::team::{Needs, Shared, Team, piece};
use super::wholes;
use crate::ops::FusedLoss;
use crate::program::Dims;

/// The values of a piece; or its pixels, for a loss that takes a pixel's channels together.
const PIECE: usize = 4096;
/// The pixels that cross-entropy takes side by side.
const RUN: usize = 128;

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
        let (count, boost) = (items.div_ceil(PIECE), self.boost(items));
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
                scale: self.row_weights[number] / items as f32 * boost,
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
        mean as f32 * boost
    }

    /// The factor that leaves void pixels out of the mean. It is exactly 1 if there are none.
    fn boost(&self, pixels: usize) -> f32 {
        let Some(classes) = self.classes else { return 1.0 };
        let (mut all, mut labelled, range) = (0.0, 0.0, 0..self.dims.channels as i64);
        for (row, &weight) in wholes::values(classes).chunks(pixels).zip(self.row_weights) {
            let count = row.iter().filter(|&&class| range.contains(&i64::from_ne_bytes(class)));
            all += f64::from(weight) * pixels as f64;
            labelled += f64::from(weight) * count.count() as f64;
        }
        if labelled == 0.0 { 0.0 } else { (all / labelled) as f32 }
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

            FusedLoss::Bce => self.pointwise(
                isa,
                #[inline(always)]
                |y, t| {
                    let floor = |log: f32| if log < -100.0 { -100.0 } else { log };
                    let loss = (t - 1.0) * floor(ln_one_more(-y)) - t * floor(ln(y));
                    (loss, (y - t) / ((1.0 - y) * y).max(1e-12))
                },
            ),

            FusedLoss::CrossEntropy { .. } => {
                let mut sum = 0.0;
                for start in self.items.clone().step_by(RUN) {
                    let run = start..self.items.end.min(start + RUN);
                    isa.vectorise(
                        #[inline(always)]
                        || sum += self.cross_entropy(run),
                    );
                }
                sum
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

    #[inline(always)]
    fn cross_entropy(&self, pixels: Range<usize>) -> f64 {
        let (area, n) = (self.dims.height * self.dims.width, pixels.len().min(RUN));
        let places = (0..self.dims.channels).map(|class| class * area + pixels.start);
        let (mut tops, mut odds) = ([f32::NEG_INFINITY; RUN], [0.0f64; RUN]);
        // The sum of a pixel's targets, and that of their products with its logits less the top one.
        let (mut masses, mut agreements) = ([0.0f64; RUN], [0.0f64; RUN]);
        // SAFETY: the task has its pixels to itself.
        let slopes = |at: usize, count: usize| unsafe { self.gradient.part(at..at + count) };
        for at in places.clone() {
            tops.iter_mut().zip(&self.output[at..][..n]).for_each(|(top, &y)| *top = top.max(y));
        }
        for at in places.clone() {
            let (logits, slopes) = (&self.output[at..][..n], &mut slopes(at, n)[..n]);
            for i in 0..n {
                slopes[i] = exp(logits[i] - tops[i]);
                odds[i] += f64::from(slopes[i]);
            }
            if self.classes.is_none() {
                for (i, &target) in self.target[at..][..n].iter().enumerate() {
                    masses[i] += f64::from(target);
                    agreements[i] += f64::from(target) * f64::from(logits[i] - tops[i]);
                }
            }
        }
        let right = |i: usize| {
            let class = usize::try_from(wholes::at(self.classes?, pixels.start + i)).ok()?;
            (class < self.dims.channels).then(|| class * area + pixels.start + i)
        };
        for (i, at) in (0..n).filter_map(|i| Some((i, right(i)?))) {
            (masses[i], agreements[i]) = (1.0, f64::from(self.output[at] - tops[i]));
        }
        let (mut shares, mut losses) = ([0.0; RUN], [0.0; RUN]);
        for i in 0..n {
            let mass = masses[i] as f32;
            shares[i] = self.scale * mass / odds[i] as f32;
            losses[i] = mass * ln_one_more((odds[i] - 1.0) as f32) - agreements[i] as f32;
        }
        for at in places {
            let slopes = slopes(at, n);
            slopes.iter_mut().zip(&shares).for_each(|(slope, share)| *slope *= share);
            if self.classes.is_none() {
                let pairs = slopes.iter_mut().zip(&self.target[at..][..n]);
                pairs.for_each(|(slope, target)| *slope -= self.scale * target);
            }
        }
        (0..n).filter_map(right).for_each(|at| slopes(at, 1)[0] -= self.scale);
        wide_sum(&losses[..n])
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
