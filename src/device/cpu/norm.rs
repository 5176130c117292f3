//! Batch normalisation: its statistics and its gradients. Applying it is part of the epilogue.

use std::ops::Range;

use super::curves::{self, with_curve};
use super::elements::{Formula, Spot};
use super::optimizer::Learner;
use super::simd::{Isa, Simd};
use super::sink::{Destination, Finish, Sink};
use super::sums::{self, add_terms};
use super::team::{Needs, Shared, Team, View, piece, pieces};
use crate::ops::Function;
use crate::program::{ALIGNMENT, Dims};

pub fn needs(dims: Dims) -> Needs {
    let common = sums::needs(dims, 2).common + (3 * dims.channels).next_multiple_of(ALIGNMENT);
    Needs { common, local: sums::block_pixels(dims) * dims.channels }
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
    let blocks = sums::by_block(team, common, dims, 2, |range, sums, _| {
        let (count, (means, squares)) =
            ((range.len() / channels) as f32, sums.split_at_mut(channels));
        add_terms(isa, x, range.clone(), means);
        means.iter_mut().for_each(|mean| *mean /= count);
        add_terms(isa, Square(Centred { x, mean: means }), range, squares);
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

pub enum Weight<'a> {
    Frozen(&'a [f32]),
    Learning(Learner<'a>),
}

pub struct Backward<'a> {
    pub dims: Dims,
    pub x: Option<&'a [f32]>,
    pub statistics: &'a [f32],
    pub batch_statistics: bool,
    pub activation: Option<Function>,
    pub dy: &'a [f32],
}

impl Backward<'_> {
    pub fn run(
        &self,
        team: &Team,
        common: &mut [f32],
        (mut weight, bias): (Weight, Option<Learner>),
        dx: Option<Destination>,
    ) {
        let (channels, [_, inverse, ..]) = (self.dims.channels, rows(self.statistics));
        let (factors, common) = common.split_at_mut((3 * channels).next_multiple_of(ALIGNMENT));
        let values = match &mut weight {
            Weight::Frozen(weight) => *weight,
            Weight::Learning(weight) => weight.values(),
        };
        (0..channels).for_each(|i| factors[i] = values[i] * inverse[i]);
        let work = |sink: Option<&Sink>| {
            // Without batch statistics `dx` needs no sums, so one pass makes both.
            let blocks =
                self.pass(team, common, true, sink.filter(|_| !self.batch_statistics), factors);
            let (of_weight, of_bias) = sums::total(blocks, 2 * channels).split_at_mut(channels);
            of_weight.iter_mut().zip(inverse).for_each(|(sum, inverse)| *sum *= inverse);
            let share = 1.0 / self.dims.pixels() as f32;
            for i in 0..channels {
                factors[channels + i] = of_bias[i] * share;
                factors[2 * channels + i] = of_weight[i] * share * inverse[i];
            }
            if let Weight::Learning(mut weight) = weight {
                weight.learn(of_weight);
            }
            bias.into_iter().for_each(|mut bias| bias.learn(of_bias));
            if self.batch_statistics && sink.is_some() {
                self.pass(team, common, false, sink, factors);
            }
        };
        match dx {
            Some(dx) => dx.fill(team, |sink| work(Some(sink))),
            None => work(None),
        }
    }

    /// Returns each block's sums for the weight and for the bias: zeros, unless it `sums` and has `x`.
    fn pass<'a>(
        &self,
        team: &Team,
        common: &'a mut [f32],
        sums: bool,
        sink: Option<&Sink>,
        factors: &[f32],
    ) -> &'a mut [f32] {
        let (isa, channels, [mean, ..]) = (team.isa, self.dims.channels, rows(self.statistics));
        let factors = [0, 1, 2].map(|row| &factors[row * channels..][..channels]);
        sums::by_block(team, common, self.dims, 2, |range, totals, local| {
            let dy = self.before_activation(isa, range.clone(), local);
            let centred = self.x.map(|x| Centred { x: &x[range.clone()], mean });
            if let Some(centred) = centred.filter(|_| sums) {
                add_terms(isa, AffineTerms { centred, dy }, 0..dy.len(), totals);
            }
            if let Some(sink) = sink {
                let formula = InputGradient {
                    dy,
                    centred: centred.filter(|_| self.batch_statistics),
                    factors,
                };
                // SAFETY: each task has its own block.
                unsafe { sink.part(range).put_range(isa, 0..dy.len(), formula) }
            }
        })
    }

    /// A block of the gradient of the norm's own output.
    fn before_activation<'a>(
        &'a self,
        isa: Isa,
        range: Range<usize>,
        room: &'a mut [f32],
    ) -> &'a [f32] {
        let (dy, len) = (&self.dy[range.clone()], range.len());
        let (Some(_), Some(x)) = (self.activation, self.x) else { return dy };
        let [.., scale, shift] = rows(self.statistics);
        let finish = Finish { norm: Some([scale, shift]), ..Finish::default() };
        // SAFETY: `room` is borrowed mutably.
        unsafe {
            Sink::apart(room, 0..self.dims.channels, finish).put_range(isa, 0..len, &x[range]);
            let values = Shared::new(room);
            with_curve!(
                self.activation,
                |curve| curves::apply(isa, curve, len, View::of(values), Some(dy), values),
                unreachable!("it has a curve")
            );
        }
        &room[..len]
    }
}

