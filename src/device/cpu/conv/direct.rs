//! Convolution as one matrix product over a padded picture: forward, and the input's gradient.

use std::ops::Range;

use super::Machine;
use super::operand::Operand;
use super::stencil::{Padding, Pixels, Stencil};
use crate::device::cpu::broadcast::scale_rows;
use crate::device::cpu::gemm::{Ahead, Factors, Gather, Run, TILE_ROWS, pair_columns};
use crate::device::cpu::parameters::Panel;
use crate::device::cpu::sink::Sink;
use crate::device::cpu::team::{Needs, Team, aligned_pieces, even_size, piece, pieces};
use crate::program::{ConvShape, Dims};

/// The most rows of a panel that are used at once. They stay in the second-level cache.
const DEPTH: usize = 512;
/// The most pixels of a task.
pub const MAX_ROWS: usize = 16 * TILE_ROWS;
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
}

/// Where a product's rows come from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reading {
    /// The source itself, or one padded or rounded copy of it.
    Whole,
    /// For a pointwise kernel: each task rounds or scales its own pixels, and they stay in the cache.
    ByTask,
}

#[derive(Debug)]
pub struct Direct {
    machine: Machine,
    source: Dims,
    padding: Padding,
    passes: Vec<Pass>,
    pub weights: Operand,
    pub reading: Reading,
}

/// Some pixels of a pass.
pub struct Rows<'a> {
    pub source: &'a [f32],
    pub starts: &'a [usize],
    pub pixels: &'a [usize],
}

impl Direct {
    /// Makes the output, or else the input's gradient.
    pub fn new(
        machine: Machine,
        shape: &ConvShape,
        factors: Factors,
        [backward, prepared]: [bool; 2],
    ) -> Self {
        let mut in_words = *shape;
        let read = if backward { &mut in_words.output } else { &mut in_words.input };
        let source = *read;
        read.channels = factors.words(source.channels);
        let Stencil { mut padding, passes } =
            if backward { Stencil::backward(&in_words) } else { Stencil::forward(&in_words) };
        let rounds = factors == Factors::Pairs;
        padding.unpaired = rounds.then_some(source.channels);
        Self {
            machine,
            source,
            padding,
            passes: passes.into_iter().map(Pass::new).collect(),
            weights: Operand::new(
                machine.isa,
                machine.panels(shape),
                factors,
                [backward, prepared],
            ),
            reading: if rounds && shape.is_pointwise() { Reading::ByTask } else { Reading::Whole },
        }
    }

    pub fn needs(&self) -> Needs {
        let (common, copy) = match self.reading {
            Reading::Whole => (self.padding.len(), 0),
            Reading::ByTask => (0, self.task_rows(&self.passes[0]) * self.weights.matrix.inputs),
        };
        Needs { common, local: self.product_len() + copy }
    }

    /// The scratch memory of [`multiply`](Self::multiply).
    pub fn product_len(&self) -> usize {
        (MAX_ROWS + if self.weights.is_packed() { DEPTH } else { 0 }) * self.machine.isa.panel()
    }

    fn has_cached_weights(&self) -> bool {
        self.weights.matrix.len() <= CACHED_WEIGHTS
    }

    fn task_rows(&self, pass: &Pass) -> usize {
        let (matrix, pixels) = (self.weights.matrix, pass.pixels.count());
        let tiles = if self.has_cached_weights() && !self.weights.is_packed() { 2 } else { 9 };
        let limit = (SOURCE_BLOCK / matrix.inputs).clamp(tiles * TILE_ROWS, MAX_ROWS);
        let share = pixels.div_ceil(self.machine.tasks().div_ceil(matrix.count()));
        even_size(pixels, limit.min(share), TILE_ROWS).min(pixels)
    }

    /// What the rows start in.
    pub fn source<'a>(&self, team: &Team, x: &'a [f32], common: &'a mut [f32]) -> &'a [f32] {
        if self.reading == Reading::Whole { self.padding.apply(team, x, common) } else { x }
    }

