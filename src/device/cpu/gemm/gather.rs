//! The product of a direct convolution.

use super::{Ahead, Kernels, Tile};
use crate::device::cpu::simd::{Isa, Kernel, Simd};
use crate::device::cpu::sink::Sink;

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
        let kernels = Kernels::new::<false>(isa, self.width);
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
        let ahead =
            self.ahead.spread(depth * kernels.count(self.rows.len()), self.partial.as_ptr());
        // SAFETY: every index was just checked.
        unsafe { isa.run(Checked(Self { ahead, ..self }, kernels)) }
    }
}

struct Checked<'a>(Gather<'a>, Kernels);

impl Kernel for Checked<'_> {
    #[inline(always)]
    unsafe fn run<S: Simd>(self) {
        let Self(
            Gather { source, mut rows, runs, b, width, partial, resume, sink, ahead },
            kernels,
        ) = self;
        let mut tile =
            Tile { b: b.as_ptr(), c: partial.as_mut_ptr(), ..Tile::new(width, resume, ahead) };
        while !rows.is_empty() {
            let (height, kernel) = kernels.fitting(rows.len());
            let (these, rest) = rows.split_at(height);
            for (a, row) in tile.a.iter_mut().zip(these) {
                *a = source.as_ptr().wrapping_add(row.source);
            }
            (tile.runs, tile.wanted) = (runs.as_ptr_range(), 0);
            if let Some((sink, channel)) = &sink {
                for tensor in sink.tensors().into_iter().flatten() {
                    for row in these {
                        tile.wishes[tile.wanted] = tensor.wrapping_add(row.pixel + channel);
                        tile.wanted += 1;
                    }
                }
            }
            // SAFETY: `compute` checked every row against every run, `partial` and the sink.
            unsafe {
                kernel(&mut tile);
                if let Some((sink, channel)) = &sink {
                    let sums = (tile.c.cast_const(), width);
                    let done = put::<S, 6>(sink, *channel, sums, these, 0);
                    let done = put::<S, 4>(sink, *channel, sums, these, done);
                    put::<S, 1>(sink, *channel, sums, these, done);
                }
            }
            // Sums that are finished at once can all take the same place.
            if resume || sink.is_none() {
                tile.c = tile.c.wrapping_add(height * width);
            }
            rows = rest;
        }
    }
}

/// Puts the sums of `rows` from `first` on, `N` rows at a time. Returns where it stopped.
#[inline(always)]
unsafe fn put<S: Simd, const N: usize>(
    sink: &Sink,
    channel: usize,
    (sums, width): (*const f32, usize),
    rows: &[Row],
    mut first: usize,
) -> usize {
    if N > 1 && !rows.len().is_multiple_of(N) {
        return first;
    }
    for group in rows[first..].as_chunks::<N>().0 {
        let pixels = group.map(|row| row.pixel);
        for column in (0..width).step_by(S::LANES) {
            // SAFETY: the caller gives the sums, and has checked the pixels and the channels.
            unsafe {
                let mut values = [S::splat(0.0); N];
                for i in 0..N {
                    values[i] = S::load(sums.add((first + i) * width + column));
                }
                sink.put(values, pixels, channel + column);
            }
        }
        first += N;
    }
    first
}
