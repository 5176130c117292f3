//! The two-dimensional transforms, a vector of channels at a time.
//!
//! Transformed values form one matrix for each point, with a row for each tile (or input channel)
//! and a column for each channel. Those matrices are called planes.

use std::marker::PhantomData;
use std::ops::Range;

use super::maps::{Combine, Data, Evaluate, Line, MAX_SIDE, Map, OUTPUTS};
use crate::device::cpu::gemm::Strided;
use crate::device::cpu::simd::{Isa, Kernel, Simd, prefetch_near};
use crate::device::cpu::sink::Sink;
use crate::device::cpu::team::{Shared, View};
use crate::program::Dims;

/// Tiles in rows, through all the pictures of a batch.
#[derive(Debug, Clone, Copy)]
pub struct Grid {
    pub down: usize,
    pub across: usize,
}

impl Grid {
    pub fn over(dims: Dims) -> Self {
        Self { down: dims.height.div_ceil(OUTPUTS), across: dims.width.div_ceil(OUTPUTS) }
    }

    /// The picture, line and column of a tile's first output.
    #[inline(always)]
    pub fn corner(self, tile: usize) -> [usize; 3] {
        let row = tile / self.across;
        [row / self.down, row % self.down * OUTPUTS, tile % self.across * OUTPUTS]
    }

    #[inline(always)]
    fn next(self, [picture, y, x]: [usize; 3]) -> [usize; 3] {
        match (x + OUTPUTS < self.across * OUTPUTS, y + OUTPUTS < self.down * OUTPUTS) {
            (true, _) => [picture, y, x + OUTPUTS],
            (false, true) => [picture, y + OUTPUTS, 0],
            (false, false) => [picture + 1, 0, 0],
        }
    }
}

/// Runs `$kernel` with `$n` as the constant that equals `$side`.
macro_rules! run_sized {
    ($isa:expr, $side:expr, $n:ident => $kernel:expr) => {
        if $side == 8 {
            const $n: usize = 8;
            $isa.run($kernel)
        } else {
            assert_eq!($side, 6);
            const $n: usize = 6;
            $isa.run($kernel)
        }
    };
}

/// A job with the map that it applies along both axes. The job's lengths have been checked.
struct With<J, M>(J, PhantomData<M>);

fn with<M, J>(job: J) -> With<J, M> {
    With(job, PhantomData)
}

/// A square after the map along its columns.
type Square<S> = [Line<S>; MAX_SIDE];

#[inline(always)]
fn set_column<S: Simd, M: Map>(square: &mut Square<S>, column: usize, line: Line<S>) {
    let line = M::apply(line);
    for row in 0..M::TO {
        square[row][column] = line[row];
    }
}

/// Fills `square` from the planes at `from`, which are `step` apart.
#[inline(always)]
unsafe fn read_planes<S: Simd, M: Map>(square: &mut Square<S>, from: *const f32, step: usize) {
    for column in 0..M::FROM {
        // SAFETY: the caller gives a vector in each plane.
        unsafe {
            let mut line = [S::splat(0.0); MAX_SIDE];
            for row in 0..M::FROM {
                line[row] = S::load(from.add((row * M::FROM + column) * step));
            }
            set_column::<S, M>(square, column, line);
        }
    }
}

/// Maps the rows of `square` to the planes at `to`, which are `step` apart.
#[inline(always)]
unsafe fn write_planes<S: Simd, M: Map>(square: &Square<S>, mut to: *mut f32, step: usize) {
    for row in 0..M::TO {
        let line = M::apply(square[row]);
        for column in 0..M::TO {
            // A store that misses holds up those behind it, so ask for the next vector's line now.
            prefetch_near(to.wrapping_add(S::LANES));
            // SAFETY: the caller gives room for a vector in each plane.
            unsafe { line[column].store(to) };
            to = to.wrapping_add(step);
        }
    }
}

/// What a tile of a picture stands for.
#[derive(Clone, Copy)]
pub enum Role {
    /// The input of a convolution with this padding.
    Input { padding: [usize; 2], sums: bool },
    /// What multiplies the outputs, in the weights' gradient.
    Cotangent,
}

/// From tiles of a picture to planes. With `sums`, one more plane gets the sum of the middle of each.
#[derive(Clone, Copy)]
pub struct Spread<'a> {
    pub picture: &'a [f32],
    pub dims: Dims,
    pub role: Role,
    pub grid: Grid,
    pub first: usize,
    pub count: usize,
    pub planes: Strided<Shared<'a>>,
}

