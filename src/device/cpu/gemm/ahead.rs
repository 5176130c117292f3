//! Prefetching that is spread over a product.

const LINE: usize = 64;

/// Memory that will be needed next, fetched bit by bit while the multipliers are busy.
/// Everything is in bytes. The addresses are never followed, so they need not be valid.
#[derive(Clone, Copy)]
#[cfg_attr(not(target_arch = "x86_64"), expect(dead_code, reason = "only x86 tiles prefetch"))]
pub struct Ahead {
    pub(super) next: usize,
    pub(super) piece_end: usize,
    pub(super) piece_len: usize,
    pub(super) pieces_left: usize,
    pub(super) stride: usize,
    /// How far `next` moves every two steps of the depth.
    pub(super) pace: usize,
}

impl Ahead {
    pub const NOTHING: Self =
        Self { next: 0, piece_end: 0, piece_len: 0, pieces_left: 0, stride: 0, pace: 0 };

    pub fn of(values: &[f32]) -> Self {
        Self::strided(values.as_ptr(), values.len(), 1, 0)
    }

    /// `pieces` of `len` values, `stride` values apart.
    pub fn strided(start: *const f32, len: usize, pieces: usize, stride: usize) -> Self {
        let (next, piece_len) = (start.addr(), 4 * len);
        Self {
            next,
            piece_end: next + piece_len,
            piece_len,
            pieces_left: pieces,
            stride: 4 * stride,
            pace: 0,
        }
    }

    /// Spreads the work over `steps`. When there is none, it stays on `rest`.
    pub(super) fn spread(self, steps: usize, rest: *const f32) -> Self {
        // Past one line at a time, it leans on the processor to fetch lines in pairs.
        match (2 * self.piece_len * self.pieces_left).div_ceil(steps.max(1)).min(2 * LINE) {
            0 => Self::strided(rest, 1, 1, 0),
            pace => Self { pace, ..self },
        }
    }
}
