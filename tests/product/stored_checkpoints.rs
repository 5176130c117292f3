//! Checkpoints that earlier releases wrote, with what those releases made of them.

use std::collections::BTreeMap;
use std::process::Command;

use crate::support::data::{assert_close, read_losses, read_tensors};
use crate::support::golden;
use crate::support::process::{partime, succeeds};

#[test]
fn checkpoints_of_version_1_resume_with_the_losses_and_weights_of_their_release() {
    resume("stored-v1", 8);
}

#[test]
fn checkpoints_of_version_2_resume_with_the_losses_and_weights_of_their_release() {
    resume("stored-v2", 5);
}

/// Each case's second pass starts from its checkpoint, with gradients and activations in flight.
fn resume(folder: &str, count: usize) {
    let (stored, models) = (golden::folder().join(folder), golden::folder().join("stored-v1"));
    let cases: BTreeMap<String, String> =
        serde_json::from_slice(&std::fs::read(stored.join("cases.json")).unwrap()).unwrap();
    assert_eq!(cases.len(), count);
    for (name, flags) in cases {
        let (work, case) = (tempfile::tempdir().unwrap(), stored.join(&name));
        let file = |name| work.path().join(name);
        succeeds(Command::new("cp").arg("-r").arg(case.join("kept")).arg(work.path()));
        let mut run = partime(&models, &format!("run {flags} --epochs 2"));
        run.arg("--checkpoint-dir").arg(file("kept"));
        run.arg("--losses").arg(file("losses.csv")).arg("--save").arg(file("weights.safetensors"));
        succeeds(&mut run);

        let [found, expected] = [work.path(), &case].map(|folder| {
            let losses = read_losses(&folder.join("losses.csv"));
            let mut results = read_tensors(&folder.join("weights.safetensors"));
            results.insert("losses".into(), losses.iter().map(|row| row.1.unwrap()).collect());
            results
        });
        assert!(found.keys().eq(expected.keys()), "{name}: {:?}", found.keys());
        for (key, values) in &expected {
            // An instance norm follows this bias, so its gradient is zero and it holds only rounding.
            if name.starts_with("general") && key == "5.bias" {
                assert_eq!(found[key].len(), values.len());
                assert!(found[key].iter().chain(values).all(|value| value.abs() < 1e-6), "{name}");
                continue;
            }
            assert_close(&format!("{name}: {key}"), &found[key], values);
        }
    }
}
