//! Learning outlasts bad samples and bad rates.

use std::process::Command;

use rustix::process::Signal;

use crate::fixture::Fixture;
use crate::recovery::trials;
use crate::support::data::{noise, read_tensors, write_npy};
use crate::support::golden::Results;
use crate::support::process::{Background, fails, signal, succeeds, wait_for};
use crate::support::sabotage;
use crate::support::server::api::{StreamOptions, StreamRequest, StreamResponse};
use crate::support::server::{Server, tensor};

const MODEL: &str = "input = [4]\nlayers = [{ type = 'linear', features = 8 }, { type = 'relu' },
    { type = 'linear', features = 8 }, { type = 'relu' }, { type = 'linear', features = 1 }]";
const FLAGS: &str = "--model small.toml --loss mse";
const FOUR_STAGES: &str = "--balance 1,1,2,1";

/// Four inputs, and the target.
type Row = [f32; 5];

fn rows(count: usize) -> Vec<Row> {
    let row = |x: &[f32]| [x[0], x[1], x[2], x[3], x[0] - x[2] + 0.5 * x[1]];
    noise(4, 4 * count)
        .iter()
        .map(|x| 2.0 * x - 1.0)
        .collect::<Vec<_>>()
        .chunks(4)
        .map(row)
        .collect()
}

/// Puts an error code into every fiftieth row, in each column in turn.
fn spoil(rows: &mut [Row]) {
    for (index, row) in rows.iter_mut().skip(7).step_by(50).enumerate() {
        row[index % 5] = [9999.0, -1e3, 1e12, 1e30][index % 4];
    }
}

fn work() -> Fixture {
    let work = Fixture::new();
    std::fs::write(work.file("small.toml"), MODEL).unwrap();
    work
}

fn command(work: &Fixture, rows: &[Row], flags: &str) -> Command {
    let inputs: Vec<f32> = rows.iter().flat_map(|row| &row[..4]).copied().collect();
    let targets: Vec<f32> = rows.iter().map(|row| row[4]).collect();
    write_npy(&work.file("x.npy"), &[rows.len(), 4], &inputs);
    write_npy(&work.file("y.npy"), &[rows.len(), 1], &targets);
    work.partime(&format!("run {FLAGS} --input x.npy --targets y.npy {} {flags}", Results::FLAGS))
}

