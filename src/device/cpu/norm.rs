//! Batch normalisation: its statistics and its gradients. Applying it is part of the epilogue.

use super::optimizer::Learner;
use super::sink::Destination;
use super::sums::{self, add_to};
use super::team::{Needs, Team, piece, pieces};
use crate::program::Dims;

/// About how many values of a gradient are made at once, in the first-level cache.
const STRIP: usize = 2048;

pub fn needs(dims: Dims) -> Needs {
    Needs { common: sums::needs(dims, 2).common + 3 * dims.channels, local: STRIP + dims.channels }
}

/// The rows of a statistics buffer: mean, inverse deviation, scale and shift.
pub fn rows(statistics: &[f32]) -> [&[f32]; 4] {
    let channels = statistics.len() / 4;
    [0, 1, 2, 3].map(|row| &statistics[row * channels..][..channels])
}

/// Writes the mean and the biased variance of each channel.
pub fn measure(team: &Team, common: &mut [f32], dims: Dims, x: &[f32], result: [&mut [f32]; 2]) {
    const SIZE: usize = 64;
    let (isa, channels, pixels) = (team.isa, dims.channels, dims.pixels());
    // Squares are taken about each block's own mean, so nothing cancels.
    let blocks = sums::by_block(team, common, dims, 2, |range, sums| {
        let (block, (means, squares)) = (x[range].chunks(channels), sums.split_at_mut(channels));
        isa.vectorise(
            #[inline(always)]
            || {
                let count = block.len() as f32;
                for pixel in block.clone() {
                    add_to(means, pixel);
                }
                means.iter_mut().for_each(|mean| *mean /= count);
                for pixel in block {
                    for ((square, mean), x) in squares.iter_mut().zip(&*means).zip(pixel) {
                        *square += (x - mean) * (x - mean);
                    }
                }
            },
        )
    });
    let [mean, variance] = result;
    isa.vectorise(
        #[inline(always)]
        || {
            for part in pieces(0..channels, SIZE) {
                let (mut first, mut second) = ([0.0f64; SIZE], [0.0f64; SIZE]);
                let origin = &blocks[part.clone()];
                for (index, block) in blocks.chunks(2 * channels).enumerate() {
                    let count = piece(index, sums::block_pixels(dims), pixels).len() as f64;
                    let (means, squares) = (&block[part.clone()], &block[channels..][part.clone()]);
                    for i in 0..part.len().min(SIZE) {
                        let distance = f64::from(means[i]) - f64::from(origin[i]);
                        first[i] += count * distance;
                        second[i] += f64::from(squares[i]) + count * distance * distance;
                    }
                }
                let share = 1.0 / pixels as f64;
                for (i, channel) in part.enumerate() {
                    let distance = first[i] * share;
                    mean[channel] = (f64::from(origin[i]) + distance) as f32;
                    variance[channel] = (second[i] * share - distance * distance) as f32;
                }
            }
        },
    );
}

/// Moves running statistics towards `values * factor`.
pub fn follow(running: &mut [f32], values: &[f32], factor: f32, momentum: f32) {
    for (running, value) in running.iter_mut().zip(values) {
        *running = (1.0 - momentum) * *running + momentum * (value * factor);
    }
}

/// Completes a statistics buffer that starts with the mean and the variance.
pub fn complete(statistics: &mut [f32], weight: &[f32], bias: &[f32], epsilon: f32) {
    let (mean, rest) = statistics.split_at_mut(weight.len());
    let (inverse, rest) = rest.split_at_mut(weight.len());
    let (scale, shift) = rest.split_at_mut(weight.len());
    inverse.iter_mut().for_each(|v| *v = 1.0 / (*v + epsilon).sqrt());
    for (i, weight) in weight.iter().enumerate() {
        scale[i] = weight * inverse[i];
        shift[i] = bias[i] - mean[i] * scale[i];
    }
}

pub enum Affine<'a> {
    Frozen { weight: &'a [f32] },
    Learning { weight: Learner<'a>, bias: Learner<'a> },
}

