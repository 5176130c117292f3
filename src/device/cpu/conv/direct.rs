//! Convolution as one matrix product over a padded picture: forward, and the input's gradient.

use std::ops::Range;

use super::Machine;
use crate::device::cpu::gemm::{Ahead, Gather, Row, Run, TILE_ROWS};
use crate::device::cpu::parameters::{Panel, Panels};
use crate::device::cpu::reorder::transpose_rows;
use crate::device::cpu::simd::Isa;
use crate::device::cpu::sink::Sink;
use crate::device::cpu::team::{GRAIN, Needs, Team, even_size, piece, pieces};
use crate::program::{ConvShape, Dims};

/// The most rows of a panel that are used at once. They stay in the second-level cache.
const DEPTH: usize = 512;
/// The most pixels of a task.
const MAX_ROWS: usize = 16 * TILE_ROWS;
/// About how many values of the source a task reads, so that they stay in the cache between panels.
const SOURCE_BLOCK: usize = 32 << 10;
/// The most weights that stay in the cache from one task to the next.
const CACHED_WEIGHTS: usize = 64 << 10;

/// A picture with a border of zeros.
#[derive(Debug, Clone, Copy)]
struct Padding {
    inner: Dims,
    outer: Dims,
    before: [usize; 2],
}

impl Padding {
    fn new(inner: Dims, before: [usize; 2], after: [usize; 2]) -> Self {
        let (height, width) =
            (before[0] + inner.height + after[0], before[1] + inner.width + after[1]);
        Self { inner, outer: Dims { height, width, ..inner }, before }
    }

    fn len(&self) -> usize {
        if self.inner == self.outer { 0 } else { self.outer.len() }
    }

    fn apply<'a>(&self, team: &Team, x: &'a [f32], scratch: &'a mut [f32]) -> &'a [f32] {
        let Self { inner, outer, before } = *self;
        if inner == outer {
            return x;
        }
        let (line, inner_line) = (outer.width * outer.channels, inner.width * inner.channels);
        let (padded, lines) = (&mut scratch[..outer.len()], GRAIN.div_ceil(line));
        team.chunks(padded, lines * line, |index, chunk, _| {
            for (number, to) in (index * lines..).zip(chunk.chunks_mut(line)) {
                let y = (number % outer.height).wrapping_sub(before[0]);
                if y >= inner.height {
                    to.fill(0.0);
                    continue;
                }
                let (left, rest) = to.split_at_mut(before[1] * inner.channels);
                let (middle, right) = rest.split_at_mut(inner_line);
                let from = (number / outer.height * inner.height + y) * inner_line;
                left.fill(0.0);
                middle.copy_from_slice(&x[from..from + inner_line]);
                right.fill(0.0);
            }
        });
        padded
    }
}

/// Every `step`th pixel of a tensor along each axis, from `first` on.
#[derive(Debug, Clone, Copy)]
struct Lattice {
    dims: Dims,
    first: [usize; 2],
    step: [usize; 2],
}

impl Lattice {
    fn offset(&self, picture: usize, y: usize, x: usize) -> usize {
        let (y, x) = (self.first[0] + y * self.step[0], self.first[1] + x * self.step[1]);
        ((picture * self.dims.height + y) * self.dims.width + x) * self.dims.channels
    }
}

/// The pixels of the result that meet the same taps.
#[derive(Debug)]
struct Pass {
    size: [usize; 2],
    source: Lattice,
    result: Lattice,
    /// Each has at most [`DEPTH`] values. There is one even if no tap reaches these pixels.
    blocks: Vec<Vec<Run>>,
}

impl Pass {
    fn new(size: [usize; 2], source: Lattice, result: Lattice, runs: Vec<Run>) -> Self {
        let (mut blocks, mut block, mut depth) = (Vec::new(), Vec::new(), 0);
        for run in runs {
            for part in pieces(0..run.len, DEPTH) {
                if depth + part.len() > DEPTH {
                    blocks.push(std::mem::take(&mut block));
                    depth = 0;
                }
                let (offset, weight_row) = (run.offset + part.start, run.weight_row + part.start);
                block.push(Run { offset, len: part.len(), weight_row });
                depth += part.len();
            }
        }
        blocks.push(block);
        Self { size, source, result, blocks }
    }

    fn pixels(&self) -> usize {
        self.result.dims.batch * self.size[0] * self.size[1]
    }

