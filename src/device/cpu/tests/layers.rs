use super::conv::{meetings, shape};
use super::*;
use crate::ops::Window;
use crate::program::NormParameters;

#[test]
fn values_are_moved_to_their_places() {
    for [batch, rows, columns] in [
        [1, 3, 9000],
        [2, 9000, 3],
        [3, 17, 33],
        [5, 4, 7001],
        [3, 2, 19],
        [1, 150, 260],
        [2, 1, 5],
    ] {
        let (mut rig, len) = (Rig::new(1), batch * rows * columns);
        let (x, y, copy) = (rig.random(len), rig.blank(len), rig.blank(len));
        let (pixels, count) = (batch * rows, columns - 2);
        let joined = rig.buffer(vec![7.0; pixels * (count + 5)]);
        let calls = [
            Call::Transpose { batch, rows, columns, x, y },
            Call::Copy { x, y: copy },
            Call::CopyChannels { pixels, count, x, x_first: 1, y: joined, y_first: 3 },
        ];
        for after in rig.run(&calls) {
            assert_eq!(after.get(copy), rig.get(x));
            for (i, &value) in rig.get(x).iter().enumerate() {
                let (picture, row, column) = (i / columns / rows, i / columns % rows, i % columns);
                assert_eq!(after.get(y)[(picture * columns + column) * rows + row], value);
            }
            for (from, to) in rig.get(x).chunks(columns).zip(after.get(joined).chunks(count + 5)) {
                assert_eq!(to, [&[7.0; 3], &from[1..=count], &[7.0; 2]].concat());
            }
        }
    }
}

#[test]
fn epilogues_match_plain_loops() {
    for seed in 0..60 {
        let dims = dims(1, 1 + seed % 7, 3 + 40 * (seed % 5), 1 + seed);
        let mut rig = Rig::new(seed as u64);
        let (x, y) = (rig.random(dims.len()), rig.output(dims, seed % 2 == 0));
        for after in rig.run(&[Call::Map { dims, x, y }]) {
            assert_close(after.get(y.buffer), &rig.finish(wide(rig.get(x)), y.epilogue), 1e-6, "y");
        }
    }
}

#[test]
fn activations_are_exact_at_every_scale_and_keep_nan() {
    let sizes =
        (-200..45).map(|power| 1.11f32.powi(power).min(80.0)).chain([0.0, 1e30, f32::INFINITY]);
    let values: Vec<f32> = sizes.flat_map(|size| [size, -size]).chain([f32::NAN]).collect();
    for activation in [Function::Relu, Function::LeakyRelu(0.2), Function::Sigmoid, Function::Tanh]
    {
        let (mut rig, dims) = (Rig::new(1), dims(1, 1, 1, values.len()));
        let (x, buffer) = (rig.buffer(values.clone()), rig.blank(values.len()));
        let epilogue = Epilogue { activation: Some(activation), ..Epilogue::default() };
        for after in rig.run(&[Call::Map { dims, x, y: Output { epilogue, buffer } }]) {
            for (found, expected) in
                wide(after.get(buffer)).into_iter().zip(rig.finish(wide(&values), epilogue))
            {
                let same = found == expected || (found.is_nan() && expected.is_nan());
                assert!(
                    same || (found / expected - 1.0).abs() < 4e-7,
                    "{activation:?}: {found} for {expected}"
                );
            }
        }
    }
}

#[test]
fn pools_and_their_gradients_match_plain_loops() {
    let cases = [
        (dims(2, 9, 8, 5), Window::square(2, 2, 0)),
        (dims(1, 11, 12, 70), Window::square(3, 2, 1)),
        (dims(2, 7, 5, 17), Window { kernel: [7, 5], ..Window::POINT }),
        (
            dims(1, 10, 9, 32),
            Window { kernel: [2, 4], stride: [3, 1], padding: [1, 2], ..Window::POINT },
        ),
    ];
    for (input, window) in cases {
        let (mut rig, channels) = (Rig::new(1), input.channels);
        let shape = shape(input, channels, window).unwrap();
        // Few distinct values make ties.
        let xs: Vec<f32> = rig.noise(input.len(), -4.0, 2.0).into_iter().map(f32::round).collect();
        let (x, dy) = (rig.buffer(xs.clone()), rig.random(shape.output.len()));
        let [max, unwatched, mean, winners] = [(); 4].map(|()| rig.blank(shape.output.len()));
        let [max_dx, mean_dx] = [(); 2].map(|()| rig.blank(input.len()));

        let (dys, taps) = (wide(rig.get(dy)), window.taps() as f64);
        let (mut best, mut means) = (vec![None; dys.len()], vec![0.0; dys.len()]);
        let (mut max_dxs, mut mean_dxs) = (vec![0.0; xs.len()], vec![0.0; xs.len()]);
        for (from, to, _) in meetings(&shape) {
            for (i, o) in (0..channels).map(|c| (from * channels + c, to * channels + c)) {
                best[o] = best[o].filter(|&best: &usize| xs[best] >= xs[i]).or(Some(i));
                means[o] += f64::from(xs[i]) / taps;
                mean_dxs[i] += dys[o] / taps;
            }
        }
        best.iter().zip(&dys).for_each(|(best, dy)| max_dxs[best.unwrap()] += dy);
        let maxima: Vec<f32> = best.iter().map(|best| xs[best.unwrap()]).collect();

        for after in rig.run(&[
            Call::MaxPool { shape, x, y: max, winners: Some(winners) },
            Call::MaxPool { shape, x, y: unwatched, winners: None },
            Call::MaxPoolBackward { shape, winners, dy, dx: max_dx },
            Call::AveragePool { shape, x, y: mean },
            Call::AveragePoolBackward { shape, dy, dx: mean_dx },
        ]) {
            assert_eq!([after.get(max), after.get(unwatched)], [&maxima; 2]);
            assert_close(after.get(max_dx), &max_dxs, 1e-6, "max dx");
            assert_close(after.get(mean), &means, 1e-6, "mean");
            assert_close(after.get(mean_dx), &mean_dxs, 1e-6, "mean dx");
        }
    }
}

