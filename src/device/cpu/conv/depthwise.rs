//! Convolutions in which each channel sees only itself.

use super::stencil::{Pixels, Stencil};
use super::{Machine, Pass, PassData, learn_from_parts};
use crate::device::cpu::gemm::Row;
use crate::device::cpu::parameters::Panels;
use crate::device::cpu::simd::{Kernel, Simd};
use crate::device::cpu::sink::Sink;
use crate::device::cpu::team::{Needs, Team, even_size, piece, pieces};
use crate::program::ConvShape;

/// The pixels that are listed at once.
const ROWS: usize = 96;
/// The most partial gradients. Shapes alone decide their number, so threads change no bit.
const PARTS: usize = 16;

#[derive(Debug)]
pub struct Depthwise {
    weights: Panels,
    picture: Option<Stencil>,
    gradient: Option<Stencil>,
}

impl Depthwise {
    pub fn suits(shape: &ConvShape) -> bool {
        shape.groups > 1 && [shape.input.channels, shape.output.channels] == [shape.groups; 2]
    }

    pub fn new(machine: Machine, shape: &ConvShape, pass: Pass) -> Self {
        let stencil = if pass == Pass::Forward { Stencil::forward } else { Stencil::backward };
        Self {
            weights: machine.panels(shape),
            picture: pass.makes_picture().then(|| stencil(shape)),
            gradient: pass.learns().then(|| Stencil::forward(shape)),
        }
    }

    pub fn needs(&self) -> Needs {
        let padded = |stencil: &Option<Stencil>| stencil.as_ref().map_or(0, |s| s.padding.len());
        let parts = self.gradient.as_ref().map_or(0, |_| PARTS * self.weights.len());
        Needs::common(padded(&self.picture).max(parts + padded(&self.gradient)))
    }

    pub fn run(&self, team: &Team, common: &mut [f32], data: &mut PassData) {
        let (isa, layout) = (team.isa, self.weights);
        if let (Some(stencil), Some(&sink)) = (&self.picture, data.sink) {
            let (source, weights) =
                (stencil.padding.apply(team, data.source, common), data.weights.values());
            assert!(weights.len() >= layout.len() && sink.channels == layout.outputs);
            for pixels in &stencil.passes {
                team.each(pixels.count().div_ceil(ROWS), |index, _| {
                    let mut rows = [Row::default(); ROWS];
                    let block = Block::new(
                        pixels,
                        piece(index, ROWS, pixels.count()),
                        &mut rows,
                        layout,
                        source,
                        sink.len(),
                    );
                    // SAFETY: the block is checked, and each task has its own pixels.
                    unsafe { isa.run(Slide { block, weights, sink }) }
                });
            }
        }
        if let (Some(stencil), dy, Some(learning)) =
            (&self.gradient, data.source, data.weights.learning())
        {
            let (parts, common) = common.split_at_mut(PARTS * layout.len());
            let (source, pixels) =
                (stencil.padding.apply(team, learning.x, common), &stencil.passes[0]);
            let size = even_size(pixels.count(), pixels.count().div_ceil(PARTS), ROWS);
            let parts = &mut parts[..pixels.count().div_ceil(size) * layout.len()];
            team.chunks(parts, layout.len(), |index, sums, _| {
                sums.fill(0.0);
                for range in pieces(piece(index, size, pixels.count()), ROWS) {
                    let mut rows = [Row::default(); ROWS];
                    let block = Block::new(pixels, range, &mut rows, layout, source, dy.len());
                    // SAFETY: the block is checked, and `sums` has the weights' length.
                    unsafe { isa.run(Correlate { block, dy, sums }) }
                }
            });
            learn_from_parts(team, parts, layout.len(), &learning.weight);
        }
    }
}

/// Some pixels, whose every tap lies within the source and whose results within their tensor.
struct Block<'a> {
    pixels: &'a Pixels,
    rows: &'a [Row],
    layout: Panels,
    source: &'a [f32],
}

