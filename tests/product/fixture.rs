//! A folder with a small model and a stream for it.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::data::{noise, write_npy};
use crate::support::golden::{self, Case, Results};
use crate::support::process::{partime, succeeds};
use crate::support::server::Server;

pub const CASE: &str = "residual_4-stages_matched_adam_cross-entropy";

pub struct Fixture {
    folder: tempfile::TempDir,
    pub case: Case,
    /// Without the cuts.
    pub model: String,
    pub stream: String,
}

impl Fixture {
    /// The samples of the golden case.
    pub fn new() -> Self {
        Self::of(golden::case(CASE))
    }

    pub fn with_samples(samples: usize) -> Self {
        Self::of(Case { samples, ..golden::case(CASE) })
    }

    pub fn of(case: Case) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let (model, stream) = (case.model_flags(folder.path()), case.stream_flags(folder.path()));
        Self { folder, case, model, stream }
    }

    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.path().join(name)
    }

    pub fn partime(&self, line: &str) -> Command {
        let mut command = partime(self.path(), line);
        command.env("PARTIME_DEVICES", "cpu");
        command
    }

    /// `partime run` with the case's cuts, leaving its [`Results`].
    pub fn run(&self, flags: &str) -> Command {
        let Self { model, stream, case, .. } = self;
        self.partime(&format!(
            "run {model} {} {stream} {} {flags}",
            case.balance_flag(),
            Results::FLAGS
        ))
    }

    /// Removes the files, so that the next run must write its own.
    pub fn take_results(&self) -> Results {
        let results = Results::read(self.path());
        for name in ["outputs.npy", "losses.csv", "weights.safetensors"] {
            std::fs::remove_file(self.file(name)).unwrap();
        }
        results
    }

    /// What a run gives when nothing disturbs it.
    pub fn undisturbed(&self) -> Results {
        succeeds(&mut self.run(""));
        self.take_results()
    }

    pub fn serve(&self, flags: &str) -> Server {
        self.case.serve(self.path(), flags)
    }

    pub fn submit(&self, server: &Server, flags: &str) -> Command {
        self.partime(&format!(
            "submit --to {} {} {} {flags}",
            server.address,
            self.stream,
            Results::FLAGS
        ))
    }

    pub fn write_noise(&self, name: &str, shape: &[usize]) {
        write_npy(&self.file(name), shape, &noise(3, shape.iter().product()));
    }

    /// The checkpoints' folders, oldest first.
    pub fn checkpoints(&self) -> Vec<PathBuf> {
        let entries = std::fs::read_dir(self.file("kept"))
            .into_iter()
            .flatten()
            .map(|entry| entry.unwrap().path());
        let mut folders: Vec<_> = entries
            .filter(|path| path.file_name().unwrap().to_string_lossy().starts_with("checkpoint-"))
            .collect();
        folders.sort();
        folders
    }
}
