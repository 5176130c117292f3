//! `--forecast`, and the preset for any table.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use crate::support::data::{
    assert_close, bits, noise, read_losses, read_npy, read_tensors, write_npy,
};
use crate::support::process::{Background, fails, json, partime, succeeds, wait_for};
use crate::support::server::Server;

const PRESET: &str = "run --model forecaster --rows 24 --forecast 4 --input t.csv";

/// A large cycle, a tiny one, and a column that never moves.
fn rows(count: usize) -> Vec<[f32; 3]> {
    let wave = |k: usize, period: f32| (std::f32::consts::TAU * k as f32 / period).sin();
    let row =
        |(k, n): (usize, f32)| [5e4 + 900.0 * wave(k, 12.0) + 50.0 * n, 1e-3 * wave(k, 7.0), 3.0];
    noise(5, count).into_iter().enumerate().map(row).collect()
}

fn write_table(work: &Path, rows: &[[f32; 3]]) {
    let lines = rows.iter().enumerate().map(|(k, [a, b, c])| format!("day {k},{a},{b},{c}\n"));
    std::fs::write(
        work.join("t.csv"),
        format!("time,big,<small>,flat\n{}", lines.collect::<String>()),
    )
    .unwrap();
}

fn run(work: &Path, line: &str) -> Command {
    let mut command = partime(work, line);
    command.env("PARTIME_DEVICES", "cpu");
    command
}

fn forecasts(work: &Path, flags: &str) -> Vec<f32> {
    succeeds(&mut run(work, &format!("{PRESET} --outputs o.npy {flags}")));
    read_npy(&work.join("o.npy"))
}

/// For one column, the squared error of the last 100 scored forecasts, over that of repeating.
fn relative_error(found: &[f32], rows: &[[f32; 3]], column: usize) -> f32 {
    let (mut own, mut repeating) = (0.0, 0.0);
    for last in rows.len() - 104..rows.len() - 4 {
        for ahead in 0..4 {
            let came = rows[last + 1 + ahead][column];
            own += (found[((last - 23) * 4 + ahead) * 3 + column] - came).powi(2);
            repeating += (rows[last][column] - came).powi(2);
        }
    }
    own / repeating
}

#[test]
fn the_preset_learns_each_column_in_its_own_units_and_keeps_their_scales() {
    let (work, rows) = (tempfile::tempdir().unwrap(), rows(700));
    let work = work.path();
    write_table(work, &rows);
    let flags = "--workers 2 --outputs o.npy --save w.safetensors --plot p.svg --json";
    let summary = json(&mut run(work, &format!("{PRESET} {flags}")));
    assert_eq!((summary["samples"].as_u64(), summary["scored"].as_u64()), (Some(677), Some(673)));
    assert!(summary["loss"].as_f64().unwrap() < summary["baseline_loss"].as_f64().unwrap());
    let found = read_npy(&work.join("o.npy"));
    for column in [0, 1] {
        assert!(relative_error(&found, &rows, column) < 0.1, "column {column}");
    }
    assert!(found.chunks(3).all(|row| (row[2] - 3.0).abs() < 1e-4));
    // The mean distance of a sine from its mean is 2 / pi.
    let scales = &read_tensors(&work.join("w.safetensors"))["columns.scale"];
    assert!(
        (scales[0] / 573.0 - 1.0).abs() < 0.05 && (scales[1] / 6.37e-4 - 1.0).abs() < 0.05,
        "{scales:?}"
    );
    let plot = std::fs::read_to_string(work.join("p.svg")).unwrap();
    assert!(plot.contains(">big<") && plot.contains("&lt;small&gt;") && !plot.contains("NaN"));
    let eval = PRESET.replacen("run", "eval", 1) + " --weights w.safetensors --frames 100 --json";
    let score = json(&mut run(work, &eval));
    assert!(score["loss"].as_f64().unwrap() < 0.1 * score["baseline_loss"].as_f64().unwrap());
}

#[test]
fn no_answer_depends_on_a_later_row() {
    let (work, mut rows) = (tempfile::tempdir().unwrap(), rows(160));
    write_table(work.path(), &rows);
    let first = forecasts(work.path(), "--balance 33,-1");
    rows[100..].iter_mut().for_each(|row| *row = row.map(|value| 1.01 * value));
    write_table(work.path(), &rows);
    let (second, same) = (forecasts(work.path(), "--balance 33,-1"), (100 - 23) * 12);
    assert_eq!(bits(&first[..same]), bits(&second[..same]));
    assert_ne!(first[same], second[same]);
}

#[test]
fn an_error_code_spoils_no_forecast() {
    let (work, rows) = (tempfile::tempdir().unwrap(), rows(700));
    let mut spoiled = rows.clone();
    (spoiled[200][1], spoiled[400][0], spoiled[640][0], spoiled[660][1]) =
        (9999.0, 1e30, -3e38, 9999.0);
    write_table(work.path(), &spoiled);
    let found = forecasts(work.path(), "--workers 1");
    assert!([0, 1].iter().all(|&column| relative_error(&found, &rows, column) < 0.15));
}

#[test]
fn a_run_that_is_killed_or_finds_its_log_grown_gives_the_same_results() {
    let (work, rows) = (tempfile::tempdir().unwrap(), rows(260));
    let (work, flags) = (work.path(), "--balance 33,-1 --losses l.csv");
    write_table(work, &rows);
    let expected = (forecasts(work, flags), read_losses(&work.join("l.csv")));
    let kept = format!("{flags} --checkpoint-dir kept --checkpoint-every 0.02");
    write_table(work, &rows[..150]);
    let mut killed =
        Background::start(&mut run(work, &format!("{PRESET} --outputs o.npy {kept} --fps 200")));
    wait_for("a checkpoint", || {
        (work.join("kept/checkpoint-00000003").exists() || killed.has_ended()).then_some(())
    });
    std::thread::sleep(Duration::from_millis(30));
    drop(killed);
    forecasts(work, &kept);
    write_table(work, &rows);
    assert!((forecasts(work, &kept), read_losses(&work.join("l.csv"))) == expected);
}

