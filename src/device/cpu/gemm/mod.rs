//! Matrix products, a register tile at a time: values of A are broadcast against rows of B.
//!
//! Each element is summed in the order of the depth, whatever tile it falls in. So rows and columns
//! may be shared between threads in any way without changing a bit.

mod ahead;
mod dense;
mod gather;
mod portable;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::ops::Range;
use std::ptr::{null, null_mut};

pub use ahead::Ahead;
pub use dense::{Dense, Strided};
pub use gather::{Gather, Row, Run};

use super::simd::{Isa, Level};

/// Every tile's height divides this.
pub const TILE_ROWS: usize = 24;
const MAX_HEIGHT: usize = 8;

/// The operands of `C = A B` for as many rows and columns as the registers hold.
///
/// Each row of A has its own start and follows the runs, and B is packed. Or else A is transposed:
/// there is one run from 0, the rows lie side by side at `a[0]`, and A and B move by their steps.
/// Computing it uses up `runs` and `wanted`, and moves `ahead` on.
#[cfg_attr(not(target_arch = "x86_64"), expect(dead_code, reason = "only x86 tiles prefetch"))]
struct Tile {
    a: [*const f32; MAX_HEIGHT],
    a_step: usize,
    b: *const f32,
    b_step: usize,
    c: *mut f32,
    c_row: usize,
    /// Adds to C.
    resume: bool,
    runs: Range<*const Run>,
    /// Spare room for a loop's bound.
    end: usize,
    ahead: Ahead,
    /// The first `wanted` are rows, as wide as the tile, to fetch as soon as it starts.
    wishes: [*const f32; 2 * MAX_HEIGHT],
    wanted: usize,
}

impl Tile {
    fn new(c_row: usize, resume: bool, ahead: Ahead) -> Self {
        let (a, b, c, wishes) =
            ([null(); MAX_HEIGHT], null(), null_mut(), [null(); 2 * MAX_HEIGHT]);
        let runs = null()..null();
        Self {
            a,
            a_step: 0,
            b,
            b_step: 0,
            c,
            c_row,
            resume,
            runs,
            end: 0,
            ahead,
            wishes,
            wanted: 0,
        }
    }
}

type TileKernel = unsafe fn(&mut Tile);

/// The kernels for tiles of one width, each with its height, the tallest first.
#[derive(Clone, Copy)]
struct Kernels([(usize, TileKernel); 4]);

impl Kernels {
    fn new<const TRANSPOSED: bool>(isa: Isa, width: usize) -> Self {
        macro_rules! heights {
            ($module:ident::$kernel:ident, $tallest:literal, $vectors:literal) => {
                Self([
                    ($tallest, $module::$kernel::<$tallest, $vectors, TRANSPOSED>),
                    (4, $module::$kernel::<4, $vectors, TRANSPOSED>),
                    (2, $module::$kernel::<2, $vectors, TRANSPOSED>),
                    (1, $module::$kernel::<1, $vectors, TRANSPOSED>),
                ])
            };
        }
        assert!((1..=isa.panel()).contains(&width) && width.is_multiple_of(isa.lanes()));
        match (isa.level(), width / isa.lanes()) {
            #[cfg(target_arch = "x86_64")]
            (Level::Avx512, vectors) => match vectors {
                1 => heights!(x86::avx512, 8, 1),
                2 => heights!(x86::avx512, 8, 2),
                3 => heights!(x86::avx512, 8, 3),
                _ => heights!(x86::avx512, 6, 4),
            },
            #[cfg(target_arch = "x86_64")]
            (Level::Avx2, 1) => heights!(x86::avx2, 8, 1),
            #[cfg(target_arch = "x86_64")]
            (Level::Avx2, _) => heights!(x86::avx2, 6, 2),
            (Level::Portable, 1) => heights!(portable::portable, 4, 1),
            (Level::Portable, _) => heights!(portable::portable, 4, 2),
        }
    }

    /// The tallest that fits `rows`, which is not 0.
    #[inline(always)]
    fn fitting(&self, rows: usize) -> (usize, TileKernel) {
        self.0.into_iter().find(|kernel| kernel.0 <= rows).unwrap_or(self.0[3])
    }

    /// About how many tiles cover `rows`.
    fn count(&self, rows: usize) -> usize {
        (rows / self.0[0].0).max(1)
    }
}
