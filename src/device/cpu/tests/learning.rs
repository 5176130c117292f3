use super::conv::shape;
use super::*;
use crate::ops::{FusedLoss as Loss, Window};

const LOSSES: [Loss; 4] =
    [Loss::Mse, Loss::Bce, Loss::CrossEntropy { classes: false }, Loss::Flow { smoothness: 0.3 }];

fn mean(values: impl Iterator<Item = f64>) -> f64 {
    let (sum, count) = values.fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    sum / f64::max(count, 1.0)
}

fn plain_flow(dims: Dims, flow: &[f64], frames: &[f64], smoothness: f64) -> f64 {
    let (width, area) = (dims.width, dims.height * dims.width);
    let (earlier, later) = frames.split_at(frames.len() / 2);
    let distance = |i: usize| {
        let (picture, pixel) = (&later[i / area * area..], i % area);
        let x = ((pixel % width) as f64 + flow[pixel]).clamp(0.0, (width - 1) as f64);
        let y = ((pixel / width) as f64 + flow[area + pixel]).clamp(0.0, (dims.height - 1) as f64);
        let mut warped = 0.0;
        for (row, share) in [(y.floor(), 1.0 - y.fract()), (y.ceil(), y.fract())] {
            for (column, part) in [(x.floor(), 1.0 - x.fract()), (x.ceil(), x.fract())] {
                warped += share * part * picture[row as usize * width + column as usize];
            }
        }
        (warped - earlier[i]).hypot(0.001)
    };
    let across = (0..2 * area).filter(|i| i % width > 0).map(|i| (flow[i] - flow[i - 1]).powi(2));
    let down =
        (0..2 * area).filter(|i| i % area >= width).map(|i| (flow[i] - flow[i - width]).powi(2));
    mean((0..earlier.len()).map(distance)) + smoothness * (mean(across) + mean(down)) / 2.0
}

fn plain_loss(loss: Loss, dims: Dims, output: &[f64], target: &[f64], weights: &[f32]) -> f64 {
    let area = dims.height * dims.width;
    let of_row = |y: &[f64], t: &[f64]| {
        let pairs = y.iter().zip(t);
        match loss {
            Loss::Mse => mean(pairs.map(|(y, t)| (y - t).powi(2))),

            Loss::Bce => mean(pairs.map(|(y, t)| -t * y.ln() - (1.0 - t) * (1.0 - y).ln())),

            Loss::CrossEntropy { .. } => mean((0..area).map(|pixel| {
                let classes = pairs.clone().skip(pixel).step_by(area);
                let odds: f64 = classes.clone().map(|(y, _)| y.exp()).sum();
                classes.map(|(y, t)| -t * (y.exp() / odds).ln()).sum()
            })),

            Loss::Flow { smoothness } => plain_flow(dims, y, t, smoothness.into()),
        }
    };
    let rows =
        output.chunks(output.len() / dims.batch).zip(target.chunks(target.len() / dims.batch));
    rows.zip(weights).map(|((y, t), &weight)| f64::from(weight) * of_row(y, t)).sum()
}

/// The value and the gradient on each instruction set.
fn evaluate(
    loss: Loss,
    dims: Dims,
    [output, target, weights]: [&[f32]; 3],
) -> Vec<(f32, Vec<f32>)> {
    let mut rig = Rig::new(0);
    let [output, target, row_weights] =
        [output, target, weights].map(|values| rig.buffer(values.to_vec()));
    let (value, gradient) = (rig.buffer(vec![7.0]), rig.blank(dims.len()));
    let (classes, target) = (None, Some(target));
    let results = rig.run(&[Call::Loss {
        loss,
        dims,
        output,
        classes,
        target,
        row_weights,
        value,
        gradient,
    }]);
    results.iter().map(|after| (after.get(value)[0], after.get(gradient).to_vec())).collect()
}

fn sample(loss: Loss, dims: Dims) -> [Vec<f32>; 2] {
    let mut rig = Rig::new(3);
    let (low, high) = if loss == Loss::Bce { (0.05, 0.95) } else { (-2.0, 3.0) };
    let frames = if matches!(loss, Loss::Flow { .. }) { 3 } else { 1 };
    [rig.noise(dims.len(), low, high), rig.noise(frames * dims.len(), 0.0, 1.0)]
}