/// It answers zero and never learns, so each loss is the mean square of its target.
fn zero_model(work: &Path, input: &str, output: &str, values: usize) {
    let layers = format!(
        "[{{ type = 'flatten' }}, {{ type = 'linear', features = {values}, init = 'zero' }}, {{ type = 'reshape', shape = {output} }}, {{ type = 'mul', from = ['2', '2'] }}]"
    );
    std::fs::write(work.join("m.toml"), format!("input = {input}\nlayers = {layers}")).unwrap();
}

#[test]
fn targets_are_the_next_rows_or_the_record_ahead_in_the_form_of_the_output() {
    let work = tempfile::tempdir().unwrap();
    let (work, values) = (work.path(), noise(1, 40));
    let lines = values.chunks(2).map(|row| format!("{},{}\n", row[0], row[1]));
    std::fs::write(work.join("t.csv"), format!("a,b\n{}", lines.collect::<String>())).unwrap();
    write_npy(&work.join("a.npy"), &[20, 2], &values);
    let square = |of: &[f32]| of.iter().map(|v| v * v).sum::<f32>() / of.len() as f32;
    let rows = |first: usize, count: usize| &values[2 * first..][..2 * count];
    let only_b = |k| square(&rows(k + 1, 3).chunks(2).map(|row| row[1]).collect::<Vec<_>>());
    let cases: [(_, _, _, _, &dyn Fn(usize) -> f32, _); 6] = [
        ("[5, 2]", "[3, 2]", 6, "t.csv --forecast 3", &|k| square(rows(k + 5, 3)), 13),
        ("[2, 5]", "[2, 3]", 6, "t.csv --forecast 3", &|k| square(rows(k + 5, 3)), 13),
        ("[2]", "[3]", 3, "t.csv --forecast 3 --target-columns b", &only_b, 17),
        ("[5, 2]", "[5, 2]", 10, "t.csv --forecast 0", &|k| square(rows(k, 5)), 16),
        ("[2]", "[2]", 2, "a.npy --forecast 3", &|k| square(rows(k + 3, 1)), 17),
        ("[2]", "[3, 2]", 6, "a.npy --forecast 3", &|k| square(rows(k + 1, 3)), 17),
    ];
    for (input, output, count, flags, loss, scored) in cases {
        zero_model(work, input, output, count);
        succeeds(&mut run(
            work,
            &format!("run --model m.toml --workers 1 --losses l.csv --input {flags}"),
        ));
        let found: Vec<f32> =
            read_losses(&work.join("l.csv")).iter().flat_map(|row| row.1).collect();
        assert_close(flags, &found, &(0..scored).map(loss).collect::<Vec<_>>());
    }
    let line = "run --model m.toml --input t.csv --forecast 4";
    fails(&mut run(work, line), &["needs an output of shape [4, 2]", "gives [3, 2]"]);
    fails(&mut run(work, &format!("{line} --window 2")), &["leave --window out"]);
}

#[test]
fn columns_first_outputs_are_scored_column_by_column_and_no_target_spans_two_passes() {
    let work = tempfile::tempdir().unwrap();
    let work = work.path();
    let lines: String = (0..12).map(|k| format!("{k},{}\n", 2 * k)).collect();
    std::fs::write(work.join("t.csv"), format!("a,b\n{lines}")).unwrap();
    // It answers with its window, which is three rows behind: 3 in one column, and 6 in the other.
    std::fs::write(work.join("m.toml"), "input = [2, 3]\nlayers = [{ type = 'scale' }]").unwrap();
    let line = "eval --model m.toml --input t.csv --forecast 3 --outputs o.csv --json";
    let score = json(&mut run(work, line));
    let found = ["loss", "baseline_loss"].map(|key| score[key].as_f64().unwrap() as f32);
    assert_close("the scores", &found, &[22.5, 2.5 * 14.0 / 3.0]);
    let table = std::fs::read_to_string(work.join("o.csv")).unwrap();
    assert!(table.starts_with(
        "sample,a+1,a+2,a+3,b+1,b+2,b+3,loss,outlier\n0,0.0,1.0,2.0,0.0,2.0,4.0,,0\n"
    ));
    zero_model(work, "[2]", "[3, 2]", 6);
    let line = "run --model m.toml --workers 1 --input t.csv --forecast 3 --epochs 2 --json";
    assert_eq!(json(&mut run(work, line))["scored"], 18);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_coordinator_forecasts_as_a_run_does_and_tells_the_score() {
    let work = tempfile::tempdir().unwrap();
    write_table(work.path(), &rows(80));
    let expected = forecasts(work.path(), "--workers 1");
    let server =
        Server::start(work.path(), "--model forecaster:columns=3,rows=24,horizon=4 --workers 1");
    let line = format!("submit --to {} --input t.csv --forecast 4 --outputs s.npy", server.address);
    assert!(succeeds(&mut run(work.path(), &line)).contains("of repeating the last value"));
    assert_eq!(bits(&read_npy(&work.path().join("s.npy"))), bits(&expected));
    assert!(server.status().await.recent_baseline_loss.unwrap() > 0.0);
}
