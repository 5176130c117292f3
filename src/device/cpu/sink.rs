//! The epilogue. Every kernel writes through this code, so fusing changes no bit.
//!
//! Bias, norm, addend, rectifiers and clips are applied in registers. So is a [`Curve`], for a kernel
//! that puts whole blocks; others apply it to what they have just written. Sigmoid and tanh take a
//! second pass over the output.

use std::ops::Range;

use super::curves::{self, Curve, Straight, with_curve};
use super::elements::{Formula, Spot, Visitor};
use super::function;
use super::simd::{Isa, Kernel, Simd};
use super::team::{GRAIN, Shared, Team, View, all_fit, piece};
use crate::ops::Function;
use crate::program::Epilogue;

/// An [`Epilogue`] with its buffers at hand.
#[derive(Clone, Copy, Default)]
pub struct Finish<'a> {
    pub bias: Option<&'a [f32]>,
    /// Scale and shift.
    pub norm: Option<[&'a [f32]; 2]>,
    pub addend: Option<&'a [f32]>,
    pub activation: Option<Function>,
    pub gate: Option<(Function, &'a [f32])>,
}

impl Finish<'_> {
    /// Whether some channels of some pixels can be finished elsewhere, by [`Sink::apart`].
    pub fn is_local(epilogue: &Epilogue) -> bool {
        let takes_pass = matches!(epilogue.activation, Some(Function::Sigmoid | Function::Tanh));
        epilogue.addend.is_none() && epilogue.gate.is_none() && !takes_pass
    }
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
        kernel(&Sink {
            values: Shared::new(values),
            channels,
            finish,
            slope,
            gate,
            is_cached: false,
        });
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
    /// The values need no prefetching.
    is_cached: bool,
}

impl<'a> Sink<'a> {
    /// For some `channels` alone, with a finish that [is local](Finish::is_local).
    pub fn apart(values: &'a mut [f32], channels: Range<usize>, finish: Finish<'a>) -> Self {
        let finish = Finish {
            bias: finish.bias.map(|bias| &bias[channels.clone()]),
            norm: finish.norm.map(|rows| rows.map(|row| &row[channels.clone()])),
            activation: finish.activation,
            ..Finish::default()
        };
        let slope = finish.activation.and_then(function::slope);
        Self {
            values: Shared::new(values),
            channels: channels.len(),
            finish,
            slope,
            gate: None,
            is_cached: true,
        }
    }

    pub fn len(&self) -> usize {
        self.values.len()
    }

    /// For some whole pixels, which it counts from 0.
    pub fn part(&self, range: Range<usize>) -> Self {
        let addend = self.finish.addend.map(|addend| &addend[range.clone()]);
        let gate = self.gate.map(|(slope, y)| (slope, &y[range.clone()]));
        Self {
            values: self.values.narrowed(range),
            finish: Finish { addend, ..self.finish },
            gate,
            ..*self
        }
    }

    pub fn put_all(self, team: &Team, formula: impl Formula<1>) {
        let (isa, size) = (team.isa, GRAIN.next_multiple_of(4 * self.channels));
        // SAFETY: each task has its own piece.
        team.each(self.len().div_ceil(size), |index, _| unsafe {
            self.put_range(isa, piece(index, size, self.len()), formula)
        });
    }

    /// On this thread.
    ///
    /// # Safety
    /// No other thread puts `range`.
    pub unsafe fn put_range(self, isa: Isa, range: Range<usize>, formula: impl Formula<1>) {
        assert!(range.end <= self.len() && formula.covers(range.end, self.channels));
        // SAFETY: the formula was just checked.
        unsafe {
            isa.run(Put { sink: self, formula, range: range.clone() });
            self.apply_curve(isa, range);
        }
    }

    /// Completes values that came by [`put`](Self::put).
    ///
    /// # Safety
    /// No other thread touches `range`.
    pub unsafe fn apply_curve(&self, isa: Isa, range: Range<usize>) {
        let y = self.values.skip(range.start);
        with_curve!(
            self.finish.activation,
            // SAFETY: passed on to the caller.
            |curve| unsafe { curves::apply(isa, curve, range.len(), View::of(y), None, y) },
            ()
        );
    }

