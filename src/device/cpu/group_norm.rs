//! Layer, group and instance norm. For pictures, whole pixels are summed first, as a group may be narrow.

use super::elements::{Formula, Spot};
use super::simd::Simd;
use super::sink::{Destination, Sink};
use super::sums::{self, add_terms, add_to};
use super::team::{Needs, Shared, Team, piece};
use super::{layer_norm, norm};
use crate::program::{ALIGNMENT, Dims, Grouping};

/// Of numbers for each channel.
const ROWS: usize = 5;

fn is_by_rows(grouping: &Grouping) -> bool {
    grouping.pixels == 1 && grouping.groups == 1
}

fn one_sample(grouping: &Grouping) -> Dims {
    Dims { batch: 1, ..grouping.dims() }
}

pub fn needs(grouping: &Grouping) -> Needs {
    let dims = if is_by_rows(grouping) { grouping.dims() } else { one_sample(grouping) };
    Needs::common(ROWS * dims.channels.next_multiple_of(ALIGNMENT) + sums::needs(dims, 2).common)
}

fn take_rows<'a>(common: &mut &'a mut [f32], channels: usize) -> [&'a mut [f32]; ROWS] {
    [(); ROWS].map(|()| {
        let row = common.split_off_mut(..channels.next_multiple_of(ALIGNMENT));
        &mut row.expect("`needs` counts every row")[..channels]
    })
}

fn mean_of(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    (values.len() as f64).recip() * values.sum::<f64>()
}

#[derive(Clone, Copy)]
pub struct Forward<'a> {
    pub grouping: Grouping,
    pub epsilon: f32,
    pub x: &'a [f32],
    pub weight: Option<&'a [f32]>,
    pub bias: Option<&'a [f32]>,
    pub normalised: Option<Shared<'a>>,
}

impl Forward<'_> {
    pub fn run(&self, team: &Team, common: &mut [f32], inverse: &mut [f32], y: Destination) {
        let (dims, Grouping { samples, groups, .. }) = (self.grouping.dims(), self.grouping);
        let tensors =
            [self.x.len(), y.values.len()].into_iter().chain(self.normalised.map(Shared::len));
        assert!(
            tensors.min() >= Some(dims.len())
                && inverse.len() == samples * groups
                && y.channels == dims.channels
        );
        assert!(self.weight.into_iter().chain(self.bias).all(|row| row.len() >= dims.channels));
        y.fill(team, |sink| match is_by_rows(&self.grouping) {
            true => layer_norm::forward(team, self, inverse, sink),
            false => self.pictures(team, common, inverse, sink),
        });
    }

    fn pictures(&self, team: &Team, mut common: &mut [f32], inverse: &mut [f32], sink: &Sink) {
        let (dims, Grouping { groups, width, .. }) = (one_sample(&self.grouping), self.grouping);
        let [means, spreads, ones, zeros, _] = take_rows(&mut common, dims.channels);
        ones.fill(1.0);
        zeros.fill(0.0);
        for (sample, inverse) in inverse.chunks_mut(groups).enumerate() {
            let part = piece(sample, dims.len(), self.x.len());
            norm::measure(team, common, dims, &self.x[part.clone()], [means, spreads]);
            for ((means, spreads), inverse) in
                means.chunks_mut(width).zip(spreads.chunks_mut(width)).zip(inverse)
            {
                let mean = mean_of(means.iter().map(|&mean| f64::from(mean)));
                let square = |(&own, &variance): (&f32, &f32)| {
                    f64::from(variance) + (f64::from(own) - mean).powi(2)
                };
                *inverse = (mean_of(means.iter().zip(&*spreads).map(square)) as f32 + self.epsilon)
                    .sqrt()
                    .recip();
                means.fill(mean as f32);
                spreads.fill(*inverse);
            }
            let rows = [&*means, spreads, self.weight.unwrap_or(ones), self.bias.unwrap_or(zeros)];
            let (x, kept) =
                (&self.x[part.clone()], self.normalised.map(|all| all.narrowed(part.clone())));
            sink.part(part).put_all(team, Normalised { x, rows, kept });
        }
    }
}

#[derive(Clone, Copy)]
pub struct Backward<'a> {
    pub grouping: Grouping,
    pub weight: Option<&'a [f32]>,
    /// May be empty without a `dx`.
    pub inverse: &'a [f32],
    pub normalised: &'a [f32],
    pub dy: &'a [f32],
}

