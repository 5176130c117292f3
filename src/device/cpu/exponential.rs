//! The exponential, the logarithm and the curves made from them, in forms that vectorise.

use super::simd::ROUNDER;

/// Splits `exp(x)` into `power * (1 + rest)`, with `power` a power of two.
#[inline(always)]
fn exp_parts(x: f32) -> (f32, f32) {
    // The first part is short enough for its product with the exponent to be exact.
    const LN_2: [f32; 2] = [355.0 / 512.0, (std::f64::consts::LN_2 - 355.0 / 512.0) as f32];
    // At these ends the power is exactly zero and infinity.
    let x = x.clamp(-88.0, 89.0);
    let shifted = x * std::f32::consts::LOG2_E + ROUNDER;
    let exponent = shifted - ROUNDER;
    let r = x - exponent * LN_2[0] - exponent * LN_2[1];
    let tail = 1.0 / 24.0 + r * (1.0 / 120.0 + r * (1.0 / 720.0 + r * (1.0 / 5040.0)));
    let power = f32::from_bits(shifted.to_bits().wrapping_add(127) << 23);
    (power, r + r * r * (0.5 + r * (1.0 / 6.0 + r * tail)))
}

#[inline(always)]
pub fn exp(x: f32) -> f32 {
    let (power, rest) = exp_parts(x);
    power * (1.0 + rest)
}

/// Keeps small values exact.
#[inline(always)]
pub fn exp_less_one(x: f32) -> f32 {
    let (power, rest) = exp_parts(x);
    power * rest + (power - 1.0)
}

#[inline(always)]
pub fn ln(x: f32) -> f32 {
    const LEAST: u32 = std::f32::consts::FRAC_1_SQRT_2.to_bits();
    let (normal, lift) = if x < f32::MIN_POSITIVE { (x * 16_777_216.0, 24) } else { (x, 0) };
    // `normal` is `2^exponent * rest`, with `rest` within a factor of sqrt(2) of 1.
    let above = normal.to_bits().wrapping_sub(LEAST);
    let (exponent, rest) = (above as i32 >> 23, f32::from_bits((above & 0x7f_ffff) + LEAST));
    let ratio = (rest - 1.0) / (rest + 1.0);
    let r = ratio * ratio;
    let series = 2.0 + r * (2.0 / 3.0 + r * (2.0 / 5.0 + r * (2.0 / 7.0 + r * (2.0 / 9.0))));
    let finite = (exponent - lift) as f32 * std::f32::consts::LN_2 + ratio * series;
    let edge = if x == 0.0 { f32::NEG_INFINITY } else { x.sqrt() };
    if x > 0.0 && x < f32::INFINITY { finite } else { edge }
}

/// `ln(1 + x)`. Keeps small values exact.
#[inline(always)]
pub fn ln_one_more(x: f32) -> f32 {
    let sum = 1.0 + x;
    ln(sum) + (x - (sum - 1.0)) / sum.max(f32::MIN_POSITIVE)
}

/// `x` to a finite `power`. It is worked out in `f64`, so that whole results come out whole.
#[inline(always)]
pub fn pow(x: f32, power: f32) -> f32 {
    use std::f64::consts::{FRAC_1_SQRT_2, LN_2, LOG2_E};
    const LEAST: u64 = FRAC_1_SQRT_2.to_bits();
    const WHOLE: f64 = (3u64 << 51) as f64;
    let above = f64::from(x.abs()).to_bits().wrapping_sub(LEAST);
    let rest = f64::from_bits((above & ((1 << 52) - 1)) + LEAST);
    let ratio = (rest - 1.0) / (rest + 1.0);
    let series = [13.0, 11.0, 9.0, 7.0, 5.0, 3.0, 1.0]
        .iter()
        .fold(0.0, |sum, n| sum * (ratio * ratio) + 2.0 / n);
    let log = f64::from((above >> 32) as i32 >> 20) + ratio * series * LOG2_E;
    let log = if x == 0.0 {
        -1e300
    } else if x.abs() == f32::INFINITY {
        1e300
    } else {
        log
    };
    let exponent = (f64::from(power) * log).clamp(-200.0, 200.0);
    let shifted = exponent + WHOLE;
    let r = (exponent - (shifted - WHOLE)) * LN_2;
    let factorials = [362880.0, 40320.0, 5040.0, 720.0, 120.0, 24.0, 6.0, 2.0, 1.0, 1.0];
    let series = factorials.iter().fold(0.0, |sum, n| sum * r + 1.0 / n);
    let size = (series * f64::from_bits(shifted.to_bits().wrapping_add(1023) << 52)) as f32;
    let is_whole = |n: f32| n.abs() >= 8_388_608.0 || n as i32 as f32 == n;
    let (whole, even) = (is_whole(power), is_whole(0.5 * power));
    let is_undefined = (x.is_nan() & (power != 0.0)) | (!whole & (x < 0.0) & x.is_finite());
    if is_undefined {
        f32::NAN
    } else if whole & !even {
        size.copysign(x)
    } else {
        size
    }
}

#[inline(always)]
pub fn sigmoid(x: f32) -> f32 {
    1.0 / (1.0 + exp(-x))
}

#[inline(always)]
pub fn tanh(x: f32) -> f32 {
    let less_one = exp_less_one(-2.0 * x.abs());
    (less_one / (less_one + 2.0)).copysign(x)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn logarithms_agree_with_the_standard_library() {
        let near = |found: f32, exact: f64| (f64::from(found) - exact).abs() <= 4e-7 * exact.abs();
        for x in (1..f32::INFINITY.to_bits()).step_by(9973).map(f32::from_bits) {
            assert!(near(ln(x), f64::from(x).ln()), "{x}");
            assert!(x >= 1.0 || near(ln_one_more(-x), f64::from(-x).ln_1p()), "{x}");
        }
        assert_eq!([ln(0.0), ln_one_more(-1.0), -ln(f32::INFINITY)], [f32::NEG_INFINITY; 3]);
        assert!(ln(-1.0).is_nan() && ln(f32::NAN).is_nan());
    }

    #[test]
    fn powers_agree_with_the_standard_library() {
        let edges = [0.0, -0.0, 1.0, -1.0, f32::INFINITY, f32::NEG_INFINITY, f32::NAN];
        for power in [0.0, 1.0, -1.0, 3.0, -4.0, 0.5, -0.5, 1.5, 2.2, 1e-3, 37.0, 1e9] {
            for x in (0..u32::MAX).step_by(399_989).map(f32::from_bits).chain(edges) {
                let (found, exact) = (pow(x, power), f64::from(x).powf(power.into()) as f32);
                let near = found.to_bits().abs_diff(exact.to_bits()) <= 1;
                assert!(near || found.is_nan() && exact.is_nan(), "{x}^{power}: {found}");
            }
        }
        assert_eq!([pow(2.0, 10.0), pow(-3.0, 5.0), pow(49.0, 0.5)], [1024.0, -243.0, 7.0]);
    }
}
