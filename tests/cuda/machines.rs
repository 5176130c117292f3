//! What users are told on machines that lack something, and how GPUs are balanced.

use std::process::Command;

use crate::stand_in::StandIn;
use crate::support::golden;
use crate::support::process::{fails, json, partime, succeeds};
use crate::support::skip;

const SMALL: &str = "residual_2-stages_matched_sgd_cross-entropy";

/// Runs a case, checks it, and returns the log.
fn log_of(variables: Vec<(String, String)>, devices: &str) -> String {
    let (case, work) = (golden::case(SMALL), tempfile::tempdir().unwrap());
    let output =
        case.command(work.path()).args(["--devices", devices]).envs(variables).output().unwrap();
    let log = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success(), "{log}");
    case.check(&golden::Results::read(work.path()));
    log
}

fn refuses(variables: Vec<(String, String)>, words: &[&str]) {
    let work = tempfile::tempdir().unwrap();
    for command in ["plan --devices cuda", "doctor --devices cuda"] {
        fails(partime(work.path(), command).envs(variables.clone()), words);
    }
    let log = log_of(variables, "auto");
    assert!(log.contains("using the CPU") && log.contains(words[0]), "{log}");
}

#[test]
fn without_a_driver_cuda_is_refused_and_auto_takes_the_cpu() {
    let work = tempfile::tempdir().unwrap();
    if Command::new("nvidia-smi").output().is_ok() {
        return skip("this machine has a driver");
    }
    refuses(Vec::new(), &["no usable NVIDIA driver", "install"]);
    assert!(succeeds(&mut partime(work.path(), "doctor")).contains("will run on the CPU"));
}

#[test]
fn whatever_is_missing_is_named_with_its_remedy() {
    type Change = fn(StandIn) -> StandIn;
    let machines: [(Change, &[&str]); 7] = [
        (
            |m| m.with("STAND_IN_CUDA", 12).with("STAND_IN_ARCHITECTURE", 70),
            &["no longer runs on", "nvidia-cudnn-cu12<9.11"],
        ),
        (|m| m.with("STAND_IN_GPUS", 0), &["offers no GPU", "CUDA_VISIBLE_DEVICES"]),
        (|m| m.with("STAND_IN_CUDA", 11), &["runs CUDA 11.0", "525"]),
        (|m| m.without("libcudnn.so.9"), &["cuDNN 9", "pip install nvidia-cudnn-cu13"]),
        (|m| m.without("libcublas.so.13"), &["libcublas.so.13 was not found", "nvidia-cublas==13"]),
        (
            |m| m.with("STAND_IN_CUDA", 12).without("libnvrtc.so.12"),
            &["NVRTC", "nvidia-cuda-nvrtc-cu12"],
        ),
        (
            |m| m.with("STAND_IN_CUDA", 12).with("STAND_IN_CUDNN_CUDA", 13),
            &["is for CUDA 13", "nvidia-cudnn-cu12"],
        ),
    ];
    for (change, words) in machines {
        let Some(machine) = StandIn::new().map(change) else { return };
        refuses(machine.variables(), words);
    }
}

#[test]
fn auto_takes_the_gpus_with_cuda_12_and_goes_without_a_missing_nccl() {
    let Some(machine) = StandIn::new() else { return };
    let machine =
        machine.with("STAND_IN_CUDNN_CUDA", 12).without("libcublas.so.13").without("libnccl.so.2");
    let log = log_of(machine.variables(), "auto");
    assert!(log.contains("using CUDA") && log.contains("nvidia-nccl-cu12"), "{log}");
    assert_eq!(
        machine.processes().iter().map(|process| process.counts.sends).collect::<Vec<_>>(),
        [0, 0]
    );
}

#[test]
fn doctor_reports_a_gpu_that_computes_wrongly() {
    let (Some(machine), work) = (StandIn::new(), tempfile::tempdir().unwrap()) else { return };
    let machine = machine.with("STAND_IN_GPUS", 1).with("STAND_IN_BROKEN_CUBLAS", 1);
    let output = partime(work.path(), "doctor").envs(machine.variables()).output().unwrap();
    crate::support::process::assert_failed(&output, &["checks failed"]);
    let report = String::from_utf8(output.stdout).unwrap();
    assert!(
        ["linear", "matmul"]
            .iter()
            .all(|case| report.contains(&format!("FAILED cuda:0 kernels ({case}")))
            && !report.contains("(flow"),
        "{report}"
    );
}

#[test]
fn plans_measure_gpus_and_their_links_and_respect_their_memory() {
    let (Some(machine), work) = (StandIn::new(), tempfile::tempdir().unwrap()) else { return };
    let plan = |line: &str| {
        let mut command =
            partime(work.path(), &format!("plan --devices cuda --workers 3 --loss mse {line}"));
        command.envs(machine.variables());
        command
    };
    let found = json(&mut plan("--model pixelwise:layers=6 --size 8x8 --json"));
    for stage in found["stages"].as_array().unwrap() {
        assert!(stage["device"].as_str().unwrap().starts_with("cuda:"));
        assert!(
            ["compute_seconds", "transfer_seconds", "memory_bytes"]
                .iter()
                .all(|key| stage[key].as_f64().unwrap() > 0.0)
        );
    }
    assert!(
        machine
            .processes()
            .iter()
            .all(|process| process.counts.sends > 0 && process.counts.faults == 0)
    );
    let large = "--model pixelwise:layers=30 --size 512x512 --balance 20,20,20";
    fails(&mut plan(large), &["not enough memory", "cuda:0", "--gradients latest"]);
}

#[test]
fn layers_are_timed_as_they_will_be_launched() {
    let (Some(machine), work) = (StandIn::new(), tempfile::tempdir().unwrap()) else { return };
    let machine = machine.with("STAND_IN_LAUNCH_MILLISECONDS", 1000);
    let [in_graphs, direct] = ["", "--no-cuda-graph"].map(|flag| {
        let line =
            format!("plan --devices cuda:0 --model pixelwise:layers=2 --size 2x2 --json {flag}");
        let plan = json(partime(work.path(), &line).envs(machine.variables()));
        plan["stages"][0]["compute_seconds"].as_f64().unwrap()
    });
    assert!(in_graphs < 1.0 && direct > 2.0, "{in_graphs} and {direct}");
}
