//! The product of one step. It has few rows, so reading the weights bounds it.

use crate::device::cpu::gemm::{Ahead, Dense, Strided};
use crate::device::cpu::parameters::Panels;
use crate::device::cpu::reorder::transpose_rows;
use crate::device::cpu::simd::{Kernel, Simd};
use crate::device::cpu::team::{Shared, Team, View, piece};

/// The fewest multiplications that are worth another thread.
const THREAD_SHARE: usize = 1 << 15;
/// The columns that are summed together: whole panels, on any instruction set.
const BLOCK: usize = 64;

/// Fills a padded row of `sums` for each row of `x`.
///
/// A thread keeps its blocks, and every other `turn` takes them backwards. So it starts with those
/// that are still in its cache, even if they do not all fit.
pub fn multiply(
    team: &Team,
    turn: usize,
    x: &[f32],
    (matrix, weights): (Panels, &[f32]),
    sums: &mut [f32],
) {
    let (isa, rows, sums) = (team.isa, x.len() / matrix.inputs, Shared::new(sums));
    assert!(matrix.len() <= weights.len() && rows * matrix.width() <= sums.len());
    let tasks = (rows * matrix.len() / THREAD_SHARE).clamp(1, team.threads());
    let blocks = matrix.outputs.div_ceil(BLOCK);
    let size = blocks.div_ceil(tasks);
    team.each(blocks.div_ceil(size), |task, _| {
        let own = piece(task, size, blocks);
        for block in own.clone() {
            let block = if turn % 2 == 1 { own.start + own.end - 1 - block } else { block };
            if rows == 1 && (block + 1) * BLOCK <= matrix.width() {
                // SAFETY: the lengths were just checked, and each task has its own columns.
                unsafe { isa.run(OneRow { x, matrix, weights, first: block * BLOCK, sums }) };
                continue;
            }
            for index in piece(block, BLOCK / isa.panel(), matrix.count()) {
                let panel = matrix.panel(index);
                let weights = View::new(&weights[panel.rows(0..matrix.inputs)]);
                let product = Dense::<false> {
                    a: Strided::single(View::new(x), matrix.inputs),
                    b: Strided::single(weights, panel.width),
                    c: Strided::single(sums.skip(panel.columns.start), matrix.width()),
                    count: 1,
                    rows,
                    depth: matrix.inputs,
                    width: panel.width,
                    resume: false,
                    ahead: Ahead::NOTHING,
                };
                // SAFETY: each task has its own columns.
                unsafe { product.compute(isa) }
            }
        }
    });
}

/// A whole block of the matrix, from the column `first` on, which no other thread sums. One row of
/// a narrow panel alone would wait for each multiplication, and take twice as long.
struct OneRow<'a> {
    x: &'a [f32],
    matrix: Panels,
    weights: &'a [f32],
    first: usize,
    sums: Shared<'a>,
}

impl Kernel for OneRow<'_> {
    #[inline(always)]
    unsafe fn run<S: Simd>(self) {
        let (vectors, mut starts) = (BLOCK / S::LANES, [self.weights.as_ptr(); BLOCK / 8]);
        let (_, stride) = self.matrix.column(self.first);
        // SAFETY: the block's panels are whole, and have a row for each value of `x`.
        unsafe {
            let mut sums = [S::splat(0.0); BLOCK / 8];
            for i in 0..vectors {
                starts[i] = starts[i].add(self.matrix.column(self.first + i * S::LANES).0);
            }
            for (row, &x) in self.x.iter().enumerate() {
                for i in 0..vectors {
                    sums[i] = S::load(starts[i].add(row * stride)).mul_add(S::splat(x), sums[i]);
                }
            }
            for i in 0..vectors {
                sums[i].store(self.sums.as_ptr().add(self.first + i * S::LANES));
            }
        }
    }
}

/// Into the panels of the transpose, whose padding stays as it was.
pub fn transpose(team: &Team, (stored, weights): (Panels, &[f32]), to: &mut [f32]) {
    let (isa, matrix) = (team.isa, stored.transposed());
    team.chunks(&mut to[..matrix.len()], isa.panel() * matrix.rows(), |index, to, _| {
        let panel = matrix.panel(index);
        for source in (0..stored.count()).map(|index| stored.panel(index)) {
            transpose_rows(
                isa,
                [panel.columns.len(), source.columns.len()],
                (&weights[source.rows(panel.columns.clone())], source.width),
                (&mut to[source.columns.start * panel.width..], panel.width),
            );
        }
    });
}