/// `x - mean`.
#[derive(Clone, Copy)]
struct Centred<'a> {
    x: &'a [f32],
    mean: &'a [f32],
}

impl Formula<1> for Centred<'_> {
    fn covers(&self, len: usize, channels: usize) -> bool {
        len <= self.x.len() && channels <= self.mean.len()
    }

    #[inline(always)]
    unsafe fn at<S: Simd, const N: usize>(&self, spot: &Spot<N>, pixel: usize) -> [S; 1] {
        // SAFETY: passed on to the caller.
        [unsafe { spot.read::<S>(self.x, pixel) - spot.per_channel(self.mean) }]
    }
}

#[derive(Clone, Copy)]
struct Square<'a>(Centred<'a>);

impl Formula<1> for Square<'_> {
    fn covers(&self, len: usize, channels: usize) -> bool {
        self.0.covers(len, channels)
    }

    #[inline(always)]
    unsafe fn at<S: Simd, const N: usize>(&self, spot: &Spot<N>, pixel: usize) -> [S; 1] {
        // SAFETY: passed on to the caller.
        let [centred]: [S; 1] = unsafe { self.0.at(spot, pixel) };
        [centred * centred]
    }
}

/// `dy * (x - mean)` and `dy`.
#[derive(Clone, Copy)]
struct AffineTerms<'a> {
    centred: Centred<'a>,
    dy: &'a [f32],
}

impl Formula<2> for AffineTerms<'_> {
    fn covers(&self, len: usize, channels: usize) -> bool {
        self.centred.covers(len, channels) && len <= self.dy.len()
    }

    #[inline(always)]
    unsafe fn at<S: Simd, const N: usize>(&self, spot: &Spot<N>, pixel: usize) -> [S; 2] {
        // SAFETY: passed on to the caller.
        let ([centred], dy): ([S; 1], S) =
            unsafe { (self.centred.at(spot, pixel), spot.read(self.dy, pixel)) };
        [dy * centred, dy]
    }
}

/// `scale * (dy - offset - (x - mean) * slope)`, or `scale * dy` without batch statistics.
#[derive(Clone, Copy)]
struct InputGradient<'a> {
    dy: &'a [f32],
    centred: Option<Centred<'a>>,
    /// Scale, offset and slope.
    factors: [&'a [f32]; 3],
}

impl Formula<1> for InputGradient<'_> {
    fn covers(&self, len: usize, channels: usize) -> bool {
        len <= self.dy.len()
            && self.centred.is_none_or(|centred| centred.covers(len, channels))
            && self.factors.iter().all(|row| channels <= row.len())
    }

    #[inline(always)]
    unsafe fn at<S: Simd, const N: usize>(&self, spot: &Spot<N>, pixel: usize) -> [S; 1] {
        let [scale, offset, slope] = self.factors;
        // SAFETY: passed on to the caller.
        unsafe {
            let mut dy: S = spot.read(self.dy, pixel);
            if let Some(centred) = self.centred {
                let [centred]: [S; 1] = centred.at(spot, pixel);
                dy = dy - centred.mul_add(spot.per_channel(slope), spot.per_channel(offset));
            }
            [dy * spot.per_channel(scale)]
        }
    }
}
