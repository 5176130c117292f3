//! Sums over the pixels for each channel: in `f32` within a block of pixels, in `f64` across blocks.

use std::ops::Range;

use super::elements::{Formula, Spot, Visitor};
use super::simd::{Isa, Kernel, Simd};
use super::team::{GRAIN, Needs, Team, piece};
use crate::program::Dims;

/// The pixels of a block. It stays in the cache for a second look.
pub fn block_pixels(dims: Dims) -> usize {
    (2 * GRAIN / dims.channels).clamp(16, 256)
}

/// For `rows` sums of each channel.
pub fn needs(dims: Dims, rows: usize) -> Needs {
    Needs::common(dims.pixels().div_ceil(block_pixels(dims)) * rows * dims.channels)
}

#[inline(always)]
pub fn add_to(sums: &mut [f32], values: &[f32]) {
    for (sum, value) in sums.iter_mut().zip(values) {
        *sum += value;
    }
}

/// Calls `block(range of values, sums, local)` for each block, with `rows` zeroed rows of sums.
/// Returns the sums of all blocks, one after another.
pub fn by_block<'a>(
    team: &Team,
    common: &'a mut [f32],
    dims: Dims,
    rows: usize,
    block: impl Fn(Range<usize>, &mut [f32], &mut [f32]) + Sync,
) -> &'a mut [f32] {
    let (blocks, size) =
        (&mut common[..needs(dims, rows).common], block_pixels(dims) * dims.channels);
    team.chunks(blocks, rows * dims.channels, |index, sums, local| {
        sums.fill(0.0);
        block(piece(index, size, dims.len()), sums, local);
    });
    blocks
}

/// Adds up the rows of `len` values into the first, and returns that.
pub fn total(rows: &mut [f32], len: usize) -> &mut [f32] {
    const SIZE: usize = 64;
    for first in (0..len).step_by(SIZE) {
        let (mut sums, columns) = ([0.0f64; SIZE], first..len.min(first + SIZE));
        for row in rows.chunks(len) {
            sums.iter_mut().zip(&row[columns.clone()]).for_each(|(sum, &v)| *sum += f64::from(v));
        }
        rows[columns].iter_mut().zip(sums).for_each(|(total, sum)| *total = sum as f32);
    }
    &mut rows[..len]
}

pub fn of_channels<'a>(team: &Team, common: &'a mut [f32], dims: Dims, x: &[f32]) -> &'a [f32] {
    let isa = team.isa;
    total(
        by_block(team, common, dims, 1, |range, sums, _| add_terms(isa, x, range, sums)),
        dims.channels,
    )
}

/// Adds each term of a formula, over the pixels in `range`, to its row of `sums`.
pub fn add_terms<const TERMS: usize>(
    isa: Isa,
    formula: impl Formula<TERMS>,
    range: Range<usize>,
    sums: &mut [f32],
) {
    assert!(formula.covers(range.end, sums.len() / TERMS));
    // SAFETY: the formula was just checked.
    unsafe { isa.run(Add { formula, range, sums }) }
}

/// The formula covers `range`, with as many channels as a row of `sums` has.
struct Add<'a, F, const TERMS: usize> {
    formula: F,
    range: Range<usize>,
    sums: &'a mut [f32],
}

impl<F: Formula<TERMS>, const TERMS: usize> Visitor for Add<'_, F, TERMS> {
    #[inline(always)]
    unsafe fn visit<S: Simd, const N: usize>(&mut self, spot: Spot<N>) {
        // SAFETY: the spot lies in the range, and its channels in each row.
        unsafe {
            let mut terms: [S; TERMS] = self.formula.at(&spot, 0);
            for pixel in 1..N {
                for (sum, term) in terms.iter_mut().zip(self.formula.at(&spot, pixel)) {
                    *sum = *sum + term;
                }
            }
            for (row, term) in terms.into_iter().enumerate() {
                let sum =
                    self.sums.as_mut_ptr().add(row * (self.sums.len() / TERMS) + spot.channel);
                (S::load_first(sum, spot.count) + term).store_first(sum, spot.count);
            }
        }
    }
}

impl<F: Formula<TERMS>, const TERMS: usize> Kernel for Add<'_, F, TERMS> {
    #[inline(always)]
    unsafe fn run<S: Simd>(mut self) {
        // SAFETY: the walk stays in the range.
        unsafe { self.walk::<S>(self.range.start, self.range.end, self.sums.len() / TERMS) }
    }
}
