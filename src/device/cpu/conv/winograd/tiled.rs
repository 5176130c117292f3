//! The weights are transformed once. Then each block of tiles goes through all its steps while it
//! is in the cache, and the next block is fetched during the products.
//!
//! Blocks form chunks, each with its own part of the weights' gradient. If there are enough chunks,
//! each thread takes whole ones. Otherwise the threads share every step of every block.

use std::ops::Range;

use super::super::{PassData, Weights, learn_from_parts};
use super::maps::OUTPUTS;
use super::{Planes, Problem};
use crate::device::cpu::gemm::{Ahead, Dense, Strided, TILE_ROWS};
use crate::device::cpu::sink::Sink;
use crate::device::cpu::sums;
use crate::device::cpu::team::{Needs, Shared, Team, even_size, piece};
use crate::program::{ALIGNMENT, Dims};

/// The most transformed weights that stay in the second-level cache beside a block.
const CACHED_WEIGHTS: usize = 96 << 10;
/// The tiles of a block beside such weights.
const CACHED_BLOCK: usize = 16;
/// The fewest tiles that are worth a part of the gradient.
const CHUNK_TILES: usize = 256;
const MAX_CHUNKS: usize = 32;
/// The rows of weights, and the tiles, that one task transforms.
const TASK_ROWS: usize = 16;
const TASK_TILES: usize = 2;

#[derive(Debug)]
pub struct Tiled {
    problem: Problem,
    /// Whether the weights come already transformed.
    prepared: bool,
    /// Blocks never cross the end of a span of tiles.
    span: usize,
    block_tiles: usize,
    chunk_blocks: usize,
    /// Whether the threads share each block.
    together: bool,
    /// Whether the transform of the source also sums it, for the bias.
    sums: bool,
    /// For each panel.
    weights: Planes,
    gradient: Planes,
    source: Planes,
    cotangent: Planes,
    /// Has no planes if the products can overwrite the source's.
    product: Planes,
}

/// Runs tasks on all threads, or on this one.
#[derive(Clone, Copy)]
struct Threads<'a>(Option<&'a Team<'a>>);

impl Threads<'_> {
    /// Covers `0..len` with pieces: of `size` for a team, and otherwise of `alone`.
    fn split(self, len: usize, [size, alone]: [usize; 2], task: impl Fn(Range<usize>) + Sync) {
        match self.0 {
            Some(team) => team.each(len.div_ceil(size), |index, _| task(piece(index, size, len))),
            None => (0..len.div_ceil(alone)).for_each(|index| task(piece(index, alone, len))),
        }
    }
}

/// What all chunks read and write.
#[derive(Clone, Copy)]
struct Operands<'a> {
    source: &'a [f32],
    weights: Strided<Shared<'a>>,
    sink: Option<&'a Sink<'a>>,
    cotangent: Option<&'a [f32]>,
    /// For each chunk, the gradient of the weights, and that of the bias.
    parts: [Shared<'a>; 2],
}

impl Tiled {
    pub fn new(problem: Problem, prepared: bool) -> Self {
        let Problem { machine, pass, source, result, grid, .. } = problem;
        let (points, matrix, panel) = (problem.points(), problem.matrix(), machine.isa.panel());
        let (source_width, result_width) = (problem.width(source), problem.width(result));
        let cached = points * source.channels * result_width <= CACHED_WEIGHTS;
        let limit = if cached { CACHED_BLOCK } else { TILE_ROWS };
        let (span, block_tiles) = if grid.across > limit && cached {
            (grid.across, even_size(grid.across, limit, 8))
        } else {
            (problem.tiles(), even_size(problem.tiles(), limit, if cached { 8 } else { 2 }))
        };
        let blocks = problem.tiles() / span * span.div_ceil(block_tiles);
        let wanted = if pass.learns() {
            (problem.tiles() / CHUNK_TILES).clamp(1, MAX_CHUNKS)
        } else {
            blocks
        };
        let chunk_blocks = blocks.div_ceil(wanted);
        let chunks = blocks.div_ceil(chunk_blocks);
        let sums = pass.learns() && (source.height, source.width) == (result.height, result.width);
        let planes =
            |wanted: bool, rows, width| Planes::new(if wanted { points } else { 0 }, rows, width);
        let in_place = matrix.count() == 1 && result_width <= source_width;
        Self {
            problem,
            prepared,
            span,
            block_tiles,
            chunk_blocks,
            together: 4 * chunks < 3 * chunks.next_multiple_of(machine.threads),
            sums,
            weights: planes(pass.makes_picture(), source.channels, result_width.min(panel)),
            gradient: planes(pass.learns(), result.channels, source_width.min(panel)),
            source: Planes::new(points + usize::from(sums), block_tiles, source_width),
            cotangent: planes(pass.learns(), block_tiles, result_width),
            product: planes(
                pass.makes_picture() && !in_place,
                block_tiles,
                result_width.min(panel),
            ),
        }
    }

