//! The weights' gradient as a matrix product over the pixels, and the update.
//!
//! A task owns a block of the weights, and updates each strip of it as soon as its sums are
//! complete, so the gradient never leaves the cache. Few weights make too few blocks; then the
//! pixels are split as well, in a way that depends on the shape alone.

use std::ops::Range;

use super::{Machine, learn_from_parts};
use crate::device::cpu::gemm::{Ahead, Dense, Factors, Strided, TILE_ROWS, pair_rows};
use crate::device::cpu::optimizer::Learner;
use crate::device::cpu::parameters::Panels;
use crate::device::cpu::reorder::copy_rows;
use crate::device::cpu::team::{
    Needs, Shared, Team, View, aligned_pieces, even_size, piece, pieces,
};
use crate::program::{ALIGNMENT, ConvShape};

/// The words along the pixels that are packed at once.
const DEPTH: usize = 128;
/// The rows of the weights that are packed together, and updated together.
const STRIP: usize = 2 * TILE_ROWS;
const MAX_ROWS: usize = 6 * STRIP;
const MAX_COLUMNS: usize = 256;

#[derive(Debug)]
pub struct WeightGradient {
    machine: Machine,
    shape: ConvShape,
    weights: Panels,
    factors: Factors,
    /// The pixels that are packed at once.
    chunk: usize,
    /// How many pixels, rows and panels a task has.
    task: [usize; 3],
}

impl WeightGradient {
    pub fn new(machine: Machine, shape: &ConvShape, factors: Factors) -> Self {
        let (weights, pixels) = (machine.panels(shape), shape.output.pixels());
        let parts = ((1 << 18) / weights.len()).min(pixels / (8 * DEPTH)).clamp(1, 32);
        let panels = even_size(weights.count(), MAX_COLUMNS / machine.isa.panel(), 1);
        let wanted = machine.tasks().div_ceil(parts * weights.count().div_ceil(panels));
        let rows = even_size(weights.rows(), weights.rows().div_ceil(wanted).min(MAX_ROWS), STRIP);
        let chunk = if factors == Factors::Pairs { 2 * DEPTH } else { DEPTH };
        let task = [pixels.div_ceil(parts).next_multiple_of(chunk), rows, panels];
        Self { machine, shape: *shape, weights, factors, chunk, task }
    }

    fn parts(&self) -> usize {
        self.shape.output.pixels().div_ceil(self.task[0])
    }

    pub fn needs(&self) -> Needs {
        let common = if self.parts() > 1 { self.parts() * self.weights.len() } else { 0 };
        let (rows, columns) = (self.task[1], self.task[2] * self.machine.isa.panel());
        Needs {
            common,
            local: DEPTH * (rows + self.machine.isa.panel())
                + self.chunk * STRIP
                + rows * columns
                + ALIGNMENT,
        }
    }

    pub fn run(&self, team: &Team, common: &mut [f32], x: &[f32], dy: &[f32], learner: &Learner) {
        let totals = [self.shape.output.pixels(), self.weights.rows(), self.weights.count()];
        let [parts, down, across] = [0, 1, 2].map(|i| totals[i].div_ceil(self.task[i]));
        let partial = &mut common[..self.needs().common];
        let shared = Shared::new(partial);
        team.each(parts * down * across, |index, local| {
            let numbers = [index / (down * across), index % down, index / down % across];
            let ranges = [0, 1, 2].map(|i| piece(numbers[i], self.task[i], totals[i]));
            let part = (parts > 1).then(|| shared.skip(numbers[0] * self.weights.len()));
            // SAFETY: each task has its own block of the weights, or of its part's gradient.
            unsafe { self.block(ranges, [x, dy], local, part, learner) }
        });
        if parts > 1 {
            learn_from_parts(team, partial, self.weights.len(), learner);
        }
    }

    /// Leaves the sums in `part` if there is one, and otherwise learns from them.
    ///
    /// # Safety
    /// No other thread has the same rows of the same panels with the same `part`.
    unsafe fn block(
        &self,
        [pixels, rows, panels]: [Range<usize>; 3],
        [x, dy]: [&[f32]; 2],
        local: &mut [f32],
        part: Option<Shared>,
        learner: &Learner,
    ) {
        let (isa, outputs) = (self.machine.isa, self.weights.outputs);
        let (a, rest) = local.split_at_mut(DEPTH * self.task[1]);
        let (b, rest) = rest.split_at_mut(DEPTH * isa.panel());
        let (unpaired, sums) = rest.split_at_mut(self.chunk * STRIP);
        let sums = Shared::new(sums);
        for chunk in pieces(pixels.clone(), self.chunk) {
            let (depth, first, last) = (
                self.factors.words(chunk.len()),
                chunk.start == pixels.start,
                chunk.end == pixels.end,
            );
            for (strip, a) in pieces(rows.clone(), STRIP).zip(a.chunks_mut(depth * STRIP)) {
                let (size, inputs) = ([chunk.len(), strip.len()], self.weights.inputs);
                if self.shape.is_pointwise() {
                    self.copy(size, (&x[chunk.start * inputs + strip.start..], inputs), (a, STRIP));
                } else if self.factors == Factors::Single {
                    self.pack(x, chunk.clone(), strip, a);
                } else {
                    self.pack(x, chunk.clone(), strip, unpaired);
                    self.copy(size, (unpaired, STRIP), (a, STRIP));
                }
            }
            let mut offset = 0;
            for index in panels.clone() {
                let panel = self.weights.panel(index);
                let from = (&dy[chunk.start * outputs + panel.columns.start..], outputs);
                if panel.columns.len() < panel.width {
                    b[..depth * panel.width].fill(0.0);
                }
                self.copy([chunk.len(), panel.columns.len()], from, (b, panel.width));
                for (strip, a) in pieces(rows.clone(), STRIP).zip(a.chunks(depth * STRIP)) {
                    let place = panel.rows(strip.clone());
                    let learns = last && part.is_none();
                    let c = part.map_or(sums.skip(offset), |part| part.skip(place.start));
                    let ahead = match (strip.start - rows.start) / STRIP {
                        _ if learns => learner.ahead(place.clone()),
                        0 => self.next_panel(dy, &chunk, index, &panels),
                        number => {
                            let others = rows.len().div_ceil(STRIP) - 1;
                            let share = [
                                (index - panels.start) * others + number - 1,
                                panels.len() * others,
                            ];
                            self.next_inputs(x, &chunk, &rows, share)
                        }
                    };
                    let product = Dense::<true> {
                        a: Strided::single(View::new(a), STRIP),
                        b: Strided::single(View::new(b), panel.width),
                        c: Strided::single(c, panel.width),
                        count: 1,
                        rows: strip.len(),
                        depth,
                        width: panel.width,
                        resume: !first,
                        ahead,
                    };
                    // SAFETY: the caller has this strip to itself.
                    unsafe {
                        product.compute_with(isa, self.factors);
                        if learns {
                            learner.learn_part(place.start, c.part(0..place.len()));
                        }
                    }
                    // Sums that are used at once can all take the same place.
                    offset += if first && last { 0 } else { place.len() };
                }
            }
        }
    }