impl Spread<'_> {
    /// # Safety
    /// No other thread touches the same rows of the planes.
    pub unsafe fn compute(self, isa: Isa, side: usize) {
        let planes = side * side + usize::from(matches!(self.role, Role::Input { sums: true, .. }));
        let width = self.dims.channels.next_multiple_of(isa.lanes());
        assert!(self.planes.reach(planes, self.count, width) <= self.planes.values.len());
        assert!(self.first + self.count <= self.dims.batch * self.grid.down * self.grid.across);
        assert!(self.dims.len() <= self.picture.len());
        // SAFETY: the lengths were just checked.
        unsafe {
            match self.role {
                Role::Input { .. } => run_sized!(isa, side, N => with::<Data<N>, _>(self)),
                Role::Cotangent => run_sized!(isa, side, N => with::<Evaluate<N, false>, _>(self)),
            }
        }
    }

    /// `corner` is the tile's first line and column, which wrap around if they are in the padding.
    #[inline(always)]
    unsafe fn tile<S: Simd, M: Map, const EDGE: bool>(
        &self,
        square: &mut Square<S>,
        [picture, y, x]: [usize; 3],
        to: *mut f32,
    ) {
        let Dims { height, width, channels, .. } = self.dims;
        let pixel = (picture * height).wrapping_add(y).wrapping_mul(width).wrapping_add(x);
        let corner = self.picture.as_ptr().wrapping_add(pixel.wrapping_mul(channels));
        let middle = (M::FROM - OUTPUTS) / 2;
        for channel in (0..channels).step_by(S::LANES) {
            let count = S::LANES.min(channels - channel);
            // SAFETY: only pixels inside the picture are read, and `compute` checked the planes.
            unsafe {
                let mut sum = S::splat(0.0);
                for column in 0..M::FROM {
                    let mut line = [S::splat(0.0); MAX_SIDE];
                    if !EDGE || x.wrapping_add(column) < width {
                        for row in 0..M::FROM {
                            if !EDGE || y.wrapping_add(row) < height {
                                let offset = (row * width + column) * channels + channel;
                                line[row] = S::load_first(corner.wrapping_add(offset), count);
                            }
                        }
                    }
                    if middle > 0 && (middle..middle + OUTPUTS).contains(&column) {
                        sum = sum
                            + ((line[middle] + line[middle + 1])
                                + (line[middle + 2] + line[middle + 3]));
                    }
                    set_column::<S, M>(square, column, line);
                }
                write_planes::<S, M>(square, to.add(channel), self.planes.matrix);
                if let Role::Input { sums: true, .. } = self.role {
                    sum.store(to.add(M::TO * M::TO * self.planes.matrix + channel));
                }
            }
        }
    }
}

impl<M: Map> Kernel for With<Spread<'_>, M> {
    #[inline(always)]
    unsafe fn run<S: Simd>(self) {
        let (job, mut corner) = (self.0, self.0.grid.corner(self.0.first));
        let padding = if let Role::Input { padding, .. } = job.role { padding } else { [0; 2] };
        let fits = |start: usize, size: usize| start < size && start + M::FROM <= size;
        // SAFETY: `compute` checked the tiles and the planes.
        unsafe {
            let square = &mut [[S::splat(0.0); MAX_SIDE]; MAX_SIDE];
            for row in 0..job.count {
                let (y, x) =
                    (corner[1].wrapping_sub(padding[0]), corner[2].wrapping_sub(padding[1]));
                let to = job.planes.values.as_ptr().add(row * job.planes.row);
                if fits(y, job.dims.height) && fits(x, job.dims.width) {
                    job.tile::<S, M, false>(square, [corner[0], y, x], to);
                } else {
                    job.tile::<S, M, true>(square, [corner[0], y, x], to);
                }
                corner = job.grid.next(corner);
            }
        }
    }
}

/// From planes to some channels of tiles of the result.
pub struct Collect<'a> {
    pub planes: Strided<View<'a>>,
    pub first: usize,
    pub count: usize,
    pub channels: Range<usize>,
    pub dims: Dims,
    pub sink: Sink<'a>,
}

