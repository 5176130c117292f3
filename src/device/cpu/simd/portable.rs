//! Eight plain lanes, which the compiler turns into two NEON or SSE registers.

use std::array::from_fn;
use std::ops::{Add, Div, Mul, Sub};

use super::{Kernel, MAX_LANES, ROUNDER, Simd};

const LANES: usize = 8;

#[derive(Clone, Copy)]
pub struct Portable([f32; LANES]);

/// # Safety
/// As for [`Kernel::run`].
#[inline(never)]
pub unsafe fn run(kernel: impl Kernel) {
    // SAFETY: any processor will do, and the caller answers for the kernel.
    unsafe { kernel.run::<Portable>() }
}

#[inline(never)]
unsafe fn load_few(from: *const f32, count: usize) -> Portable {
    // SAFETY: the caller gives `count` values.
    Portable(from_fn(|i| if i < count { unsafe { *from.add(i) } } else { 0.0 }))
}

#[inline(never)]
unsafe fn store_few(vector: Portable, to: *mut f32, count: usize) {
    // SAFETY: the caller gives room for `count` values, at most a vector.
    unsafe { to.copy_from_nonoverlapping(vector.0.as_ptr(), count) }
}

macro_rules! operators {
    ($($combiner:ident $name:ident),*) => {$(
        impl $combiner for Portable {
            type Output = Self;
            #[inline(always)]
            fn $name(self, other: Self) -> Self {
                Self(from_fn(|i| self.0[i].$name(other.0[i])))
            }
        }
    )*};
}
operators!(Add add, Sub sub, Mul mul, Div div);

impl Simd for Portable {
    const LANES: usize = LANES;

    #[inline(always)]
    unsafe fn splat(value: f32) -> Self {
        Self([value; LANES])
    }

    #[inline(always)]
    unsafe fn load(from: *const f32) -> Self {
        // SAFETY: the caller gives a whole vector.
        Self(unsafe { from.cast::<[f32; LANES]>().read() })
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut f32) {
        // SAFETY: the caller gives room for a whole vector.
        unsafe { to.cast::<[f32; LANES]>().write(self.0) }
    }

    #[inline(always)]
    unsafe fn load_first(from: *const f32, count: usize) -> Self {
        // SAFETY: the caller gives `count` values, at most a vector.
        unsafe { if count == LANES { Self::load(from) } else { load_few(from, count) } }
    }

    #[inline(always)]
    unsafe fn store_first(self, to: *mut f32, count: usize) {
        // SAFETY: the caller gives room for `count` values, at most a vector.
        unsafe { if count == LANES { self.store(to) } else { store_few(self, to, count) } }
    }

    #[inline(always)]
    fn mul_add(self, factor: Self, addend: Self) -> Self {
        // Without the instruction, `f32::mul_add` is a slow library call.
        if cfg!(any(target_arch = "aarch64", target_feature = "fma")) {
            Self(from_fn(|i| self.0[i].mul_add(factor.0[i], addend.0[i])))
        } else {
            self * factor + addend
        }
    }

    #[inline(always)]
    fn max(self, other: Self) -> Self {
        Self(from_fn(|i| if self.0[i] > other.0[i] { self.0[i] } else { other.0[i] }))
    }

    #[inline(always)]
    fn min(self, other: Self) -> Self {
        Self(from_fn(|i| if self.0[i] < other.0[i] { self.0[i] } else { other.0[i] }))
    }

    #[inline(always)]
    fn abs(self) -> Self {
        Self(from_fn(|i| self.0[i].abs()))
    }

    #[inline(always)]
    fn times_power_of_two(self, whole: Self) -> Self {
        let shifted = whole.min(self.constant(128.0)) + self.constant(ROUNDER);
        self * Self(from_fn(|i| f32::from_bits(shifted.0[i].to_bits().wrapping_add(127) << 23)))
    }

    #[inline(always)]
    fn first_then(self, count: usize, other: Self) -> Self {
        Self(from_fn(|i| if i < count { self.0[i] } else { other.0[i] }))
    }

    #[inline(always)]
    fn sum(self) -> f32 {
        let [a, b, c, d]: [f32; 4] = from_fn(|i| self.0[i] + self.0[i + 4]);
        (a + c) + (b + d)
    }

    #[inline(always)]
    fn largest(self) -> f32 {
        self.0.into_iter().fold(f32::NEG_INFINITY, f32::max)
    }

    #[inline(always)]
    fn if_positive(self, yes: Self, no: Self) -> Self {
        Self(from_fn(|i| if self.0[i] > 0.0 { yes.0[i] } else { no.0[i] }))
    }

    #[inline(always)]
    fn transpose(rows: &mut [Self; MAX_LANES]) {
        let columns: [Self; LANES] = from_fn(|i| Self(from_fn(|j| rows[j].0[i])));
        rows[..LANES].copy_from_slice(&columns);
    }
}
