use super::*;
use crate::device::cpu::conv::{Algorithm, Order};
use crate::ops::Window;
use crate::program::ConvShape;

pub fn shape(input: Dims, channels: usize, window: Window) -> Option<ConvShape> {
    let (height, width) =
        (window.output_size(0, input.height)?, window.output_size(1, input.width)?);
    Some(ConvShape { input, output: Dims { height, width, channels, ..input }, window, groups: 1 })
}

/// Every `(input pixel, output pixel, tap)` that meet, in the order of the outputs and the taps.
pub fn meetings(shape: &ConvShape) -> Vec<(usize, usize, usize)> {
    let ConvShape { input, output, window, .. } = *shape;
    let mut all = Vec::new();
    for pixel in 0..output.pixels() {
        let (line, column) = (pixel / output.width, pixel % output.width);
        for tap in 0..window.taps() {
            let reach = |axis: usize, position: usize, tap: usize| {
                (position * window.stride[axis] + tap * window.dilation[axis])
                    .wrapping_sub(window.padding[axis])
            };
            let y = reach(0, line % output.height, tap / window.kernel[1]);
            let x = reach(1, column, tap % window.kernel[1]);
            if y < input.height && x < input.width {
                all.push(((line / output.height * input.height + y) * input.width + x, pixel, tap));
            }
        }
    }
    all
}

/// Checks all three passes, learning and frozen, and that fusing the epilogue changes no bit.
fn check(seed: u64, shape: ConvShape, plan: impl Fn(Machine, &Call) -> Plan) {
    check_factors(seed, shape, wide, plan);
}

/// Where the processor lacks the product of pairs, plain code stands in for that.
fn check_rounded(seed: u64, shape: ConvShape) {
    check_factors(seed, shape, rounded, |machine, call| {
        Plan::choosing(machine, call, |_, _, _| Algorithm::Rounded { prepared: false })
    });
}

fn check_factors(
    seed: u64,
    shape: ConvShape,
    factor: fn(&[f32]) -> Vec<f64>,
    plan: impl Fn(Machine, &Call) -> Plan,
) {
    let ConvShape { input, output, window, groups } = shape;
    let (mut rig, [inputs, outputs]) = (Rig::new(seed), [input.channels / groups, output.channels]);
    let range = ((inputs * window.taps()) as f32).sqrt().recip();
    let weight =
        rig.parameter(&[outputs, inputs, window.kernel[0], window.kernel[1]], -range, range);
    let bias = (!seed.is_multiple_of(3)).then(|| rig.parameter(&[outputs], -1.0, 1.0));
    let (x, dy) = (rig.random(input.len()), rig.random(output.len()));
    let (y, frozen_dx) = (rig.output(output, false), rig.output(input, true));
    let dx = (!seed.is_multiple_of(4)).then(|| rig.output(input, true));
    let bare = Output { epilogue: Epilogue::default(), buffer: rig.blank(output.len()) };
    let unfused = Output { buffer: rig.blank(output.len()), ..y };

    let (xs, dys, ws) = (factor(rig.get(x)), factor(rig.get(dy)), factor(rig.values(weight)));
    let start = |i: usize| bias.map_or(0.0, |bias| f64::from(rig.values(bias)[i % outputs]));
    let mut ys: Vec<f64> = (0..output.len()).map(start).collect();
    let (mut dxs, mut dws, mut dbs) =
        (vec![0.0; xs.len()], vec![0.0; ws.len()], vec![0.0; outputs]);
    for (from, to, tap) in meetings(&shape) {
        for o in 0..outputs {
            for i in 0..inputs {
                let (x, y, w) = (
                    from * input.channels + o / (outputs / groups) * inputs + i,
                    to * outputs + o,
                    (o * inputs + i) * window.taps() + tap,
                );
                ys[y] += xs[x] * ws[w];
                dxs[x] += dys[y] * ws[w];
                dws[w] += dys[y] * xs[x];
            }
        }
    }
    wide(rig.get(dy)).iter().enumerate().for_each(|(i, dy)| dbs[i % outputs] += dy);

    let calls = [
        Call::Conv { shape, x, weight, bias, y },
        Call::Conv { shape, x, weight, bias, y: bare },
        Call::Map { dims: output, x: bare.buffer, y: unfused },
        Call::ConvBackward { shape, x: None, weight, bias: None, dy, dx: Some(frozen_dx) },
        Call::ConvBackward { shape, x: Some(x), weight, bias, dy, dx },
    ];
    for after in rig.run_with(&calls, plan) {
        let close = |found: &[f32], expected: &[f64], name: &str| {
            assert_close(found, expected, 2e-5, &format!("{name} of {shape:?}, seed {seed}"));
        };
        close(after.get(bare.buffer), &ys, "y");
        close(after.get(y.buffer), &rig.finish(ys.clone(), y.epilogue), "finished y");
        assert_eq!(bits(after.get(y.buffer)), bits(after.get(unfused.buffer)), "{shape:?}");
        for dx in dx.into_iter().chain([frozen_dx]) {
            close(after.get(dx.buffer), &rig.finish(dxs.clone(), dx.epilogue), "dx");
        }
        close(after.values(weight), &rig.stepped(weight, &dws), "weight");
        if let Some(bias) = bias {
            close(after.values(bias), &rig.stepped(bias, &dbs), "bias");
        }
    }
}

