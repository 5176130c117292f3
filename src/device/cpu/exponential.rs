//! The exponential and the curves made from it, in forms that vectorise.

/// Splits `exp(x)` into `power * (1 + rest)`, with `power` a power of two.
#[inline(always)]
fn exp_parts(x: f32) -> (f32, f32) {
    // Adding this rounds to a whole number, and leaves that number in the low bits.
    const ROUNDER: f32 = (3 << 22) as f32;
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
pub fn sigmoid(x: f32) -> f32 {
    1.0 / (1.0 + exp(-x))
}

#[inline(always)]
pub fn tanh(x: f32) -> f32 {
    let less_one = exp_less_one(-2.0 * x.abs());
    (less_one / (less_one + 2.0)).copysign(x)
}