    fn blocks(&self) -> usize {
        self.problem.tiles() / self.span * self.span.div_ceil(self.block_tiles)
    }

    fn chunks(&self) -> usize {
        self.blocks().div_ceil(self.chunk_blocks)
    }

    fn tiles(&self, block: usize) -> Range<usize> {
        let per_span = self.span.div_ceil(self.block_tiles);
        let (start, within) =
            (block / per_span * self.span, piece(block % per_span, self.block_tiles, self.span));
        start + within.start..start + within.end
    }

    /// Of the transformed weights, and of all parts of both gradients.
    fn common_lens(&self) -> [usize; 3] {
        let parts = if self.problem.pass.learns() { self.chunks() } else { 0 };
        let part_lens = [self.problem.weights.len(), self.problem.source.channels];
        let [weights, bias] = part_lens.map(|len| (parts * len).next_multiple_of(ALIGNMENT));
        [if self.prepared { 0 } else { self.transformed().len() }, weights, bias]
    }

    /// The planes of the weights of all panels, one after another.
    fn transformed(&self) -> Planes {
        Planes { count: self.weights.count * self.problem.matrix().count(), ..self.weights }
    }

    /// The room for [`transform`](Self::transform), if that is done ahead.
    pub fn prepared_len(&self) -> Option<usize> {
        self.prepared.then(|| self.transformed().len())
    }

    pub fn transform(&self, team: &Team, weights: &[f32], mut room: &mut [f32]) {
        let (problem, matrix) = (&self.problem, self.problem.matrix());
        let (transformed, tasks) =
            (self.transformed().take(&mut room), matrix.inputs.div_ceil(TASK_ROWS));
        team.each(matrix.count() * tasks, |index, local| {
            let (panel, rows) = (index / tasks, piece(index % tasks, TASK_ROWS, matrix.inputs));
            let planes = self.panel_of(transformed, panel).at(0, rows.start, 0);
            // SAFETY: each task has its own rows of its panel.
            unsafe {
                problem.transform_weights(weights, (&matrix.panel(panel), rows), planes, local)
            }
        });
    }

    /// Those of all panels, one after another.
    fn gradients(&self) -> Planes {
        Planes { count: self.gradient.count * self.problem.weights.count(), ..self.gradient }
    }

    pub fn needs(&self) -> Needs {
        let planes = [self.gradients(), self.source, self.cotangent, self.product];
        let chunk: usize = planes.into_iter().map(Planes::len).sum();
        let (common, local) = if self.together { (chunk, 0) } else { (0, chunk) };
        let common = common + self.common_lens().iter().sum::<usize>();
        Needs { common, local: local.max(self.problem.flip_len()) }
    }

