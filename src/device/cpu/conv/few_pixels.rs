//! The backward pass of a pointwise convolution of a few pixels, which memory bounds. Each row of the
//! weights is read once, as it lies: for the input's gradient, and then for its own update.

use super::{Machine, PassData, Weights};
use crate::device::cpu::parameters::Panels;
use crate::device::cpu::simd::{Kernel, Simd, prefetch};
use crate::device::cpu::team::{Needs, Team, even_size, piece, pieces};
use crate::program::{ALIGNMENT, ConvShape};

const MAX_PIXELS: usize = 4;
/// The most rows of a task.
const MAX_ROWS: usize = 512;
/// The rows of a panel that are updated together.
const STRIP: usize = 16;
/// How far ahead weights and moments are fetched.
const LEAD: usize = 1536;

#[derive(Debug)]
pub struct FewPixels {
    machine: Machine,
    weights: Panels,
    pixels: usize,
}

impl FewPixels {
    pub fn suits(shape: &ConvShape) -> bool {
        shape.is_pointwise() && shape.output.pixels() <= MAX_PIXELS
    }

    pub fn new(machine: Machine, shape: &ConvShape) -> Self {
        Self { machine, weights: machine.panels(shape), pixels: shape.output.pixels() }
    }

    pub fn needs(&self) -> Needs {
        Needs { common: 0, local: MAX_PIXELS * MAX_ROWS + STRIP * self.machine.isa.panel() }
    }

    pub fn run(&self, team: &Team, data: &mut PassData) {
        let (isa, Panels { inputs, outputs, .. }, pixels) = (team.isa, self.weights, self.pixels);
        let (dy, sink) = (data.source, data.sink);
        let size =
            even_size(inputs, inputs.div_ceil(self.machine.tasks()).min(MAX_ROWS), isa.lanes());
        let weights = &data.weights;
        team.each(inputs.div_ceil(size), |index, local| {
            let (rows, (dx, gradient)) =
                (piece(index, size, inputs), local.split_at_mut(MAX_PIXELS * MAX_ROWS));
            let row = rows.len().next_multiple_of(isa.lanes());
            dx[..pixels * row].fill(0.0);
            for panel in (0..self.weights.count()).map(|index| self.weights.panel(index)) {
                for strip in pieces(rows.clone(), STRIP) {
                    let place = panel.rows(strip.clone());
                    let (values, learning) = match weights {
                        Weights::Learning(learning) => {
                            // SAFETY: each task has its own rows.
                            (unsafe { learning.weight.part(place.clone()) }, Some(learning))
                        }
                        Weights::Fixed(values) => (&values[place.clone()], None),
                        Weights::Prepared(values) => (&values[place.clone()], None),
                    };
                    let gradient = &mut gradient[..place.len()];
                    for pixel in 0..pixels {
                        let strip = Strip {
                            weights: values,
                            dy: &dy[pixel * outputs..][panel.columns.clone()],
                            dx: sink.map(|_| {
                                &mut dx[pixel * row + strip.start - rows.start..][..strip.len()]
                            }),
                            gradient: learning.map(|learning| {
                                (&learning.x[pixel * inputs..][strip.clone()], &mut *gradient)
                            }),
                            resume: pixel > 0,
                            copies: learning.map_or((1, 0), |learning| learning.weight.copies()),
                        };
                        // SAFETY: the slices were cut to the strip.
                        unsafe { isa.run(strip) }
                    }
                    if let Some(learning) = learning {
                        // SAFETY: each task has its own rows.
                        unsafe { learning.weight.learn_part(place.start, gradient) }
                    }
                }
            }
            if let Some(sink) = sink {
                let starts: [usize; MAX_PIXELS] = std::array::from_fn(|pixel| pixel * inputs);
                // SAFETY: each task has its own channels.
                unsafe { sink.put_block(isa, (dx, row), &starts[..pixels], rows) }
            }
        });
    }
}

/// Some rows of a panel, with one pixel. The weights and the gradient have a row of whole vectors, as
/// wide as `dy` needs, for each value of `dx` and of `x`.
struct Strip<'a> {
    weights: &'a [f32],
    dy: &'a [f32],
    /// Is added to.
    dx: Option<&'a mut [f32]>,
    /// With `x`.
    gradient: Option<(&'a [f32], &'a mut [f32])>,
    /// Adds to the gradient.
    resume: bool,
    /// How many the weights have, and how far apart.
    copies: (usize, usize),
}

impl Kernel for Strip<'_> {
    #[inline(always)]
    unsafe fn run<S: Simd>(self) {
        // SAFETY: passed on to the caller.
        unsafe {
            match self.dy.len().div_ceil(S::LANES) {
                1 => self.rows::<S, 1>(),
                2 => self.rows::<S, 2>(),
                3 => self.rows::<S, 3>(),
                _ => self.rows::<S, 4>(),
            }
        }
    }
}

impl Strip<'_> {
    #[inline(always)]
    unsafe fn rows<S: Simd, const VECTORS: usize>(self) {
        let (Self { weights, dy: given, dx, gradient, resume, copies }, width) =
            (self, VECTORS * S::LANES);
        // SAFETY: the rows lie within the strip, and `dy` is read up to its end.
        unsafe {
            let mut dy = [S::splat(0.0); VECTORS];
            for (dy, part) in dy.iter_mut().zip(given.chunks(S::LANES)) {
                *dy = S::load_first(part.as_ptr(), part.len());
            }
            for (dx, row) in dx.into_iter().flatten().zip(weights.chunks_exact(width)) {
                let mut sum = S::splat(0.0);
                for j in 0..VECTORS {
                    let count = if j + 1 < VECTORS { S::LANES } else { given.len() - j * S::LANES };
                    sum = dy[j].mul_add(S::load_first(row.as_ptr().add(j * S::LANES), count), sum);
                }
                *dx += sum.sum();
            }
            let Some((x, gradient)) = gradient else { return };
            for (index, (&x, row)) in x.iter().zip(gradient.chunks_exact_mut(width)).enumerate() {
                for copy in 0..copies.0 {
                    let ahead =
                        weights.as_ptr().wrapping_add(copy * copies.1 + index * width + LEAD);
                    (0..width)
                        .step_by(ALIGNMENT)
                        .for_each(|column| prefetch(ahead.wrapping_add(column)));
                }
                for j in 0..VECTORS {
                    let (to, product) = (row.as_mut_ptr().add(j * S::LANES), S::splat(x) * dy[j]);
                    if resume { product + S::load(to) } else { product }.store(to);
                }
            }
        }
    }
}
