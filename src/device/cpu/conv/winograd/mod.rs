//! Winograd's F(4x4, 5x5) and F(4x4, 3x3), which need 6.25 and 4 times fewer multiplications.
//!
//! The backward pass is a convolution too: of the output's gradient, with the weights flipped and
//! transposed. Its transformed tiles serve twice, since the weights' gradient is the derivative of
//! that same convolution by its weights, with the layer's input as the cotangent.

mod maps;
mod streamed;
mod tiled;
mod transform;

use std::ops::Range;

use maps::OUTPUTS;
use streamed::Streamed;
use tiled::Tiled;
use transform::{Collect, Convert, Grid, Role, Spread};

use super::{Pass, PassData};
use crate::device::cpu::Machine;
use crate::device::cpu::gemm::Strided;
use crate::device::cpu::parameters::{Panel, Panels};
use crate::device::cpu::reorder::transpose_rows;
use crate::device::cpu::simd::MAX_LANES;
use crate::device::cpu::sink::Sink;
use crate::device::cpu::team::{Needs, Shared, Team, View, pieces};
use crate::program::{ALIGNMENT, ConvShape, Dims};

/// How the work is ordered.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Order {
    /// For many tiles: the weights are transformed once, and the tiles a block at a time.
    Tiled,
    /// For many weights: the tiles are transformed once, and the weights a block at a time.
    Streamed,
    /// For weights that never change: like `Tiled`, with their transforms kept from sample to sample.
    Prepared,
}

#[derive(Debug)]
pub enum Winograd {
    Tiled(Tiled),
    Streamed(Streamed),
}

impl Winograd {
    pub fn suits(shape: &ConvShape) -> bool {
        let window = &shape.window;
        matches!(window.kernel, [3, 3] | [5, 5])
            && (window.stride, window.dilation) == ([1; 2], [1; 2])
            && window.padding.iter().all(|&padding| padding < window.kernel[0])
    }

    /// The better order for a shape that suits, and about how many cycles it takes.
    pub fn estimate(machine: Machine, shape: &ConvShape, pass: Pass) -> (Order, f64) {
        let problem = Problem::new(machine, shape, pass);
        let vectors = |dims: Dims| dims.channels.div_ceil(machine.isa.lanes()) as f64;
        let (source, result) = (problem.source, problem.result);
        // For each point: a product, its share of the transforms of one tile, and of the weights.
        let (mut per_tile, mut once) = (6.0 * vectors(source), 0.0);
        if pass.makes_picture() {
            per_tile += (0.6 * source.channels as f64 + 7.0) * vectors(result);
            once += 6.0 * source.channels as f64 * vectors(result);
        }
        if pass.learns() {
            per_tile += 0.65 * result.channels as f64 * vectors(source) + 4.0 * vectors(result);
            once += 6.0 * result.channels as f64 * vectors(source);
        }
        let many_weights =
            problem.points() * problem.weights.len() / problem.weights.taps > 1 << 18;
        let order =
            if many_weights && problem.tiles() < 64 { Order::Streamed } else { Order::Tiled };
        (order, problem.points() as f64 * (problem.tiles() as f64 * per_tile + once))
    }

    /// Whether reading the weights' transforms costs less than making them.
    pub fn is_worth_preparing(machine: Machine, shape: &ConvShape) -> bool {
        let problem = Problem::new(machine, shape, Pass::Forward);
        problem.tiles() >= 16
            || problem.points() * problem.weights.len() / problem.weights.taps <= 1 << 18
    }

    pub fn new(machine: Machine, shape: &ConvShape, pass: Pass, order: Order) -> Self {
        let problem = Problem::new(machine, shape, pass);
        match order {
            Order::Tiled | Order::Prepared => {
                Self::Tiled(Tiled::new(problem, order == Order::Prepared))
            }
            Order::Streamed => Self::Streamed(Streamed::new(problem)),
        }
    }

    pub fn needs(&self) -> Needs {
        match self {
            Self::Tiled(plan) => plan.needs(),
            Self::Streamed(plan) => plan.needs(),
        }
    }

    /// Takes the bias out of `data` if it has dealt with it.
    pub fn run(&self, team: &Team, common: &mut [f32], data: &mut PassData) {
        match self {
            Self::Tiled(plan) => plan.run(team, common, data),
            Self::Streamed(plan) => plan.run(team, common, data),
        }
    }
}

/// The size of a set of planes.
#[derive(Debug, Clone, Copy)]
struct Planes {
    count: usize,
    row: usize,
    plane: usize,
}

impl Planes {
    /// Planes are an odd number of lines apart, and so are long rows, to spread over the cache.
    fn new(count: usize, rows: usize, width: usize) -> Self {
        let odd = |len: usize| (len.div_ceil(ALIGNMENT) | 1) * ALIGNMENT;
        let row = if width > 4 * ALIGNMENT { odd(width) } else { width };
        Self { count, row, plane: odd(rows * row) }
    }

    fn len(self) -> usize {
        self.count * self.plane
    }

    /// Takes their memory from the start of `scratch`.
    fn take<'a>(self, scratch: &mut &'a mut [f32]) -> Strided<Shared<'a>> {
        let values = scratch.split_off_mut(..self.len()).expect("`needs` counts every plane");
        Strided { values: Shared::new(values), row: self.row, matrix: self.plane }
    }
}

/// A pass, seen as a convolution from `source` to `result`.
#[derive(Debug, Clone, Copy)]
pub struct Problem {
    machine: Machine,
    pass: Pass,
    /// Of a tile of the source.
    side: usize,
    source: Dims,
    result: Dims,
    padding: [usize; 2],
    grid: Grid,
    /// As they are stored.
    weights: Panels,
}