impl<'a> Block<'a> {
    fn new(
        pixels: &'a Pixels,
        range: std::ops::Range<usize>,
        rows: &'a mut [Row],
        layout: Panels,
        source: &'a [f32],
        result_len: usize,
    ) -> Self {
        let rows = &mut rows[..range.len()];
        pixels.list_rows(range.start, rows);
        let last = rows[rows.len() - 1];
        assert!(pixels.runs.iter().all(|run| last.source + run.offset + run.len <= source.len()));
        assert!(last.pixel + layout.outputs <= result_len);
        Self { pixels, rows, layout, source }
    }
}

/// Runs `$body` for each tap, with its offset in the source and its number.
macro_rules! each_tap {
    ($block:expr, |$offset:ident, $tap:ident| $body:block) => {
        for (run, &first) in $block.pixels.runs.iter().zip(&$block.pixels.first_taps) {
            let (mut $offset, mut $tap) = (run.offset, first);
            while $offset < run.offset + run.len {
                $body($offset, $tap) = ($offset + $block.layout.outputs, $tap + 1);
            }
        }
    };
}

/// The weights have the block's layout, and no other thread puts its pixels.
struct Slide<'a> {
    block: Block<'a>,
    weights: &'a [f32],
    sink: Sink<'a>,
}

impl Slide<'_> {
    #[inline(always)]
    unsafe fn rows<S: Simd, const N: usize>(&self, rows: &[Row; N]) {
        let (block, channels) = (&self.block, self.block.layout.outputs);
        for channel in (0..channels).step_by(S::LANES) {
            let ((start, width), count) =
                (block.layout.column(channel), S::LANES.min(channels - channel));
            // SAFETY: `Block::new` checked the pixels, and rows of weights are whole vectors.
            unsafe {
                let mut sums = [S::splat(0.0); N];
                each_tap!(block, |offset, tap| {
                    let weight = S::load(self.weights.as_ptr().add(start + tap * width));
                    let source = block.source.as_ptr().add(offset + channel);
                    for i in 0..N {
                        sums[i] = S::load_first(source.add(rows[i].source), count)
                            .mul_add(weight, sums[i]);
                    }
                });
                self.sink.put(sums, rows.map(|row| row.pixel), channel);
            }
        }
    }
}

impl Kernel for Slide<'_> {
    #[inline(always)]
    unsafe fn run<S: Simd>(self) {
        let (groups, rest) = self.block.rows.as_chunks::<6>();
        // SAFETY: these are the block's rows.
        unsafe {
            for rows in groups {
                self.rows::<S, 6>(rows);
            }
            for &row in rest {
                self.rows::<S, 1>(&[row]);
            }
        }
    }
}

/// `dy` is the block's result, and `sums` has the block's layout.
struct Correlate<'a> {
    block: Block<'a>,
    dy: &'a [f32],
    sums: &'a mut [f32],
}

impl Kernel for Correlate<'_> {
    #[inline(always)]
    unsafe fn run<S: Simd>(self) {
        let (block, channels) = (&self.block, self.block.layout.outputs);
        for channel in (0..channels).step_by(S::LANES) {
            let ((start, width), count) =
                (block.layout.column(channel), S::LANES.min(channels - channel));
            // SAFETY: `Block::new` checked the pixels, and rows of sums are whole vectors.
            unsafe {
                each_tap!(block, |offset, tap| {
                    let (x, dy) = (
                        block.source.as_ptr().add(offset + channel),
                        self.dy.as_ptr().add(channel),
                    );
                    let total = self.sums.as_mut_ptr().add(start + tap * width);
                    // Two sums in turn hide each other's latency.
                    let mut sums = (S::load(total), S::splat(0.0));
                    for row in block.rows {
                        let (x, dy) = (
                            S::load_first(x.add(row.source), count),
                            S::load_first(dy.add(row.pixel), count),
                        );
                        sums = (sums.1, x.mul_add(dy, sums.0));
                    }
                    (sums.0 + sums.1).store(total);
                });
            }
        }
    }
}
