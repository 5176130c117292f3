//! The commonest combinations, on vectors: arithmetic and sums along rows that lie in one piece.

use super::combine::Walk;
use super::simd::{Isa, Kernel, Simd, prefetch};
use super::team::{GRAIN, Team};
use crate::program::{Axis, Combination, Combiner};

/// How far ahead operands are fetched.
const LEAD: usize = 1024;
/// Longer sums lose digits when they are taken in one run.
const MOST_TERMS: usize = 4096;

/// Runs the combination if it is one of these, and says whether it was.
pub fn run(team: &Team, combination: &Combination, [a, b]: [&[f32]; 2], y: &mut [f32]) -> bool {
    use Combiner::*;
    let Combination { combiner, ref kept, ref summed, scale } = *combination;
    let (inner, outer, sums) = match (combiner, kept.split_last(), &summed[..]) {
        (First | Add | Subtract | Multiply | Divide, Some((inner, outer)), []) => {
            (inner, outer, false)
        }
        (First | Multiply, _, [inner]) if inner.size <= MOST_TERMS => (inner, &kept[..], true),
        _ => return false,
    };
    if inner.strides.iter().any(|&stride| stride > 1) {
        return false;
    }
    let (isa, len) = (team.isa, if sums { 1 } else { inner.size });
    let size = if len > GRAIN { GRAIN } else { GRAIN.div_ceil(inner.size) * len };
    team.chunks(y, size, |index, y, _| {
        let (walk, column) = (Walk::new(outer, index * size / len, [0; 2]), index * size % len);
        // SAFETY: it checks each row.
        unsafe { isa.run(Rows { combiner, sums, scale, inner, walk, column, operands: [a, b], y }) }
    });
    true
}

/// Multiplies each row of `x` by `scale`.
pub fn scale_rows(isa: Isa, x: &[f32], scale: &[f32], y: &mut [f32]) {
    let rows = [Axis { size: x.len() / scale.len(), strides: [scale.len(), 0] }];
    let (inner, walk) = (&Axis { size: scale.len(), strides: [1; 2] }, Walk::new(&rows, 0, [0; 2]));
    let rows = Rows {
        combiner: Combiner::Multiply,
        sums: false,
        scale: 1.0,
        inner,
        walk,
        column: 0,
        operands: [x, scale],
        y,
    };
    // SAFETY: it checks each row.
    unsafe { isa.run(rows) }
}

struct Rows<'a> {
    combiner: Combiner,
    /// Whether each row is summed to one value.
    sums: bool,
    scale: f32,
    inner: &'a Axis,
    walk: Walk<'a>,
    /// Where the first row starts.
    column: usize,
    operands: [&'a [f32]; 2],
    y: &'a mut [f32],
}

/// A row of each operand. One with a stride of 0 is a single value.
#[derive(Clone, Copy)]
struct Row([(*const f32, bool); 2]);

impl Row {
    #[inline(always)]
    fn new(
        operands: [&[f32]; 2],
        starts: [usize; 2],
        strides: [usize; 2],
        [column, len]: [usize; 2],
    ) -> Self {
        let mut row = [(std::ptr::null(), false); 2];
        for i in 0..2 {
            let values = &operands[i][starts[i] + column * strides[i]..][..=(len - 1) * strides[i]];
            row[i] = (values.as_ptr(), strides[i] == 1);
        }
        Self(row)
    }

    /// # Safety
    /// The row has `count` values from `at` on.
    #[inline(always)]
    unsafe fn at<S: Simd>(self, combiner: Combiner, at: usize, count: usize) -> S {
        // SAFETY: passed on to the caller.
        let [a, b] = unsafe {
            let mut both = [S::splat(0.0); 2];
            for i in 0..2 {
                let (start, moves) = self.0[i];
                both[i] = if moves {
                    prefetch(start.wrapping_add(at + LEAD));
                    S::load_first(start.add(at), count)
                } else {
                    S::splat(*start)
                };
            }
            both
        };
        match combiner {
            Combiner::Add => a + b,
            Combiner::Subtract => a - b,
            Combiner::Multiply => a * b,
            Combiner::Divide => a / b,
            _ => a,
        }
    }
}

impl Rows<'_> {
    /// Inlining makes `combiner` a constant.
    #[inline(always)]
    unsafe fn each<S: Simd>(mut self, combiner: Combiner) {
        let (Axis { size, strides }, mut y) = (*self.inner, self.y);
        while !y.is_empty() {
            let len = y.len().min(size - self.column);
            let row = Row::new(
                self.operands,
                self.walk.next(),
                strides,
                [std::mem::take(&mut self.column), len],
            );
            // SAFETY: the row and `y` have `len` values.
            unsafe {
                let (scale, whole) = (S::splat(self.scale), len - len % S::LANES);
                for at in (0..whole).step_by(S::LANES) {
                    prefetch(y.as_ptr().wrapping_add(at + LEAD));
                    (row.at::<S>(combiner, at, S::LANES) * scale).store(y.as_mut_ptr().add(at));
                }
                if whole < len {
                    (row.at::<S>(combiner, whole, len - whole) * scale)
                        .store_first(y.as_mut_ptr().add(whole), len - whole);
                }
            }
            y = &mut y[len..];
        }
    }

    #[inline(always)]
    unsafe fn sum<S: Simd>(mut self, combiner: Combiner) {
        let Axis { size, strides } = *self.inner;
        for y in self.y {
            let row = Row::new(self.operands, self.walk.next(), strides, [0, size]);
            // SAFETY: the row has `size` values.
            unsafe {
                let (zero, whole) = (S::splat(0.0), size - size % S::LANES);
                // Two sums in turn hide each other's latency.
                let mut sums = (zero, zero);
                for at in (0..whole).step_by(S::LANES) {
                    sums = (sums.1, sums.0 + row.at(combiner, at, S::LANES));
                }
                let rest =
                    row.at::<S>(combiner, whole, size - whole).first_then(size - whole, zero);
                *y = self.scale * (sums.0 + sums.1 + rest).sum();
            }
        }
    }
}

impl Kernel for Rows<'_> {
    #[inline(always)]
    unsafe fn run<S: Simd>(self) {
        use Combiner::*;
        // SAFETY: the processor has `S`.
        unsafe {
            match (self.sums, self.combiner) {
                (true, Multiply) => self.sum::<S>(Multiply),
                (true, _) => self.sum::<S>(First),
                (_, Add) => self.each::<S>(Add),
                (_, Subtract) => self.each::<S>(Subtract),
                (_, Multiply) => self.each::<S>(Multiply),
                (_, Divide) => self.each::<S>(Divide),
                _ => self.each::<S>(First),
            }
        }
    }
}