    /// One of several shares of the source that lies as far past `rows` as they reach.
    fn following_source(&self, source: &[f32], rows: &[Row], [share, shares]: [usize; 2]) -> Ahead {
        let last_run = self.blocks.last().and_then(|runs| runs.last());
        let (first, last) = (rows[0].source, rows[rows.len() - 1].source);
        let start = last + last_run.map_or(0, |run| run.offset + run.len);
        let len = (last - first).div_ceil(shares);
        Ahead::strided(source.as_ptr().wrapping_add(start + share * len), len, 1, 0)
    }

    fn list_rows(&self, first: usize, rows: &mut [Row]) {
        let [height, width] = self.size;
        let (mut line, mut x, mut rows) = (first / width, first % width, rows.iter_mut());
        while rows.len() > 0 {
            let (picture, y) = (line / height, line % height);
            for (x, row) in (x..width).zip(&mut rows) {
                let (source, pixel) =
                    (self.source.offset(picture, y, x), self.result.offset(picture, y, x));
                *row = Row { source, pixel };
            }
            (line, x) = (line + 1, 0);
        }
    }
}

#[derive(Debug)]
pub struct Direct {
    machine: Machine,
    padding: Padding,
    passes: Vec<Pass>,
    weights: Panels,
    /// The weights are transposed, a block at a time, just before they are used.
    backward: bool,
}

impl Direct {
    pub fn forward(machine: Machine, shape: &ConvShape) -> Self {
        let ConvShape { input, output, window } = *shape;
        let padding = Padding::new(input, window.padding, window.padding);
        // Without dilation, a whole row of the kernel is contiguous.
        let joined = if window.dilation[1] == 1 { window.kernel[1] } else { 1 };
        let taps = Lattice { dims: padding.outer, first: [0; 2], step: window.dilation };
        let run = |tap: usize| Run {
            offset: taps.offset(0, tap / window.kernel[1], tap % window.kernel[1]),
            len: joined * input.channels,
            weight_row: tap * input.channels,
        };
        let pass = Pass::new(
            [output.height, output.width],
            Lattice { step: window.stride, ..taps },
            Lattice { dims: output, first: [0; 2], step: [1; 2] },
            (0..window.taps()).step_by(joined).map(run).collect(),
        );
        Self {
            machine,
            padding,
            passes: vec![pass],
            weights: machine.panels(shape),
            backward: false,
        }
    }

    /// Makes the input's gradient from the output's, in one pass for each phase of the stride.
    pub fn backward(machine: Machine, shape: &ConvShape) -> Self {
        let ConvShape { input, output, window } = *shape;
        let (inputs, outputs) = ([input.height, input.width], [output.height, output.width]);
        let reach = |axis: usize| (window.kernel[axis] - 1) * window.dilation[axis];
        let before = [0, 1].map(|a| reach(a).saturating_sub(window.padding[a]) / window.stride[a]);
        let after = [0, 1].map(|a| {
            ((inputs[a] - 1 + window.padding[a]) / window.stride[a] + 1).saturating_sub(outputs[a])
        });
        let padding = Padding::new(output, before, after);
        let source = Lattice { dims: padding.outer, first: [0; 2], step: [1; 2] };
        // The padded output from which a tap reaches the first input of a phase, if it does.
        let origin = |axis: usize, phase: usize, tap: usize| {
            let stride = window.stride[axis];
            (before[axis] * stride + phase + window.padding[axis])
                .checked_sub(tap * window.dilation[axis])
                .filter(|distance| distance.is_multiple_of(stride))
                .map(|distance| distance / stride)
        };
        let mut passes = Vec::new();
        for y in 0..window.stride[0].min(input.height) {
            for x in 0..window.stride[1].min(input.width) {
                let run = |tap: usize| {
                    let (ky, kx) = (tap / window.kernel[1], tap % window.kernel[1]);
                    let offset = source.offset(0, origin(0, y, ky)?, origin(1, x, kx)?);
                    Some(Run { offset, len: output.channels, weight_row: tap * output.channels })
                };
                let first = [y, x];
                let size = [0, 1].map(|a| (inputs[a] - first[a]).div_ceil(window.stride[a]));
                let result = Lattice { dims: input, first, step: window.stride };
                passes.push(Pass::new(
                    size,
                    source,
                    result,
                    (0..window.taps()).filter_map(run).collect(),
                ));
            }
        }
        Self { machine, padding, passes, weights: machine.panels(shape), backward: true }
    }

    pub fn needs(&self) -> Needs {
        let rows = MAX_ROWS + if self.backward { DEPTH } else { 0 };
        Needs { common: self.padding.len(), local: rows * self.machine.isa.panel() }
    }

