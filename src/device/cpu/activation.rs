//! Activations and their derivatives, as plain loops that vectorise.

use super::team::{GRAIN, Team};
use crate::model::Activation;

/// A rectifier's slope below zero. The [`Sink`](super::sink::Sink) applies those by itself.
pub fn slope(activation: Activation) -> Option<f32> {
    match activation {
        Activation::Relu => Some(0.0),
        Activation::LeakyRelu(slope) => Some(slope),
        _ => None,
    }
}

/// Applies a sigmoid or a tanh.
pub fn apply(team: &Team, activation: Activation, values: &mut [f32]) {
    let isa = team.isa;
    team.chunks(values, GRAIN, |_, chunk, _| {
        isa.vectorise(
            #[inline(always)]
            || match activation {
                Activation::Sigmoid => {
                    for v in chunk {
                        *v = sigmoid(*v);
                    }
                }
                Activation::Tanh => {
                    for v in chunk {
                        *v = tanh(*v);
                    }
                }
                _ => {}
            },
        )
    });
}

/// Multiplies by the derivative of an activation that has no [`slope`], at its output `y`.
pub fn gate(team: &Team, activation: Activation, y: &[f32], gradient: &mut [f32]) {
    let isa = team.isa;
    team.chunks(gradient, GRAIN, |index, chunk, _| {
        let pairs = chunk.iter_mut().zip(&y[index * GRAIN..]);
        isa.vectorise(
            #[inline(always)]
            || match activation {
                Activation::Sigmoid => pairs.for_each(|(g, y)| *g *= y * (1.0 - y)),
                Activation::Tanh => pairs.for_each(|(g, y)| *g *= 1.0 - y * y),
                Activation::Clip(least, most) => {
                    for (g, &y) in pairs {
                        *g = if y > least && y < most { *g } else { 0.0 };
                    }
                }
                Activation::Relu | Activation::LeakyRelu(_) => {}
            },
        )
    });
}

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
