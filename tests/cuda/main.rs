//! The CUDA path, through the unchanged programs. It runs on the stand-in, or with
//! `PARTIME_TEST_GPUS=1` on this machine's GPUs.

mod convolutions;
mod forecast;
mod learning;
mod links;
mod machines;
mod precision;
mod report;
mod running;
#[path = "../stand_in/mod.rs"]
mod stand_in;
mod state_and_stops;
#[path = "../support/mod.rs"]
mod support;
mod typed;

use std::path::Path;
use std::process::Command;

use stand_in::StandIn;
use support::golden::{Case, Results};
use support::server::Server;

/// Where a test that needs no more than GPUs runs.
enum Gpus {
    Real,
    StandIn(StandIn),
}

impl Gpus {
    fn new() -> Option<Self> {
        match std::env::var_os("PARTIME_TEST_GPUS") {
            Some(_) => Some(Self::Real),
            None => StandIn::new().map(Self::StandIn),
        }
    }

    /// `flags` are added to the command.
    fn apply<'a>(&self, command: &'a mut Command, flags: &str) -> &'a mut Command {
        if let Self::StandIn(machine) = self {
            command.envs(machine.variables());
        }
        command.args(flags.split_whitespace())
    }

    /// Checks the case's results, and returns them with the log.
    fn check(&self, case: &Case, flags: &str) -> (Results, String) {
        let work = tempfile::tempdir().unwrap();
        let output = self.apply(&mut case.command(work.path()), flags).output().unwrap();
        let log = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.success(), "{log}");
        let results = Results::read(work.path());
        case.check(&results);
        (results, log)
    }

    fn serve(&self, case: &Case, work: &Path, flags: &str) -> Server {
        let model = format!("{} {}", case.model_flags(work), case.balance_flag());
        Server::spawn(self.apply(&mut Server::command(work, &model), flags))
    }

    /// Only after [`StandIn::new`].
    fn stand_in(&self) -> &StandIn {
        let Self::StandIn(machine) = self else { panic!("these GPUs are real") };
        machine
    }
}

/// A fault may come after the last result.
impl Drop for Gpus {
    fn drop(&mut self) {
        if let (Self::StandIn(machine), false) = (self, std::thread::panicking()) {
            assert!(machine.processes().iter().all(|process| process.counts.faults == 0));
        }
    }
}