#[test]
fn nan_wins_a_max_pool() {
    let mut rig = Rig::new(1);
    let shape = shape(dims(1, 2, 2, 1), 1, Window::square(2, 2, 0)).unwrap();
    let (x, y) = (rig.buffer(vec![1.0, f32::NAN, 3.0, 2.0]), rig.buffer(vec![0.0]));
    for after in rig.run(&[Call::MaxPool { shape, x, y, winners: None }]) {
        assert!(after.get(y)[0].is_nan());
    }
}

#[test]
fn batch_norm_and_its_gradients_match_plain_loops() {
    let shapes = [dims(2, 1, 1, 3), dims(1, 30, 31, 20), dims(2, 5, 4, 2100), dims(1, 9, 9, 64)];
    for (seed, dims) in shapes.into_iter().cycle().take(16).enumerate() {
        let (batch_statistics, learn) = (seed & 4 == 0, [seed & 8 == 0, seed % 3 == 0]);
        let (mut rig, channels, count) =
            (Rig::new(seed as u64), dims.channels, dims.pixels() as f64);
        let [weight, bias, running_mean, running_variance] =
            [(); 4].map(|()| rig.parameter(&[channels], 0.5, 2.0));
        let parameters = NormParameters { weight, bias, running_mean, running_variance };
        // Far from zero, where a variance from plain sums of squares would be wrong.
        let values = rig.noise(dims.len(), 29.0, 31.0);
        let (x, dy, dx) = (rig.buffer(values), rig.random(dims.len()), rig.output(dims, true));
        let statistics = rig.blank(4 * channels);

        let (xs, dys) = (wide(rig.get(x)), wide(rig.get(dy)));
        let [ws, bs, mut means, mut variances] =
            [weight, bias, running_mean, running_variance].map(|id| wide(rig.values(id)));
        let (mut rows, mut dxs) = (vec![0.0; 4 * channels], vec![0.0; xs.len()]);
        let (mut dws, mut dbs) = (vec![0.0; channels], vec![0.0; channels]);
        for c in 0..channels {
            let sum = |term: &dyn Fn(usize) -> f64| {
                (c..xs.len()).step_by(channels).map(term).sum::<f64>()
            };
            let (mut mean, mut variance) = (means[c], variances[c]);
            if batch_statistics {
                mean = sum(&|i| xs[i]) / count;
                variance = sum(&|i| (xs[i] - mean).powi(2)) / count;
                means[c] += 0.25 * (mean - means[c]);
                variances[c] += 0.25 * (variance * count / (count - 1.0) - variances[c]);
            }
            let inverse = 1.0 / (variance + 0.125).sqrt();
            for (row, value) in [mean, inverse, ws[c] * inverse, bs[c] - mean * ws[c] * inverse]
                .into_iter()
                .enumerate()
            {
                rows[row * channels + c] = value;
            }
            let normal = |i: usize| (xs[i] - mean) * inverse;
            let (dw, db) = (sum(&|i| dys[i] * normal(i)), sum(&|i| dys[i]));
            for i in (c..xs.len()).step_by(channels) {
                let through_batch =
                    if batch_statistics { (db + normal(i) * dw) / count } else { 0.0 };
                dxs[i] = ws[c] * inverse * (dys[i] - through_batch);
            }
            (dws[c], dbs[c]) = (dw * f64::from(learn[0]), db * f64::from(learn[1]));
        }

        let (measured, x) = (
            batch_statistics.then_some(x),
            (learn.contains(&true) || batch_statistics).then_some(x),
        );
        for after in rig.run(&[
            Call::NormStatistics {
                dims,
                x: measured,
                parameters,
                epsilon: 0.125,
                momentum: 0.25,
                statistics,
            },
            Call::NormBackward {
                dims,
                x,
                parameters,
                statistics,
                batch_statistics,
                learn,
                activation: None,
                dy,
                dx: Some(dx),
            },
        ]) {
            for (found, expected) in
                after.get(statistics).chunks(channels).zip(rows.chunks(channels))
            {
                assert_close(found, expected, 1e-5, "statistics");
            }
            assert_close(after.values(running_mean), &means, 1e-6, "running mean");
            assert_close(after.values(running_variance), &variances, 1e-5, "running variance");
            assert_close(after.get(dx.buffer), &rig.finish(dxs.clone(), dx.epilogue), 5e-5, "dx");
            assert_close(after.values(weight), &rig.stepped(weight, &dws), 5e-5, "weight");
            assert_close(after.values(bias), &rig.stepped(bias, &dbs), 1e-5, "bias");
        }
    }
}