    /// Makes rows of pixels into a factor.
    fn copy(&self, size: [usize; 2], from: (&[f32], usize), to: (&mut [f32], usize)) {
        match self.factors {
            Factors::Single => copy_rows(self.machine.isa, size, from, to),
            Factors::Pairs => pair_rows(self.machine.isa, size, from, to),
        }
    }

    /// What the panel after `panel` will pack of `dy`, in this chunk or else in the next.
    fn next_panel(
        &self,
        dy: &[f32],
        chunk: &Range<usize>,
        panel: usize,
        panels: &Range<usize>,
    ) -> Ahead {
        let (pixel, panel) = if panel + 1 < panels.end {
            (chunk.start, panel + 1)
        } else {
            (chunk.end, panels.start)
        };
        let (columns, outputs) = (self.weights.panel(panel).columns, self.weights.outputs);
        Ahead::strided(
            dy.as_ptr().wrapping_add(pixel * outputs + columns.start),
            columns.len(),
            self.chunk,
            outputs,
        )
    }

    /// One of several shares of what the chunk after `chunk` will pack of `x`.
    fn next_inputs(
        &self,
        x: &[f32],
        chunk: &Range<usize>,
        rows: &Range<usize>,
        [share, shares]: [usize; 2],
    ) -> Ahead {
        let (pixels, inputs) = (self.chunk.div_ceil(shares), self.weights.inputs);
        let start = x.as_ptr().wrapping_add((chunk.end + share * pixels) * inputs + rows.start);
        if self.shape.is_pointwise() {
            Ahead::strided(start, rows.len(), pixels, inputs)
        } else {
            Ahead::NOTHING
        }
    }

    /// Writes, for each of `pixels`, the [`STRIP`] inputs that meet the weights' `rows` there.
    fn pack(&self, x: &[f32], pixels: Range<usize>, rows: Range<usize>, packed: &mut [f32]) {
        let ConvShape { input, output, window, .. } = self.shape;
        let (isa, channels) = (self.machine.isa, input.channels);
        let shift = |row: usize| {
            let tap = row / channels;
            [
                tap / window.kernel[1] * window.dilation[0],
                tap % window.kernel[1] * window.dilation[1],
            ]
        };
        // The outputs of a line for which a row's tap falls inside the picture.
        let inside = |row: usize| {
            [0, input.width].map(|edge| {
                let first = (edge + window.padding[1]).saturating_sub(shift(row)[1]);
                first.div_ceil(window.stride[1]).min(output.width)
            })
        };
        packed[..pixels.len() * STRIP].fill(0.0);
        let mut copy = |run: Range<usize>, [left, right]: [usize; 2]| {
            let shift = shift(run.start);
            for line in pixels.start / output.width..pixels.end.div_ceil(output.width) {
                let y = (line % output.height * window.stride[0] + shift[0])
                    .wrapping_sub(window.padding[0]);
                let start = line * output.width;
                let (first, end) = (pixels.start.max(start + left), pixels.end.min(start + right));
                if y < input.height && first < end {
                    let column = (first - start) * window.stride[1] + shift[1] - window.padding[1];
                    let pixel = (line / output.height * input.height + y) * input.width + column;
                    let from = (
                        &x[pixel * channels + run.start % channels..],
                        window.stride[1] * channels,
                    );
                    let to = &mut packed[(first - pixels.start) * STRIP + run.start - rows.start..];
                    copy_rows(isa, [end - first, run.len()], from, (to, STRIP));
                }
            }
        };
        // A row of the kernel is contiguous where all of it is inside. The edges go tap by tap.
        let joined = if window.dilation[1] == 1 { window.kernel[1] } else { 1 };
        for run in aligned_pieces(rows.clone(), joined * channels) {
            let middle = [inside(run.start)[0], inside(run.end - 1)[1]];
            copy(run.clone(), middle);
            for tap in aligned_pieces(run, channels) {
                let [left, right] = inside(tap.start);
                copy(tap.clone(), [left, right.min(middle[0])]);
                copy(tap, [left.max(middle[1]), right]);
            }
        }
    }
}
