//! `--precision bf16` on the stand-in, against plain loops that round their factors.

use std::path::Path;

use crate::Gpus;
use crate::stand_in::StandIn;
use crate::support::data::{assert_close, noise, read_npy, read_tensors, write_npy};
use crate::support::process::{partime, succeeds};

/// The bits of a mantissa.
const F32: i32 = 23;
const TF32: i32 = 10;
const BF16: i32 = 7;

const MODEL: &str = r#"input = [3, 7, 7]
layers = [
  { type = "conv", name = "0", channels = 8, kernel = 3, bias = false },
  { type = "conv", name = "1", channels = 16, kernel = 3, bias = false },
  { type = "flatten" }, { type = "linear", name = "3", features = 5, bias = false },
]"#;
/// Each layer as a convolution: its input channels and side, and its output channels and side.
const LAYERS: [[usize; 4]; 3] = [[3, 7, 8, 5], [8, 5, 16, 3], [144, 1, 5, 1]];

fn round(value: f32, bits: i32) -> f64 {
    let unit = 2f64.powi(f64::from(value).abs().max(1e-300).log2().floor() as i32 - bits);
    (f64::from(value) / unit).round_ties_even() * unit
}

/// Makes tensor `written` of x, the weight and y from the other two.
fn pass(
    layer: usize,
    written: usize,
    tensors: [&[f32]; 3],
    [factors, result]: [i32; 2],
) -> Vec<f32> {
    let [inputs, side, outputs, out_side] = LAYERS[layer];
    let kernel = side - out_side + 1;
    let lens =
        [inputs * side * side, outputs * inputs * kernel * kernel, outputs * out_side * out_side];
    let mut sums = vec![0.0; lens[written]];
    for y in 0..lens[2] {
        let (output, row, column) =
            (y / out_side / out_side, y / out_side % out_side, y % out_side);
        for tap in 0..lens[1] / outputs {
            let (input, r, s) = (tap / kernel / kernel, tap / kernel % kernel, tap % kernel);
            let at =
                [(input * side + row + r) * side + column + s, output * lens[1] / outputs + tap, y];
            let read = (0..3).filter(|&i| i != written).map(|i| round(tensors[i][at[i]], factors));
            sums[at[written]] += read.product::<f64>();
        }
    }
    sums.into_iter().map(|sum| round(sum as f32, result) as f32).collect()
}

/// The output, and each weight's gradient of the mean squared error.
fn plain(x: &[f32], target: &[f32], weights: &[Vec<f32>], bits: [[i32; 2]; 3]) -> Vec<Vec<f32>> {
    let mut values = vec![x.to_vec()];
    for layer in 0..3 {
        values.push(pass(layer, 2, [&values[layer], &weights[layer], &[]], bits[layer]));
    }
    let mut dy: Vec<f32> = values[3].iter().zip(target).map(|(y, t)| 0.4 * (y - t)).collect();
    let mut results = vec![values[3].clone()];
    for layer in (0..3).rev() {
        results.insert(1, pass(layer, 1, [&values[layer], &[], &dy], bits[layer]));
        dy = pass(layer, 0, [&[], &weights[layer], &dy], bits[layer]);
    }
    results
}

/// The outputs, and then the weights.
fn run(gpus: &Gpus, work: &Path, flags: &str) -> Vec<Vec<f32>> {
    let line = "run --model m.toml --input x.npy --targets y.npy --loss mse --optimizer sgd \
                --devices cuda --outputs out.npy --save w.safetensors";
    succeeds(gpus.apply(&mut partime(work, line), flags));
    let weights = read_tensors(&work.join("w.safetensors")).into_values();
    [read_npy(&work.join("out.npy"))].into_iter().chain(weights).collect()
}

fn folder(samples: usize) -> tempfile::TempDir {
    let work = tempfile::tempdir().unwrap();
    std::fs::write(work.path().join("m.toml"), MODEL).unwrap();
    write_npy(&work.path().join("x.npy"), &[samples, 3, 7, 7], &noise(1, samples * 147));
    write_npy(&work.path().join("y.npy"), &[samples, 5], &noise(2, samples * 5));
    work
}

#[test]
fn each_pass_rounds_as_its_shape_and_its_gpu_allow() {
    let work = folder(1);
    // Three channels are too few for bf16 tensors.
    for (variable, value, bits) in [
        ("STAND_IN_ARCHITECTURE", 80, [[TF32, F32], [BF16, BF16], [BF16, F32]]),
        ("STAND_IN_NO_BF16", 1, [[TF32, F32], [TF32, F32], [BF16, F32]]),
        ("STAND_IN_ARCHITECTURE", 75, [[F32; 2]; 3]),
    ] {
        let Some(machine) = StandIn::new() else { return };
        let gpus = Gpus::StandIn(machine.with(variable, value));
        let before = run(&gpus, work.path(), "--balance 4 --lr 0");
        let mut found = run(&gpus, work.path(), "--balance 4 --lr 1 --precision bf16");
        for (after, before) in found.iter_mut().zip(&before).skip(1) {
            after.iter_mut().zip(before).for_each(|(after, before)| *after = before - *after);
        }
        let expected = plain(&noise(1, 147), &noise(2, 5), &before[1..], bits);
        for (index, (found, expected)) in found.iter().zip(&expected).enumerate() {
            assert_close(&format!("{variable}={value}, tensor {index}"), found, expected);
        }
    }
}

#[test]
fn stages_in_bf16_repeat_with_a_plan_and_without_graphs() {
    let (Some(gpus), work) = (Gpus::new(), folder(8)) else { return };
    let plan = "plan --model m.toml --loss mse --devices cuda --balance 1,3 --save-plan p.toml";
    succeeds(gpus.apply(&mut partime(work.path(), plan), "--precision bf16"));
    let text = std::fs::read_to_string(work.path().join("p.toml")).unwrap();
    let has_bf16 = text.contains(", bf16\"]");
    assert!(has_bf16 || matches!(gpus, Gpus::Real), "{text}");
    let run = |flags| run(&gpus, work.path(), &format!("--plan p.toml {flags}"));
    let rounded = run("--precision bf16");
    assert!(rounded == run("--precision bf16 --no-cuda-graph --no-nccl"));
    assert_eq!(rounded != run(""), has_bf16);
}
