//! Convolution as one matrix product over a padded picture: forward, and the input's gradient.

use std::ops::Range;

use super::Machine;
use super::stencil::{Padding, Pixels, Stencil};
use crate::device::cpu::gemm::{Ahead, Gather, Row, Run, TILE_ROWS};
use crate::device::cpu::parameters::{Panel, Panels};
use crate::device::cpu::reorder::transpose_rows;
use crate::device::cpu::simd::Isa;
use crate::device::cpu::sink::Sink;
use crate::device::cpu::team::{Needs, Team, even_size, piece, pieces};
use crate::program::ConvShape;

/// The most rows of a panel that are used at once. They stay in the second-level cache.
const DEPTH: usize = 512;
/// The most pixels of a task.
const MAX_ROWS: usize = 16 * TILE_ROWS;
/// About how many values of the source a task reads, so that they stay in the cache between panels.
const SOURCE_BLOCK: usize = 32 << 10;
/// The most weights that stay in the cache from one task to the next.
const CACHED_WEIGHTS: usize = 64 << 10;

#[derive(Debug)]
struct Pass {
    pixels: Pixels,
    /// Each has at most [`DEPTH`] values. There is one even if no tap reaches these pixels.
    blocks: Vec<Vec<Run>>,
}

impl Pass {
    fn new(pixels: Pixels) -> Self {
        let (mut blocks, mut block, mut depth) = (Vec::new(), Vec::new(), 0);
        for run in &pixels.runs {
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
        Self { pixels, blocks }
    }

    /// One of several shares of the source that lies as far past `rows` as they reach.
    fn following_source(&self, source: &[f32], rows: &[Row], [share, shares]: [usize; 2]) -> Ahead {
        let last_run = self.blocks.last().and_then(|runs| runs.last());
        let (first, last) = (rows[0].source, rows[rows.len() - 1].source);
        let start = last + last_run.map_or(0, |run| run.offset + run.len);
        let len = (last - first).div_ceil(shares);
        Ahead::strided(source.as_ptr().wrapping_add(start + share * len), len, 1, 0)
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
    /// Makes the output, or else the input's gradient.
    pub fn new(machine: Machine, shape: &ConvShape, backward: bool) -> Self {
        let Stencil { padding, passes } =
            if backward { Stencil::backward(shape) } else { Stencil::forward(shape) };
        let passes = passes.into_iter().map(Pass::new).collect();
        Self { machine, padding, passes, weights: machine.panels(shape), backward }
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
            let pixels = pass.pixels.count();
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
                pass.pixels.list_rows(range.start, rows);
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