#[test]
fn losses_match_plain_loops_and_finite_differences() {
    let cases: [(Dims, &[f32]); 3] = [
        (dims(3, 4, 5, 2), &[0.25, 0.0, 0.75]),
        (dims(1, 1, 7, 2), &[1.0]),
        (dims(2, 60, 70, 2), &[0.5; 2]),
    ];
    for (loss, (dims, weights)) in
        LOSSES.into_iter().flat_map(|loss| cases.map(|case| (loss, case)))
    {
        let [output, target] = sample(loss, dims);
        let plain = |index: usize, nudge: f64| {
            let mut nudged = wide(&output);
            nudged[index] += nudge;
            plain_loss(loss, dims, &nudged, &wide(&target), weights)
        };
        let probes = (0..dims.len()).step_by(if dims.len() < 200 { 1 } else { 839 });
        let slopes: Vec<f64> =
            probes.clone().map(|i| (plain(i, 1e-6) - plain(i, -1e-6)) / 2e-6).collect();
        for (value, gradient) in evaluate(loss, dims, [&output, &target, weights]) {
            assert_close(&[value], &[plain(0, 0.0)], 1e-6, &format!("{loss:?}"));
            assert!(gradient.iter().all(|slope| slope.is_finite()));
            let found: Vec<f32> = probes.clone().map(|i| gradient[i]).collect();
            assert_close(&found, &slopes, 1e-4, &format!("gradient of {loss:?}"));
        }
    }
}

#[test]
fn only_outputs_that_count_make_a_loss_non_finite() {
    let dims = dims(2, 1, 1, 2);
    for loss in LOSSES {
        for bad in [f32::NAN, f32::INFINITY, f32::NEG_INFINITY] {
            let [mut output, target] = sample(loss, dims);
            output[3] = bad;
            for (value, _) in evaluate(loss, dims, [&output, &target, &[0.5, 0.5]]) {
                assert!(!value.is_finite(), "{loss:?} hides {bad}");
            }
            for (value, gradient) in evaluate(loss, dims, [&output, &target, &[1.0, 0.0]]) {
                assert!(value.is_finite() && gradient[2..] == [0.0; 2], "{loss:?} counts {bad}");
            }
        }
    }
}

#[test]
fn bce_clamps_as_pytorch_does() {
    let (output, target) = ([0.0, 1.0, 0.0, 1.0], [1.0, 0.0, 0.0, 1.0]);
    for (value, gradient) in evaluate(Loss::Bce, dims(1, 1, 1, 4), [&output, &target, &[1.0]]) {
        assert_eq!(value, 50.0);
        assert_close(&gradient, &[-2.5e11, 2.5e11, 0.0, 0.0], 1e-6, "gradient");
    }
}

fn plain_steps(optimizer: &Optimizer, mut w: f64, gradients: impl Iterator<Item = f64>) -> f64 {
    let Optimizer { kind, learning_rate, momentum, beta2, epsilon, weight_decay } = *optimizer;
    let (mut m, mut v) = (0.0, 0.0);
    for (step, mut g) in (1..).zip(gradients) {
        match kind {
            OptimizerKind::AdamW => w -= learning_rate * weight_decay * w,
            _ => g += weight_decay * w,
        }
        if kind == OptimizerKind::Sgd {
            m = momentum * m + g;
            w -= learning_rate * m;
        } else {
            (m, v) = (momentum * m + (1.0 - momentum) * g, beta2 * v + (1.0 - beta2) * g * g);
            let (m, v) = (m / (1.0 - momentum.powi(step)), v / (1.0 - beta2.powi(step)));
            w -= learning_rate * m / (v.sqrt() + epsilon);
        }
    }
    w
}

#[test]
fn optimizers_follow_their_formulas() {
    use OptimizerKind::{Adam, AdamW, Sgd};
    let settings = [
        (Sgd, 0.0, 0.0),
        (Sgd, 0.0, 0.1),
        (Sgd, 0.8, 0.1),
        (Adam, 0.9, 0.0),
        (Adam, 0.7, 0.1),
        (AdamW, 0.9, 0.1),
    ];
    for (kind, momentum, weight_decay) in settings {
        let (mut rig, outputs) = (Rig::new(1), 37);
        rig.optimizer =
            Optimizer { learning_rate: 0.05, momentum, weight_decay, ..Optimizer::new(kind) };
        // With one input of 1, both gradients are `dy`. They range from 0, past epsilon, to 1.
        let shape = shape(dims(1, 1, 1, 1), outputs, Window::POINT).unwrap();
        let (weight, bias) =
            (rig.parameter(&[outputs, 1], -1.0, 1.0), rig.parameter(&[outputs], -1.0, 1.0));
        let x = Some(rig.buffer(vec![1.0]));
        let dys = [(); 5].map(|()| {
            let noise = (0..).zip(rig.noise(outputs, -1.0, 1.0));
            rig.buffer(noise.map(|(i, g)| g * 0.05f32.powi(i)).collect())
        });
        let calls =
            dys.map(|dy| Call::ConvBackward { shape, x, weight, bias: Some(bias), dy, dx: None });
        for after in rig.run(&calls) {
            for id in [weight, bias] {
                let plain = |(i, &w): (usize, &f32)| {
                    plain_steps(
                        &rig.optimizer,
                        w.into(),
                        dys.iter().map(|&dy| rig.get(dy)[i].into()),
                    )
                };
                let expected: Vec<f64> = rig.values(id).iter().enumerate().map(plain).collect();
                assert_close(after.values(id), &expected, 1e-6, &format!("{:?}", rig.optimizer));
            }
        }
    }
}
