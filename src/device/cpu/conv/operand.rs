//! A direct convolution's weights as the right factor of its product: as they are stored, or
//! transposed or rounded a block at a time.

use std::ops::Range;

use crate::device::cpu::gemm::{Ahead, Factors, Run, pair_columns, pair_rows};
use crate::device::cpu::parameters::{Panel, Panels};
use crate::device::cpu::reorder::transpose_rows;
use crate::device::cpu::simd::{Isa, MAX_LANES};
use crate::device::cpu::team::{Shared, Team, aligned_pieces, pieces};

#[derive(Debug, Clone, Copy)]
pub struct Operand {
    isa: Isa,
    stored: Panels,
    /// As the product sees them. Its rows are words.
    pub matrix: Panels,
    pub factors: Factors,
    pub transposed: bool,
    /// The weights come as [`prepare`](Self::prepare) left them.
    prepared: bool,
}

impl Operand {
    pub fn new(
        isa: Isa,
        stored: Panels,
        factors: Factors,
        [transposed, prepared]: [bool; 2],
    ) -> Self {
        let mut matrix = if transposed { stored.transposed() } else { stored };
        matrix.inputs = factors.words(matrix.inputs);
        Self { isa, stored, matrix, factors, transposed, prepared }
    }

    /// Whether [`block`](Self::block) has work to do.
    pub fn is_packed(&self) -> bool {
        !self.prepared && (self.transposed || self.factors == Factors::Pairs)
    }

    pub fn prepared_len(&self) -> Option<usize> {
        self.prepared.then(|| self.matrix.len())
    }

    pub fn prepare(&self, team: &Team, weights: &[f32], room: &mut [f32]) {
        let (room, rows) = (Shared::new(room), self.matrix.rows());
        team.each(self.matrix.count(), |index, _| {
            let panel = self.matrix.panel(index);
            // SAFETY: each task has its own panel.
            self.pack(weights, &panel, 0..rows, unsafe { room.part(panel.rows(0..rows)) });
        });
    }

    /// The rows of `panel` that meet `runs`.
    pub fn block<'a>(
        &self,
        weights: &'a [f32],
        panel: &Panel,
        runs: &[Run],
        packed: &'a mut [f32],
    ) -> &'a [f32] {
        if !self.is_packed() {
            return &weights[panel.rows(weight_rows(runs))];
        }
        let mut to = 0;
        for run in runs {
            self.pack(weights, panel, run.weight_row..run.weight_row + run.len, &mut packed[to..]);
            to += run.len * panel.width;
        }
        packed
    }

    fn pack(&self, weights: &[f32], panel: &Panel, rows: Range<usize>, mut packed: &mut [f32]) {
        let (isa, width) = (self.isa, panel.width);
        for rows in aligned_pieces(rows, self.matrix.inputs) {
            let (tap, depth) = self.origin(&rows);
            let (mut to, rest) = packed.split_at_mut(rows.len() * width);
            packed = rest;
            if !self.transposed {
                let first = tap * self.stored.inputs + depth.start;
                let from = &weights
                    [self.stored_panel(panel.columns.start).rows(first..first + depth.len())];
                pair_rows(isa, [depth.len(), width], (from, width), (to, width));
                continue;
            }
            for outputs in pieces(depth, isa.panel()) {
                let (stored, words) =
                    (self.stored_panel(outputs.start), self.factors.words(outputs.len()));
                let mut from = (&weights[stored.rows(self.stored_rows(tap, panel))], stored.width);
                let mut pairs;
                if self.factors == Factors::Pairs {
                    pairs = [0.0; 4 * MAX_LANES * 2 * MAX_LANES];
                    pair_columns(
                        isa,
                        [panel.columns.len(), outputs.len()],
                        from,
                        None,
                        (&mut pairs, 2 * MAX_LANES),
                    );
                    from = (&pairs, 2 * MAX_LANES);
                }
                transpose_rows(isa, [panel.columns.len(), words], from, (to, width));
                to = &mut to[words * width..];
            }
        }
    }

    /// The tap that some rows of the matrix start in, and the channels of the source that they meet.
    /// If it is transposed, those start a stored panel, as a block's depth is a multiple of their width.
    fn origin(&self, rows: &Range<usize>) -> (usize, Range<usize>) {
        let channels = if self.transposed { self.stored.outputs } else { self.stored.inputs };
        let (first, per_word) =
            (rows.start % self.matrix.inputs, 1 + usize::from(self.factors == Factors::Pairs));
        (
            rows.start / self.matrix.inputs,
            first * per_word..channels.min((first + rows.len()) * per_word),
        )
    }

    fn stored_panel(&self, column: usize) -> Panel {
        self.stored.panel(column / self.isa.panel())
    }

    /// Those that become the columns of a panel of the transpose.
    fn stored_rows(&self, tap: usize, panel: &Panel) -> Range<usize> {
        tap * self.stored.inputs + panel.columns.start..tap * self.stored.inputs + panel.columns.end
    }

    /// About what [`block`](Self::block) will read.
    pub fn ahead(&self, weights: &[f32], panel: &Panel, runs: &[Run]) -> Ahead {
        let Some(run) = runs.first() else { return Ahead::NOTHING };
        if !self.is_packed() {
            return Ahead::of(&weights[panel.rows(weight_rows(runs))]);
        }
        let ((tap, depth), width) =
            (self.origin(&(run.weight_row..run.weight_row + run.len)), self.isa.panel());
        if self.transposed {
            let first = &weights[self.stored_panel(depth.start).rows(self.stored_rows(tap, panel))];
            return Ahead::strided(
                first.as_ptr(),
                first.len(),
                depth.len().div_ceil(width),
                width * self.stored.rows(),
            );
        }
        let first = tap * self.stored.inputs + depth.start;
        let end = self.stored.rows().min(first + 2 * weight_rows(runs).len());
        Ahead::of(&weights[self.stored_panel(panel.columns.start).rows(first..end)])
    }
}

/// In a forward pass, the runs of a block meet consecutive rows.
fn weight_rows(runs: &[Run]) -> Range<usize> {
    let last = &runs[runs.len() - 1];
    runs[0].weight_row..last.weight_row + last.len
}
