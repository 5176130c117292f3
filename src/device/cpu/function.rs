//! Functions of one value and their derivatives, as plain loops that vectorise; and random numbers.

use std::f32::consts::{FRAC_2_SQRT_PI, TAU};

use super::curves::{self, with_curve};
use super::exponential::{exp, exp_less_one, ln, ln_one_more, pow, sigmoid, tanh};
use super::team::{GRAIN, Shared, Team, View};
use crate::ops::Function;

/// A rectifier's slope below zero. The [`Sink`](super::sink::Sink) applies those by itself.
pub fn slope(activation: Function) -> Option<f32> {
    match activation {
        Function::Relu => Some(0.0),
        Function::LeakyRelu(slope) => Some(slope),
        _ => None,
    }
}

/// Applies a sigmoid or a tanh.
pub fn apply_in_place(team: &Team, activation: Function, values: &mut [f32]) {
    let isa = team.isa;
    team.chunks(values, GRAIN, |_, chunk, _| {
        isa.vectorise(
            #[inline(always)]
            || match activation {
                Function::Sigmoid => {
                    for v in chunk {
                        *v = sigmoid(*v);
                    }
                }
                Function::Tanh => {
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
pub fn gate(team: &Team, activation: Function, y: &[f32], gradient: &mut [f32]) {
    let isa = team.isa;
    team.chunks(gradient, GRAIN, |index, chunk, _| {
        let pairs = chunk.iter_mut().zip(&y[index * GRAIN..]);
        isa.vectorise(
            #[inline(always)]
            || match activation {
                Function::Sigmoid => pairs.for_each(|(g, y)| *g *= y * (1.0 - y)),
                Function::Tanh => pairs.for_each(|(g, y)| *g *= 1.0 - y * y),
                Function::Clip(least, most) => {
                    for (g, &y) in pairs {
                        *g = if y > least && y < most { *g } else { 0.0 };
                    }
                }
                _ => {}
            },
        )
    });
}

/// For a function that fits no epilogue: `function(x)`, or `dy` times its derivative.
pub fn apply(team: &Team, function: Function, x: &[f32], dy: Option<&[f32]>, y: &mut [f32]) {
    let isa = team.isa;
    team.chunks(y, GRAIN, |index, y, _| {
        let (x, dy) = (&x[index * GRAIN..], dy.map(|dy| &dy[index * GRAIN..]));
        with_curve!(
            Some(function),
            // SAFETY: `y` is borrowed mutably.
            |curve| return unsafe {
                curves::apply(isa, curve, y.len(), View::new(x), dy, Shared::new(y))
            },
            ()
        );
        // Macros, since a closure would not be compiled for the instruction set.
        macro_rules! each {
            (|$x:ident| $value:expr, $slope:expr) => {
                match dy {
                    None => {
                        for (y, &$x) in y.iter_mut().zip(x) {
                            *y = $value;
                        }
                    }
                    Some(dy) => {
                        for ((y, &$x), &dy) in y.iter_mut().zip(x).zip(dy) {
                            let _ = $x;
                            *y = dy * $slope;
                        }
                    }
                }
            };
        }
        isa.vectorise(
            #[inline(always)]
            || match function {
                Function::HardSigmoid(slope, offset) => each!(
                    |x| (slope * x + offset).clamp(0.0, 1.0),
                    if (slope * x + offset - 0.5).abs() < 0.5 { slope } else { 0.0 }
                ),
                Function::Elu(alpha) => each!(
                    |x| if x > 0.0 { x } else { alpha * exp_less_one(x) },
                    if x > 0.0 { 1.0 } else { alpha * exp(x) }
                ),
                Function::Softplus => {
                    each!(|x| x.max(0.0) + ln_one_more(exp(-x.abs())), sigmoid(x))
                }
                Function::Erf => {
                    each!(|x| (1.0 - tail(x.abs())).copysign(x), FRAC_2_SQRT_PI * exp(-x * x))
                }
                Function::Exp => each!(|x| exp(x), exp(x)),
                Function::Log => each!(|x| ln(x), x.recip()),
                Function::Abs => each!(|x| x.abs(), f32::from(x > 0.0) - f32::from(x < 0.0)),
                Function::Power(2.0) => each!(|x| x * x, 2.0 * x),
                Function::Power(3.0) => each!(|x| x * x * x, 3.0 * x * x),
                Function::Power(0.5) => each!(|x| x.sqrt(), 0.5 / x.sqrt()),
                Function::Power(-1.0) => each!(|x| x.recip(), -(x * x).recip()),
                Function::Power(power) => each!(|x| pow(x, power), power * pow(x, power - 1.0)),
                Function::Affine(scale, shift) => each!(|x| scale * x + shift, scale),
                Function::Sin => each!(|x| x.sin(), x.cos()),
                Function::Cos => each!(|x| x.cos(), -x.sin()),
                Function::Atan => each!(|x| x.atan(), (1.0 + x * x).recip()),
                Function::Floor => each!(|x| x.floor(), 0.0),
                Function::Round => each!(|x| x.round_ties_even(), 0.0),
                Function::Sign => each!(|x| if x == 0.0 { 0.0 } else { x.signum() }, 0.0),
                Function::Log1p => each!(|x| x.ln_1p(), (1.0 + x).recip()),
                Function::Expm1 => each!(|x| x.exp_m1(), exp(x)),
                Function::Root => each!(|x| x.sqrt(), if x == 0.0 { 0.0 } else { 0.5 / x.sqrt() }),
                Function::Silu | Function::Gelu | Function::GeluTanh | Function::HardSwish => {
                    unreachable!("it has a curve")
                }
                Function::Relu
                | Function::LeakyRelu(_)
                | Function::Sigmoid
                | Function::Tanh
                | Function::Clip(..) => {
                    unreachable!("an epilogue applies it")
                }
            },
        )
    });
}

/// `1 - erf(x)` for `x >= 0`, to 1.5e-7: formula 7.1.26 of Abramowitz and Stegun.
#[inline(always)]
fn tail(x: f32) -> f32 {
    let t = 1.0 / (1.0 + 0.327_591_1 * x);
    let sum = 1.421_413_8 + t * (-1.453_152_1 + t * 1.061_405_4);
    t * (0.254_829_6 + t * (-0.284_496_72 + t * sum)) * exp(-x * x)
}

/// The last step of MurmurHash3.
#[inline(always)]
fn mix(bits: u32) -> u32 {
    let bits = (bits ^ bits >> 16).wrapping_mul(0x85eb_ca6b);
    let bits = (bits ^ bits >> 13).wrapping_mul(0xc2b2_ae35);
    bits ^ bits >> 16
}

/// Draws have 24 bits.
const RANGE: u32 = 1 << 24;

/// Sets each value from a hash of its place and of `state`, and moves `state` on.
#[inline(always)]
fn draw(team: &Team, state: &mut [f32], y: &mut [f32], value: impl Fn(u32) -> f32 + Sync) {
    let (isa, [seed, count]) = (team.isa, [state[0] as u32, state[1] as u32]);
    let key = mix(mix(seed).wrapping_add(count));
    team.chunks(y, GRAIN, |index, y, _| {
        isa.vectorise(
            #[inline(always)]
            || {
                for (place, y) in y.iter_mut().enumerate() {
                    *y = value(mix(mix((index * GRAIN + place) as u32) ^ key));
                }
            },
        )
    });
    let next = (count % RANGE + 1) % RANGE;
    (state[0], state[1]) = (((seed % RANGE + u32::from(next == 0)) % RANGE) as f32, next as f32);
}

pub fn mask(team: &Team, rate: f32, state: &mut [f32], y: &mut [f32]) {
    let (dropped, kept) = ((rate * RANGE as f32) as u32, 1.0 / (1.0 - rate));
    draw(team, state, y, |bits| if bits >> 8 < dropped { 0.0 } else { kept });
}

/// Normal numbers come by the method of Box and Muller.
pub fn noise(team: &Team, normal: bool, state: &mut [f32], y: &mut [f32]) {
    let unit = |bits: u32| (bits >> 8) as f32 / RANGE as f32;
    draw(team, state, y, |bits| match normal {
        true => (-2.0 * (1.0 - unit(bits)).ln()).sqrt() * (TAU * unit(mix(!bits))).cos(),
        false => unit(bits),
    });
}
