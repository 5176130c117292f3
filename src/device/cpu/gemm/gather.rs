//! The product of a direct convolution.

use super::super::simd::{Isa, Kernel, Simd, prefetch};
use super::super::sink::Sink;
use super::{Ahead, Cursor, Tiled, check_width, exchange, tile_count};
use crate::program::ALIGNMENT;

/// Where a row of a [`Gather`] starts in its source, and where its pixel starts in the sink.
#[derive(Debug, Clone, Copy, Default)]
pub struct Row {
    pub source: usize,
    pub pixel: usize,
}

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
    pub rows: &'a [Row],
    pub runs: &'a [Run],
    /// A row of `width` for each value of each run.
    pub b: &'a [f32],
    pub width: usize,
    /// A row of `width` for each row: the sums over the earlier part of the depth.
    pub partial: &'a mut [f32],
    pub resume: bool,
    /// With the first column's channel. Without it, the sums go to `partial`.
    pub sink: Option<(Sink<'a>, usize)>,
    pub ahead: Ahead,
}

impl Gather<'_> {
    /// # Safety
    /// No other thread puts the same channels of the same pixels.
    pub unsafe fn compute(self, isa: Isa) {
        check_width(isa, self.width);
        let depth: usize = self.runs.iter().map(|run| run.len).sum();
        let reach = self.runs.iter().map(|run| run.offset + run.len).max();
        let (source, pixel) =
            self.rows.iter().fold((0, 0), |max, row| (row.source.max(max.0), row.pixel.max(max.1)));
        assert!(reach.is_none_or(|reach| source + reach <= self.source.len()));
        assert!(depth * self.width <= self.b.len());
        assert!(self.rows.len() * self.width <= self.partial.len());
        if let Some((sink, channel)) = &self.sink {
            assert!(pixel + sink.channels <= sink.len());
            assert!(channel + self.width - isa.lanes() < sink.channels);
        }
        // SAFETY: every index was just checked.
        unsafe { isa.run(self) }
    }
}

impl Kernel for Gather<'_> {
    #[inline(always)]
    unsafe fn run<S: Simd>(mut self) {
        let depth: usize = self.runs.iter().map(|run| run.len).sum();
        let steps = depth * tile_count::<S>(self.rows.len(), self.width);
        self.ahead.spread(steps, self.partial.as_ptr());
        // SAFETY: `compute` checked the rows and the width.
        unsafe { self.cover::<S>(self.rows.len(), self.width) }
    }
}

impl Tiled for Gather<'_> {
    #[inline(always)]
    unsafe fn tile<S: Simd, const ROWS: usize, const VECTORS: usize>(&mut self, row: usize) {
        let width = VECTORS * S::LANES;
        // SAFETY: `compute` checked every row against every run, and the sink.
        unsafe {
            let rows = &*self.rows.as_ptr().add(row).cast::<[Row; ROWS]>();
            let mut sums = [[S::splat(0.0); VECTORS]; ROWS];
            let mut b = self.b.as_ptr();
            // The first rounds fetch the lines that the sink will write, and those of its addend.
            let (mut tensors, mut wanted) = ([b; 2], 0);
            if let Some((sink, channel)) = &self.sink {
                let [values, addend] = sink.tensors();
                (tensors, wanted) =
                    ([values, addend.or(values)].map(|t| t.unwrap_or(b).add(*channel)), 2 * ROWS);
            }
            for run in self.runs {
                let mut a = [self.source.as_ptr().add(run.offset); ROWS];
                for i in 0..ROWS {
                    a[i] = a[i].add(rows[i].source);
                }
                Cursor::<ROWS, 0, 1> { a, a_step: 1, b, b_step: width }.multiply(
                    &mut sums,
                    run.len,
                    &mut self.ahead,
                    #[inline(always)]
                    |round| {
                        if round < wanted {
                            let pixel = rows.get_unchecked(round / 2).pixel;
                            for line in (0..width).step_by(ALIGNMENT) {
                                prefetch(tensors[round % 2].wrapping_add(pixel + line));
                            }
                        }
                    },
                );
                wanted = 0;
                b = b.add(run.len * width);
            }
            let partial = (self.partial.as_mut_ptr().add(row * width), width);
            exchange(&mut sums, partial, self.resume, self.sink.is_none());
            if let Some((sink, channel)) = &self.sink {
                let (mut columns, mut pixels) = ([[S::splat(0.0); ROWS]; VECTORS], [0; ROWS]);
                for i in 0..ROWS {
                    pixels[i] = rows[i].pixel;
                    for j in 0..VECTORS {
                        columns[j][i] = sums[i][j];
                    }
                }
                for j in 0..VECTORS {
                    sink.put(columns[j], pixels, channel + j * S::LANES);
                }
            }
        }
    }
}
