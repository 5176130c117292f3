//! Matrix products, a register tile at a time: values of A are broadcast against rows of B.
//!
//! Each element is summed in the order of the depth, whatever tile it falls in. So rows and columns
//! may be shared between threads in any way without changing a bit.
//!
//! A product in `bf16` is the same with half the depth: each word of A and of B then holds two
//! neighbours along the depth.

mod ahead;
mod dense;
mod gather;
mod pairs;
mod portable;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::mem::MaybeUninit;
use std::ops::Range;
use std::ptr::{null, null_mut};

pub use ahead::Ahead;
pub use dense::{Dense, Strided};
pub use gather::{Gather, Run};
pub use pairs::{pair_columns, pair_rows};

use super::simd::{Isa, Level};

/// Every tile's height divides this.
pub const TILE_ROWS: usize = 24;

/// What a word of A or of B holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Factors {
    Single,
    /// Two of `bf16`.
    Pairs,
}

impl Factors {
    /// The words for `depth` values.
    pub fn words(self, depth: usize) -> usize {
        if self == Self::Pairs { depth.div_ceil(2) } else { depth }
    }
}

/// The operands of `C = A B` for a few rows, and as many columns as the registers hold.
///
/// Each row of A has its own start and follows the runs, and B is packed. Or else A is transposed:
/// there is one run from 0, the rows lie side by side, and A and B move by their steps.
/// A kernel computes one tile, or as many as fit. It moves `row`, `c` and `ahead` on,
/// and uses up `wanted`.
#[cfg_attr(not(target_arch = "x86_64"), expect(dead_code, reason = "only x86 tiles prefetch"))]
struct Tile {
    a: [*const f32; TILE_ROWS],
    /// The next to compute, and how many there are.
    row: usize,
    rows: usize,
    a_step: usize,
    b: *const f32,
    b_step: usize,
    c: *mut f32,
    c_row: usize,
    /// Adds to C.
    resume: bool,
    runs: Range<*const Run>,
    /// Spare room for the loops.
    run: usize,
    end: usize,
    ahead: Ahead,
    /// The first `wanted` of these point to memory, as wide as the tile, that the sums will be finished
    /// in. One is fetched in each round of four steps.
    wishes: [MaybeUninit<*const f32>; 3 * TILE_ROWS],
    wanted: usize,
}

impl Tile {
    #[inline(always)]
    fn new(runs: &[Run], c_row: usize, resume: bool, ahead: Ahead) -> Self {
        let (a, b, c, wishes) =
            ([null(); TILE_ROWS], null(), null_mut(), [MaybeUninit::uninit(); _]);
        let (runs, [row, rows, a_step, b_step, run, end, wanted]) = (runs.as_ptr_range(), [0; _]);
        Self {
            a,
            row,
            rows,
            a_step,
            b,
            b_step,
            c,
            c_row,
            resume,
            runs,
            run,
            end,
            ahead,
            wishes,
            wanted,
        }
    }
}

type TileKernel = unsafe fn(&mut Tile);

/// The kernels for tiles of one width, each with its height, the tallest first.
#[derive(Clone, Copy)]
struct Kernels([(usize, TileKernel); 4]);

impl Kernels {
    /// B and C have whole vectors. Sums past the `columns` may be anything.
    fn new<const TRANSPOSED: bool>(isa: Isa, factors: Factors, columns: usize) -> Self {
        macro_rules! heights {
            ($module:ident::$kernel:ident, $tallest:literal, $vectors:literal, $half:literal) => {
                Self([
                    ($tallest, $module::$kernel::<$tallest, $vectors, $half, TRANSPOSED>),
                    (4, $module::$kernel::<4, $vectors, $half, TRANSPOSED>),
                    (2, $module::$kernel::<2, $vectors, $half, TRANSPOSED>),
                    (1, $module::$kernel::<1, $vectors, $half, TRANSPOSED>),
                ])
            };
        }
        #[cfg(target_arch = "x86_64")]
        macro_rules! widths {
            ($kernel:ident) => {
                match columns.div_ceil(8) {
                    1 => heights!(x86::$kernel, 8, 1, true),
                    2 => heights!(x86::$kernel, 8, 1, false),
                    3 => heights!(x86::$kernel, 8, 2, true),
                    4 => heights!(x86::$kernel, 8, 2, false),
                    5 => heights!(x86::$kernel, 8, 3, true),
                    6 => heights!(x86::$kernel, 8, 3, false),
                    7 => heights!(x86::$kernel, 6, 4, true),
                    _ => heights!(x86::$kernel, 6, 4, false),
                }
            };
        }
        assert!((1..=isa.panel()).contains(&columns));
        let is_narrow = columns <= isa.lanes();
        match (isa.level(), factors) {
            #[cfg(target_arch = "x86_64")]
            (Level::Avx512, Factors::Pairs) if isa.has_bf16() => widths!(avx512_pairs),
            (_, Factors::Pairs) => {
                Self([(1, portable::pairs::<TRANSPOSED>(columns.next_multiple_of(isa.lanes()))); 4])
            }
            #[cfg(target_arch = "x86_64")]
            (Level::Avx512, _) => widths!(avx512),
            #[cfg(target_arch = "x86_64")]
            (Level::Avx2, _) if is_narrow => heights!(x86::avx2, 8, 1, false),
            #[cfg(target_arch = "x86_64")]
            (Level::Avx2, _) => heights!(x86::avx2, 6, 2, false),
            (Level::Portable, _) if is_narrow => heights!(portable::portable, 4, 1, false),
            (Level::Portable, _) => heights!(portable::portable, 4, 2, false),
        }
    }

    /// Computes the tile's first `rows`.
    ///
    /// # Safety
    /// Its matrices are whole.
    #[inline(always)]
    unsafe fn run(&self, tile: &mut Tile, rows: usize) {
        (tile.row, tile.rows) = (0, rows);
        for (height, kernel) in self.0 {
            while tile.row + height <= rows {
                // SAFETY: passed on to the caller.
                unsafe { kernel(tile) };
            }
        }
    }

    /// About how many tiles cover `rows`.
    fn count(&self, rows: usize) -> usize {
        (rows / self.0[0].0).max(1)
    }
}