    pub fn run(&self, team: &Team, mut common: &mut [f32], data: &mut PassData) {
        let problem = &self.problem;
        let [room, weight_parts, bias_parts] = self
            .common_lens()
            .map(|len| common.split_off_mut(..len).expect("`needs` counts every part"));
        if data.sink.is_some() && !self.prepared {
            self.transform(team, data.weights.values(), room);
        }
        let (mut room, cotangent) = match &mut data.weights {
            Weights::Prepared(transformed) => (&mut **transformed, None),
            weights => (room, weights.learning().map(|learning| learning.x)),
        };
        let operands = Operands {
            source: data.source,
            weights: self.transformed().take(&mut room),
            sink: data.sink,
            cotangent,
            parts: [Shared::new(weight_parts), Shared::new(bias_parts)],
        };
        // SAFETY: each chunk runs once.
        unsafe {
            if self.together {
                (0..self.chunks())
                    .for_each(|chunk| self.chunk(Threads(Some(team)), chunk, operands, common));
            } else {
                team.each(self.chunks(), |chunk, local| {
                    self.chunk(Threads(None), chunk, operands, local)
                });
            }
        }
        if let Some(learning) = data.weights.learning() {
            let (len, channels) = (problem.weights.len(), problem.source.channels);
            learn_from_parts(team, &mut weight_parts[..self.chunks() * len], len, &learning.weight);
            if let Some(mut bias) = learning.bias.take_if(|_| self.sums) {
                bias.learn(sums::total(&mut bias_parts[..self.chunks() * channels], channels));
            }
        }
    }

    /// # Safety
    /// No other thread runs the same chunk.
    unsafe fn chunk(
        &self,
        threads: Threads,
        chunk: usize,
        operands: Operands,
        mut scratch: &mut [f32],
    ) {
        let (problem, blocks) = (&self.problem, piece(chunk, self.chunk_blocks, self.blocks()));
        let [gradient, source, cotangent, product] =
            [self.gradients(), self.source, self.cotangent, self.product]
                .map(|p| p.take(&mut scratch));
        let product = if self.product.count == 0 { source } else { product };
        for block in blocks.clone() {
            let (tiles, next) = (self.tiles(block), self.tiles((block + 1) % self.blocks()));
            let part = |rows: Range<usize>| tiles.start + rows.start..tiles.start + rows.end;
            // SAFETY: each task has its own rows of the planes.
            threads.split(tiles.len(), [TASK_TILES, tiles.len()], |rows| unsafe {
                problem.spread_source(
                    operands.source,
                    part(rows.clone()),
                    source.at(0, rows.start, 0),
                    self.sums,
                );
                if let Some(x) = operands.cotangent {
                    problem.spread_cotangent(x, part(rows.clone()), cotangent.at(0, rows.start, 0));
                }
            });
            // The lines above these were read for the row of tiles before.
            let new_lines = problem.side - OUTPUTS - problem.padding[0];
            let mut ahead = [
                self.lines(operands.source.as_ptr(), problem.source, &next, new_lines),
                Ahead::NOTHING,
            ];
            if let Some(x) = operands.cotangent {
                ahead[1] = self.lines(x.as_ptr(), problem.result, &next, 0);
                self.accumulate(
                    threads,
                    [cotangent, source, gradient],
                    tiles.len(),
                    block > blocks.start,
                    ahead,
                );
                if self.sums {
                    let channels = problem.source.channels;
                    // SAFETY: the chunk has its own part, and no task is running on the planes.
                    let (total, plane) = unsafe {
                        let plane = source
                            .at(problem.points(), 0, 0)
                            .values
                            .part(0..tiles.len() * source.row);
                        (operands.parts[1].part(chunk * channels..(chunk + 1) * channels), plane)
                    };
                    if block == blocks.start {
                        total.fill(0.0);
                    }
                    plane.chunks(source.row).for_each(|tile| sums::add_to(total, tile));
                }
            }
            let Some(sink) = operands.sink else { continue };
            let [values, addend, _] = sink.tensors().map(|tensor| {
                tensor.map_or(Ahead::NOTHING, |start| self.lines(start, problem.result, &tiles, 0))
            });
            let ahead = [if operands.cotangent.is_some() { addend } else { ahead[0] }, values];
            for index in 0..problem.matrix().count() {
                let (panel, weights) =
                    (problem.matrix().panel(index), self.panel_of(operands.weights, index));
                self.multiply(
                    threads,
                    [source, weights, product],
                    [tiles.len(), panel.width],
                    ahead,
                );
                // SAFETY: each task has its own tiles.
                threads.split(tiles.len(), [TASK_TILES, tiles.len()], |rows| unsafe {
                    problem.collect(product.at(0, rows.start, 0), part(rows), &panel, sink);
                });
            }
        }
        if operands.cotangent.is_some() {
            self.restore(threads, gradient, operands.parts[0].skip(chunk * problem.weights.len()));
        }
    }

