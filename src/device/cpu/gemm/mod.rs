//! Matrix products, a register tile at a time: values of A are broadcast against rows of B.
//!
//! Each element is summed in the order of the depth, whatever tile it falls in. So rows and columns
//! may be shared between threads in any way without changing a bit.

mod ahead;
mod dense;
mod gather;

pub use ahead::Ahead;
pub use dense::{Dense, PACKED_ROW, Strided};
pub use gather::{Gather, Row, Run};

use super::simd::{Isa, MAX_LANES, Simd, opaque};

/// Every tile's height divides this.
pub const TILE_ROWS: usize = 24;
/// The steps of the depth in one round of the innermost loop.
const ROUND: usize = 4;

/// A tile's place in A and B, as it moves along the depth.
///
/// A core that shares its decoder with another thread is bound by the number of instructions, not
/// of multiplications. So distances are constants wherever they can be, and cost no instruction.
/// Rows of A are `A_ROW` apart; if that is 0, each has its own pointer. If `A_STEP` is not 0, it
/// stands for `a_step`, and B is packed.
struct Cursor<const ROWS: usize, const A_ROW: usize, const A_STEP: usize> {
    a: [*const f32; ROWS],
    a_step: usize,
    b: *const f32,
    b_step: usize,
}

impl<const ROWS: usize, const A_ROW: usize, const A_STEP: usize> Cursor<ROWS, A_ROW, A_STEP> {
    /// `sums[i] += a[i][k] * b[k]` for `depth` steps. Calls `each_round` with the round's number.
    #[inline(always)]
    unsafe fn multiply<S: Simd, const VECTORS: usize>(
        mut self,
        sums: &mut [[S; VECTORS]; ROWS],
        depth: usize,
        ahead: &mut Ahead,
        each_round: impl Fn(usize),
    ) {
        let mut left = depth;
        // SAFETY: the caller gives `depth` steps of both matrices.
        unsafe {
            // Small tiles are rare, and not worth the time that unrolling takes to compile.
            if const { S::UNROLL && (ROWS >= 6 || ROWS * VECTORS >= 16) } {
                let mut stream = *ahead;
                for round in 0..depth / ROUND {
                    each_round(round);
                    stream.fetch(0);
                    self.step(sums, 0);
                    self.step(sums, 1);
                    stream.fetch(2);
                    self.step(sums, 2);
                    self.step(sums, 3);
                    stream.advance(ROUND);
                    self.end_round::<S, VECTORS>(ROUND);
                }
                (*ahead, left) = (stream, depth % ROUND);
            }
            for _ in 0..left {
                self.step(sums, 0);
                self.end_round::<S, VECTORS>(1);
            }
        }
    }

    /// Step `k` of a round.
    #[inline(always)]
    unsafe fn step<S: Simd, const VECTORS: usize>(
        &mut self,
        sums: &mut [[S; VECTORS]; ROWS],
        k: usize,
    ) {
        let k = if A_STEP == 0 { 0 } else { k };
        // SAFETY: the caller gives this step of both matrices.
        unsafe {
            let mut row = [S::splat(0.0); VECTORS];
            for j in 0..VECTORS {
                row[j] = S::load(self.b.add((k * VECTORS + j) * S::LANES));
            }
            for i in 0..ROWS {
                let a = if A_ROW == 0 { self.a[i] } else { self.a[0].add(i * A_ROW) };
                let factor = S::splat(*a.add(k * A_STEP));
                for j in 0..VECTORS {
                    sums[i][j] = factor.mul_add(row[j], sums[i][j]);
                }
            }
        }
        if A_STEP == 0 {
            self.advance(self.a_step, self.b_step);
        }
    }

    #[inline(always)]
    fn end_round<S: Simd, const VECTORS: usize>(&mut self, steps: usize) {
        if A_STEP != 0 {
            self.advance(steps * A_STEP, steps * VECTORS * S::LANES);
        }
    }

    #[inline(always)]
    fn advance(&mut self, a: usize, b: usize) {
        for i in 0..if A_ROW == 0 { ROWS } else { 1 } {
            self.a[i] = opaque(self.a[i].wrapping_add(a));
        }
        self.b = opaque(self.b.wrapping_add(b));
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
            if width == S::LANES {
                self.column::<S, 8, 1>(rows)
            } else if const { S::LANES < MAX_LANES } {
                self.column::<S, 6, 2>(rows)
            } else {
                match width / S::LANES {
                    2 => self.column::<S, 8, 2>(rows),
                    3 => self.column::<S, 8, 3>(rows),
                    _ => self.column::<S, 6, 4>(rows),
                }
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