    pub fn apply_curve_to_all(self, team: &Team) {
        let (isa, tasks) =
            (team.isa, with_curve!(self.finish.activation, |_curve| self.len().div_ceil(GRAIN), 0));
        // SAFETY: each task has its own piece.
        team.each(tasks, |index, _| unsafe {
            self.apply_curve(isa, piece(index, GRAIN, self.len()))
        });
    }

    /// Where the values, the addend and the gate's tensor start, for prefetching.
    #[inline(always)]
    pub fn tensors(&self) -> [Option<*const f32>; 3] {
        let [addend, gate] = [self.finish.addend, self.gate.map(|gate| gate.1)]
            .map(|tensor| tensor.map(<[f32]>::as_ptr));
        [(!self.is_cached).then_some(self.values.as_ptr().cast_const()), addend, gate]
    }

    /// Finishes and stores `channels` of the pixels that start at `pixels`. Each has a row of `width`
    /// sums, in whole vectors.
    ///
    /// # Safety
    /// No other thread puts the same values.
    pub unsafe fn put_block(
        &self,
        isa: Isa,
        (sums, width): (&[f32], usize),
        pixels: &[usize],
        channels: Range<usize>,
    ) {
        assert!(
            channels.len().next_multiple_of(isa.lanes()) <= width
                && pixels.len() * width <= sums.len()
        );
        assert!(
            channels.end == self.channels
                || channels.end < self.channels && channels.len() == width
        );
        assert!(all_fit(pixels, self.channels, self.len()));
        let block = Block { sink: *self, sums: sums.as_ptr(), width, pixels, channels };
        // SAFETY: the block was just checked.
        unsafe {
            with_curve!(
                self.finish.activation,
                |curve| isa.run((block, curve)),
                isa.run((block, Straight))
            )
        }
    }

    /// Finishes and stores one vector of channels, from `channel` on, of the `N` pixels that start
    /// at `pixels`, but for a curve. Lanes past the last channel are dropped.
    ///
    /// # Safety
    /// The pixels and `channel` lie within the tensor, and no other thread puts the same values.
    #[inline(always)]
    pub unsafe fn put<S: Simd, const N: usize>(
        &self,
        v: [S; N],
        pixels: [usize; N],
        channel: usize,
    ) {
        // SAFETY: passed on to the caller.
        unsafe { self.put_curved(Straight, v, pixels, channel) }
    }

    #[inline(always)]
    unsafe fn put_curved<S: Simd, C: Curve, const N: usize>(
        &self,
        curve: C,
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
            for v in &mut v {
                *v = curve.value(*v);
            }
            for i in 0..N {
                v[i].store_first(self.values.as_ptr().add(channel + pixels[i]), count);
            }
        }
    }
}

/// Its sums and its pixels are checked, and no other thread puts those.
struct Block<'a> {
    sink: Sink<'a>,
    sums: *const f32,
    width: usize,
    pixels: &'a [usize],
    channels: Range<usize>,
}

impl Block<'_> {
    /// Puts the pixels from `first` on, `N` at a time. Returns where it stopped.
    #[inline(always)]
    unsafe fn put<S: Simd, const N: usize>(&self, curve: impl Curve, mut first: usize) -> usize {
        for &pixels in self.pixels[first..].as_chunks::<N>().0 {
            let mut column = 0;
            while column < self.channels.len() {
                // SAFETY: the block is checked.
                unsafe {
                    let mut values = [S::splat(0.0); N];
                    for i in 0..N {
                        values[i] = S::load(self.sums.add((first + i) * self.width + column));
                    }
                    self.sink.put_curved(curve, values, pixels, self.channels.start + column);
                }
                column += S::LANES;
            }
            first += N;
        }
        first
    }
}

impl<C: Curve> Kernel for (Block<'_>, C) {
    #[inline(always)]
    unsafe fn run<S: Simd>(self) {
        let (block, curve) = self;
        // SAFETY: passed on to the caller.
        unsafe {
            let done = block.put::<S, 4>(curve, 0);
            block.put::<S, 1>(curve, done);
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
