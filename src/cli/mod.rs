//! The three programs: argument parsing and printing.

mod access;
mod bench;
mod config;
mod control;
mod coordinator;
mod demo;
mod doctor;
mod eval;
mod flags;
mod layers;
mod plan;
mod print;
mod run;
mod serving;
mod status;
mod submit;
mod worker;

use std::process::ExitCode;

use clap::Parser;

use crate::error::Result;
use crate::runtime::{block_on, report};
use crate::worker::process::exit_if_worker;
use crate::{console, logs};

/// Runs a neural network on a live stream, and keeps it learning, on a pipeline of devices.
#[derive(Parser)]
#[command(name = "partime", version)]
#[expect(clippy::large_enum_variant, reason = "a process has only one")]
enum Partime {
    /// Learn optical flow on a built-in moving scene
    Demo(demo::Args),
    /// Start a local pipeline, stream to it, and stop it
    Run(run::Args),
    /// Stream to a running coordinator
    Submit(submit::Args),
    /// Score saved weights on a test set
    Eval(eval::Args),
    /// List a model's layers, with their names and shapes
    Layers(layers::Args),
    /// Time the layers, and show the best cuts and the speed that they predict
    Plan(plan::Args),
    /// Measure frame rate, latency and memory for several numbers of stages
    Bench(bench::Args),
    /// Show what a running coordinator does
    Status(status::Args),
    /// Steer a running coordinator
    Control(control::Args),
    /// List the devices and libraries, and check the GPUs against the CPU
    Doctor(doctor::Args),
}

pub fn partime() -> ExitCode {
    main(async |command| match command {
        Partime::Demo(args) => demo::main(args).await,
        Partime::Run(args) => run::main(args).await,
        Partime::Submit(args) => submit::main(args).await,
        Partime::Eval(args) => eval::main(args).await,
        Partime::Layers(args) => layers::main(&args),
        Partime::Plan(args) => plan::main(args).await,
        Partime::Bench(args) => bench::main(args).await,
        Partime::Status(args) => status::main(args).await,
        Partime::Control(args) => control::main(args).await,
        Partime::Doctor(args) => doctor::main(args).await,
    })
}

pub fn partime_coordinator() -> ExitCode {
    main(coordinator::main)
}

pub fn partime_worker() -> ExitCode {
    for (name, value) in crate::device::cuda::nccl_environment() {
        // SAFETY: the program has no other thread yet.
        unsafe { std::env::set_var(name, value) };
    }
    main(worker::main)
}

fn main<A: Parser>(command: impl AsyncFnOnce(A) -> Result<()>) -> ExitCode {
    exit_if_worker();
    logs::start(console::to_stderr);
    let threads = crate::host::core_quota().clamp(2, 4);
    report(config::parse().and_then(|args| block_on(threads, command(args))))
}
