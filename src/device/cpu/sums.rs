//! Sums over the pixels for each channel: in `f32` within a block of pixels, in `f64` across blocks.

use std::ops::Range;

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

/// Calls `block(range of values, sums)` for each block, with `rows` zeroed rows of sums.
/// Returns the sums of all blocks, one after another.
pub fn by_block<'a>(
    team: &Team,
    common: &'a mut [f32],
    dims: Dims,
    rows: usize,
    block: impl Fn(Range<usize>, &mut [f32]) + Sync,
) -> &'a mut [f32] {
    let (blocks, size) =
        (&mut common[..needs(dims, rows).common], block_pixels(dims) * dims.channels);
    team.chunks(blocks, rows * dims.channels, |index, sums, _| {
        sums.fill(0.0);
        block(piece(index, size, dims.len()), sums);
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
    let blocks = by_block(team, common, dims, 1, |range, sums| {
        isa.vectorise(
            #[inline(always)]
            || {
                for pixel in x[range].chunks(dims.channels) {
                    add_to(sums, pixel);
                }
            },
        )
    });
    total(blocks, dims.channels)
}
