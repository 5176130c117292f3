//! Prefetching that is spread over a product.

use super::super::simd::{opaque, prefetch};
use crate::program::ALIGNMENT;

/// Memory that will be needed next, fetched bit by bit while the multipliers are busy.
#[derive(Clone, Copy)]
pub struct Ahead {
    next: *const f32,
    piece_end: *const f32,
    piece_len: usize,
    pieces_left: usize,
    stride: usize,
    /// How many values each step of the depth moves on.
    pace: usize,
}

// SAFETY: its addresses are never followed.
unsafe impl Sync for Ahead {}

impl Ahead {
    pub const NOTHING: Self = Self::strided(std::ptr::null(), 0, 0, 0);

    pub fn of(values: &[f32]) -> Self {
        Self::strided(values.as_ptr(), values.len(), 1, 0)
    }

    /// `pieces` of `len` values, `stride` apart. The addresses need not be valid.
    pub const fn strided(start: *const f32, len: usize, pieces: usize, stride: usize) -> Self {
        let piece_end = start.wrapping_add(len);
        Self { next: start, piece_end, piece_len: len, pieces_left: pieces, stride, pace: 0 }
    }

    /// Spreads the work over `steps`. When there is none, it stays on `rest`.
    #[inline(always)]
    pub(super) fn spread(&mut self, steps: usize, rest: *const f32) {
        self.pace = (self.piece_len * self.pieces_left).div_ceil(steps.max(1)).min(ALIGNMENT);
        if self.pace == 0 {
            (self.next, self.piece_end) = (rest, rest.wrapping_add(1));
        }
    }

    /// Asks for what belongs to a step that is `steps` on.
    #[inline(always)]
    pub(super) fn fetch(&self, steps: usize) {
        prefetch(self.next.wrapping_add(steps * self.pace));
    }

    #[inline(always)]
    pub(super) fn advance(&mut self, steps: usize) {
        self.next = opaque(self.next.wrapping_add(steps * self.pace));
        if self.next >= self.piece_end {
            self.pieces_left -= 1;
            if self.pieces_left == 0 {
                self.pace = 0;
            } else {
                self.piece_end = self.piece_end.wrapping_add(self.stride);
            }
            self.next = opaque(self.piece_end.wrapping_sub(self.piece_len));
        }
    }
}
