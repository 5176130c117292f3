//! One line of a depthwise convolution. Each input is loaded once for all the taps of a row that meet it.

use std::ops::Range;

use super::Phase;
use crate::device::cpu::simd::{Isa, Kernel, Simd, prefetch};

/// The pixels that the registers hold.
pub const BLOCK: usize = 8;

/// Some channels of one picture.
#[derive(Clone, Copy)]
pub struct Picture<'a> {
    pub values: &'a [f32],
    pub size: [usize; 2],
    /// From one pixel to the next.
    pub pixel: usize,
    /// Line `y` lies in place `y & wrap`.
    pub wrap: usize,
}

/// What a line multiplies its inputs by, and where the sums go. Rows of weights and of sums are whole
/// vectors wide.
pub enum Work<'a> {
    /// A row of sums for each pixel, in whole [`BLOCK`]s.
    Slide { weights: &'a [f32], sums: &'a mut [f32] },
    /// Adds to the weights' gradient. `dy` starts at the first pixel, and is laid out like the source.
    Correlate { dy: &'a [f32], gradient: &'a mut [f32] },
}

pub struct Line<'a> {
    pub phase: &'a Phase,
    pub source: Picture<'a>,
    pub y: usize,
    pub xs: Range<usize>,
    pub channels: usize,
    /// Tensors to fetch, each from the first pixel on, and the distance between their pixels.
    pub wishes: ([Option<*const f32>; 3], usize),
}

impl Line<'_> {
    pub fn run(&self, isa: Isa, work: Work) {
        let (Picture { values, size, pixel, wrap }, width) =
            (self.source, self.channels.next_multiple_of(isa.lanes()));
        let last = ((size[0] - 1).min(wrap) + 1) * size[1] - 1;
        assert!(last * pixel + self.channels <= values.len());
        let weights_len = self.phase.taps * width;
        // SAFETY: the source and both tensors are checked here.
        unsafe {
            match work {
                Work::Slide { weights, sums } => {
                    assert!(
                        weights_len <= weights.len()
                            && self.xs.len().next_multiple_of(BLOCK) * width <= sums.len()
                    );
                    self.start::<false>(isa, weights.as_ptr().cast_mut(), sums.as_mut_ptr());
                }
                Work::Correlate { dy, gradient } => {
                    assert!(
                        weights_len <= gradient.len()
                            && (self.xs.len() - 1) * pixel + self.channels <= dy.len()
                    );
                    self.start::<true>(isa, gradient.as_mut_ptr(), dy.as_ptr().cast_mut());
                }
            }
        }
    }

    unsafe fn start<const LEARNS: bool>(&self, isa: Isa, taps: *mut f32, pixels: *mut f32) {
        macro_rules! run {
            ($reach:literal, $stride:literal) => {
                // SAFETY: passed on to the caller.
                unsafe { isa.run(Checked::<$reach, $stride, LEARNS> { line: self, taps, pixels }) }
            };
        }
        match (self.phase.reach, self.phase.stride[1]) {
            (1, _) => run!(1, 1),
            (3, 1) => run!(3, 1),
            (5, 1) => run!(5, 1),
            (7, 1) => run!(7, 1),
            (3, 2) => run!(3, 2),
            (5, 2) => run!(5, 2),
            _ => unreachable!("`has_kernel` lists them"),
        }
    }

    /// Whether so many neighbouring taps can go together.
    pub fn has_kernel(reach: usize, stride: usize) -> bool {
        matches!((reach, stride), (3 | 5 | 7, 1) | (3 | 5, 2))
    }
}

/// The pointers lead to the tensors of a checked [`Work`]. Only its mutable one is written.
struct Checked<'a, const REACH: usize, const STRIDE: usize, const LEARNS: bool> {
    line: &'a Line<'a>,
    taps: *mut f32,
    pixels: *mut f32,
}

