//! The product of a direct convolution.

use super::{Ahead, Factors, Kernels, TILE_ROWS, Tile};
use crate::device::cpu::simd::{Isa, prefetch};
use crate::device::cpu::sink::Sink;
use crate::device::cpu::team::{all_fit, pieces};
use crate::program::ALIGNMENT;

/// A stretch of the depth that is contiguous in the source, at `offset` from each row's start.
#[derive(Debug, Clone, Copy)]
pub struct Run {
    pub offset: usize,
    pub len: usize,
    /// The row of the weights that meets the first value.
    pub weight_row: usize,
}

/// A product whose A is read in place from a picture, as a convolution's is.
pub struct Gather<'a> {
    pub source: &'a [f32],
    /// Of each row in the source.
    pub starts: &'a [usize],
    pub runs: &'a [Run],
    /// A row of whole vectors for each value of each run.
    pub b: &'a [f32],
    pub columns: usize,
    /// The same for each row: the sums over the earlier part of the depth.
    pub partial: &'a mut [f32],
    pub resume: bool,
    /// With each row's pixel, and the first column's channel. Without it, the sums go to `partial`.
    pub sink: Option<(&'a Sink<'a>, &'a [usize], usize)>,
    pub ahead: Ahead,
}

impl Gather<'_> {
    /// # Safety
    /// No other thread puts the same channels of the same pixels.
    pub unsafe fn compute(self, isa: Isa, factors: Factors) {
        let Self { source, starts, runs, b, columns, partial, resume, sink, ahead } = self;
        let (kernels, width) =
            (Kernels::new::<false>(isa, factors, columns), columns.next_multiple_of(isa.lanes()));
        let (depth, rounds) =
            runs.iter().fold((0, 0), |sum, run| (sum.0 + run.len, sum.1 + run.len / 4));
        let reach = runs.iter().map(|run| run.offset + run.len).max();
        assert!(reach.is_none_or(|reach| all_fit(starts, reach, source.len())));
        assert!(depth * width <= b.len() && starts.len() * width <= partial.len());

        let ahead = ahead.spread(depth * kernels.count(starts.len()), partial.as_ptr());
        let (mut tile, rounds) =
            (Tile::new(runs, width, resume, ahead), rounds * kernels.count(TILE_ROWS));
        tile.b = b.as_ptr();
        for block in pieces(0..starts.len(), TILE_ROWS) {
            // Sums that are finished at once can all take the same place.
            let sums =
                &mut partial[if resume || sink.is_none() { block.start * width } else { 0 }..];
            for (a, &start) in tile.a.iter_mut().zip(&starts[block.clone()]) {
                *a = source.as_ptr().wrapping_add(start);
            }
            (tile.c, tile.wanted) = (sums.as_mut_ptr(), 0);
            if let Some((sink, pixels, channel)) = sink {
                for tensor in sink.tensors().into_iter().flatten() {
                    let wishes = pixels[block.clone()]
                        .iter()
                        .map(|pixel| tensor.wrapping_add(pixel + channel));
                    // What the tiles have no time for is fetched at once.
                    let spread = block.len().min(rounds - tile.wanted);
                    for wish in wishes.clone().take(block.len() - spread) {
                        (0..width)
                            .step_by(ALIGNMENT)
                            .for_each(|column| prefetch(wish.wrapping_add(column)));
                    }
                    for (place, wish) in
                        tile.wishes[tile.wanted..][..spread].iter_mut().zip(wishes.rev())
                    {
                        place.write(wish);
                    }
                    tile.wanted += spread;
                }
            }
            // SAFETY: every row was checked against every run, and so was `partial`.
            unsafe { kernels.run(&mut tile, block.len()) };
            if let Some((sink, pixels, channel)) = sink {
                // SAFETY: passed on to the caller.
                unsafe {
                    sink.put_block(isa, (sums, width), &pixels[block], channel..channel + columns)
                }
            }
        }
    }
}
