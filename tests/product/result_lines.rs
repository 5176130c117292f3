//! Results as they come, and what ends a run whose results nobody reads.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::fs::{CWD, Mode, mkfifoat};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::process::{Background, fails, partime, signal, succeeds, wait_for};

const HEAD: &str = "time,x,y\n08:00,1,2\n08:01,4,3\n08:02,5,6\n08:03,7,8\n";

/// Its output is its input.
fn run(work: &Path, flags: &str) -> Command {
    std::fs::write(work.join("m.toml"), "input = [2]\nlayers = [{ type = 'scale' }]").unwrap();
    partime(work, &format!("run --devices cpu --model m.toml --classes up,down {flags}"))
}

fn live(work: &Path, flags: &str) -> (Background, impl Write + use<>) {
    let mut running =
        Background::start(run(work, &format!("--input - {flags}")).stdin(Stdio::piped()));
    let rows = running.child().stdin.take().unwrap();
    (running, rows)
}

#[test]
fn each_row_is_answered_on_standard_output_before_the_next_comes() {
    let work = tempfile::tempdir().unwrap();
    let (mut running, mut rows) = live(work.path(), "--outputs - --json --save w.safetensors");
    let mut lines = BufReader::new(running.child().stdout.take().unwrap()).lines();
    let mut next = || serde_json::from_str::<Value>(&lines.next().unwrap().unwrap()).unwrap();
    rows.write_all(HEAD.as_bytes()).unwrap();
    assert_eq!(
        next(),
        json!({ "sample": 0, "time": "08:00", "class": "down", "output": [1.0, 2.0] })
    );
    assert_eq!([next(), next(), next()].map(|line| line["class"].clone()), ["up", "down", "down"]);
    rows.write_all(b"08:04,0.5,0\n").unwrap();
    assert_eq!(next()["time"], "08:04");
    // The input stays open, and silent.
    drop(lines);
    let output = running.output();
    assert!(output.status.success() && work.path().join("w.safetensors").exists());
    assert!(String::from_utf8_lossy(&output.stderr).contains(r#""samples":5"#));
}

#[test]
fn a_named_pipe_opens_before_any_input_and_a_stalled_reader_holds_up_no_stop() {
    let work = tempfile::tempdir().unwrap();
    mkfifoat(CWD, work.path().join("out.csv"), Mode::RWXU).unwrap();
    let (running, mut rows) = live(work.path(), "--outputs out.csv");
    let mut lines = BufReader::new(File::open(work.path().join("out.csv")).unwrap()).lines();
    // Their results are more than the pipe holds.
    let many = format!("{},1,2\n", "t".repeat(2000)).repeat(60);
    rows.write_all(HEAD.as_bytes()).unwrap();
    assert_eq!(lines.next().unwrap().unwrap(), "sample,time,class,up,down,loss,outlier");
    assert_eq!(lines.next().unwrap().unwrap(), "0,08:00,down,1.0,2.0,,0");
    std::thread::spawn(move || rows.write_all(many.as_bytes()));
    std::thread::sleep(std::time::Duration::from_millis(300));
    signal(running.pid(), Signal::TERM);
    running.succeeds();
}

#[test]
fn a_closed_terminal_ends_the_run_in_order_and_a_restart_adds_to_its_file() {
    let work = tempfile::tempdir().unwrap();
    let text = || std::fs::read_to_string(work.path().join("o.csv")).unwrap_or_default();
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let ignored = status.lines().find_map(|line| line.strip_prefix("SigIgn:")).unwrap();
    if u64::from_str_radix(ignored.trim(), 16).unwrap() & 1 == 1 {
        return crate::support::skip("the tests run under nohup");
    }
    for lines in [5, 9] {
        let (running, mut rows) = live(work.path(), "--outputs o.csv --checkpoint-dir kept");
        rows.write_all(HEAD.as_bytes()).unwrap();
        wait_for("the lines", || (text().lines().count() == lines).then_some(()));
        signal(running.pid(), Signal::HUP);
        running.succeeds();
    }
    assert_eq!(text().matches("sample").count(), 1);
}

#[test]
fn a_file_of_lines_is_replaced_only_by_results() {
    let work = tempfile::tempdir().unwrap();
    let (work, old) = (work.path(), "old\n".repeat(100));
    std::fs::write(work.join("t.csv"), HEAD).unwrap();
    std::fs::write(work.join("o.jsonl"), &old).unwrap();
    fails(&mut run(work, "--input t.csv --outputs t.csv"), &["is also an input"]);
    fails(&mut run(work, "--input t.csv --outputs - --losses -"), &["named twice"]);
    fails(&mut run(work, "--input t.csv --outputs o.jsonl --weights none.pt"), &["none.pt"]);
    assert_eq!(std::fs::read_to_string(work.join("o.jsonl")).unwrap(), old);
    succeeds(&mut run(work, "--input t.csv --outputs o.jsonl"));
    assert_eq!(std::fs::read_to_string(work.join("o.jsonl")).unwrap().lines().count(), 4);
}