impl Problem {
    fn new(machine: Machine, shape: &ConvShape, pass: Pass) -> Self {
        let ConvShape { input, output, window, .. } = *shape;
        let (source, result, padding) = match pass {
            Pass::Forward => (input, output, window.padding),
            Pass::Backward { .. } => {
                (output, input, window.padding.map(|p| window.kernel[0] - 1 - p))
            }
        };
        let (side, grid) = (window.kernel[0] + OUTPUTS - 1, Grid::over(result));
        Self { machine, pass, side, source, result, padding, grid, weights: machine.panels(shape) }
    }

    fn points(&self) -> usize {
        self.side * self.side
    }

    fn tiles(&self) -> usize {
        self.result.batch * self.grid.down * self.grid.across
    }

    /// The weights with a row for each channel of the source.
    fn matrix(&self) -> Panels {
        if self.pass == Pass::Forward { self.weights } else { self.weights.transposed() }
    }

    fn width(&self, dims: Dims) -> usize {
        dims.channels.next_multiple_of(self.machine.isa.lanes())
    }

    /// Transforms `tiles` of the source into the first rows of `planes`.
    ///
    /// # Safety
    /// No other thread touches those rows.
    unsafe fn spread_source(
        &self,
        picture: &[f32],
        tiles: Range<usize>,
        planes: Strided<Shared>,
        sums: bool,
    ) {
        let (role, grid) = (Role::Input { padding: self.padding, sums }, self.grid);
        let (first, count) = (tiles.start, tiles.len());
        let data = Spread { picture, dims: self.source, role, grid, first, count, planes };
        // SAFETY: passed on to the caller.
        unsafe { data.compute(self.machine.isa, self.side) }
    }

    /// Like [`spread_source`](Self::spread_source), for the layer's input in a backward pass.
    unsafe fn spread_cotangent(
        &self,
        picture: &[f32],
        tiles: Range<usize>,
        planes: Strided<Shared>,
    ) {
        let (role, grid, first, count) = (Role::Cotangent, self.grid, tiles.start, tiles.len());
        let data = Spread { picture, dims: self.result, role, grid, first, count, planes };
        // SAFETY: passed on to the caller.
        unsafe { data.compute(self.machine.isa, self.side) }
    }

    /// # Safety
    /// No other thread writes the first rows of `planes`, or puts this panel of these tiles.
    unsafe fn collect(
        &self,
        planes: Strided<Shared>,
        tiles: Range<usize>,
        panel: &Panel,
        sink: &Sink,
    ) {
        let (planes, first, count) = (planes.view(), tiles.start, tiles.len());
        let data = Collect {
            planes,
            first,
            count,
            channels: panel.columns.clone(),
            dims: self.result,
            sink: *sink,
        };
        // SAFETY: passed on to the caller.
        unsafe { data.compute(self.machine.isa, self.side) }
    }

    /// The scratch memory of [`transform_weights`](Self::transform_weights).
    fn flip_len(&self) -> usize {
        self.weights.taps * (MAX_LANES + 1) * MAX_LANES
    }

    /// Transforms `rows` of a panel of the [`matrix`](Self::matrix) into the first rows of `planes`.
    ///
    /// # Safety
    /// No other thread touches those rows.
    unsafe fn transform_weights(
        &self,
        weights: &[f32],
        (panel, rows): (&Panel, Range<usize>),
        planes: Strided<Shared>,
        scratch: &mut [f32],
    ) {
        let (isa, Panels { taps, inputs, .. }) = (self.machine.isa, self.weights);
        let convert = |from: Strided<View>, to: Strided<Shared>, rows, width| {
            // SAFETY: passed on to the caller.
            unsafe { Convert { from, to, rows, width, back: false }.compute(isa, self.side) }
        };
        if self.pass == Pass::Forward {
            let values = View::new(&weights[panel.rows(rows.clone()).start..]);
            let from = Strided { values, row: panel.width, matrix: inputs * panel.width };
            return convert(from, planes, rows.len(), panel.width);
        }
        let (lanes, matrix) = (isa.lanes(), (isa.lanes() + 1) * isa.lanes());
        for outputs in pieces(rows.clone(), lanes) {
            let stored = self.weights.panel(outputs.start / isa.panel());
            for columns in pieces(panel.columns.clone(), lanes) {
                for (tap, flipped) in (0..taps).zip(scratch[..taps * matrix].rchunks_mut(matrix)) {
                    let row = tap * inputs + columns.start;
                    let start = stored.rows(row..row).start + outputs.start - stored.columns.start;
                    let from = (&weights[start..], stored.width);
                    transpose_rows(isa, [columns.len(), outputs.len()], from, (flipped, lanes));
                }
                let to =
                    planes.at(0, outputs.start - rows.start, columns.start - panel.columns.start);
                convert(
                    Strided { values: View::new(scratch), row: lanes, matrix },
                    to,
                    outputs.len(),
                    lanes,
                );
            }
        }
    }

    /// From the first `rows` of the planes of a gradient to a matrix for each tap.
    ///
    /// # Safety
    /// No other thread touches those rows of either.
    unsafe fn restore(&self, planes: Strided<Shared>, taps: Strided<Shared>, rows: usize) {
        let data = Convert { from: planes.view(), to: taps, rows, width: taps.row, back: true };
        // SAFETY: passed on to the caller.
        unsafe { data.compute(self.machine.isa, self.side) }
    }
}
