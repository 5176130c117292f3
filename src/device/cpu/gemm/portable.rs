//! The tile in plain Rust. The others compute the same.

use super::{Tile, TileKernel};
use crate::device::cpu::simd::{Portable, Simd};

/// # Safety
/// The tile's matrices are whole.
pub unsafe fn portable<
    const ROWS: usize,
    const VECTORS: usize,
    const HALF: bool,
    const TRANSPOSED: bool,
>(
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
                        tile.a[tile.row].add(k * tile.a_step + i)
                    } else {
                        tile.a[tile.row + i].add(k)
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
    (tile.row, tile.c) = (tile.row + ROWS, tile.c.wrapping_add(ROWS * tile.c_row));
}

/// A tile of one row of pairs. Only tests ask for pairs where the processor lacks their product.
pub fn pairs<const TRANSPOSED: bool>(width: usize) -> TileKernel {
    match width {
        8 => row_of_pairs::<8, TRANSPOSED>,
        16 => row_of_pairs::<16, TRANSPOSED>,
        32 => row_of_pairs::<32, TRANSPOSED>,
        48 => row_of_pairs::<48, TRANSPOSED>,
        _ => row_of_pairs::<64, TRANSPOSED>,
    }
}

unsafe fn row_of_pairs<const WIDTH: usize, const TRANSPOSED: bool>(tile: &mut Tile) {
    let (a_step, b_step) = if TRANSPOSED { (tile.a_step, tile.b_step) } else { (1, WIDTH) };
    let halves =
        |word: f32| [word.to_bits() & 0xffff_0000, word.to_bits() << 16].map(f32::from_bits);
    // SAFETY: the tile's matrices are whole.
    unsafe {
        let (mut sums, mut b) = ([0.0; WIDTH], tile.b);
        let count = tile.runs.end.offset_from_unsigned(tile.runs.start);
        for run in std::slice::from_raw_parts(tile.runs.start, count) {
            for k in run.offset..run.offset + run.len {
                let a = halves(*tile.a[tile.row].add(k * a_step));
                for (j, sum) in sums.iter_mut().enumerate() {
                    let b = halves(*b.add(j));
                    *sum = *sum + a[0] * b[0] + a[1] * b[1];
                }
                b = b.wrapping_add(b_step);
            }
        }
        for (j, sum) in sums.into_iter().enumerate() {
            *tile.c.add(j) = if tile.resume { sum + *tile.c.add(j) } else { sum };
        }
    }
    (tile.row, tile.c) = (tile.row + 1, tile.c.wrapping_add(tile.c_row));
}
