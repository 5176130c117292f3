//! The epilogue. Every kernel writes through this code, so fusing changes no bit.
//!
//! Bias, norm, addend, rectifiers and clips are applied in registers. The other activations come last
//! in an epilogue anyway, so they take a second pass over the output.

use std::ops::Range;

use super::elements::{Formula, Spot, Visitor};
use super::function;
use super::simd::{Kernel, Simd};
use super::team::{GRAIN, Shared, Team, piece};
use crate::ops::Function;

/// An [`Epilogue`](crate::program::Epilogue) with its buffers at hand.
#[derive(Clone, Copy, Default)]
pub struct Finish<'a> {
    pub bias: Option<&'a [f32]>,
    /// Scale and shift.
    pub norm: Option<[&'a [f32]; 2]>,
    pub addend: Option<&'a [f32]>,
    pub activation: Option<Function>,
    pub gate: Option<(Function, &'a [f32])>,
}

/// A channels-last tensor that is being written.
pub struct Destination<'a> {
    pub values: &'a mut [f32],
    pub channels: usize,
    pub finish: Finish<'a>,
}

impl Destination<'_> {
    /// `kernel` must put every value once.
    pub fn fill(self, team: &Team, kernel: impl FnOnce(&Sink)) {
        let Self { values, channels, finish } = self;
        let mut per_channel = finish.norm.into_iter().flatten().chain(finish.bias);
        let mut per_value = finish.addend.into_iter().chain(finish.gate.map(|gate| gate.1));
        assert!(per_channel.all(|row| row.len() >= channels));
        assert!(per_value.all(|tensor| tensor.len() >= values.len()));

        let gate = finish.gate.and_then(|(gate, y)| Some((function::slope(gate)?, y)));
        let slope = finish.activation.and_then(function::slope);
        kernel(&Sink { values: Shared::new(values), channels, finish, slope, gate });
        if let Some(curve @ (Function::Sigmoid | Function::Tanh)) = finish.activation {
            function::apply_in_place(team, curve, values);
        }
        if let (Some((curve, y)), None) = (finish.gate, gate) {
            function::gate(team, curve, y, values);
        }
    }

    /// Puts each value of a formula.
    pub fn map(self, team: &Team, formula: impl Formula<1>) {
        self.fill(team, |sink| sink.put_all(team, formula));
    }
}

/// The part of a [`Destination`] that kernels see.
#[derive(Clone, Copy)]
pub struct Sink<'a> {
    values: Shared<'a>,
    pub channels: usize,
    finish: Finish<'a>,
    slope: Option<f32>,
    gate: Option<(f32, &'a [f32])>,
}

impl Sink<'_> {
    pub fn len(&self) -> usize {
        self.values.len()
    }

    pub fn put_all(self, team: &Team, formula: impl Formula<1>) {
        let (isa, len, size) = (team.isa, self.len(), GRAIN.next_multiple_of(4 * self.channels));
        assert!(formula.covers(len, self.channels));
        // SAFETY: the formula was just checked, and each task has its own piece.
        team.each(len.div_ceil(size), |index, _| unsafe {
            isa.run(Put { sink: self, formula, range: piece(index, size, len) })
        });
    }

    /// Where the values and the addend start, for prefetching.
    #[inline(always)]
    pub fn tensors(&self) -> [Option<*const f32>; 2] {
        [Some(self.values.as_ptr().cast_const()), self.finish.addend.map(<[f32]>::as_ptr)]
    }

    /// Finishes and stores one vector of channels, from `channel` on, of the `N` pixels that start
    /// at `pixels`. Lanes past the last channel are dropped.
    ///
    /// # Safety
    /// The pixels and `channel` lie within the tensor, and no other thread puts the same values.
    #[inline(always)]
    pub unsafe fn put<S: Simd, const N: usize>(
        &self,
        mut v: [S; N],
        pixels: [usize; N],
        channel: usize,
    ) {
        let count = S::LANES.min(self.channels - channel);
        // SAFETY: `fill` checked that the epilogue's buffers are as long as the tensor or a pixel.
        unsafe {
            if let Some(bias) = self.finish.bias {
                let bias = S::load_first(bias.as_ptr().add(channel), count);
                for v in &mut v {
                    *v = *v + bias;
                }
            }
            if let Some([scale, shift]) = self.finish.norm {
                let scale = S::load_first(scale.as_ptr().add(channel), count);
                let shift = S::load_first(shift.as_ptr().add(channel), count);
                for v in &mut v {
                    *v = v.mul_add(scale, shift);
                }
            }
            if let Some(addend) = self.finish.addend {
                for i in 0..N {
                    v[i] = v[i] + S::load_first(addend.as_ptr().add(channel + pixels[i]), count);
                }
            }
            match self.slope {
                None => {
                    if let Some(Function::Clip(least, most)) = self.finish.activation {
                        let (least, most) = (S::splat(least), S::splat(most));
                        for v in &mut v {
                            *v = (*v - most).if_positive(most, least.max(*v));
                        }
                    }
                }
                Some(0.0) => {
                    for v in &mut v {
                        *v = S::splat(0.0).max(*v);
                    }
                }
                Some(slope) => {
                    for v in &mut v {
                        *v = v.if_positive(*v, *v * S::splat(slope));
                    }
                }
            }
            if let Some((slope, y)) = self.gate {
                for i in 0..N {
                    let y = S::load_first(y.as_ptr().add(channel + pixels[i]), count);
                    v[i] = y.if_positive(v[i], v[i] * S::splat(slope));
                }
            }
            for i in 0..N {
                v[i].store_first(self.values.as_ptr().add(channel + pixels[i]), count);
            }
        }
    }
}

/// The sink and the formula cover `range`, which no other thread puts.
struct Put<'a, F> {
    sink: Sink<'a>,
    formula: F,
    range: Range<usize>,
}

impl<F: Formula<1>> Visitor for Put<'_, F> {
    #[inline(always)]
    unsafe fn visit<S: Simd, const N: usize>(&mut self, spot: Spot<N>) {
        // SAFETY: the spot lies in the range.
        unsafe {
            let mut values = [S::splat(0.0); N];
            for i in 0..N {
                [values[i]] = self.formula.at(&spot, i);
            }
            self.sink.put(values, spot.pixels, spot.channel);
        }
    }
}

impl<F: Formula<1>> Kernel for Put<'_, F> {
    #[inline(always)]
    unsafe fn run<S: Simd>(mut self) {
        // SAFETY: the walk stays in the range.
        unsafe { self.walk::<S>(self.range.start, self.range.end, self.sink.channels) }
    }
}
