use super::*;
use crate::ops::Function;
use crate::program::{Axis, Combination, Combiner};

/// The offsets of every point of `axes`, in order.
pub fn offsets(axes: &[Axis]) -> Vec<[usize; 2]> {
    axes.iter().fold(vec![[0; 2]], |points, &Axis { size, strides }| {
        let line =
            |[a, b]: [usize; 2]| (0..size).map(move |i| [a + i * strides[0], b + i * strides[1]]);
        points.into_iter().flat_map(line).collect()
    })
}

#[test]
fn any_combination_matches_plain_loops() {
    use Combiner::*;
    const ALL: [Combiner; 12] = [
        First,
        Add,
        Subtract,
        Multiply,
        Divide,
        Largest,
        Equal,
        NotEqual,
        Less,
        LessOrEqual,
        KeepIf,
        KeepUnless,
    ];
    for seed in 0..600 {
        let mut rig = Rig::new(seed);
        let (combiner, mut room) = (ALL[seed as usize % ALL.len()], 60_000);
        let mut axis = |rng: &mut ChaCha8Rng| {
            let size = [2, 3, 17, 64, 70, 300, 1100][rng.random_range(0..7)].min(room);
            room /= size;
            let strides = [(); 2].map(|()| [0, 1, 1, 5, 37][rng.random_range(0..5)]);
            Axis {
                size,
                strides: [
                    strides[0],
                    strides[1] * usize::from(![First, Largest].contains(&combiner)),
                ],
            }
        };
        let [kept, summed]: [Vec<Axis>; 2] = [4, 3]
            .map(|most| (0..rig.rng.random_range(0..most)).map(|_| axis(&mut rig.rng)).collect());
        let (outputs, terms) = (offsets(&kept), offsets(&summed));
        let [xs, ys] = [0, 1].map(|i| {
            let noise =
                rig.noise(outputs.last().unwrap()[i] + terms.last().unwrap()[i] + 1, 0.5, 2.0);
            // Those that compare must meet equal values, and zeros.
            if combiner as u8 > Largest as u8 {
                noise.iter().map(|value| value.floor()).collect()
            } else {
                noise
            }
        });
        let output = |at: &[usize; 2]| {
            let pairs = terms
                .iter()
                .map(|term| (f64::from(xs[at[0] + term[0]]), f64::from(ys[at[1] + term[1]])));
            -0.5 * pairs.fold(0.0, |total: f64, (a, b)| match combiner {
                First => total + a,
                Add => total + a + b,
                Subtract => total + a - (b + 2.0),
                Multiply => total + a * b,
                Divide => total + a / b,
                Largest => total.max(a),
                Equal => total + f64::from(a == b),
                NotEqual => total + f64::from(a != b),
                Less => total + f64::from(a < b),
                LessOrEqual => total + f64::from(a <= b),
                KeepIf => total + a * b,
                KeepUnless => total + a * (1.0 - b),
            })
        };
        let expected: Vec<f64> = outputs.iter().map(output).collect();
        // A difference that keeps its sign loses no digits in a sum.
        let ys = ys.iter().map(|b| if combiner == Subtract { b + 2.0 } else { *b }).collect();
        let (a, b, y) = (rig.buffer(xs), rig.buffer(ys), rig.blank(outputs.len()));
        let combination = Combination { combiner, kept, summed, scale: -0.5 };
        let call = Call::Combine {
            combination,
            a,
            b: Some(b).filter(|_| ![First, Largest].contains(&combiner)),
            y,
        };
        for after in rig.run(std::slice::from_ref(&call)) {
            assert_close(after.get(y), &expected, 2e-5, &format!("{call:?}"));
        }
    }
}

