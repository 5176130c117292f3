//! Kernels that move values, or blend neighbours.

use super::simd::{Isa, Kernel, MAX_LANES, Simd};
use super::team::{GRAIN, Shared, Team, aligned_pieces, piece};

pub fn copy(team: &Team, x: &[f32], y: &mut [f32]) {
    const SIZE: usize = 4 * GRAIN;
    team.chunks(y, SIZE, |index, y, _| y.copy_from_slice(&x[index * SIZE..][..y.len()]));
}

/// Each tensor comes with the first of its `count` channels.
pub fn copy_channels(
    team: &Team,
    [pixels, count]: [usize; 2],
    (x, x_first): (&[f32], usize),
    (y, y_first): (&mut [f32], usize),
) {
    let (isa, x_row, y_row) = (team.isa, x.len() / pixels, y.len() / pixels);
    let rows = GRAIN.div_ceil(count);
    team.chunks(y, rows * y_row, |index, y, _| {
        let from = (&x[index * rows * x_row + x_first..], x_row);
        copy_rows(isa, [y.len() / y_row, count], from, (&mut y[y_first..], y_row));
    });
}

/// `[batch, rows, columns]` to `[batch, columns, rows]`.
pub fn transpose(team: &Team, [batch, rows, columns]: [usize; 3], x: &[f32], y: &mut [f32]) {
    match (rows, columns) {
        (2, _) => return interleave::<2>(team, columns, x, y),
        (3, _) => return interleave::<3>(team, columns, x, y),
        (4, _) => return interleave::<4>(team, columns, x, y),
        _ => {}
    }
    let (isa, y) = (team.isa, Shared::new(y));
    let height = (GRAIN / columns.min(128)).next_multiple_of(MAX_LANES);
    let width = (GRAIN / rows.min(128)).next_multiple_of(MAX_LANES);
    let (down, across) = (rows.div_ceil(height), columns.div_ceil(width));
    team.each(batch * down * across, |index, _| {
        let start = index / (down * across) * rows * columns;
        let (r, c) =
            (piece(index / across % down, height, rows), piece(index % across, width, columns));
        let from = (&x[start + r.start * columns + c.start..], columns);
        let to = (y.skip(start + c.start * rows + r.start), rows);
        // SAFETY: each task has its own block.
        unsafe { move_block::<true>(isa, [r.len(), c.len()], from, to) }
    });
}

/// Transposes matrices of a few rows, as a picture's colours are, for which squares would be mostly empty.
fn interleave<const ROWS: usize>(team: &Team, columns: usize, x: &[f32], y: &mut [f32]) {
    let isa = team.isa;
    team.chunks(y, GRAIN * ROWS, |index, y, _| {
        let (first, y) = (index * GRAIN, y.as_chunks_mut::<ROWS>().0);
        for part in aligned_pieces(first..first + y.len(), columns) {
            let start = part.start / columns * ROWS * columns + part.start % columns;
            let rows: [&[f32]; ROWS] =
                std::array::from_fn(|row| &x[start + row * columns..][..part.len()]);
            let y = &mut y[part.start - first..][..part.len()];
            isa.vectorise(
                #[inline(always)]
                || {
                    let rows: [&[f32]; ROWS] = std::array::from_fn(|row| &rows[row][..y.len()]);
                    for column in 0..y.len() {
                        for row in 0..ROWS {
                            y[column][row] = rows[row][column];
                        }
                    }
                },
            );
        }
    });
}

/// Copies `[rows, columns]` values. Each matrix comes with the distance between its rows.
pub fn copy_rows(isa: Isa, size: [usize; 2], from: (&[f32], usize), to: (&mut [f32], usize)) {
    // SAFETY: `to` is borrowed mutably.
    unsafe { move_block::<false>(isa, size, from, (Shared::new(to.0), to.1)) }
}

/// Like [`copy_rows`], but each row of `from` becomes a column of `to`.
pub fn transpose_rows(isa: Isa, size: [usize; 2], from: (&[f32], usize), to: (&mut [f32], usize)) {
    // SAFETY: `to` is borrowed mutably.
    unsafe { move_block::<true>(isa, size, from, (Shared::new(to.0), to.1)) }
}

