//! Products of plain matrices.

use super::super::simd::{Isa, Kernel, MAX_LANES, Simd};
use super::super::team::{Shared, View};
use super::{Ahead, Cursor, TILE_ROWS, Tiled, check_width, exchange, tile_count};

/// The length of a row for which a transposed A is fastest.
pub const PACKED_ROW: usize = 2 * TILE_ROWS;
/// Layers of this many channels are common and make short products, so they too get constants.
const NARROW: usize = 32;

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
    pub width: usize,
    /// Adds to C.
    pub resume: bool,
    pub ahead: Ahead,
}

impl<const TRANSPOSED: bool> Dense<'_, TRANSPOSED> {
    /// # Safety
    /// No other thread touches the same part of C, or writes A or B.
    pub unsafe fn compute(self, isa: Isa) {
        let Self { count, rows, depth, width, .. } = self;
        check_width(isa, width);
        assert!(count > 0 && rows > 0 && depth > 0);
        let (a_rows, a_columns) = if TRANSPOSED { (depth, rows) } else { (rows, depth) };
        assert!(self.a.reach(count, a_rows, a_columns) <= self.a.values.len());
        assert!(self.b.reach(count, depth, width) <= self.b.values.len());
        assert!(self.c.reach(count, rows, width) <= self.c.values.len());
        assert!(TRANSPOSED || self.b.row == width);
        let packed = self.b.row == width && self.c.row == width;
        // SAFETY: every index was just checked.
        unsafe {
            if packed && (self.a.row, width, isa.lanes()) == (NARROW, NARROW, MAX_LANES) {
                return isa.run(Known::<TRANSPOSED, NARROW>(self));
            }
            if const { TRANSPOSED } && packed && self.a.row == PACKED_ROW && width == isa.panel() {
                return isa.run(Known::<TRANSPOSED, PACKED_ROW>(self));
            }
            isa.run(Known::<TRANSPOSED, 0>(self))
        }
    }
}

/// A checked product. Unless `ROW` is 0, it is the length of A's rows, B and C are packed, and
/// the width is [`NARROW`] or a whole panel.
struct Known<'a, const TRANSPOSED: bool, const ROW: usize>(Dense<'a, TRANSPOSED>);

impl<const TRANSPOSED: bool, const ROW: usize> Kernel for Known<'_, TRANSPOSED, ROW> {
    #[inline(always)]
    unsafe fn run<S: Simd>(self) {
        // A copy on the stack can live in registers.
        let mut this = Self(Dense { ..self.0 });
        let Dense { a, b, c, count, rows, depth, width, .. } = this.0;
        this.0.ahead.spread(count * depth * tile_count::<S>(rows, width), b.values.as_ptr());
        for index in 0..count {
            this.0.a.values = a.values.skip(index * a.matrix);
            this.0.b.values = b.values.skip(index * b.matrix);
            this.0.c.values = c.values.skip(index * c.matrix);
            // SAFETY: `compute` checked the rows and the width.
            unsafe {
                if const { ROW == PACKED_ROW && S::LANES == MAX_LANES } {
                    this.column::<S, 6, 4>(rows)
                } else if const { ROW == PACKED_ROW } {
                    this.column::<S, 6, 2>(rows)
                } else if const { ROW == NARROW && S::LANES == MAX_LANES } {
                    this.column::<S, 8, 2>(rows)
                } else if const { ROW == 0 } {
                    this.cover::<S>(rows, width)
                } else {
                    unreachable!("`compute` knows narrow rows only for the widest vectors")
                }
            }
        }
    }
}

impl<const TRANSPOSED: bool, const ROW: usize> Tiled for Known<'_, TRANSPOSED, ROW> {
    #[inline(always)]
    unsafe fn tile<S: Simd, const ROWS: usize, const VECTORS: usize>(&mut self, row: usize) {
        let Dense { a, b, c, depth, resume, ref mut ahead, .. } = self.0;
        let (a_row, a_step) = if TRANSPOSED { (1, a.row) } else { (a.row, 1) };
        let c_row = if ROW == 0 { c.row } else { VECTORS * S::LANES };
        // SAFETY: `compute` checked the reach of all three matrices.
        unsafe {
            let (mut a, b_step, b) =
                ([a.values.as_ptr().add(row * a_row); ROWS], b.row, b.values.as_ptr());
            for i in 0..ROWS {
                a[i] = a[i].add(i * a_row);
            }
            let sums = &mut [[S::splat(0.0); VECTORS]; ROWS];
            if const { TRANSPOSED } {
                Cursor::<ROWS, 1, ROW> { a, a_step, b, b_step }.multiply(
                    sums,
                    depth,
                    ahead,
                    |_| {},
                );
            } else {
                Cursor::<ROWS, ROW, 1> { a, a_step, b, b_step }.multiply(
                    sums,
                    depth,
                    ahead,
                    |_| {},
                );
            }
            exchange(sums, (c.values.as_ptr().add(row * c_row), c_row), resume, true);
        }
    }
}