#[test]
fn functions_match_their_formulas_and_finite_differences() {
    type Plain = fn(f64) -> f64;
    let cases: [(Function, Plain); 27] = [
        (Function::Silu, |x| x / (1.0 + (-x).exp())),
        (Function::Gelu, |x| x * (1.0 + erf(x / 2f64.sqrt())) / 2.0),
        (Function::GeluTanh, |x| {
            x * (1.0 + (0.797_884_560_8 * (x + 0.044715 * x.powi(3))).tanh()) / 2.0
        }),
        (Function::HardSwish, |x| x * (x + 3.0).clamp(0.0, 6.0) / 6.0),
        (Function::HardSigmoid(0.25, 0.5), |x| (x / 4.0 + 0.5).clamp(0.0, 1.0)),
        (Function::Elu(1.5), |x| if x > 0.0 { x } else { 1.5 * x.exp_m1() }),
        (Function::Softplus, |x| x.exp().ln_1p()),
        (Function::Erf, erf),
        (Function::Exp, f64::exp),
        (Function::Abs, f64::abs),
        (Function::Power(2.0), |x| x * x),
        (Function::Affine(-2.0, 3.0), |x| 3.0 - 2.0 * x),
        (Function::Sin, f64::sin),
        (Function::Cos, f64::cos),
        (Function::Atan, f64::atan),
        (Function::Floor, f64::floor),
        (Function::Round, f64::round_ties_even),
        (Function::Sign, f64::signum),
        (Function::Expm1, f64::exp_m1),
        (Function::Log1p, f64::ln_1p),
        (Function::Root, f64::sqrt),
        (Function::Log, f64::ln),
        (Function::Power(3.0), |x| x * x * x),
        (Function::Power(0.5), f64::sqrt),
        (Function::Power(-1.0), f64::recip),
        (Function::Power(1.7), |x| x.powf(1.7f32.into())),
        (Function::Power(-0.5), |x| 1.0 / x.sqrt()),
    ];
    for (index, (function, plain)) in cases.into_iter().enumerate() {
        let mut rig = Rig::new(1);
        let xs = rig.noise(301, if index < 19 { -5.0 } else { 0.1 }, 5.0);
        let (x, dy, y, dx) = (rig.buffer(xs), rig.random(301), rig.blank(301), rig.blank(301));
        let (xs, dys) = (wide(rig.get(x)), wide(rig.get(dy)));
        let slopes =
            xs.iter().zip(dys).map(|(&x, dy)| dy * (plain(x + 1e-6) - plain(x - 1e-6)) / 2e-6);
        let (ys, dxs): (Vec<_>, Vec<_>) = xs.iter().map(|&x| plain(x)).zip(slopes).unzip();
        let calls =
            [(None, y), (Some(dy), dx)].map(|(dy, y)| Call::Function { function, x, dy, y });
        for after in rig.run(&calls) {
            assert_close(after.get(y), &ys, 1e-6, &format!("{function:?}"));
            assert_close(after.get(dx), &dxs, 2e-6, &format!("the slope of {function:?}"));
        }
    }
}

#[test]
fn smooth_activations_hold_far_from_zero_and_keep_nan() {
    let sizes = (-40..60).map(|power| 1.5f32.powi(power)).chain([0.0, 88.0, 89.0, 104.0]);
    let xs: Vec<f32> = sizes.flat_map(|size| [size, -size]).chain([f32::NAN]).collect();
    for function in [Function::Silu, Function::Gelu, Function::GeluTanh, Function::HardSwish] {
        let mut rig = Rig::new(1);
        let (x, ones) = (rig.buffer(xs.clone()), rig.buffer(vec![1.0; xs.len()]));
        let (y, dx) = (rig.blank(xs.len()), rig.blank(xs.len()));
        let expected =
            rig.finish(wide(&xs), Epilogue { activation: Some(function), ..Epilogue::default() });
        let calls =
            [(None, y), (Some(ones), dx)].map(|(dy, y)| Call::Function { function, x, dy, y });
        for after in rig.run(&calls) {
            for (i, &x) in xs.iter().enumerate() {
                let (found, slope) = (f64::from(after.get(y)[i]), after.get(dx)[i]);
                let near = (found - expected[i]).abs() <= 2e-6 * f64::from(x.abs().min(1.0).max(x));
                assert!(
                    if x.is_nan() { found.is_nan() } else { near },
                    "{function:?} of {x} is {found}"
                );
                assert!(
                    x.is_nan() || x.abs() < 20.0 || (slope - f32::from(x > 0.0)).abs() < 1e-6,
                    "{function:?} at {x}: {slope}"
                );
            }
        }
    }
}
