//! Max and average pooling. A task makes one line of its result, so no two write the same value.

use std::ops::Range;

use super::sums::add_to;
use super::team::{Needs, Shared, Team, piece};
use crate::program::ConvShape;

pub fn needs(shape: &ConvShape) -> Needs {
    Needs { common: 0, local: shape.output.width * shape.output.channels }
}

/// The inputs along `axis` that the window of an output covers.
#[inline(always)]
fn covered(shape: &ConvShape, axis: usize, output: usize) -> Range<usize> {
    let (window, size) = (&shape.window, [shape.input.height, shape.input.width][axis]);
    let start = output * window.stride[axis];
    let [start, end] = [start, start + window.kernel[axis]];
    start.saturating_sub(window.padding[axis]).min(size)
        ..end.saturating_sub(window.padding[axis]).min(size)
}

/// A winner is the number of a pixel within its picture.
pub fn max(team: &Team, shape: &ConvShape, x: &[f32], y: &mut [f32], winners: Option<&mut [f32]>) {
    let (isa, ConvShape { input, output, .. }) = (team.isa, *shape);
    let (channels, len) = (input.channels, output.width * output.channels);
    let (is_plain, winners) = (winners.is_none(), winners.map(Shared::new));
    team.chunks(y, len, |line, y, local| {
        // SAFETY: each task has its own line.
        let winners = winners.map_or(local, |all| unsafe { all.part(piece(line, len, all.len())) });
        let winners: &mut [u32] = bytemuck::cast_slice_mut(winners);
        let picture = &x[line / output.height * input.height * input.width * channels..];
        let rows = covered(shape, 0, line % output.height);
        isa.vectorise(
            #[inline(always)]
            || {
                for (column, (y, winners)) in
                    y.chunks_mut(channels).zip(winners.chunks_mut(channels)).enumerate()
                {
                    let columns = covered(shape, 1, column);
                    if is_plain {
                        largest(picture, input.width, [rows.clone(), columns], y);
                        continue;
                    }
                    y.fill(f32::NEG_INFINITY);
                    winners.fill((rows.start * input.width + columns.start) as u32);
                    for row in rows.clone() {
                        for pixel in columns.clone().map(|column| row * input.width + column) {
                            for ((best, winner), &x) in
                                y.iter_mut().zip(&mut *winners).zip(&picture[pixel * channels..])
                            {
                                let wins = (x > *best) | x.is_nan();
                                *winner = if wins { pixel as u32 } else { *winner };
                                *best = if wins { x } else { *best };
                            }
                        }
                    }
                }
            },
        );
    });
}

/// Of each channel over some rows and columns of a picture.
#[inline(always)]
fn largest(picture: &[f32], width: usize, [rows, columns]: [Range<usize>; 2], y: &mut [f32]) {
    const LANES: usize = 32;
    let channels = y.len();
    // A macro, since a closure would not be compiled for the instruction set.
    macro_rules! fold {
        ($first:expr, $best:expr) => {
            for row in rows.clone() {
                for column in columns.clone() {
                    let x = &picture[(row * width + column) * channels + $first..][..$best.len()];
                    for (best, &x) in $best.iter_mut().zip(x) {
                        *best = if (x > *best) | x.is_nan() { x } else { *best };
                    }
                }
            }
        };
    }
    let (whole, rest) = y.as_chunks_mut::<LANES>();
    for (index, y) in whole.iter_mut().enumerate() {
        let mut best = [f32::NEG_INFINITY; LANES];
        fold!(index * LANES, best);
        *y = best;
    }
    if !rest.is_empty() {
        rest.fill(f32::NEG_INFINITY);
        fold!(channels - rest.len(), rest);
    }
}

pub fn average(team: &Team, shape: &ConvShape, x: &[f32], y: &mut [f32]) {
    let (isa, ConvShape { input, output, window, .. }) = (team.isa, *shape);
    let channels = input.channels;
    team.chunks(y, output.width * channels, |line, y, local| {
        let picture = &x[line / output.height * input.height * input.width * channels..];
        // Summing each row apart keeps a global pool accurate.
        let row_sum = &mut local[..channels];
        isa.vectorise(
            #[inline(always)]
            || {
                y.fill(0.0);
                for (column, y) in y.chunks_mut(channels).enumerate() {
                    for row in covered(shape, 0, line % output.height) {
                        row_sum.fill(0.0);
                        for column in covered(shape, 1, column) {
                            add_to(row_sum, &picture[(row * input.width + column) * channels..]);
                        }
                        add_to(y, row_sum);
                    }
                }
                y.iter_mut().for_each(|sum| *sum /= window.taps() as f32);
            },
        );
    });
}

/// Of a max pool if there are `winners`, and otherwise of an average pool.
pub fn backward(
    team: &Team,
    shape: &ConvShape,
    winners: Option<&[f32]>,
    dy: &[f32],
    dx: &mut [f32],
) {
    let (isa, ConvShape { input, output, window, .. }) = (team.isa, *shape);
    let (channels, share) = (input.channels, 1.0 / window.taps() as f32);
    let winners: Option<&[u32]> = winners.map(bytemuck::cast_slice);
    team.chunks(dx, input.width * channels, |line, dx, _| {
        let (picture, row) = (line / input.height, line % input.height);
        let padded = row + window.padding[0];
        let first = (padded + 1).saturating_sub(window.kernel[0]).div_ceil(window.stride[0]);
        isa.vectorise(
            #[inline(always)]
            || {
                dx.fill(0.0);
                for y in first..output.height.min(padded / window.stride[0] + 1) {
                    for x in 0..output.width {
                        let from = ((picture * output.height + y) * output.width + x) * channels;
                        for column in covered(shape, 1, x) {
                            let pairs =
                                dx[column * channels..][..channels].iter_mut().zip(&dy[from..]);
                            let Some(winners) = winners else {
                                pairs.for_each(|(dx, dy)| *dx += dy * share);
                                continue;
                            };
                            let pixel = (row * input.width + column) as u32;
                            for ((dx, &dy), &winner) in pairs.zip(&winners[from..]) {
                                *dx += if winner == pixel { dy } else { 0.0 };
                            }
                        }
                    }
                }
            },
        );
    });
}
