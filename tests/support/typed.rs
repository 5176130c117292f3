//! Runs of `typed.toml`, which has whole numbers, shared weights and a loss that is a graph.

use std::process::Command;

use super::data::{Tensors, noise, read_losses, read_tensors, write_npy};
use super::golden;
use super::process::{partime, succeeds};

/// Bytes, whole numbers and a mask cross these cuts.
pub const CUTS: &str = "--balance 2,5,7,3";

/// The losses and the weights after two passes, with or without a restart between them.
pub fn learn(flags: &str, restart: bool, adapt: impl Fn(&mut Command)) -> Tensors {
    let work = tempfile::tempdir().unwrap();
    let files: [(&str, &[usize], f32); 4] = [
        ("pictures", &[12, 2, 4, 4], 256.0),
        ("words", &[12, 3], 6.0),
        ("labels", &[12], 4.0),
        ("wanted", &[12, 6], 2.0),
    ];
    for (seed, (name, shape, end)) in (1..).zip(files) {
        let values = noise(seed, shape.iter().product());
        let values: Vec<f32> = values.iter().map(|value| (value * end).floor()).collect();
        write_npy(&work.path().join(format!("{name}.npy")), shape, &values);
    }
    for epochs in if restart { 1..3 } else { 2..3 } {
        let words = format!(
            "run --input pictures.npy --input words.npy --targets labels.npy --targets wanted.npy \
             --lr 0.01 --epsilon 0.001 --epochs {epochs} --checkpoint-dir kept \
             --losses losses.csv --save weights.safetensors {flags}"
        );
        let mut run = partime(work.path(), &words);
        adapt(run.arg("--model").arg(golden::folder().join("typed.toml")));
        succeeds(&mut run);
    }
    let mut results = read_tensors(&work.path().join("weights.safetensors"));
    let losses = read_losses(&work.path().join("losses.csv"));
    results.insert("losses".into(), losses.iter().map(|row| row.1.unwrap()).collect());
    results
}