impl<const REACH: usize, const STRIDE: usize, const LEARNS: bool> Kernel
    for Checked<'_, REACH, STRIDE, LEARNS>
{
    #[inline(always)]
    unsafe fn run<S: Simd>(self) {
        let &Line { phase, source, y, ref xs, channels, wishes } = self.line;
        let (Picture { size, pixel, wrap, .. }, width) =
            (source, channels.next_multiple_of(S::LANES));
        let (top, line_len) = (y * phase.stride[0], size[1] * pixel);
        // A lone tap takes any stride.
        let gap = if REACH == 1 { phase.stride[1] } else { 1 };
        let tap_step = phase.tap_step * width as isize;
        for x in xs.clone().step_by(BLOCK) {
            let (left, done, filled) = (x * phase.stride[1], x - xs.start, BLOCK.min(xs.end - x));
            for channel in (0..channels).step_by(S::LANES) {
                let (start, count) = (
                    source.values.as_ptr().wrapping_add(channel),
                    S::LANES.min(channels - channel),
                );
                for tensor in wishes.0.into_iter().flatten() {
                    for i in 0..BLOCK {
                        prefetch(tensor.wrapping_add((done + i) * wishes.1 + channel));
                    }
                }
                // The lines that the next one will be the first to read.
                for line in 0..if wrap == usize::MAX { phase.stride[0] } else { 0 } {
                    let next =
                        start.wrapping_add((top + phase.lead + line) * line_len + left * pixel);
                    for i in 0..BLOCK * STRIDE {
                        prefetch(next.wrapping_add(i * gap * pixel));
                    }
                }
                // SAFETY: `run` checked the tensors, and places outside the picture are passed over.
                unsafe {
                    let mut pixels = [S::splat(0.0); BLOCK];
                    for i in 0..BLOCK {
                        if LEARNS && i < filled {
                            pixels[i] =
                                S::load_first(self.pixels.add((done + i) * pixel + channel), count);
                        }
                    }
                    for &(down, first_tap) in &phase.lines {
                        let line = top.wrapping_add_signed(down);
                        if line >= size[0] {
                            continue;
                        }
                        for &(across, tap) in &phase.columns {
                            let place = self.taps.add((first_tap + tap) * width + channel);
                            let mut taps = [S::splat(0.0); REACH];
                            for k in 0..REACH {
                                taps[k] = S::load(place.offset(k as isize * tap_step));
                            }
                            let mut column = left.wrapping_add_signed(across);
                            let mut from = start.wrapping_add(
                                ((line & wrap) * line_len).wrapping_add(column.wrapping_mul(pixel)),
                            );
                            // A loop would be too long to be unrolled, and the sums would leave the registers.
                            macro_rules! inputs {
                                ($($j:literal)*) => {$(
                                    if $j < (BLOCK - 1) * STRIDE + REACH {
                                        if column < size[1] {
                                            Self::meet::<S, $j>(S::load_first(from, count), &mut taps, &mut pixels);
                                        }
                                        (column, from) = (column.wrapping_add(gap), from.wrapping_add(gap * pixel));
                                    }
                                )*};
                            }
                            inputs!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18);
                            let _ = (column, from);
                            for k in 0..if LEARNS { REACH } else { 0 } {
                                taps[k].store(place.offset(k as isize * tap_step));
                            }
                        }
                    }
                    for i in 0..if LEARNS { 0 } else { BLOCK } {
                        pixels[i].store(self.pixels.add((done + i) * width + channel));
                    }
                }
            }
        }
    }
}

impl<const REACH: usize, const STRIDE: usize, const LEARNS: bool>
    Checked<'_, REACH, STRIDE, LEARNS>
{
    /// Adds the products of a block's input number `J`.
    #[inline(always)]
    fn meet<S: Simd, const J: usize>(input: S, taps: &mut [S; REACH], pixels: &mut [S; BLOCK]) {
        for k in 0..REACH {
            if k <= J && (J - k).is_multiple_of(STRIDE) && (J - k) / STRIDE < BLOCK {
                let pixel = &mut pixels[(J - k) / STRIDE];
                if LEARNS {
                    taps[k] = input.mul_add(*pixel, taps[k]);
                } else {
                    *pixel = input.mul_add(taps[k], *pixel);
                }
            }
        }
    }
}