    /// The weights as the product sees them.
    fn matrix(&self) -> Panels {
        if self.backward { self.weights.transposed() } else { self.weights }
    }

    pub fn run(&self, team: &Team, common: &mut [f32], x: &[f32], weights: &[f32], sink: &Sink) {
        let (source, isa) = (self.padding.apply(team, x, common), team.isa);
        let (matrix, panels) = (self.matrix(), self.matrix().count());
        for pass in &self.passes {
            let pixels = pass.pixels();
            let cached = matrix.len() <= CACHED_WEIGHTS;
            let fewest = if self.backward {
                8
            } else if cached {
                2
            } else {
                6
            } * TILE_ROWS;
            let limit = (SOURCE_BLOCK / matrix.inputs).clamp(fewest, MAX_ROWS);
            let share = pixels.div_ceil(self.machine.tasks().div_ceil(panels));
            let size = even_size(pixels, limit.min(share), TILE_ROWS);
            team.each(pixels.div_ceil(size) * panels, |index, local| {
                let (range, panel) =
                    (piece(index / panels, size, pixels), matrix.panel(index % panels));
                let rows = &mut [Row::default(); MAX_ROWS][..range.len()];
                pass.list_rows(range.start, rows);
                let (partial, packed) = local.split_at_mut(MAX_ROWS * isa.panel());
                for (number, runs) in pass.blocks.iter().enumerate() {
                    let following = pass.blocks.get(number + 1);
                    let ahead = match following {
                        _ if cached && index >= panels => {
                            let share = [
                                index % panels * pass.blocks.len() + number,
                                panels * pass.blocks.len(),
                            ];
                            pass.following_source(source, rows, share)
                        }
                        Some(runs) => self.ahead(weights, &panel, runs),
                        None => self.ahead(
                            weights,
                            &matrix.panel((index + 1) % panels),
                            &pass.blocks[0],
                        ),
                    };
                    let product = Gather {
                        source,
                        rows,
                        runs,
                        b: self.block(isa, weights, &panel, runs, packed),
                        width: panel.width,
                        partial,
                        resume: number > 0,
                        sink: following.is_none().then_some((*sink, panel.columns.start)),
                        ahead,
                    };
                    // SAFETY: each task has its own pixels or its own panel.
                    unsafe { product.compute(isa) }
                }
            });
        }
    }

    /// The rows of `panel` that meet `runs`.
    fn block<'a>(
        &self,
        isa: Isa,
        weights: &'a [f32],
        panel: &Panel,
        runs: &[Run],
        packed: &'a mut [f32],
    ) -> &'a [f32] {
        if !self.backward {
            return &weights[panel.rows(weight_rows(runs))];
        }
        let mut to = 0;
        for run in runs {
            let (rows, outputs) = self.origin(panel, run);
            for part in pieces(outputs, isa.panel()) {
                let stored = self.weights.panel(part.start / isa.panel());
                let from = (&weights[stored.rows(rows.clone())], stored.width);
                transpose_rows(
                    isa,
                    [rows.len(), part.len()],
                    from,
                    (&mut packed[to..], panel.width),
                );
                to += part.len() * panel.width;
            }
        }
        packed
    }

    /// The rows and columns of the stored weights that a run and a panel of the transpose cover.
    /// The columns start a stored panel, since [`DEPTH`] is a multiple of every panel's width.
    fn origin(&self, panel: &Panel, run: &Run) -> (Range<usize>, Range<usize>) {
        let (tap, first) =
            (run.weight_row / self.weights.outputs, run.weight_row % self.weights.outputs);
        let row = tap * self.weights.inputs + panel.columns.start;
        (row..row + panel.columns.len(), first..first + run.len)
    }

    /// What [`block`](Self::block) will read.
    fn ahead(&self, weights: &[f32], panel: &Panel, runs: &[Run]) -> Ahead {
        match runs.first() {
            None => Ahead::NOTHING,
            Some(_) if !self.backward => Ahead::of(&weights[panel.rows(weight_rows(runs))]),
            Some(run) => {
                let ((rows, outputs), width) = (self.origin(panel, run), self.machine.isa.panel());
                let first = &weights[self.weights.panel(outputs.start / width).rows(rows)];
                let stride = width * self.weights.rows();
                Ahead::strided(first.as_ptr(), first.len(), outputs.len().div_ceil(width), stride)
            }
        }
    }
}

/// In a forward pass, the runs of a block meet consecutive rows.
fn weight_rows(runs: &[Run]) -> Range<usize> {
    let last = &runs[runs.len() - 1];
    runs[0].weight_row..last.weight_row + last.len
}
