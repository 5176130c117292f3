//! Matrix products, a register tile at a time: values of A are broadcast against rows of B.
//!
//! Each element is summed in the order of the depth, whatever tile it falls in. So rows and columns
//! may be shared between threads in any way without changing a bit.

use super::simd::{Isa, Kernel, MAX_LANES, Simd, prefetch};
use super::sink::Sink;
use super::team::{Shared, View};
use crate::program::ALIGNMENT;

/// Every tile's height divides this.
pub const TILE_ROWS: usize = 24;

/// Memory that will be needed next, fetched bit by bit while the multipliers are busy.
#[derive(Clone, Copy)]
pub struct Ahead {
    next: *const f32,
    piece_end: *const f32,
    piece_len: usize,
    pieces_left: usize,
    stride: usize,
    /// How many values each step of the depth moves on.
    pace: usize,
}

// SAFETY: its addresses are never followed.
unsafe impl Sync for Ahead {}

impl Ahead {
    pub const NOTHING: Self = Self::strided(std::ptr::null(), 0, 0, 0);

    pub fn of(values: &[f32]) -> Self {
        Self::strided(values.as_ptr(), values.len(), 1, 0)
    }

    /// `pieces` of `len` values, `stride` apart. The addresses need not be valid.
    pub const fn strided(start: *const f32, len: usize, pieces: usize, stride: usize) -> Self {
        let piece_end = start.wrapping_add(len);
        Self { next: start, piece_end, piece_len: len, pieces_left: pieces, stride, pace: 0 }
    }

    /// Spreads the work over `steps`. When there is none left, it stays on `rest`.
    #[inline(always)]
    fn spread(&mut self, steps: usize, rest: *const f32) {
        self.pace = (self.piece_len * self.pieces_left).div_ceil(steps.max(1)).min(2 * ALIGNMENT);
        if self.pace == 0 {
            (self.next, self.pieces_left) = (rest, 0);
        }
    }

    #[inline(always)]
    fn end_tile(&mut self) {
        if self.pieces_left > 0 && self.next >= self.piece_end {
            self.pieces_left -= 1;
            if self.pieces_left == 0 {
                (self.next, self.pace) = (self.piece_end.wrapping_sub(1), 0);
            } else {
                let gap = self.stride.wrapping_sub(self.piece_len);
                self.next = self.piece_end.wrapping_add(gap);
                self.piece_end = self.piece_end.wrapping_add(self.stride);
            }
        }
    }
}

/// `sums[i] += a[i][k * a_step] * b[k * b_step..]` for each `k` below `depth`.
#[inline(always)]
unsafe fn multiply<S: Simd, const ROWS: usize, const VECTORS: usize>(
    sums: &mut [[S; VECTORS]; ROWS],
    (a, a_step): ([*const f32; ROWS], usize),
    (b, b_step): (*const f32, usize),
    depth: usize,
    ahead: &mut Ahead,
) {
    for k in 0..depth {
        prefetch(ahead.next);
        ahead.next = ahead.next.wrapping_add(ahead.pace);
        // SAFETY: the caller gives `depth` steps of both matrices.
        unsafe {
            let mut row = [S::splat(0.0); VECTORS];
            for j in 0..VECTORS {
                row[j] = S::load(b.add(k * b_step + j * S::LANES));
            }
            for i in 0..ROWS {
                let factor = S::splat(*a[i].add(k * a_step));
                for j in 0..VECTORS {
                    sums[i][j] = factor.mul_add(row[j], sums[i][j]);
                }
            }
        }
    }
}

/// Adds what `c` holds to `sums` if `resume`, and stores the result there if `store`.
#[inline(always)]
unsafe fn exchange<S: Simd, const ROWS: usize, const VECTORS: usize>(
    sums: &mut [[S; VECTORS]; ROWS],
    (c, c_row): (*mut f32, usize),
    resume: bool,
    store: bool,
) {
    // SAFETY: the caller gives a tile of `c` if it asks for either.
    unsafe {
        if resume {
            for i in 0..ROWS {
                for j in 0..VECTORS {
                    sums[i][j] = sums[i][j] + S::load(c.add(i * c_row + j * S::LANES));
                }
            }
        }
        if store {
            for i in 0..ROWS {
                for j in 0..VECTORS {
                    sums[i][j].store(c.add(i * c_row + j * S::LANES));
                }
            }
        }
    }
}

trait Tiled {
    /// Computes the rows from `row` on.
    unsafe fn tile<S: Simd, const ROWS: usize, const VECTORS: usize>(&mut self, row: usize);

    /// Covers `rows` rows of `width` columns with the largest tiles that the registers hold.
    #[inline(always)]
    unsafe fn cover<S: Simd>(&mut self, rows: usize, width: usize) {
        // SAFETY: passed on to the caller.
        unsafe {
            match (S::LANES == MAX_LANES, width / S::LANES) {
                (true, 4) => self.column::<S, 6, 4>(rows),
                (true, 3) => self.column::<S, 8, 3>(rows),
                (true, 2) => self.column::<S, 8, 2>(rows),
                (false, 2) => self.column::<S, 6, 2>(rows),
                _ => self.column::<S, 8, 1>(rows),
            }
        }
    }

