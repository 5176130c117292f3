//! All tiles are transformed once. The weights then stream past, a few rows at a time, so that
//! their transforms, four times their size, never leave the cache. Nor does their gradient.

use std::ops::Range;

use super::super::{Pass, PassData};
use super::{Planes, Problem};
use crate::device::cpu::gemm::{Ahead, Dense, Strided};
use crate::device::cpu::optimizer::Learner;
use crate::device::cpu::sink::Sink;
use crate::device::cpu::team::{Needs, Shared, Team, piece, pieces};

/// The rows of a panel that are transformed at once.
const ROWS: usize = 32;

#[derive(Debug)]
pub struct Streamed {
    problem: Problem,
    source: Planes,
    cotangent: Planes,
    /// Some rows of the weights or of their gradient.
    weights: Planes,
    product: Planes,
    /// Some rows of the gradient, for each tap.
    taps: Planes,
}

impl Streamed {
    pub fn new(problem: Problem) -> Self {
        let (points, tiles, panel) =
            (problem.points(), problem.tiles(), problem.machine.isa.panel());
        let learning = if problem.pass.learns() { points } else { 0 };
        Self {
            problem,
            source: Planes::new(points, tiles, problem.width(problem.source)),
            cotangent: Planes::new(learning, tiles, problem.width(problem.result)),
            weights: Planes::new(points, ROWS, panel),
            product: Planes::new(points, tiles, panel),
            taps: Planes::new(problem.weights.taps, ROWS, panel),
        }
    }

    pub fn needs(&self) -> Needs {
        let rest = self.taps.len().max(self.product.len() + self.problem.flip_len());
        Needs { common: self.source.len() + self.cotangent.len(), local: self.weights.len() + rest }
    }

    pub fn run(&self, team: &Team, mut common: &mut [f32], data: &mut PassData) {
        let (problem, picture) = (&self.problem, data.source);
        let (source, cotangent) = (self.source.take(&mut common), self.cotangent.take(&mut common));
        // SAFETY: each task has its own row of the planes.
        team.each(problem.tiles(), |tile, _| unsafe {
            problem.spread_source(picture, tile..tile + 1, source.at(0, tile, 0), false);
        });
        if let Some(sink) = data.sink {
            let weights = data.weights.values();
            // SAFETY: each task has its own panel.
            team.each(problem.matrix().count(), |panel, local| unsafe {
                self.convolve(panel, source, weights, sink, local);
            });
        }
        if let Some(learning) = data.weights.learning() {
            // SAFETY: each task has its own row of the planes.
            team.each(problem.tiles(), |tile, _| unsafe {
                problem.spread_cotangent(learning.x, tile..tile + 1, cotangent.at(0, tile, 0));
            });
            let (inputs, tasks) = (problem.weights.inputs, problem.weights.inputs.div_ceil(ROWS));
            // SAFETY: each task has its own rows of its panel.
            team.each(problem.weights.count() * tasks, |index, local| unsafe {
                let rows = piece(index % tasks, ROWS, inputs);
                self.learn((index / tasks, rows), [cotangent, source], &learning.weight, local);
            });
        }
    }

    /// # Safety
    /// No other thread has the same panel, or writes `source`.
    unsafe fn convolve(
        &self,
        index: usize,
        source: Strided<Shared>,
        weights: &[f32],
        sink: &Sink,
        mut local: &mut [f32],
    ) {
        let (problem, matrix) = (&self.problem, self.problem.matrix());
        let (transformed, product) = (self.weights.take(&mut local), self.product.take(&mut local));
        let panel = matrix.panel(index);
        let transformed = Strided { row: panel.width, ..transformed };
        for rows in pieces(0..matrix.inputs, ROWS) {
            let products = Dense::<false> {
                a: source.at(0, 0, rows.start).view(),
                b: transformed.view(),
                c: product,
                count: problem.points(),
                rows: problem.tiles(),
                depth: rows.len(),
                width: panel.width,
                resume: rows.start > 0,
                ahead: self.ahead(weights, index, rows.start),
            };
            // SAFETY: both sets of planes are this thread's own.
            unsafe {
                problem.transform_weights(weights, (&panel, rows), transformed, local);
                products.compute(problem.machine.isa);
            }
        }
        // SAFETY: the caller has the panel to itself.
        unsafe { problem.collect(product, 0..problem.tiles(), &panel, sink) }
    }

    /// The stored weights to fetch while those from `row` on, of a panel of the matrix, are used.
    fn ahead(&self, weights: &[f32], panel: usize, row: usize) -> Ahead {
        let (stored, width) = (self.problem.weights, self.problem.machine.isa.panel());
        let (panel, row) = match self.problem.pass {
            Pass::Forward if row + ROWS < stored.inputs => (panel, row + ROWS),
            Pass::Forward => (panel + 1, 0),
            // A square of the next stored panel, a few rows at a time.
            Pass::Backward { .. } if row / width + 1 < stored.count() => {
                (row / width + 1, panel * width + row % width)
            }
            Pass::Backward { .. } => (0, (panel + 1) * width + row % width),
        };
        let panel = stored.panel(panel % stored.count());
        let start = weights.as_ptr().wrapping_add(panel.rows(row..row).start);
        Ahead::strided(start, ROWS * panel.width, stored.taps, stored.inputs * panel.width)
    }

    /// # Safety
    /// No other thread has the same rows of the same panel, or writes the planes.
    unsafe fn learn(
        &self,
        (panel, rows): (usize, Range<usize>),
        [cotangent, source]: [Strided<Shared>; 2],
        learner: &Learner,
        mut local: &mut [f32],
    ) {
        let (problem, weights) = (&self.problem, self.problem.weights);
        let (gradient, panel) = (self.weights.take(&mut local), weights.panel(panel));
        let taps = Strided { row: panel.width, ..self.taps.take(&mut local) };
        let place = |tap: usize| {
            panel.rows(tap * weights.inputs + rows.start..tap * weights.inputs + rows.end)
        };
        // Each tap's weights and moments are fetched during a share of the products.
        for tap in 0..weights.taps {
            let [first, end] = [tap, tap + 1].map(|tap| tap * problem.points() / weights.taps);
            let products = Dense::<true> {
                a: cotangent.at(first, 0, rows.start).view(),
                b: source.at(first, 0, panel.columns.start).view(),
                c: gradient.at(first, 0, 0),
                count: end - first,
                rows: rows.len(),
                depth: problem.tiles(),
                width: panel.width,
                resume: false,
                ahead: learner.ahead(place(tap)),
            };
            // SAFETY: the gradient's planes are this thread's own.
            unsafe { products.compute(problem.machine.isa) }
        }
        // SAFETY: so are the taps, and the caller has these rows of the weights to itself.
        unsafe {
            problem.restore(gradient, taps, rows.len());
            for tap in 0..weights.taps {
                learner.learn_part(
                    place(tap).start,
                    taps.at(tap, 0, 0).values.part(0..place(tap).len()),
                );
            }
        }
    }
}
