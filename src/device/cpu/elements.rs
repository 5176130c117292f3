//! Values computed element by element over a channels-last tensor, and the walk that visits them.

use super::simd::{Simd, prefetch};
use super::team::Shared;

/// How far ahead tensors are fetched, in values. The processor's own prefetcher stops at each page.
const LEAD: usize = 2048;

/// Some channels of `N` pixels.
pub struct Spot<const N: usize> {
    /// Where each pixel starts.
    pub pixels: [usize; N],
    pub channel: usize,
    /// How many lanes are channels.
    pub count: usize,
}

impl<const N: usize> Spot<N> {
    /// # Safety
    /// The processor has `S`, and `tensor` holds the pixels.
    #[inline(always)]
    pub unsafe fn read<S: Simd>(&self, tensor: &[f32], pixel: usize) -> S {
        let from = tensor.as_ptr().wrapping_add(self.pixels[pixel] + self.channel);
        prefetch(from.wrapping_add(LEAD));
        // SAFETY: passed on to the caller.
        unsafe { S::load_first(from, self.count) }
    }

    /// # Safety
    /// `tensor` holds the pixels, and no other thread touches them.
    #[inline(always)]
    pub unsafe fn write<S: Simd>(&self, tensor: Shared, pixel: usize, values: S) {
        let to = tensor.as_ptr().wrapping_add(self.pixels[pixel] + self.channel);
        prefetch(to.wrapping_add(LEAD));
        // SAFETY: passed on to the caller.
        unsafe { values.store_first(to, self.count) }
    }

    /// # Safety
    /// The processor has `S`, and `row` has a value for each channel.
    #[inline(always)]
    pub unsafe fn per_channel<S: Simd>(&self, row: &[f32]) -> S {
        // SAFETY: passed on to the caller.
        unsafe { S::load_first(row.as_ptr().add(self.channel), self.count) }
    }
}

/// `TERMS` values for each element of a tensor.
pub trait Formula<const TERMS: usize>: Copy + Sync {
    /// Whether its tensors have `len` values, and its rows one for each of `channels`.
    fn covers(&self, len: usize, channels: usize) -> bool;

    /// # Safety
    /// The processor has `S`, and the formula [`covers`](Self::covers) the spot.
    unsafe fn at<S: Simd, const N: usize>(&self, spot: &Spot<N>, pixel: usize) -> [S; TERMS];
}

impl Formula<1> for &[f32] {
    fn covers(&self, len: usize, _: usize) -> bool {
        len <= self.len()
    }

    #[inline(always)]
    unsafe fn at<S: Simd, const N: usize>(&self, spot: &Spot<N>, pixel: usize) -> [S; 1] {
        // SAFETY: passed on to the caller.
        [unsafe { spot.read(self, pixel) }]
    }
}

pub trait Visitor {
    /// # Safety
    /// The processor has `S`, and the spot lies in the range that the visitor was made for.
    unsafe fn visit<S: Simd, const N: usize>(&mut self, spot: Spot<N>);

    /// Visits the pixels from the value `start` up to `end`, a few at a time.
    #[inline(always)]
    unsafe fn walk<S: Simd>(&mut self, start: usize, end: usize, channels: usize) {
        // SAFETY: passed on to the caller.
        unsafe {
            let start = self.groups::<S, 4>(start, end, channels);
            self.groups::<S, 1>(start, end, channels);
        }
    }

    /// Returns where it stopped.
    #[inline(always)]
    unsafe fn groups<S: Simd, const N: usize>(
        &mut self,
        mut start: usize,
        end: usize,
        channels: usize,
    ) -> usize {
        while start + N * channels <= end {
            let pixels: [usize; N] = std::array::from_fn(|i| start + i * channels);
            for channel in (0..channels).step_by(S::LANES) {
                // SAFETY: the pixels end before `end`.
                unsafe {
                    self.visit::<S, N>(Spot {
                        pixels,
                        channel,
                        count: S::LANES.min(channels - channel),
                    })
                }
            }
            start += N * channels;
        }
        start
    }
}
