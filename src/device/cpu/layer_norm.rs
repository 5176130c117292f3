//! Norms whose every group is a row of its own. A few rows go through all steps together.

use std::ops::Range;

use super::group_norm::{Backward, Forward};
use super::simd::{Kernel, Simd, prefetch};
use super::sink::Sink;
use super::sums;
use super::team::{GRAIN, Shared, Team};

/// Runs `$body` for each vector of a row.
macro_rules! each_vector {
    ($width:expr, |$channel:ident, $count:ident| $body:block) => {
        for $channel in (0..$width).step_by(S::LANES) {
            let $count = S::LANES.min($width - $channel);
            $body
        }
    };
}

pub fn forward(team: &Team, norm: &Forward, inverse: &mut [f32], sink: &Sink) {
    let (isa, width) = (team.isa, norm.grouping.width);
    let rows = (GRAIN / 4).div_ceil(width).next_multiple_of(4);
    team.chunks(inverse, rows, |index, inverse, _| {
        let rows = index * rows..index * rows + inverse.len();
        // SAFETY: `Forward::run` checked the tensors, and each task has its own rows.
        unsafe {
            isa.run(Rows {
                rows: rows.clone(),
                work: Normalise {
                    norm,
                    inverse: Shared::new(inverse),
                    first: rows.start,
                    sink: *sink,
                },
            });
            sink.apply_curve(isa, rows.start * width..rows.end * width);
        }
    });
}

/// Returns the gradients of the weight and of the bias, one after the other.
pub fn backward<'a>(
    team: &Team,
    common: &'a mut [f32],
    norm: &Backward,
    sink: Option<&Sink>,
) -> &'a [f32] {
    let (isa, width) = (team.isa, norm.grouping.width);
    let blocks = sums::by_block(team, common, norm.grouping.dims(), 2, |range, sums, _| {
        let work = Differentiate { norm, sums: Shared::new(sums), sink: sink.copied() };
        // SAFETY: `Backward::run` checked the tensors, and each task has its own rows and sums.
        unsafe { isa.run(Rows { rows: range.start / width..range.end / width, work }) }
    });
    sums::total(blocks, 2 * width)
}

trait Work {
    /// # Safety
    /// The tensors have `N` rows from `first` on, which no other thread writes.
    unsafe fn rows<S: Simd, const N: usize>(&self, first: usize);
}

struct Rows<W> {
    rows: Range<usize>,
    work: W,
}

impl<W: Work> Kernel for Rows<W> {
    #[inline(always)]
    unsafe fn run<S: Simd>(self) {
        let whole = self.rows.end - self.rows.len() % 4;
        // SAFETY: both loops stay within the rows.
        unsafe {
            for first in (self.rows.start..whole).step_by(4) {
                self.work.rows::<S, 4>(first);
            }
            for first in whole..self.rows.end {
                self.work.rows::<S, 1>(first);
            }
        }
    }
}

struct Normalise<'a> {
    norm: &'a Forward<'a>,
    /// From the row `first` on.
    inverse: Shared<'a>,
    first: usize,
    sink: Sink<'a>,
}