    /// One panel of the transformed weights.
    fn panel_of<'a>(&self, all: Strided<Shared<'a>>, index: usize) -> Strided<Shared<'a>> {
        Strided {
            row: self.problem.matrix().panel(index).width,
            ..all.at(index * self.problem.points(), 0, 0)
        }
    }

    /// About the four lines of a picture that lie `below` the top of `tiles`.
    fn lines(&self, picture: *const f32, dims: Dims, tiles: &Range<usize>, below: usize) -> Ahead {
        let ([number, y, x], across) =
            (self.problem.grid.corner(tiles.start), self.problem.grid.across);
        let line = dims.width * dims.channels;
        let start =
            picture.wrapping_add((number * dims.height + y + below) * line + x * dims.channels);
        if tiles.len() < across {
            Ahead::strided(start, (tiles.len() + 1) * OUTPUTS * dims.channels, OUTPUTS, line)
        } else {
            Ahead::strided(start, tiles.len() * OUTPUTS * line / across, 1, 0)
        }
    }

    /// What to fetch during the products at `points`. Planes too large for the cache come first.
    fn ahead(&self, planes: Strided<Shared>, points: &Range<usize>, pictures: [Ahead; 2]) -> Ahead {
        if planes.values.len().max(self.weights.len()) > CACHED_WEIGHTS {
            let next = planes.values.as_ptr().wrapping_add((points.start + 1) * planes.matrix);
            Ahead::strided(next, points.len() * planes.matrix, 1, 0)
        } else if self.together {
            Ahead::NOTHING
        } else {
            pictures[usize::from(points.start > 0)]
        }
    }

    fn point_groups(&self) -> [usize; 2] {
        [2, self.problem.points() / 2]
    }

    fn multiply(
        &self,
        threads: Threads,
        [a, b, c]: [Strided<Shared>; 3],
        [rows, width]: [usize; 2],
        ahead: [Ahead; 2],
    ) {
        threads.split(self.problem.points(), self.point_groups(), |points| {
            let product = Dense::<false> {
                a: a.at(points.start, 0, 0).view(),
                b: b.at(points.start, 0, 0).view(),
                c: c.at(points.start, 0, 0),
                count: points.len(),
                rows,
                depth: self.problem.source.channels,
                width,
                resume: false,
                ahead: self.ahead(b, &points, ahead),
            };
            // SAFETY: each task has its own points.
            unsafe { product.compute(self.problem.machine.isa) }
        });
    }

    /// Adds a block of `depth` tiles to the planes of the weights' gradient.
    fn accumulate(
        &self,
        threads: Threads,
        [a, b, c]: [Strided<Shared>; 3],
        depth: usize,
        resume: bool,
        ahead: [Ahead; 2],
    ) {
        let Problem { machine, weights, .. } = self.problem;
        threads.split(self.problem.points(), self.point_groups(), |points| {
            for index in 0..weights.count() {
                let (panel, skipped) = (weights.panel(index), index * self.problem.points());
                let product = Dense::<true> {
                    a: a.at(points.start, 0, 0).view(),
                    b: b.at(points.start, 0, panel.columns.start).view(),
                    c: c.at(skipped + points.start, 0, 0),
                    count: points.len(),
                    rows: weights.inputs,
                    depth,
                    width: panel.width,
                    resume,
                    ahead: self.ahead(c.at(skipped, 0, 0), &points, ahead),
                };
                // SAFETY: each task has its own points.
                unsafe { product.compute(machine.isa) }
            }
        });
    }

    /// From the planes of the gradient to the layout of the weights.
    fn restore(&self, threads: Threads, gradient: Strided<Shared>, part: Shared) {
        let weights = self.problem.weights;
        threads.split(weights.inputs, [TASK_TILES, weights.inputs], |rows| {
            for index in 0..weights.count() {
                let panel = weights.panel(index);
                let values = part.skip(panel.rows(rows.clone()).start);
                let taps =
                    Strided { values, row: panel.width, matrix: weights.inputs * panel.width };
                let planes = gradient.at(index * self.problem.points(), rows.start, 0);
                // SAFETY: each task has its own rows.
                unsafe { self.problem.restore(planes, taps, rows.len()) }
            }
        });
    }
}
