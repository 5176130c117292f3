//! Tables and their flags, through the programs.

use std::io::Write;
use std::process::Stdio;

use crate::fixture::Fixture;
use crate::support::data::read_npy;
use crate::support::process::{Background, fails, json, succeeds};

/// Two readings, of which the larger is the class. Every third row has no label.
fn readings(rows: usize) -> String {
    let row = |n: usize| {
        let (a, b) = (n * 7 % 10, (n * 7 + 3 + n / 10 % 5) % 10);
        let label = [if a > b { "left" } else { "right" }, ""][n % 3 / 2];
        format!("2026-01-31 10:{n:02};{a},5;{b},5;{label}\r\n")
    };
    "\u{feff}time;a;b;side\r\n".to_owned() + &(0..rows).map(row).collect::<String>()
}

#[test]
fn a_table_on_standard_input_teaches_what_a_file_then_tests() {
    let work = Fixture::new();
    let write = |name: &str, text: &str| std::fs::write(work.file(name), text).unwrap();
    write("net.toml", "input = [2]\nlayers = [{ type = 'linear', features = 2 }]");
    let common = "--model net.toml --target-columns side --mean 5 --std 3,3 --workers 1";
    let learn = "--loss cross-entropy --lr 0.05 --classes left,right --save w.safetensors";
    let mut run = work.partime(&format!("run {common} {learn} --input -"));
    let mut run = Background::start(run.stdin(Stdio::piped()));
    run.child().stdin.take().unwrap().write_all(readings(300).as_bytes()).unwrap();
    run.succeeds();

    let eval = format!("eval {common} --weights w.safetensors --input -test:1.csv --json");
    write("-test:1.csv", &readings(30));
    let score = json(&mut work.partime(&eval));
    assert_eq!((&score["scored"], &score["accuracy"]), (&20.into(), &1.0.into()));

    // Alone, "right" would be class 0.
    write("-test:1.csv", &readings(30).replace("left", ""));
    let unlearned = eval.replace("--weights w.safetensors ", "");
    fails(&mut work.partime(&unlearned), &["(right)", "the model has 2", "--classes"]);
    assert_eq!(json(&mut work.partime(&eval))["accuracy"], 1.0);
    fails(&mut work.partime(&format!("{eval} --input b.csv")), &["one --input for each"]);
    let twice = format!("{eval} --classes left,right --outputs a.npy --outputs b.npy");
    fails(&mut work.partime(&twice), &["one output"]);
}

#[test]
fn submit_resizes_pictures_to_the_pipeline_as_run_does() {
    let work = Fixture::new();
    let frame = [&b"FRAME\n"[..], &[0, 80, 160, 240]].concat();
    std::fs::write(work.file("a.y4m"), [&b"YUV4MPEG2 W2 H2 Cmono\n"[..], &frame].concat()).unwrap();
    let flags = "--input a.y4m --inference-only --outputs";
    succeeds(&mut work.partime(&format!("run {} --workers 1 {flags} run.npy", work.model)));
    let server = work.serve("");
    succeeds(&mut work.partime(&format!("submit --to {} {flags} submit.npy", server.address)));
    assert_eq!(read_npy(&work.file("run.npy")), read_npy(&work.file("submit.npy")));
}

#[test]
fn a_run_on_a_log_that_has_grown_goes_on_as_if_it_had_never_stopped() {
    let work = Fixture::new();
    let write = |name: &str, text: &str| std::fs::write(work.file(name), text).unwrap();
    write("net.toml", "input = [2]\nlayers = [{ type = 'linear', features = 2 }]");
    let run = |flags: &str| {
        let common = "--model net.toml --loss cross-entropy --input log.csv --target-columns side";
        let mut run = work.partime(&format!("run {common} --workers 1 --outputs o.npy {flags}"));
        let output = run.output().unwrap();
        let log = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.success(), "{log}");
        (read_npy(&work.file("o.npy")), log)
    };
    write("log.csv", &readings(20));
    run("--checkpoint-dir kept");
    write("log.csv", &readings(30));
    let (resumed, log) = run("--checkpoint-dir kept");
    assert!(log.contains("going on from sample 20"), "{log}");
    assert_eq!(resumed, run("").0);

    write("log.csv", &readings(30).replace("10:00", "11:00"));
    let (outputs, log) = run("--checkpoint-dir kept");
    assert!(log.contains("read from its start") && outputs != resumed, "{log}");
}

#[test]
fn weights_and_checkpoints_note_how_their_samples_were_read() {
    let work = Fixture::new();
    let write = |name: &str, text: &str| std::fs::write(work.file(name), text).unwrap();
    write("m.toml", "input = [2]\nlayers = [{ type = 'linear', features = 3 }]");
    write("a.csv", &format!("x,y,z,kind\n{}", "1,20,7,c\n3,10,7,a\n5,30,7,b\n".repeat(9)));
    write("b.csv", "z,y,kind,x\n8,20,c,1\n9,10,a,3\n");
    let flags = "--columns x,y --classes c,b,a --mean 3,20 --std 2,10";
    let learn =
        "run --model m.toml --loss cross-entropy --target-columns kind --checkpoint-dir kept";
    succeeds(&mut work.partime(&format!("{learn} --input a.csv {flags} --save w.safetensors")));
    let eval =
        "eval --model m.toml --weights w.safetensors --input b.csv --target-columns kind --json";
    let told = json(&mut work.partime(&format!("{eval} {flags}")));
    assert_eq!(json(&mut work.partime(eval)), told);
    assert_ne!(json(&mut work.partime(&format!("{eval} --mean 0"))), told);
    let resumed =
        json(&mut work.partime(&format!("{learn} --input b.csv --inference-only --json")));
    assert_eq!(resumed["loss"], told["loss"]);
}