impl Work for Normalise<'_> {
    #[inline(always)]
    unsafe fn rows<S: Simd, const N: usize>(&self, first: usize) {
        let Forward { grouping, epsilon, x, weight, bias, normalised } = *self.norm;
        let (width, x, share) = (grouping.width, x.as_ptr(), 1.0 / grouping.width as f32);
        let starts: [usize; N] = std::array::from_fn(|i| (first + i) * width);
        // SAFETY: passed on to the caller.
        unsafe {
            let zero = S::splat(0.0);
            let (mut means, mut inverses) = ([zero; N], [zero; N]);
            each_vector!(width, |channel, count| {
                for i in 0..N {
                    means[i] = means[i] + S::load_first(x.add(starts[i] + channel), count);
                }
            });
            for mean in &mut means {
                *mean = S::splat(mean.sum() * share);
            }
            each_vector!(width, |channel, count| {
                for i in 0..N {
                    prefetch(x.wrapping_add(starts[i] + channel + 2 * N * width));
                    let centred = (S::load_first(x.add(starts[i] + channel), count) - means[i])
                        .first_then(count, zero);
                    inverses[i] = centred.mul_add(centred, inverses[i]);
                }
            });
            for i in 0..N {
                let inverse = (inverses[i].sum() * share + epsilon).sqrt().recip();
                *self.inverse.as_ptr().add(first - self.first + i) = inverse;
                inverses[i] = S::splat(inverse);
            }
            let y = self.sink.tensors()[0].unwrap_or(x);
            each_vector!(width, |channel, count| {
                let (mut scale, mut shift, mut values) = (S::splat(1.0), zero, [zero; N]);
                if let Some(weight) = weight {
                    scale = S::load_first(weight.as_ptr().add(channel), count);
                }
                if let Some(bias) = bias {
                    shift = S::load_first(bias.as_ptr().add(channel), count);
                }
                for i in 0..N {
                    let at = starts[i] + channel;
                    prefetch(y.wrapping_add(at + 2 * N * width));
                    let normal = (S::load_first(x.add(at), count) - means[i]) * inverses[i];
                    if let Some(kept) = normalised {
                        prefetch(kept.as_ptr().wrapping_add(at + 2 * N * width));
                        normal.store_first(kept.as_ptr().add(at), count);
                    }
                    values[i] = normal.mul_add(scale, shift);
                }
                self.sink.put(values, starts, channel);
            });
        }
    }
}

struct Differentiate<'a> {
    norm: &'a Backward<'a>,
    /// Two rows.
    sums: Shared<'a>,
    sink: Option<Sink<'a>>,
}

impl Work for Differentiate<'_> {
    #[inline(always)]
    unsafe fn rows<S: Simd, const N: usize>(&self, first: usize) {
        let Backward { grouping, weight, inverse, normalised, dy } = *self.norm;
        let (width, normal, dy) = (grouping.width, normalised.as_ptr(), dy.as_ptr());
        let starts: [usize; N] = std::array::from_fn(|i| (first + i) * width);
        // SAFETY: passed on to the caller.
        unsafe {
            macro_rules! scale {
                ($channel:expr, $count:expr) => {
                    match weight {
                        Some(weight) => S::load_first(weight.as_ptr().add($channel), $count),
                        None => S::splat(1.0),
                    }
                };
            }
            let (mut means, mut slopes) = ([S::splat(0.0); N], [S::splat(0.0); N]);
            each_vector!(width, |channel, count| {
                let (scale, sums) = (scale!(channel, count), self.sums.as_ptr().add(channel));
                let (mut of_weight, mut of_bias) =
                    (S::load_first(sums, count), S::load_first(sums.add(width), count));
                for i in 0..N {
                    let at = starts[i] + channel;
                    prefetch(normal.wrapping_add(at + 2 * N * width));
                    prefetch(dy.wrapping_add(at + 2 * N * width));
                    let dy = S::load_first(dy.add(at), count);
                    let product = dy * S::load_first(normal.add(at), count);
                    (of_weight, of_bias) = (of_weight + product, of_bias + dy);
                    (means[i], slopes[i]) =
                        (dy.mul_add(scale, means[i]), product.mul_add(scale, slopes[i]));
                }
                of_weight.store_first(sums, count);
                of_bias.store_first(sums.add(width), count);
            });
            let Some(sink) = &self.sink else { return };
            for i in 0..N {
                means[i] = S::splat(means[i].sum() / width as f32);
                slopes[i] = S::splat(slopes[i].sum() / width as f32);
            }
            each_vector!(width, |channel, count| {
                let (scale, mut values) = (scale!(channel, count), means);
                for i in 0..N {
                    let at = starts[i] + channel;
                    let along = S::load_first(normal.add(at), count).mul_add(slopes[i], means[i]);
                    values[i] = (S::load_first(dy.add(at), count) * scale - along)
                        * S::splat(inverse[first + i]);
                }
                sink.put(values, starts, channel);
            });
        }
    }
}
