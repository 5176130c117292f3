//! `partime eval`, against plain loops over the outputs of `partime run`.

use crate::fixture::Fixture;
use crate::support::data::{assert_close, noise, read_npy, write_npy};
use crate::support::process::{fails, json, succeeds};

const MODEL: &str = "--model model.toml --weights initial.safetensors --input inputs.npy";

fn number(value: &serde_json::Value) -> f32 {
    value.as_f64().unwrap() as f32
}

#[test]
fn scores_leave_out_the_samples_without_a_label() {
    let work = Fixture::with_samples(12);
    succeeds(&mut work.partime(&format!("run {MODEL} --workers 1 --outputs plain.npy")));
    let outputs = read_npy(&work.file("plain.npy"));
    let (mut labels, mut loss) = (Vec::new(), 0.0);
    for (sample, logits) in outputs.chunks(4).enumerate() {
        let best = (0..4).max_by(|&a, &b| logits[a].total_cmp(&logits[b])).unwrap();
        let label = [Some(best), None, Some(best), Some((best + 1) % 4)][sample % 4];
        let total: f32 = logits.iter().map(|logit| logit.exp()).sum();
        loss += label.map_or(0.0, |label| total.ln() - logits[label]);
        labels.push(label.map_or(f32::NAN, |label| label as f32));
    }
    write_npy(&work.file("labels.npy"), &[12], &labels);
    let eval = format!("eval {MODEL} --targets labels.npy --workers 2");
    let score = json(&mut work.partime(&format!("{eval} --json --outputs scored.npy")));
    assert_eq!((&score["samples"], &score["scored"]), (&12.into(), &9.into()));
    assert_eq!(score["loss_name"], "cross-entropy");
    assert_close("loss", &[number(&score["loss"])], &[loss / 9.0]);
    assert_eq!(score["accuracy"], 6.0 / 9.0);
    assert_close("outputs", &read_npy(&work.file("scored.npy")), &outputs);
    assert!(succeeds(&mut work.partime(&eval)).contains("66.67%"));

    let targets = noise(5, outputs.len());
    write_npy(&work.file("values.npy"), &[12, 4], &targets);
    let score = json(&mut work.partime(&format!("eval {MODEL} --targets values.npy --json")));
    let squares: f32 = outputs.iter().zip(&targets).map(|(a, b)| (a - b).powi(2)).sum();
    assert_close("mse", &[number(&score["loss"])], &[squares / 48.0]);
    assert!(score["accuracy"].is_null());

    fails(&mut work.partime(&format!("eval {MODEL}")), &["--targets"]);
    write_npy(&work.file("labels.npy"), &[12], &[f32::NAN; 12]);
    fails(&mut work.partime(&eval), &["none of the 12 samples"]);
}

#[test]
fn a_network_that_learns_only_from_batches_is_scored_sample_by_sample() {
    let work = Fixture::new();
    let layers = "[{ type = 'linear', features = 3 }, { type = 'batch_norm' }]";
    std::fs::write(work.file("norm.toml"), format!("input = [2]\nlayers = {layers}")).unwrap();
    work.write_noise("x.npy", &[8, 2]);
    work.write_noise("y.npy", &[8, 3]);
    let flags = "--model norm.toml --loss l1 --input x.npy --targets y.npy --workers 1 --json";
    succeeds(&mut work.partime(&format!("run {flags} --window 4 --save w.safetensors")));
    let score = json(&mut work.partime(&format!("eval {flags} --weights w.safetensors")));
    assert_eq!((&score["scored"], &score["loss_name"]), (&8.into(), &"l1".into()));
}