/// With what it printed and logged.
fn run(work: &Fixture, rows: &[Row], flags: &str) -> (Results, String) {
    let output = command(work, rows, flags).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    (work.take_results(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

fn last_loss(results: &Results) -> f32 {
    results.losses.iter().rev().take(100).filter_map(|row| row.1).sum::<f32>() / 100.0
}

#[test]
fn outliers_leave_the_bits_of_a_stream_without_them() {
    let (work, mut spoiled) = (work(), rows(600));
    spoil(&mut spoiled);
    // One without a target would still reach a batch norm's statistics.
    spoiled[57][4] = f32::NAN;
    let with_norm =
        "{ type = 'reshape', shape = [2, 4] }, { type = 'batch_norm' }, { type = 'flatten' }";
    std::fs::write(work.file("small.toml"), MODEL.replacen("{ type = 'relu' }", with_norm, 1))
        .unwrap();
    let is_sound = |index: &usize| index % 50 != 7;
    let sound: Vec<Row> = (0..600).filter(is_sound).map(|index| spoiled[index]).collect();
    for flags in ["--balance 7", "--balance 1,3,2,1 --optimizer sgd --lr 0.01"] {
        let (expected, _) = run(&work, &sound, &format!("{flags} --no-guard"));
        let (found, said) = run(&work, &spoiled, &format!("{flags} --json"));
        assert_eq!(found.weights, expected.weights);
        assert!((0..600).filter(is_sound).map(|index| found.outputs[index]).eq(expected.outputs));
        let summary: serde_json::Value =
            serde_json::from_str(said.lines().next().unwrap()).unwrap();
        assert!(summary["outliers"] == 12 && summary["loss"].as_f64().unwrap() < 2.0, "{said}");
        assert_eq!(said.matches("lies far outside").count(), 1, "{said}");
    }
}

#[test]
fn an_outlier_as_the_first_sample_is_undone() {
    let (work, mut spoiled) = (work(), rows(60));
    for (code, optimizer) in [(9999.0, "adam"), (1e6, "sgd")] {
        spoiled[0][1] = code;
        let flags = format!("{FOUR_STAGES} --optimizer {optimizer}");
        let (found, said) = run(&work, &spoiled, &flags);
        assert!(said.contains("one of the first samples"), "{said}");
        assert_eq!(found.weights, run(&work, &spoiled[15..], &flags).0.weights);
    }
}

#[test]
fn a_level_that_jumps_for_good_is_learned_again() {
    let (work, mut jumping) = (work(), rows(2500));
    jumping[500..].iter_mut().flatten().for_each(|value| *value *= 100.0);
    for flags in ["--lr 0.003", "--optimizer sgd --lr 0.02"] {
        // Answering zero has a loss of 7500.
        let (results, said) = run(&work, &jumping, &format!("--balance 5 {flags}"));
        assert!(last_loss(&results) < 200.0, "{}\n{said}", last_loss(&results));
    }
}

#[test]
fn a_rollback_goes_on_as_a_new_run_at_a_lower_rate_would() {
    let (work, rows) = (work(), rows(100));
    let flags = format!("{FOUR_STAGES} --optimizer sgd --lr");
    let (found, said) = run(&work, &rows, &format!("{flags} 2"));
    let last = said.lines().rfind(|line| line.contains("learning diverged")).unwrap();
    let sample: usize =
        last.split_once("at sample ").unwrap().1.split_once(',').unwrap().0.parse().unwrap();
    let rate = (1..said.matches("learning diverged").count()).fold(1.0, |rate, _| rate * 0.2);
    let (expected, _) = run(&work, &rows[sample + 1..], &format!("{flags} {rate}"));
    assert_eq!(found.outputs[sample + 1..], expected.outputs);
    assert_eq!(found.weights, expected.weights);

    // Adam's steps are bounded, so its blow-up stays finite.
    let mut hopeless = command(&work, &rows, "--balance 5 --lr 1000 --max-rollbacks 1");
    fails(&mut hopeless, &["no rollback is left", "--lr"]);
    assert!(!work.file("weights.safetensors").exists());
}

#[test]
fn kills_change_no_bit_of_a_run_with_outliers_and_rollbacks() {
    let (work, mut rows) = (work(), rows(500));
    // The rate suits the first level, but not the second.
    rows[260..].iter_mut().flatten().for_each(|value| *value *= 8.0);
    spoil(&mut rows);
    let flags = format!("{FOUR_STAGES} --optimizer sgd --lr 0.05");
    let (expected, said) = run(&work, &rows, &flags);
    assert!(said.contains("learning diverged") && said.contains("far outside"), "{said}");
    let flags = format!("{flags} --checkpoint-dir kept --checkpoint-every 0.03 --fps 500");
    for seed in trials() {
        if seed % 3 < 2 {
            sabotage::workers(&mut command(&work, &rows, &flags), seed);
        } else {
            let mut command = command(&work, &rows, &flags);
            for chance in noise(seed, 2) {
                let run = Background::start(&mut command);
                wait_for("a checkpoint", || work.checkpoints().pop());
                std::thread::sleep(std::time::Duration::from_secs_f32(0.5 * chance));
                signal(run.pid(), Signal::KILL);
            }
            succeeds(&mut command);
        }
        assert!(work.take_results() == expected, "trial {seed}");
        std::fs::remove_dir_all(work.file("kept")).unwrap();
    }
}

async fn ask(server: &Server, rows: &[Row], inference_only: bool) -> StreamResponse {
    let options = StreamOptions { inference_only, ..Default::default() };
    let (mut session, mut last) = (server.open(options).await.unwrap(), None);
    for row in rows {
        let (inputs, target) = (vec![tensor(&[4], &row[..4])], Some(tensor(&[1], &row[4..])));
        last = session.ask(StreamRequest { inputs, target, ..Default::default() }).await.ok();
    }
    last.unwrap()
}

fn serve(work: &Fixture, flags: &str) -> Server {
    Server::start(work.path(), &format!("{FLAGS} --balance 2,3 --optimizer sgd --lr 0.01 {flags}"))
}

#[tokio::test]
async fn past_the_budget_learning_stops_until_it_is_rolled_back() {
    let (work, rows) = (work(), rows(200));
    let server = serve(&work, "--max-rollbacks 0 --checkpoint-dir kept");
    let control = |words: &str| work.partime(&format!("control {words} --to {}", server.address));
    fails(&mut control("rollback"), &["nothing to roll back"]);
    ask(&server, &rows[..128], false).await;
    let sound = server.weights().await;
    ask(&server, &rows[128..], false).await;
    succeeds(&mut control("lr 5"));
    assert!(ask(&server, &rows[..50], false).await.diverged);
    assert_eq!(server.weights().await, sound);
    fails(&mut control("resume"), &["diverged", "rollback"]);
    fails(&mut control("checkpoint"), &["diverged"]);
    signal(server.status().await.stages[0].pid, Signal::KILL);
    assert!(ask(&server, &rows[..5], false).await.diverged && server.status().await.diverged);

    assert!(succeeds(&mut control("lr 0.01")).contains("only after"));
    succeeds(&mut control("rollback"));
    assert!(!ask(&server, &rows[..20], false).await.diverged);
    assert_ne!(server.weights().await, sound);
    assert!(succeeds(&mut control("rollback")).contains("20 samples ago"));
    assert_eq!(server.weights().await, sound);
    let status = server.status().await;
    assert_eq!((status.diverged, status.rollbacks, status.samples_learned), (false, 2, 128));
}

#[tokio::test]
async fn loaded_weights_go_on_as_a_new_run_would_and_bad_ones_change_nothing() {
    let (work, rows) = (work(), rows(40));
    succeeds(&mut command(&work, &rows, "--balance 5 --seed 9"));
    std::fs::rename(work.file("weights.safetensors"), work.file("new.safetensors")).unwrap();
    let mut server = serve(&work, "--checkpoint-dir kept");
    let load = |file: &str| work.partime(&format!("control load {file} --to {}", server.address));
    ask(&server, &rows, false).await;
    let old = server.weights().await;
    fails(&mut load("initial.safetensors"), &["lacks", "state dict"]);
    let mut bytes = std::fs::read(work.file("new.safetensors")).unwrap();
    for (value, problem) in [(f32::NAN, "NaN"), (1e30, "blown up")] {
        *bytes.last_chunk_mut().unwrap() = value.to_le_bytes();
        std::fs::write(work.file("bad.safetensors"), &bytes).unwrap();
        fails(&mut load("bad.safetensors"), &[problem]);
    }
    assert_eq!(server.weights().await, old);

    succeeds(&mut load("new.safetensors"));
    assert!(tokio::task::spawn_blocking(move || server.end(Signal::TERM)).await.unwrap().success());
    let server = serve(&work, "--checkpoint-dir kept");
    assert_eq!(server.weights().await, read_tensors(&work.file("new.safetensors")));
    ask(&server, &rows, false).await;
    let flags = "--balance 2,3 --optimizer sgd --lr 0.01 --weights new.safetensors";
    assert_eq!(server.weights().await, run(&work, &rows, flags).0.weights);
}

#[tokio::test]
async fn outliers_and_inference_do_not_move_the_reported_loss() {
    let (work, rows) = (work(), rows(30));
    let server = serve(&work, "");
    assert!(!ask(&server, &rows, false).await.outlier);
    let before = server.status().await.recent_loss;
    for inference_only in [true, false] {
        let result = ask(&server, &[[0.0, 0.0, 0.0, 0.0, 9999.0]], inference_only).await;
        assert!(result.outlier != inference_only && result.loss.unwrap() > 1e7);
    }
    let status = server.status().await;
    assert_eq!((status.recent_loss, status.outliers), (before, 1));
}