    #[inline(always)]
    unsafe fn column<S: Simd, const ROWS: usize, const VECTORS: usize>(&mut self, rows: usize) {
        let mut row = 0;
        // SAFETY: no tile reaches past `rows`.
        unsafe {
            while row + ROWS <= rows {
                self.tile::<S, ROWS, VECTORS>(row);
                row += ROWS;
            }
            if row + 4 <= rows {
                self.tile::<S, 4, VECTORS>(row);
                row += 4;
            }
            if row + 2 <= rows {
                self.tile::<S, 2, VECTORS>(row);
                row += 2;
            }
            if row < rows {
                self.tile::<S, 1, VECTORS>(row);
            }
        }
    }
}

/// How many whole tiles [`Tiled::cover`] makes, but at least one.
#[inline(always)]
fn tile_count<S: Simd>(rows: usize, width: usize) -> usize {
    let widest = if S::LANES == MAX_LANES { 4 } else { 2 };
    (if width == widest * S::LANES { rows / 6 } else { rows / 8 }).max(1)
}

fn check_width(isa: Isa, width: usize) {
    assert!((1..=isa.panel()).contains(&width) && width.is_multiple_of(isa.lanes()));
}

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
        check_width(isa, self.width);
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
        // SAFETY: every index was just checked.
        unsafe { isa.run(self) }
    }
}

impl Kernel for Gather<'_> {
    #[inline(always)]
    unsafe fn run<S: Simd>(mut self) {
        let depth: usize = self.runs.iter().map(|run| run.len).sum();
        let steps = depth * tile_count::<S>(self.rows.len(), self.width);
        self.ahead.spread(steps, self.partial.as_ptr());
        // SAFETY: `compute` checked the rows and the width.
        unsafe { self.cover::<S>(self.rows.len(), self.width) }
    }
}

impl Tiled for Gather<'_> {
    #[inline(always)]
    unsafe fn tile<S: Simd, const ROWS: usize, const VECTORS: usize>(&mut self, row: usize) {
        let width = VECTORS * S::LANES;
        // SAFETY: `compute` checked every row against every run, and the sink.
        unsafe {
            let rows = &*self.rows.as_ptr().add(row).cast::<[Row; ROWS]>();
            let mut sums = [[S::splat(0.0); VECTORS]; ROWS];
            let mut b = self.b.as_ptr();
            for run in self.runs {
                let mut a = [self.source.as_ptr().add(run.offset); ROWS];
                for i in 0..ROWS {
                    a[i] = a[i].add(rows[i].source);
                }
                multiply(&mut sums, (a, 1), (b, width), run.len, &mut self.ahead);
                b = b.add(run.len * width);
            }
            self.ahead.end_tile();
            let partial = (self.partial.as_mut_ptr().add(row * width), width);
            exchange(&mut sums, partial, self.resume, self.sink.is_none());
            if let Some((sink, channel)) = &self.sink {
                let (mut columns, mut pixels) = ([[S::splat(0.0); ROWS]; VECTORS], [0; ROWS]);
                for i in 0..ROWS {
                    pixels[i] = rows[i].pixel;
                    for j in 0..VECTORS {
                        columns[j][i] = sums[i][j];
                    }
                }
                for j in 0..VECTORS {
                    sink.put(columns[j], pixels, channel + j * S::LANES);
                }
            }
        }
    }
}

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

/// `count` products `C = A B`, or `C = Aᵀ B` if `TRANSPOSED`, with C one panel wide.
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
        // SAFETY: every index was just checked.
        unsafe { isa.run(self) }
    }
}

impl<const TRANSPOSED: bool> Kernel for Dense<'_, TRANSPOSED> {
    #[inline(always)]
    unsafe fn run<S: Simd>(mut self) {
        let steps = self.count * self.depth * tile_count::<S>(self.rows, self.width);
        self.ahead.spread(steps, self.b.values.as_ptr());
        for index in 0..self.count {
            if index > 0 {
                self.a.values = self.a.values.skip(self.a.matrix);
                self.b.values = self.b.values.skip(self.b.matrix);
                self.c.values = self.c.values.skip(self.c.matrix);
            }
            // SAFETY: `compute` checked the rows and the width.
            unsafe { self.cover::<S>(self.rows, self.width) }
        }
    }
}

impl<const TRANSPOSED: bool> Tiled for Dense<'_, TRANSPOSED> {
    #[inline(always)]
    unsafe fn tile<S: Simd, const ROWS: usize, const VECTORS: usize>(&mut self, row: usize) {
        let (a_row, a_step) = if TRANSPOSED { (1, self.a.row) } else { (self.a.row, 1) };
        // SAFETY: `compute` checked the reach of all three matrices.
        unsafe {
            let mut a = [self.a.values.as_ptr().add(row * a_row); ROWS];
            for i in 0..ROWS {
                a[i] = a[i].add(i * a_row);
            }
            let mut sums = [[S::splat(0.0); VECTORS]; ROWS];
            let b = (self.b.values.as_ptr(), self.b.row);
            multiply(&mut sums, (a, a_step), b, self.depth, &mut self.ahead);
            self.ahead.end_tile();
            let c = (self.c.values.as_ptr().add(row * self.c.row), self.c.row);
            exchange(&mut sums, c, self.resume, true);
        }
    }
}