impl Backward<'_> {
    pub fn run(
        &self,
        team: &Team,
        common: &mut [f32],
        dx: Option<Destination>,
        sums: Option<[&mut [f32]; 2]>,
    ) {
        let dims = self.grouping.dims();
        assert!(
            self.normalised.len().min(self.dy.len()) >= dims.len()
                && self.weight.is_none_or(|row| row.len() >= dims.channels)
        );
        assert!(
            dx.as_ref()
                .is_none_or(|dx| dx.values.len() >= dims.len() && dx.channels == dims.channels)
        );
        let run = |sink: Option<&Sink>| {
            let totals: [&[f32]; 2] = match is_by_rows(&self.grouping) {
                true => {
                    layer_norm::backward(team, common, self, sink).split_at(dims.channels).into()
                }
                false => self.pictures(team, common, sink),
            };
            sums.into_iter()
                .flatten()
                .zip(totals)
                .for_each(|(sums, total)| sums.copy_from_slice(total));
        };
        match dx {
            Some(dx) => dx.fill(team, |sink| run(Some(sink))),
            None => run(None),
        }
    }

    /// Returns the gradients of the weight and of the bias.
    fn pictures<'a>(
        &self,
        team: &Team,
        mut common: &'a mut [f32],
        sink: Option<&Sink>,
    ) -> [&'a [f32]; 2] {
        let (isa, dims) = (team.isa, one_sample(&self.grouping));
        let Grouping { samples, pixels, groups, width } = self.grouping;
        let [of_weight, of_bias, scales, offsets, slopes] = take_rows(&mut common, dims.channels);
        of_weight.fill(0.0);
        of_bias.fill(0.0);
        let weight = |channel: usize| self.weight.map_or(1.0, |weight| weight[channel]);
        for sample in 0..samples {
            let part = piece(sample, dims.len(), self.dy.len());
            let terms =
                Terms { normalised: &self.normalised[part.clone()], dy: &self.dy[part.clone()] };
            let blocks = sums::by_block(team, common, dims, 2, |range, sums, _| {
                add_terms(isa, terms, range, sums)
            });
            let (products, plain) = sums::total(blocks, 2 * dims.channels).split_at(dims.channels);
            add_to(of_weight, products);
            add_to(of_bias, plain);
            let Some(sink) = sink else { continue };
            for group in 0..groups {
                let (channels, inverse) =
                    (piece(group, width, dims.channels), self.inverse[sample * groups + group]);
                for (row, sums) in [(&mut *offsets, plain), (&mut *slopes, products)] {
                    let mean = mean_of(
                        channels.clone().map(|channel| f64::from(weight(channel) * sums[channel])),
                    );
                    row[channels.clone()].fill((mean / pixels as f64) as f32 * inverse);
                }
                channels.for_each(|channel| scales[channel] = weight(channel) * inverse);
            }
            sink.part(part).put_all(team, InputGradient { terms, rows: [scales, offsets, slopes] });
        }
        [of_weight, of_bias]
    }
}

/// `(x - mean) * inverse * weight + bias`. On the way, it writes the normalised value to `kept`.
#[derive(Clone, Copy)]
struct Normalised<'a> {
    x: &'a [f32],
    rows: [&'a [f32]; 4],
    kept: Option<Shared<'a>>,
}

impl Formula<1> for Normalised<'_> {
    fn covers(&self, len: usize, channels: usize) -> bool {
        len <= self.x.len()
            && self.kept.is_none_or(|kept| len <= kept.len())
            && self.rows.iter().all(|row| channels <= row.len())
    }

    #[inline(always)]
    unsafe fn at<S: Simd, const N: usize>(&self, spot: &Spot<N>, pixel: usize) -> [S; 1] {
        let [mean, inverse, weight, bias] = self.rows;
        // SAFETY: passed on to the caller, who visits each spot on one thread.
        unsafe {
            let normal = (spot.read::<S>(self.x, pixel) - spot.per_channel(mean))
                * spot.per_channel(inverse);
            if let Some(kept) = self.kept {
                spot.write(kept, pixel, normal);
            }
            [normal.mul_add(spot.per_channel(weight), spot.per_channel(bias))]
        }
    }
}

/// `dy * normalised` and `dy`.
#[derive(Clone, Copy)]
struct Terms<'a> {
    normalised: &'a [f32],
    dy: &'a [f32],
}

impl Formula<2> for Terms<'_> {
    fn covers(&self, len: usize, _: usize) -> bool {
        len <= self.normalised.len().min(self.dy.len())
    }

    #[inline(always)]
    unsafe fn at<S: Simd, const N: usize>(&self, spot: &Spot<N>, pixel: usize) -> [S; 2] {
        // SAFETY: passed on to the caller.
        let [normal, dy]: [S; 2] =
            unsafe { [spot.read(self.normalised, pixel), spot.read(self.dy, pixel)] };
        [dy * normal, dy]
    }
}

/// `dy * scale - offset - normalised * slope`.
#[derive(Clone, Copy)]
struct InputGradient<'a> {
    terms: Terms<'a>,
    rows: [&'a [f32]; 3],
}

impl Formula<1> for InputGradient<'_> {
    fn covers(&self, len: usize, channels: usize) -> bool {
        self.terms.covers(len, channels) && self.rows.iter().all(|row| channels <= row.len())
    }

    #[inline(always)]
    unsafe fn at<S: Simd, const N: usize>(&self, spot: &Spot<N>, pixel: usize) -> [S; 1] {
        let (Terms { normalised, dy }, [scale, offset, slope]) = (self.terms, self.rows);
        // SAFETY: passed on to the caller.
        unsafe {
            let along = spot
                .read::<S>(normalised, pixel)
                .mul_add(spot.per_channel(slope), spot.per_channel(offset));
            [spot.read::<S>(dy, pixel) * spot.per_channel(scale) - along]
        }
    }
}
