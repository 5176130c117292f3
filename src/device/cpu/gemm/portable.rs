//! The tile in plain Rust. The others compute the same.

use super::Tile;
use crate::device::cpu::simd::{Portable, Simd};

/// # Safety
/// The tile's matrices are whole.
pub unsafe fn portable<const ROWS: usize, const VECTORS: usize, const TRANSPOSED: bool>(
    tile: &mut Tile,
) {
    let b_step = if TRANSPOSED { tile.b_step } else { VECTORS * Portable::LANES };
    // SAFETY: passed on to the caller.
    unsafe {
        let (mut sums, mut b) = ([[Portable::splat(0.0); VECTORS]; ROWS], tile.b);
        let count = tile.runs.end.offset_from_unsigned(tile.runs.start);
        for run in std::slice::from_raw_parts(tile.runs.start, count) {
            for k in run.offset..run.offset + run.len {
                for i in 0..ROWS {
                    let a = if TRANSPOSED {
                        tile.a[0].add(k * tile.a_step + i)
                    } else {
                        tile.a[i].add(k)
                    };
                    for j in 0..VECTORS {
                        let row = Portable::load(b.add(j * Portable::LANES));
                        sums[i][j] = Portable::splat(*a).mul_add(row, sums[i][j]);
                    }
                }
                b = b.wrapping_add(b_step);
            }
        }
        for i in 0..ROWS {
            for j in 0..VECTORS {
                let c = tile.c.add(i * tile.c_row + j * Portable::LANES);
                if tile.resume { sums[i][j] + Portable::load(c) } else { sums[i][j] }.store(c);
            }
        }
    }
}