    /// `scale` multiplies each channel of each picture of `x`, if it is read [by task](Reading::ByTask).
    pub fn run(
        &self,
        team: &Team,
        common: &mut [f32],
        (x, scale): (&[f32], Option<&[f32]>),
        weights: &[f32],
        sink: &Sink,
    ) {
        let (source, matrix) = (self.source(team, x, common), self.weights.matrix);
        let following = team.following;
        for pass in &self.passes {
            let (count, size, panels) = (pass.pixels.count(), self.task_rows(pass), matrix.count());
            let group = panels.div_ceil(self.machine.tasks().div_ceil(count.div_ceil(size)));
            let groups = panels.div_ceil(group);
            team.each(count.div_ceil(size) * groups, |index, local| {
                let range = piece(index / groups, size, count);
                let (mut starts, mut pixels) = ([0; MAX_ROWS], [0; MAX_ROWS]);
                let (starts, pixels) = (&mut starts[..range.len()], &mut pixels[..range.len()]);
                let (local, copy) = local.split_at_mut(self.product_len());
                pass.pixels.list_pixels(range.start, pixels);
                // The part of the source that the next task will be the first to read.
                let (source, next) = if self.reading == Reading::Whole {
                    pass.pixels.list_starts(range.start, starts);
                    let reach = pass.pixels.runs.last().map_or(0, |run| run.offset + run.len);
                    let last = starts[range.len() - 1];
                    (source, (source.as_ptr().wrapping_add(last + reach), last - starts[0]))
                } else {
                    self.copy(x, scale, range.clone(), copy);
                    (0..).zip(&mut *starts).for_each(|(row, start)| *start = row * matrix.inputs);
                    let channels = self.source.channels;
                    (&*copy, (x.as_ptr().wrapping_add(range.end * channels), size * channels))
                };
                let rows = Rows { source, starts, pixels };
                for number in piece(index % groups, group, panels) {
                    let (panel, blocks) = (matrix.panel(number), &pass.blocks);
                    let ahead = |block: usize| match blocks.get(block + 1) {
                        None if range.end == count && number + 1 == panels => following,
                        _ if self.has_cached_weights()
                            && (index >= groups || number + 1 == panels) =>
                        {
                            let len = next.1.div_ceil(panels * blocks.len());
                            Ahead::strided(
                                next.0.wrapping_add((number * blocks.len() + block) * len),
                                len,
                                1,
                                0,
                            )
                        }
                        Some(runs) => self.weights.ahead(weights, &panel, runs),
                        None => self.weights.ahead(
                            weights,
                            &matrix.panel((number + 1) % panels),
                            &blocks[0],
                        ),
                    };
                    // SAFETY: each task has its own pixels or its own panels.
                    unsafe {
                        self.multiply(
                            blocks,
                            &rows,
                            (weights, &panel),
                            (sink, panel.columns.start),
                            local,
                            ahead,
                        )
                    }
                }
            });
        }
    }

    /// Rounds or scales some pixels.
    fn copy(&self, x: &[f32], scale: Option<&[f32]>, pixels: Range<usize>, mut copy: &mut [f32]) {
        let (isa, Dims { height, width, channels, .. }) = (self.machine.isa, self.source);
        let words = self.weights.matrix.inputs;
        for part in aligned_pieces(
            pixels,
            if scale.is_some() { height * width } else { self.source.pixels() },
        ) {
            let scale =
                scale.map(|scale| &scale[part.start / (height * width) * channels..][..channels]);
            let (from, (to, rest)) = (
                &x[part.start * channels..part.end * channels],
                copy.split_at_mut(part.len() * words),
            );
            copy = rest;
            match (self.weights.factors, scale) {
                (Factors::Pairs, None) if channels % 2 == 0 => {
                    pair_columns(isa, [1, from.len()], (from, 0), None, (to, 0))
                }
                (Factors::Pairs, _) => {
                    pair_columns(isa, [part.len(), channels], (from, channels), scale, (to, words))
                }
                (Factors::Single, Some(scale)) => scale_rows(isa, from, scale, to),
                (Factors::Single, None) => to.copy_from_slice(from),
            }
        }
    }

    /// For a forward pass that reads the [whole](Reading::Whole) source: where pixels start in that.
    pub fn list_starts(&self, first: usize, starts: &mut [usize]) {
        self.passes[0].pixels.list_starts(first, starts);
    }

    /// Puts one panel of some rows of a forward pass, as the sink's only channels.
    ///
    /// # Safety
    /// No other thread puts the same pixels.
    pub unsafe fn run_panel(
        &self,
        rows: &Rows,
        (weights, panel): (&[f32], usize),
        sink: &Sink,
        local: &mut [f32],
        following: Ahead,
    ) {
        let (matrix, blocks) = (self.weights.matrix, &self.passes[0].blocks);
        let ahead = |block: usize| match panel + 1 < matrix.count() {
            true => self.weights.ahead(weights, &matrix.panel(panel + 1), &blocks[block]),
            false => following,
        };
        // SAFETY: passed on to the caller.
        unsafe {
            self.multiply(blocks, rows, (weights, &matrix.panel(panel)), (sink, 0), local, ahead)
        }
    }

    /// The sink comes with the panel's first channel in it. `ahead` says what to fetch during a block.
    unsafe fn multiply(
        &self,
        blocks: &[Vec<Run>],
        &Rows { source, starts, pixels }: &Rows,
        (weights, panel): (&[f32], &Panel),
        (sink, channel): (&Sink, usize),
        local: &mut [f32],
        ahead: impl Fn(usize) -> Ahead,
    ) {
        let (partial, packed) = local.split_at_mut(MAX_ROWS * self.machine.isa.panel());
        for (number, runs) in blocks.iter().enumerate() {
            let product = Gather {
                source,
                starts,
                runs,
                b: self.weights.block(weights, panel, runs, packed),
                columns: panel.columns.len(),
                partial,
                resume: number > 0,
                sink: (number + 1 == blocks.len()).then_some((sink, pixels, channel)),
                ahead: ahead(number),
            };
            // SAFETY: passed on to the caller.
            unsafe { product.compute(self.machine.isa, self.weights.factors) }
        }
    }
}