fn channels(rng: &mut ChaCha8Rng) -> usize {
    const AROUND_VECTORS: [usize; 16] = [1, 2, 3, 7, 8, 9, 15, 16, 17, 24, 32, 33, 48, 56, 64, 70];
    AROUND_VECTORS[rng.random_range(0..AROUND_VECTORS.len())]
}

/// `widths` draws the groups, and the input and output channels of each.
fn check_windows(seeds: u64, widths: impl Fn(&mut ChaCha8Rng) -> [usize; 3]) {
    let rng = &mut ChaCha8Rng::seed_from_u64(1);
    for seed in 0..seeds {
        let mut pair = |low: usize, high: usize| [(); 2].map(|()| rng.random_range(low..=high));
        let window = Window {
            kernel: pair(1, 4),
            stride: pair(1, 3),
            padding: pair(0, 3),
            dilation: pair(1, 2),
        };
        let ([height, width], [batch, _]) = (pair(1, 11), pair(1, 2));
        let [groups, inputs, outputs] = widths(rng);
        if let Some(shape) =
            shape(dims(batch, height, width, groups * inputs), groups * outputs, window)
        {
            check(seed, ConvShape { groups, ..shape }, Plan::new);
            if groups == 1 && seed % 2 == 0 {
                check_rounded(seed, shape);
            }
        }
    }
}

#[test]
fn any_window_matches_plain_loops() {
    check_windows(120, |rng| [1, channels(rng), channels(rng)]);
}

#[test]
fn depthwise_convolutions_match_plain_loops() {
    check_windows(60, |rng| [1 + channels(rng), 1, 1]);
    let large = shape(dims(2, 40, 43, 20), 20, Window::square(3, 1, 1)).unwrap();
    check(1, ConvShape { groups: 20, ..large }, Plan::new);
    let rng = &mut ChaCha8Rng::seed_from_u64(3);
    for seed in 0..48 {
        let kernel = [3, 5, 7][seed as usize % 3];
        let window = Window::square(kernel, 1 + seed as usize % 2, rng.random_range(0..kernel));
        let input = dims(1, rng.random_range(1..9), rng.random_range(1..75), 1 + channels(rng));
        if let Some(shape) = shape(input, input.channels, window) {
            check(seed, ConvShape { groups: input.channels, ..shape }, Plan::new);
        }
    }
}

#[test]
fn grouped_convolutions_match_plain_loops() {
    check_windows(60, |rng| [2..13, 1..6, 1..25].map(|range| rng.random_range(range)));
    let winograd = shape(dims(1, 17, 19, 96), 144, Window::square(3, 1, 1)).unwrap();
    check(1, ConvShape { groups: 2, ..winograd }, Plan::new);
}

#[test]
fn shapes_past_the_cache_blocks_match_plain_loops() {
    let cases = [
        (dims(1, 1, 1, 1100), 530, Window::POINT),
        (dims(3, 1, 1, 20), 1030, Window::POINT),
        (dims(1, 13, 11, 300), 270, Window::POINT),
        (dims(1, 6, 6, 200), 130, Window::square(3, 2, 1)),
        (dims(2, 70, 75, 3), 20, Window::square(7, 2, 3)),
        (dims(1, 50, 47, 6), 6, Window::POINT),
        (dims(1, 1, 7, 1101), 40, Window::POINT),
        (dims(1, 1, 5, 24), 1031, Window::POINT),
    ];
    for (seed, (input, channels, window)) in (1..).zip(cases) {
        check(seed, shape(input, channels, window).unwrap(), Plan::new);
        check_rounded(seed, shape(input, channels, window).unwrap());
    }
}

fn check_winograd(seed: u64, shape: ConvShape) {
    for order in [Order::Tiled, Order::Streamed] {
        check(seed, shape, |machine, call| {
            Plan::choosing(machine, call, |_, _, _| Algorithm::Winograd(order))
        });
    }
}

#[test]
fn winograd_matches_plain_loops() {
    let rng = &mut ChaCha8Rng::seed_from_u64(2);
    for seed in 0..50 {
        let kernel = if rng.random() { 3 } else { 5 };
        let padding = if rng.random() {
            [kernel / 2; 2]
        } else {
            [(); 2].map(|()| rng.random_range(0..kernel))
        };
        let window = Window { padding, ..Window::square(kernel, 1, 0) };
        let [batch, height, width] = [2, 13, 17].map(|most| rng.random_range(1..=most));
        if let Some(shape) = shape(dims(batch, height, width, channels(rng)), channels(rng), window)
        {
            check_winograd(seed, shape);
        }
    }
}

#[test]
fn winograd_past_its_blocks_and_chunks_matches_plain_loops() {
    let cases = [
        (dims(2, 50, 150, 3), 5, 5),
        (dims(3, 70, 45, 9), 4, 3),
        (dims(1, 30, 29, 66), 80, 3),
        (dims(1, 7, 7, 140), 130, 3),
    ];
    for (seed, (input, channels, kernel)) in (1..).zip(cases) {
        check_winograd(
            seed,
            shape(input, channels, Window::square(kernel, 1, kernel / 2)).unwrap(),
        );
    }
}