pub struct Backward<'a> {
    pub dims: Dims,
    pub x: Option<&'a [f32]>,
    pub statistics: &'a [f32],
    pub batch_statistics: bool,
    pub dy: &'a [f32],
}

impl Backward<'_> {
    pub fn run(
        &self,
        team: &Team,
        common: &mut [f32],
        mut affine: Affine,
        dx: Option<Destination>,
    ) {
        let channels = self.dims.channels;
        let (factors, common) = common.split_at_mut(3 * channels);
        let gradients = self.x.map(|x| self.gradients(team, common, x));
        if let Some(dx) = dx {
            let weight = match &mut affine {
                Affine::Frozen { weight } => *weight,
                Affine::Learning { weight, .. } => weight.values(),
            };
            let [_, inverse, ..] = rows(self.statistics);
            let share = 1.0 / self.dims.pixels() as f32;
            for i in 0..channels {
                factors[i] = weight[i] * inverse[i];
                if let Some([of_weight, of_bias]) = gradients {
                    factors[channels + i] = of_bias[i] * share;
                    factors[2 * channels + i] = of_weight[i] * share * inverse[i];
                }
            }
            self.input_gradient(team, factors, dx);
        }
        if let (Affine::Learning { mut weight, mut bias }, Some(gradients)) = (affine, gradients) {
            weight.learn(gradients[0]);
            bias.learn(gradients[1]);
        }
    }

    /// Of the weight and of the bias.
    fn gradients<'a>(&self, team: &Team, common: &'a mut [f32], x: &[f32]) -> [&'a [f32]; 2] {
        let (isa, channels, [mean, inverse, ..]) =
            (team.isa, self.dims.channels, rows(self.statistics));
        let blocks = sums::by_block(team, common, self.dims, 2, |range, sums| {
            let (of_weight, of_bias) = sums.split_at_mut(channels);
            isa.vectorise(
                #[inline(always)]
                || {
                    for (x, dy) in
                        x[range.clone()].chunks(channels).zip(self.dy[range].chunks(channels))
                    {
                        add_to(of_bias, dy);
                        for (((sum, mean), x), dy) in of_weight.iter_mut().zip(mean).zip(x).zip(dy)
                        {
                            *sum += dy * (x - mean);
                        }
                    }
                },
            )
        });
        let (of_weight, of_bias) = sums::total(blocks, 2 * channels).split_at_mut(channels);
        of_weight.iter_mut().zip(inverse).for_each(|(sum, inverse)| *sum *= inverse);
        [of_weight, of_bias]
    }

    /// `scale * (dy - offset - (x - mean) * slope)`, with a row of `factors` for each of the three.
    fn input_gradient(&self, team: &Team, factors: &[f32], dx: Destination) {
        let (isa, channels, len) = (team.isa, self.dims.channels, self.dims.len());
        let [scale, offset, slope] = [0, 1, 2].map(|row| &factors[row * channels..][..channels]);
        let (x, mean) = (self.x.filter(|_| self.batch_statistics), &self.statistics[..channels]);
        let strip = STRIP.next_multiple_of(channels);
        dx.fill(team, |sink| {
            team.each(len.div_ceil(8 * strip), |index, local| {
                for range in pieces(piece(index, 8 * strip, len), strip) {
                    let result = &mut local[..range.len()];
                    isa.vectorise(
                        #[inline(always)]
                        || {
                            for (start, dx) in
                                range.clone().step_by(channels).zip(result.chunks_mut(channels))
                            {
                                let (dx, dy) = (&mut dx[..channels], &self.dy[start..][..channels]);
                                let Some(x) = x.map(|x| &x[start..][..channels]) else {
                                    (0..channels).for_each(|i| dx[i] = scale[i] * dy[i]);
                                    continue;
                                };
                                for i in 0..channels {
                                    dx[i] = scale[i]
                                        * (dy[i] - offset[i] - (x[i] - mean[i]) * slope[i]);
                                }
                            }
                        },
                    );
                    // SAFETY: each task has its own piece.
                    unsafe { sink.put_pixels(isa, range.start, result) }
                }
            });
        });
    }
}