impl Collect<'_> {
    /// # Safety
    /// No other thread writes these rows of the planes, or puts these channels of these tiles.
    pub unsafe fn compute(self, isa: Isa, side: usize) {
        let (grid, width) =
            (Grid::over(self.dims), self.channels.len().next_multiple_of(isa.lanes()));
        assert!(self.planes.reach(side * side, self.count, width) <= self.planes.values.len());
        assert!(self.first + self.count <= self.dims.batch * grid.down * grid.across);
        assert!(self.dims.len() <= self.sink.len() && self.dims.channels == self.sink.channels);
        assert!(self.channels.end <= self.dims.channels);
        // SAFETY: the lengths were just checked.
        unsafe { run_sized!(isa, side, N => with::<Combine<N, false>, _>(self)) }
    }
}

impl<M: Map> Kernel for With<Collect<'_>, M> {
    #[inline(always)]
    unsafe fn run<S: Simd>(self) {
        let Collect { planes, first, count, channels, dims, sink } = self.0;
        let (grid, step) = (Grid::over(dims), dims.channels);
        let mut corner = grid.corner(first);
        // SAFETY: `compute` checked the tiles and the planes, and only pixels inside are put.
        unsafe {
            let square = &mut [[S::splat(0.0); MAX_SIDE]; MAX_SIDE];
            for tile in 0..count {
                let [picture, y, x] = corner;
                let columns = OUTPUTS.min(dims.width - x);
                for channel in channels.clone().step_by(S::LANES) {
                    let from =
                        planes.values.as_ptr().add(tile * planes.row + channel - channels.start);
                    read_planes::<S, M>(square, from, planes.matrix);
                    for row in 0..OUTPUTS.min(dims.height - y) {
                        let [a, b, c, d, ..] = M::apply(square[row]);
                        let at = ((picture * dims.height + y + row) * dims.width + x) * step;
                        if columns == OUTPUTS {
                            sink.put(
                                [a, b, c, d],
                                [at, at + step, at + 2 * step, at + 3 * step],
                                channel,
                            );
                        } else {
                            for (column, &value) in [a, b, c][..columns].iter().enumerate() {
                                sink.put([value], [at + column * step], channel);
                            }
                        }
                    }
                }
                corner = grid.next(corner);
            }
        }
    }
}

/// Between matrices of weights, one for each tap, and planes.
pub struct Convert<'a> {
    pub from: Strided<View<'a>>,
    pub to: Strided<Shared<'a>>,
    pub rows: usize,
    pub width: usize,
    /// From the planes of a gradient to its taps, which are then in reverse order.
    pub back: bool,
}

impl Convert<'_> {
    /// # Safety
    /// No other thread writes these rows of `from` or touches those of `to`.
    pub unsafe fn compute(self, isa: Isa, side: usize) {
        let (points, taps) = (side * side, (side + 1 - OUTPUTS).pow(2));
        let (from, to) = if self.back { (points, taps) } else { (taps, points) };
        assert!(self.from.reach(from, self.rows, self.width) <= self.from.values.len());
        assert!(self.to.reach(to, self.rows, self.width) <= self.to.values.len());
        assert!(self.width.is_multiple_of(isa.lanes()));
        // SAFETY: the lengths were just checked.
        unsafe {
            if self.back {
                run_sized!(isa, side, N => with::<Combine<N, true>, _>(self))
            } else {
                run_sized!(isa, side, N => with::<Evaluate<N, true>, _>(self))
            }
        }
    }
}

impl<M: Map> Kernel for With<Convert<'_>, M> {
    #[inline(always)]
    unsafe fn run<S: Simd>(self) {
        let Convert { from, to, rows, width, back } = self.0;
        let (last, backwards) = ((M::TO * M::TO - 1) * to.matrix, to.matrix.wrapping_neg());
        let (start, step) = if back { (last, backwards) } else { (0, to.matrix) };
        // SAFETY: `compute` checked both sides.
        unsafe {
            let square = &mut [[S::splat(0.0); MAX_SIDE]; MAX_SIDE];
            for row in 0..rows {
                for column in (0..width).step_by(S::LANES) {
                    read_planes::<S, M>(
                        square,
                        from.values.as_ptr().add(row * from.row + column),
                        from.matrix,
                    );
                    write_planes::<S, M>(
                        square,
                        to.values.as_ptr().add(start + row * to.row + column),
                        step,
                    );
                }
            }
        }
    }
}
