//! `plan`, `bench`, `submit`, `status`, `demo` and the flags' other sources.

use serde_json::Value;

use crate::fixture::Fixture;
use crate::support::data::{read_npy, read_tensors};
use crate::support::process::{fails, json, succeeds};

fn total(items: &Value, key: &str) -> f64 {
    items.as_array().unwrap().iter().map(|item| item[key].as_f64().unwrap()).sum()
}

#[test]
fn a_saved_plan_gives_a_run_its_cuts() {
    let work = Fixture::new();
    let plan = json(
        &mut work.partime(&format!("plan {} --workers 3 --json --save-plan plan.toml", work.model)),
    );
    assert_eq!(plan["layers"].as_array().unwrap().len(), 16);
    assert!(
        (total(&plan["layers"], "seconds") / total(&plan["stages"], "compute_seconds") - 1.0).abs()
            < 1e-9
    );
    let run = json(
        &mut work.partime(&format!("run {} {} --plan plan.toml --json", work.model, work.stream)),
    );
    assert_eq!(run["balance"].as_array().unwrap().len(), 3);
    assert_eq!(run["balance"], plan["balance"]);
    fails(&mut work.partime("plan --model flow --plan plan.toml"), &["plan.toml", "does not fit"]);
}

#[test]
fn submit_gives_what_run_gives_and_status_counts_it() {
    let work = Fixture::new();
    let (expected, server) = (work.undisturbed(), work.serve(""));
    succeeds(&mut work.submit(&server, ""));
    assert_eq!(work.take_results(), expected);
    let status = json(&mut work.partime(&format!("status --to {} --json", server.address)));
    assert_eq!((&status["state"], &status["samples_out"]), (&"running".into(), &24.into()));
    // Each stage starts to learn two samples after the next.
    let updates: Vec<_> =
        status["stages"].as_array().unwrap().iter().map(|stage| stage["updates"].clone()).collect();
    assert_eq!(updates, [18, 20, 22, 24]);
    assert!(
        succeeds(&mut work.partime(&format!("status --to {}", server.address)))
            .contains("backward ms")
    );
}

#[test]
fn bench_measures_each_number_of_stages_and_labels_simulated_devices() {
    let work = Fixture::new();
    let bench = json(&mut work.partime(&format!(
        "bench {} --stages 1,3 --frames 10 --json --trace trace.json",
        work.model
    )));
    assert_eq!(bench["simulated_devices"], false);
    assert_eq!((total(&bench["runs"], "stages"), total(&bench["runs"], "frames")), (4.0, 20.0));
    let trace: Value =
        serde_json::from_slice(&std::fs::read(work.file("trace.json")).unwrap()).unwrap();
    let backward =
        trace["traceEvents"].as_array().unwrap().iter().filter(|event| event["name"] == "backward");
    assert_eq!(
        backward
            .map(|event| event["tid"].as_u64())
            .collect::<std::collections::BTreeSet<_>>()
            .len(),
        4
    );
    let simulated = succeeds(
        &mut work.partime(&format!("bench {} --stages 2 --frames 5 --simulate 2", work.model)),
    );
    assert!(simulated.starts_with("SIMULATED DEVICES"), "{simulated}");
}

#[test]
fn the_demo_leaves_a_picture() {
    let work = Fixture::new();
    assert!(succeeds(&mut work.partime("demo --frames 6 --workers 2")).contains("end-point error"));
    let picture = image::open(work.file("partime-demo.png")).unwrap();
    assert!(picture.width() > 3 * picture.height());
}

#[test]
fn a_deep_network_starts_with_a_signal_and_a_gradient() {
    let work = Fixture::new();
    work.write_noise("pictures.npy", &[2, 3, 12, 12]);
    let run = "run --model pixelwise --input pictures.npy --workers 1";
    succeeds(&mut work.partime(&format!("{run} --outputs outputs.npy --save before.safetensors")));
    let logits: Vec<f32> =
        read_npy(&work.file("outputs.npy")).iter().map(|p| (p / (1.0 - p)).ln()).collect();
    let (first, second) = logits.split_at(logits.len() / 2);
    let spread = (first.iter().zip(second).map(|(a, b)| (a - b).powi(2)).sum::<f32>()
        / first.len() as f32)
        .sqrt();
    assert!((0.05..5.0).contains(&spread), "two inputs give logits {spread} apart");

    succeeds(&mut work.partime(&format!(
        "{run} --frames 1 --loss mean-square --optimizer sgd --lr 1 --save after.safetensors"
    )));
    let [before, after] =
        ["before", "after"].map(|name| read_tensors(&work.file(&format!("{name}.safetensors"))));
    assert_eq!(before.len(), 300);
    let steepest = |name: &str| {
        before[name].iter().zip(&after[name]).map(|(a, b)| (a - b).abs()).fold(0.0, f32::max)
    };
    assert!((0.05..20.0).contains(&(steepest("2.weight") / steepest("296.weight"))));
}

#[test]
fn flags_come_from_the_command_line_then_the_environment_then_a_file() {
    let work = Fixture::new();
    std::fs::write(work.file("job.toml"), "model = \"model.toml\"\ninput = \"inputs.npy\"\nbalance = [5, -1]\nframes = 3\njson = true\n").unwrap();
    let summary = json(&mut work.partime("run --config job.toml"));
    assert_eq!((&summary["samples"], &summary["balance"]), (&3.into(), &vec![5, 11].into()));
    assert_eq!(
        json(work.partime("run --config job.toml").env("PARTIME_FRAMES", "4"))["samples"],
        4
    );
    assert_eq!(
        json(
            work.partime("run --frames 5")
                .env("PARTIME_FRAMES", "4")
                .env("PARTIME_CONFIG", "job.toml")
        )["samples"],
        5
    );
    std::fs::write(work.file("job.toml"), "modle = \"flow\"\n").unwrap();
    fails(&mut work.partime("run --config job.toml"), &["job.toml", "did you mean \"model\""]);
}
