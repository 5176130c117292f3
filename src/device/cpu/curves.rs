//! The smooth activations that follow most products, on vectors.

use std::f32::consts::{FRAC_1_SQRT_2, FRAC_2_SQRT_PI, LOG2_E};

use super::simd::{Isa, Kernel, ROUNDER, Simd, prefetch};
use super::team::{Shared, View};

const ROOT_2_OVER_PI: f32 = FRAC_2_SQRT_PI * FRAC_1_SQRT_2;
const CUBIC: f32 = 0.044715;
/// How far ahead values are fetched.
const LEAD: usize = 1024;

pub trait Curve: Copy {
    fn value<S: Simd>(self, x: S) -> S;
    fn slope<S: Simd>(self, x: S) -> S;
}

/// Evaluates `$body` with the curve of an `Option<Function>`, or else `$otherwise`.
macro_rules! with_curve {
    ($function:expr, |$curve:ident| $body:expr, $otherwise:expr) => {
        with_curve!($function, $curve, $body, $otherwise, Silu Gelu GeluTanh HardSwish)
    };
    ($function:expr, $curve:ident, $body:expr, $otherwise:expr, $($name:ident)*) => {
        match $function {
            $(Some(crate::ops::Function::$name) => {
                let $curve = crate::device::cpu::curves::$name;
                $body
            })*
            _ => $otherwise,
        }
    };
}
pub(super) use with_curve;

/// The highest coefficient comes first.
#[inline(always)]
fn polynomial<S: Simd, const N: usize>(x: S, coefficients: [f32; N]) -> S {
    let mut sum = x.constant(coefficients[0]);
    for i in 1..N {
        sum = sum.mul_add(x, x.constant(coefficients[i]));
    }
    sum
}

/// `2^(x * factor)`, for an exponent from -127 on.
#[inline(always)]
fn power_of_two<S: Simd>(x: S, factor: f32) -> S {
    // The least largest error from -0.5 to 0.5, which is 1e-7 of the value.
    const SERIES: [f32; 6] =
        [0.001_326_472_7, 0.009_671_513, 0.055_507_336, 0.240_222_42, 0.693_146_97, 1.0];
    let (factor, rounder) = (x.constant(factor), x.constant(ROUNDER));
    let shifted = x.mul_add(factor, rounder);
    polynomial(x.mul_add(factor, rounder - shifted), SERIES).times_power_of_two(shifted - rounder)
}

/// For `x` up to 0.
#[inline(always)]
pub fn exp<S: Simd>(x: S) -> S {
    power_of_two(x.constant(-88.0).max(x), LOG2_E)
}

/// The inverse of the sigmoid's value.
#[inline(always)]
fn one_over_sigmoid<S: Simd>(x: S) -> S {
    x.constant(1.0) + power_of_two(x.constant(88.0).min(x), -LOG2_E)
}

/// The identity.
#[derive(Clone, Copy)]
pub struct Straight;

impl Curve for Straight {
    #[inline(always)]
    fn value<S: Simd>(self, x: S) -> S {
        x
    }

    #[inline(always)]
    fn slope<S: Simd>(self, x: S) -> S {
        x.constant(1.0)
    }
}

#[derive(Clone, Copy)]
pub struct Silu;

impl Curve for Silu {
    #[inline(always)]
    fn value<S: Simd>(self, x: S) -> S {
        x / one_over_sigmoid(x)
    }

    #[inline(always)]
    fn slope<S: Simd>(self, x: S) -> S {
        let one = x.constant(1.0);
        let sigmoid = one / one_over_sigmoid(x);
        sigmoid * x.mul_add(one - sigmoid, one)
    }
}

#[derive(Clone, Copy)]
pub struct Gelu;

impl Gelu {
    /// One over the standard normal distribution's share above `size`, which is not negative. The
    /// share is right to 2e-7: formula 7.1.28 of Abramowitz and Stegun, rescaled.
    #[inline(always)]
    fn one_over_tail<S: Simd>(size: S) -> S {
        const SERIES: [f32; 7] = [
            5.6213e-6,
            5.105_521e-5,
            3.968_613_6e-5,
            0.003_422_739_2,
            0.022_076_998,
            0.052_075_163,
            1.044_273_7,
        ];
        let mut power = polynomial(size, SERIES);
        for _ in 0..4 {
            power = power * power;
        }
        power
    }
}

impl Curve for Gelu {
    #[inline(always)]
    fn value<S: Simd>(self, x: S) -> S {
        x.constant(0.0).max(x) - x.abs() / Self::one_over_tail(x.abs())
    }

