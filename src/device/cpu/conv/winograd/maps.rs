//! The linear maps of Winograd's algorithm along one axis.
//!
//! A tile of `N` inputs gives four outputs of a kernel of `N - 3` taps. Polynomials are evaluated
//! at 0, at pairs of opposite points, and at infinity, in that order.

use crate::device::cpu::simd::Simd;

/// The outputs of a tile along each axis.
pub const OUTPUTS: usize = 4;
/// The largest `N`.
pub const MAX_SIDE: usize = 8;

/// Only the first values count.
pub type Line<S> = [S; MAX_SIDE];

pub trait Map {
    const FROM: usize;
    const TO: usize;

    fn apply<S: Simd>(line: Line<S>) -> Line<S>;
}

struct Points<const N: usize>;

impl<const N: usize> Points<N> {
    const PAIRS: usize = N / 2 - 1;
    /// Close to 1 and to each other's inverses, which keeps the rounding errors small.
    const POSITIVE: [f32; 3] = if N == 8 { [1.0, 2.0, 0.5] } else { [0.625, 1.5, 0.0] };

    /// For each pair, the polynomial in `x²` that is zero at all other pairs. The last is zero at all.
    const VANISHING: [[f32; 4]; 4] = {
        let (mut all, mut skip) = ([[1.0, 0.0, 0.0, 0.0]; 4], 0);
        while skip < 4 {
            let mut pair = 0;
            while pair < Self::PAIRS {
                if pair != skip {
                    let ([a, b, c, d], root) =
                        (all[skip], Self::POSITIVE[pair] * Self::POSITIVE[pair]);
                    all[skip] = [-root * a, a - root * b, b - root * c, c - root * d];
                }
                pair += 1;
            }
            skip += 1;
        }
        all
    };

    /// The inverse of the product of each point's distances to the others, as in Lagrange's formula.
    const WEIGHTS: [f32; MAX_SIDE] = {
        let (mut weights, mut pair) = ([1.0; MAX_SIDE], 0);
        weights[0] = 1.0 / Self::VANISHING[3][0];
        while pair < Self::PAIRS {
            let ([a, b, c, _], x) =
                (Self::VANISHING[pair], Self::POSITIVE[pair] * Self::POSITIVE[pair]);
            weights[2 * pair + 1] = 1.0 / (2.0 * x * (a + x * (b + x * c)));
            weights[2 * pair + 2] = weights[2 * pair + 1];
            pair += 1;
        }
        weights
    };

    /// The powers of each pair's positive point.
    const POWERS: [[f32; 5]; 3] = {
        let (mut powers, mut pair) = ([[1.0; 5]; 3], 0);
        while pair < Self::PAIRS {
            let x = Self::POSITIVE[pair];
            powers[pair] = [1.0, x, x * x, x * x * x, x * x * x * x];
            pair += 1;
        }
        powers
    };
}

/// `sum + value * factor`.
#[inline(always)]
fn plus<S: Simd>(sum: S, value: S, factor: f32) -> S {
    value.mul_add(value.constant(factor), sum)
}

/// `Bᵀ`: from a tile of the picture to the points.
pub struct Data<const N: usize>;

impl<const N: usize> Data<N> {
    /// Every second value from `first` on, by the coefficients of a polynomial that ends in 1.
    #[inline(always)]
    fn weigh<S: Simd>(line: &Line<S>, first: usize, polynomial: [f32; 4], degree: usize) -> S {
        let mut sum = line[first + 2 * degree];
        for i in 0..degree {
            sum = plus(sum, line[first + 2 * i], polynomial[i]);
        }
        sum
    }
}

impl<const N: usize> Map for Data<N> {
    const FROM: usize = N;
    const TO: usize = N;

    #[inline(always)]
    fn apply<S: Simd>(line: Line<S>) -> Line<S> {
        let (mut result, pairs, vanishing) = (line, Points::<N>::PAIRS, Points::<N>::VANISHING);
        result[0] = Self::weigh(&line, 0, vanishing[3], pairs);
        result[N - 1] = Self::weigh(&line, 1, vanishing[3], pairs);
        for pair in 0..pairs {
            let odd = Self::weigh(&line, 1, vanishing[pair], pairs - 1);
            let even = Self::weigh(&line, 2, vanishing[pair], pairs - 1);
            result[2 * pair + 1] = plus(even, odd, Points::<N>::POSITIVE[pair]);
            result[2 * pair + 2] = plus(even, odd, -Points::<N>::POSITIVE[pair]);
        }
        result
    }
}

/// From coefficients to the polynomial's values at the points: `G` for a `KERNEL`, or else `A`.
pub struct Evaluate<const N: usize, const KERNEL: bool>;

impl<const N: usize, const KERNEL: bool> Map for Evaluate<N, KERNEL> {
    const FROM: usize = if KERNEL { N + 1 - OUTPUTS } else { OUTPUTS };
    const TO: usize = N;

    #[inline(always)]
    fn apply<S: Simd>(line: Line<S>) -> Line<S> {
        let (mut result, weights) = (line, Points::<N>::WEIGHTS);
        if KERNEL {
            result[0] = line[0] * line[0].constant(weights[0]);
        }
        result[N - 1] = line[Self::FROM - 1];
        for pair in 0..Points::<N>::PAIRS {
            let (powers, mut halves) = (Points::<N>::POWERS[pair], [line[0], line[1]]);
            for i in 2..Self::FROM {
                halves[i % 2] = plus(halves[i % 2], line[i], powers[i - i % 2]);
            }
            let weight = if KERNEL { weights[2 * pair + 1] } else { 1.0 };
            let even = if KERNEL { halves[0] * line[0].constant(weight) } else { halves[0] };
            result[2 * pair + 1] = plus(even, halves[1], weight * powers[1]);
            result[2 * pair + 2] = plus(even, halves[1], -weight * powers[1]);
        }
        result
    }
}

/// The transpose of [`Evaluate`].
pub struct Combine<const N: usize, const KERNEL: bool>;

impl<const N: usize, const KERNEL: bool> Map for Combine<N, KERNEL> {
    const FROM: usize = N;
    const TO: usize = Evaluate::<N, KERNEL>::FROM;

    #[inline(always)]
    fn apply<S: Simd>(line: Line<S>) -> Line<S> {
        let (mut result, weights) = (line, Points::<N>::WEIGHTS);
        if KERNEL {
            result[0] = line[0] * line[0].constant(weights[0]);
        }
        result[Self::TO - 1] = line[N - 1];
        for pair in 0..Points::<N>::PAIRS {
            let (positive, negative) = (line[2 * pair + 1], line[2 * pair + 2]);
            let halves = [positive + negative, positive - negative];
            for i in 0..Self::TO {
                let factor =
                    Points::<N>::POWERS[pair][i] * if KERNEL { weights[2 * pair + 1] } else { 1.0 };
                result[i] = if pair == 0 && i != 0 && i != Self::TO - 1 {
                    halves[i % 2] * line[0].constant(factor)
                } else {
                    plus(result[i], halves[i % 2], factor)
                };
            }
        }
        result
    }
}
