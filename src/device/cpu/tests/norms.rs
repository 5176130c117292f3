//! Softmax, and the norms that take each sample's own statistics.

use super::*;
use crate::program::{Grouping, Source};

#[test]
fn softmax_and_its_gradient_match_plain_loops() {
    for (seed, width) in (0..)
        .zip([1, 2, 7, 8, 16, 17, 197, 20_000])
        .flat_map(|(n, width)| [(2 * n, width), (2 * n + 1, width)])
    {
        let (mut rig, log, len) =
            (Rig::new(seed), seed % 2 == 1, width * (1 + 40_000 / width).min(150));
        // An exponential of these would overflow.
        let mut xs = rig.noise(len, 300.0, 312.0);
        if !log && width > 2 {
            (xs[0], xs[width - 1]) = (f32::NEG_INFINITY, f32::MIN);
        }
        let (x, dy, y, dx) = (rig.buffer(xs), rig.random(len), rig.blank(len), rig.blank(len));
        let (mut ys, mut dxs) = (Vec::new(), Vec::new());
        for (x, dy) in wide(rig.get(x)).chunks(width).zip(wide(rig.get(dy)).chunks(width)) {
            let total: f64 = x.iter().map(|x| x.exp()).sum();
            let shares: Vec<f64> = x.iter().map(|x| x.exp() / total).collect();
            let sum: f64 =
                dy.iter().zip(&shares).map(|(dy, share)| if log { *dy } else { dy * share }).sum();
            ys.extend(shares.iter().map(|&share| if log { share.ln() } else { share }));
            dxs.extend(
                dy.iter()
                    .zip(&shares)
                    .map(|(dy, share)| if log { dy - share * sum } else { (dy - sum) * share }),
            );
        }
        let calls = [
            Call::Softmax { width, log, x, dy: None, y },
            Call::Softmax { width, log, x: y, dy: Some(dy), y: dx },
        ];
        for after in rig.run(&calls) {
            assert_close(after.get(y), &ys, 3e-6, &format!("y of {width}"));
            assert_close(after.get(dx), &dxs, 5e-6, &format!("dx of {width}"));
        }
    }
}

#[test]
fn a_nan_or_no_finite_value_spoils_its_own_row_of_a_softmax_alone() {
    let mut rig = Rig::new(1);
    let x = rig.buffer(vec![
        1.0,
        f32::NAN,
        f32::NEG_INFINITY,
        f32::NEG_INFINITY,
        3.0,
        f32::NEG_INFINITY,
    ]);
    let y = rig.buffer(vec![7.0; 6]);
    for after in rig.run(&[Call::Softmax { width: 2, log: false, x, dy: None, y }]) {
        assert!(after.get(y)[..4].iter().all(|y| y.is_nan()));
        assert_eq!(after.get(y)[4..], [1.0, 0.0]);
    }
}

#[test]
fn norms_over_groups_and_their_gradients_match_plain_loops() {
    let shapes = [
        [1, 1, 1, 5],
        [7, 1, 1, 16],
        [301, 1, 1, 70],
        [3, 1, 1, 5000],
        [3, 1, 4, 5],
        [2, 35, 1, 9],
        [2, 700, 8, 4],
        [3, 19, 21, 1],
    ];
    for (seed, [samples, pixels, groups, width]) in
        (0..32).zip(shapes.into_iter().flat_map(|shape| [shape; 4]))
    {
        let grouping = Grouping { samples, pixels, groups, width };
        let (mut rig, dims, epsilon) = (Rig::new(seed), grouping.dims(), 0.01);
        let (len, channels) = (dims.len(), dims.channels);
        // A mean far from zero would cancel in a sum of squares.
        let xs = rig.noise(len, 19.0, 21.0);
        let (x, dy) = (rig.buffer(xs), rig.random(len));
        let [weight, bias] =
            [0, 1].map(|fewest| (seed % 4 > fewest).then(|| rig.parameter(&[channels], 0.5, 1.5)));
        let (y, dx) = (rig.output(dims, false), rig.output(dims, true));
        let (inverse, normalised, sums) =
            (rig.blank(samples * groups), rig.blank(len), [(); 2].map(|()| rig.blank(channels)));

        let (xs, dys) = (wide(rig.get(x)), wide(rig.get(dy)));
        let row = |id: Option<ParameterId>, i: usize, otherwise| {
            id.map_or(otherwise, |id| f64::from(rig.values(id)[i % channels]))
        };
        let group = |i: usize| i / (pixels * channels) * groups + i % channels / width;
        let mean = |term: &dyn Fn(usize) -> f64| {
            let mut means = vec![0.0; samples * groups];
            (0..len).for_each(|i| means[group(i)] += term(i) / (pixels * width) as f64);
            means
        };
        let centres = mean(&|i| xs[i]);
        let inverses: Vec<f64> = mean(&|i| (xs[i] - centres[group(i)]).powi(2))
            .iter()
            .map(|v| (v + f64::from(epsilon)).powf(-0.5))
            .collect();
        let normal: Vec<f64> =
            (0..len).map(|i| (xs[i] - centres[group(i)]) * inverses[group(i)]).collect();
        let ys = (0..len).map(|i| normal[i] * row(weight, i, 1.0) + row(bias, i, 0.0)).collect();
        let g = |i: usize| dys[i] * row(weight, i, 1.0);
        let (offsets, slopes) = (mean(&g), mean(&|i| g(i) * normal[i]));
        let dxs = (0..len)
            .map(|i| inverses[group(i)] * (g(i) - offsets[group(i)] - normal[i] * slopes[group(i)]))
            .collect();
        let (mut of_weight, mut of_bias) = (vec![0.0; channels], vec![0.0; channels]);
        for i in 0..len {
            of_weight[i % channels] += dys[i] * normal[i];
            of_bias[i % channels] += dys[i];
        }
        let (ys, dxs) = (rig.finish(ys, y.epilogue), rig.finish(dxs, dx.epilogue));

        let [weight, bias] = [weight, bias].map(|id| id.map(Source::Parameter));
        let calls = [
            Call::Normalise {
                grouping,
                epsilon,
                x,
                weight,
                bias,
                inverse,
                normalised: Some(normalised),
                y,
            },
            Call::NormaliseBackward {
                grouping,
                weight,
                normalised,
                dy,
                dx: Some((dx, inverse)),
                sums: Some(sums),
            },
        ];
        for after in rig.run(&calls) {
            let all = [
                (inverse, &inverses),
                (normalised, &normal),
                (y.buffer, &ys),
                (dx.buffer, &dxs),
                (sums[0], &of_weight),
                (sums[1], &of_bias),
            ];
            for (index, (buffer, expected)) in all.into_iter().enumerate() {
                assert_close(
                    after.get(buffer),
                    expected,
                    5e-5,
                    &format!("result {index} of {grouping:?}"),
                );
            }
        }
    }
}