    #[inline(always)]
    fn slope<S: Simd>(self, x: S) -> S {
        let one = x.constant(1.0);
        let tail = one / Self::one_over_tail(x.abs());
        let bell = power_of_two(x.constant(176.0).min(x * x), -0.5 * LOG2_E);
        (x * bell).mul_add(x.constant(0.5 * ROOT_2_OVER_PI), x.if_positive(one - tail, tail))
    }
}

/// `(1 + tanh(u)) / 2` is the sigmoid of `2u`.
#[derive(Clone, Copy)]
pub struct GeluTanh;

impl GeluTanh {
    const CUBIC: f32 = 2.0 * ROOT_2_OVER_PI * CUBIC;
    const LINEAR: f32 = 2.0 * ROOT_2_OVER_PI;

    #[inline(always)]
    fn divisor<S: Simd>(x: S) -> S {
        one_over_sigmoid(x * polynomial(x * x, [Self::CUBIC, Self::LINEAR]))
    }
}

impl Curve for GeluTanh {
    #[inline(always)]
    fn value<S: Simd>(self, x: S) -> S {
        x / Self::divisor(x)
    }

    #[inline(always)]
    fn slope<S: Simd>(self, x: S) -> S {
        let one = x.constant(1.0);
        let share = one / Self::divisor(x);
        let inner = polynomial(x * x, [3.0 * Self::CUBIC, Self::LINEAR]);
        (x * share * (one - share)).mul_add(inner, share)
    }
}

#[derive(Clone, Copy)]
pub struct HardSwish;

impl Curve for HardSwish {
    #[inline(always)]
    fn value<S: Simd>(self, x: S) -> S {
        x * (x.constant(3.0).min(x) + x.constant(3.0)).max(x.constant(0.0)) * x.constant(1.0 / 6.0)
    }

    #[inline(always)]
    fn slope<S: Simd>(self, x: S) -> S {
        let outside = x.if_positive(x.constant(1.0), x.constant(0.0));
        (x.constant(3.0) - x.abs()).if_positive(polynomial(x, [1.0 / 3.0, 0.5]), outside)
    }
}

/// Writes `len` values of the curve, or `dy` times its slope. `y` may be `x`.
///
/// # Safety
/// No other thread touches that part of `y`, or writes `x`.
pub unsafe fn apply(
    isa: Isa,
    curve: impl Curve,
    len: usize,
    x: View,
    dy: Option<&[f32]>,
    y: Shared,
) {
    assert!(len <= x.len() && len <= y.len() && dy.is_none_or(|dy| len <= dy.len()));
    // SAFETY: the lengths were just checked.
    unsafe {
        isa.run(Apply { curve, len, x: x.as_ptr(), dy: dy.map(<[f32]>::as_ptr), y: y.as_ptr() })
    }
}

/// Each pointer leads to `len` values.
struct Apply<C> {
    curve: C,
    len: usize,
    x: *const f32,
    dy: Option<*const f32>,
    y: *mut f32,
}

impl<C: Curve> Apply<C> {
    /// `N` vectors of `count` values each.
    #[inline(always)]
    unsafe fn some<S: Simd, const N: usize>(&self, first: usize, count: usize) {
        // SAFETY: the caller stays within `len`.
        unsafe {
            let mut v = [S::splat(0.0); N];
            for i in 0..N {
                prefetch(self.x.wrapping_add(first + i * S::LANES + LEAD));
                prefetch(self.y.wrapping_add(first + i * S::LANES + LEAD));
                v[i] = S::load_first(self.x.add(first + i * S::LANES), count);
            }
            if let Some(dy) = self.dy {
                for i in 0..N {
                    prefetch(dy.wrapping_add(first + i * S::LANES + LEAD));
                    v[i] =
                        self.curve.slope(v[i]) * S::load_first(dy.add(first + i * S::LANES), count);
                }
            } else {
                for i in 0..N {
                    v[i] = self.curve.value(v[i]);
                }
            }
            for i in 0..N {
                v[i].store_first(self.y.add(first + i * S::LANES), count);
            }
        }
    }
}

impl<C: Curve> Kernel for Apply<C> {
    #[inline(always)]
    unsafe fn run<S: Simd>(self) {
        let whole = self.len - self.len % (4 * S::LANES);
        // SAFETY: both loops stop at `len`.
        unsafe {
            for first in (0..whole).step_by(4 * S::LANES) {
                self.some::<S, 4>(first, S::LANES);
            }
            for first in (whole..self.len).step_by(S::LANES) {
                self.some::<S, 1>(first, S::LANES.min(self.len - first));
            }
        }
    }
}
