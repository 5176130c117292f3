//! Softmax and its logarithm, a row at a time while that is in the first-level cache.

use super::curves::exp;
use super::exponential::ln;
use super::simd::{Kernel, Simd, prefetch};
use super::team::{GRAIN, Team};

/// How far ahead rows are fetched.
const LEAD: usize = 1024;

/// See [`Call::Softmax`](crate::program::Call::Softmax).
pub fn run(team: &Team, (width, log): (usize, bool), x: &[f32], dy: Option<&[f32]>, y: &mut [f32]) {
    let (isa, size) = (team.isa, GRAIN.next_multiple_of(width));
    team.chunks(y, size, |index, y, _| {
        let range = index * size..index * size + y.len();
        let (x, dy) = (&x[range.clone()], dy.map(|dy| &dy[range]));
        assert!(y.len().is_multiple_of(width));
        // SAFETY: all three hold as many whole rows.
        unsafe { isa.run(Rows { width, log, x, dy, y }) }
    });
}

/// The tensors hold as many whole rows.
struct Rows<'a> {
    width: usize,
    log: bool,
    x: &'a [f32],
    dy: Option<&'a [f32]>,
    y: &'a mut [f32],
}

impl Kernel for Rows<'_> {
    #[inline(always)]
    unsafe fn run<S: Simd>(self) {
        let Self { width, log, x, dy, y } = self;
        let whole = width - width % S::LANES;
        for start in (0..y.len()).step_by(width) {
            // Runs `$body` for each vector of the row. Whole ones get code of their own.
            macro_rules! each {
                (|$at:ident, $count:ident| $body:expr) => {
                    for $at in (start..start + whole).step_by(S::LANES) {
                        let $count = S::LANES;
                        $body;
                    }
                    if whole < width {
                        let ($at, $count) = (start + whole, width - whole);
                        $body;
                    }
                };
            }
            let (x, y) = (x.as_ptr(), y.as_mut_ptr());
            // SAFETY: `each` stays within the row.
            unsafe {
                let (zero, least) = (S::splat(0.0), S::splat(f32::NEG_INFINITY));
                let mut sum = zero;
                if let Some(dy) = dy.map(<[f32]>::as_ptr) {
                    each!(|at, count| {
                        prefetch(x.wrapping_add(at + LEAD));
                        let dy = S::load_first(dy.add(at), count);
                        sum = if log {
                            sum + dy
                        } else {
                            dy.mul_add(S::load_first(x.add(at), count), sum)
                        }
                    });
                    let sum = S::splat(sum.sum());
                    each!(|at, count| {
                        let (x, dy) =
                            (S::load_first(x.add(at), count), S::load_first(dy.add(at), count));
                        if log { dy - exp(x) * sum } else { (dy - sum) * x }
                            .store_first(y.add(at), count)
                    });
                    continue;
                }
                let mut largest = least;
                each!(|at, count| largest =
                    largest.max(S::load_first(x.add(at), count).first_then(count, least)));
                let largest = S::splat(largest.largest());
                each!(|at, count| {
                    prefetch(x.wrapping_add(at + LEAD));
                    prefetch(y.wrapping_add(at + LEAD));
                    let shifted = S::load_first(x.add(at), count) - largest;
                    let power = exp(shifted);
                    sum = sum + power.first_then(count, zero);
                    if log { shifted } else { power }.store_first(y.add(at), count)
                });
                let total = S::splat(if log { ln(sum.sum()) } else { sum.sum().recip() });
                each!(|at, count| {
                    let value = S::load_first(y.add(at), count);
                    if log { value - total } else { value * total }.store_first(y.add(at), count)
                });
            }
        }
    }
}
