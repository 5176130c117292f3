//! Products of plain matrices.

use super::{Ahead, Factors, Kernels, Run, TILE_ROWS, Tile};
use crate::device::cpu::simd::Isa;
use crate::device::cpu::team::{Shared, View, pieces};

/// The rows of a matrix, or of several at equal distances.
#[derive(Clone, Copy)]
pub struct Strided<T> {
    pub values: T,
    pub row: usize,
    /// From one matrix to the next.
    pub matrix: usize,
}

impl<T> Strided<T> {
    pub fn single(values: T, row: usize) -> Self {
        Self { values, row, matrix: 0 }
    }

    pub fn reach(&self, count: usize, rows: usize, columns: usize) -> usize {
        (count - 1) * self.matrix + (rows - 1) * self.row + columns
    }
}

impl<'a> Strided<Shared<'a>> {
    /// What starts at this value.
    pub fn at(self, matrix: usize, row: usize, column: usize) -> Self {
        Self { values: self.values.skip(matrix * self.matrix + row * self.row + column), ..self }
    }

    pub fn view(self) -> Strided<View<'a>> {
        Strided { values: View::of(self.values), row: self.row, matrix: self.matrix }
    }
}

/// `count` products `C = A B`, or `C = Aᵀ B` if `TRANSPOSED`, with C one panel wide. In the
/// first form, B is packed.
///
/// C may be A, if that is not transposed: rows are read whole before they are written.
pub struct Dense<'a, const TRANSPOSED: bool> {
    pub a: Strided<View<'a>>,
    pub b: Strided<View<'a>>,
    pub c: Strided<Shared<'a>>,
    pub count: usize,
    pub rows: usize,
    pub depth: usize,
    /// B and C have whole vectors. Sums past these columns may be anything.
    pub width: usize,
    /// Adds to C.
    pub resume: bool,
    pub ahead: Ahead,
}

impl<const TRANSPOSED: bool> Dense<'_, TRANSPOSED> {
    /// # Safety
    /// No other thread touches the same part of C, or writes A or B.
    pub unsafe fn compute(self, isa: Isa) {
        // SAFETY: passed on to the caller.
        unsafe { self.compute_with(isa, Factors::Single) }
    }

    /// The depth and the distances are in words.
    ///
    /// # Safety
    /// As for [`compute`](Self::compute).
    pub unsafe fn compute_with(self, isa: Isa, factors: Factors) {
        let Self { a, b, c, count, rows, depth, width, resume, ahead } = self;
        let (kernels, width) =
            (Kernels::new::<TRANSPOSED>(isa, factors, width), width.next_multiple_of(isa.lanes()));
        assert!(count > 0 && rows > 0 && depth > 0 && (TRANSPOSED || b.row == width));
        let (a_rows, a_columns) = if TRANSPOSED { (depth, rows) } else { (rows, depth) };
        assert!(a.reach(count, a_rows, a_columns) <= a.values.len());
        assert!(b.reach(count, depth, width) <= b.values.len());
        assert!(c.reach(count, rows, width) <= c.values.len());

        let ahead = ahead.spread(count * depth * kernels.count(rows), b.values.as_ptr());
        let runs = [Run { offset: 0, len: depth, weight_row: 0 }];
        let mut tile = Tile::new(&runs, c.row, resume, ahead);
        (tile.a_step, tile.b_step) = (a.row, b.row);
        let step = if TRANSPOSED { 1 } else { a.row };
        for index in 0..count {
            let start = a.values.as_ptr().wrapping_add(index * a.matrix);
            tile.b = b.values.as_ptr().wrapping_add(index * b.matrix);
            tile.c = c.values.as_ptr().wrapping_add(index * c.matrix);
            for block in pieces(0..rows, TILE_ROWS) {
                for (a, row) in tile.a.iter_mut().zip(block.clone()) {
                    *a = start.wrapping_add(row * step);
                }
                // SAFETY: the rows lie within the matrices that were just checked.
                unsafe { kernels.run(&mut tile, block.len()) };
            }
        }
    }
}