/// # Safety
/// No other thread touches the same block of `to`.
unsafe fn move_block<const TRANSPOSE: bool>(
    isa: Isa,
    [rows, columns]: [usize; 2],
    from: (&[f32], usize),
    to: (Shared, usize),
) {
    if rows == 0 || columns == 0 {
        return;
    }
    let (to_rows, to_columns) = if TRANSPOSE { (columns, rows) } else { (rows, columns) };
    assert!((rows - 1) * from.1 + columns <= from.0.len());
    assert!((to_rows - 1) * to.1 + to_columns <= to.0.len());
    let (from, to) = ((from.0.as_ptr(), from.1), (to.0.as_ptr(), to.1));
    // SAFETY: both blocks were just checked.
    unsafe { isa.run(Move::<TRANSPOSE> { rows, columns, from, to }) }
}

/// Both pointers lead to whole blocks.
struct Move<const TRANSPOSE: bool> {
    rows: usize,
    columns: usize,
    from: (*const f32, usize),
    to: (*mut f32, usize),
}

impl<const TRANSPOSE: bool> Move<TRANSPOSE> {
    /// Transposes up to a square of vectors.
    #[inline(always)]
    unsafe fn square<S: Simd>(&self, [row, column]: [usize; 2], [rows, columns]: [usize; 2]) {
        // SAFETY: the caller keeps the square within the block.
        unsafe {
            let from = self.from.0.add(row * self.from.1 + column);
            let to = self.to.0.add(column * self.to.1 + row);
            let mut square = [S::splat(0.0); MAX_LANES];
            for i in 0..S::LANES {
                if i < rows {
                    square[i] = S::load_first(from.add(i * self.from.1), columns);
                }
            }
            S::transpose(&mut square);
            for i in 0..S::LANES {
                if i < columns {
                    square[i].store_first(to.add(i * self.to.1), rows);
                }
            }
        }
    }
}

impl<const TRANSPOSE: bool> Kernel for Move<TRANSPOSE> {
    #[inline(always)]
    unsafe fn run<S: Simd>(self) {
        for row in (0..self.rows).step_by(if TRANSPOSE { S::LANES } else { 1 }) {
            for column in (0..self.columns).step_by(S::LANES) {
                let size = [S::LANES.min(self.rows - row), S::LANES.min(self.columns - column)];
                // SAFETY: `size` stops at the block's edges.
                unsafe {
                    if !TRANSPOSE {
                        S::load_first(self.from.0.add(row * self.from.1 + column), size[1])
                            .store_first(self.to.0.add(row * self.to.1 + column), size[1]);
                    } else if size == [S::LANES; 2] {
                        self.square::<S>([row, column], [S::LANES; 2]);
                    } else {
                        self.square::<S>([row, column], size);
                    }
                }
            }
        }
    }
}

/// Each row of `inner` values is a weighted sum of the rows of `x` that `table` names.
pub fn resample(
    team: &Team,
    [inputs, outputs, inner]: [usize; 3],
    table: &[f32],
    x: &[f32],
    y: &mut [f32],
) {
    let (isa, rows) = (team.isa, GRAIN.div_ceil(inner));
    let place = |number: &f32| number.to_bits() as usize;
    team.chunks(y, rows * inner, |index, y, _| {
        let (mut outer, mut row) = (index * rows / outputs, index * rows % outputs);
        isa.vectorise(
            #[inline(always)]
            || {
                y.fill(0.0);
                for y in y.chunks_mut(inner) {
                    for [input, weight] in
                        table[place(&table[row])..place(&table[row + 1])].as_chunks().0
                    {
                        for (y, x) in
                            y.iter_mut().zip(&x[(outer * inputs + place(input)) * inner..])
                        {
                            *y += weight * x;
                        }
                    }
                    (outer, row) =
                        if row + 1 == outputs { (outer + 1, 0) } else { (outer, row + 1) };
                }
            },
        )
    });
}
