//! The cases that tests/golden/generate.py has run in PyTorch.

use std::path::{Path, PathBuf};
use std::process::Command;

use serde::Deserialize;

use super::data::{Tensors, assert_close, noise, read_losses, read_npy, read_tensors, write_npy};
use super::process::{partime, succeeds};

pub fn folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden")
}

#[derive(Debug, Clone, Deserialize)]
pub struct Case {
    pub name: String,
    pub network: String,
    pub balance: Vec<usize>,
    pub gradients: String,
    pub loss: String,
    pub window: usize,
    /// The samples without a target.
    pub gaps: Vec<usize>,
    pub flags: Vec<String>,
    pub samples: usize,
    pub input: Vec<usize>,
    pub output: Vec<usize>,
}

pub fn cases() -> Vec<Case> {
    serde_json::from_slice(&std::fs::read(folder().join("cases.json")).unwrap()).unwrap()
}

pub fn case(name: &str) -> Case {
    cases().into_iter().find(|case| case.name == name).unwrap()
}

/// What a run leaves in its folder.
#[derive(Debug, PartialEq)]
pub struct Results {
    pub outputs: Vec<f32>,
    pub losses: Vec<(u64, Option<f32>)>,
    pub weights: Tensors,
}

impl Results {
    /// The flags that make a run write them.
    pub const FLAGS: &str = "--outputs outputs.npy --losses losses.csv --save weights.safetensors";

    pub fn read(folder: &Path) -> Self {
        Self {
            outputs: read_npy(&folder.join("outputs.npy")),
            losses: read_losses(&folder.join("losses.csv")),
            weights: read_tensors(&folder.join("weights.safetensors")),
        }
    }
}

impl Case {
    pub fn inputs(&self) -> Vec<f32> {
        noise(1, self.samples * self.input.iter().product::<usize>())
    }

    /// One sample's shape, and the values of all; none if the loss takes no target.
    pub fn targets(&self) -> Option<(&[usize], Vec<f32>)> {
        let classes = self.loss == "cross-entropy";
        let shape = &self.output[usize::from(classes)..];
        let len: usize = shape.iter().product();
        let mut values = noise(2, self.samples * len);
        if classes {
            values.iter_mut().for_each(|value| *value = (*value * self.output[0] as f32).floor());
        }
        self.gaps.iter().for_each(|gap| values[gap * len..][..len].fill(f32::NAN));
        (!["none", "flow", "mean-square"].contains(&&self.loss[..])).then_some((shape, values))
    }

    /// Puts the model and its weights into `work`, and returns the model flags but for the cuts.
    pub fn model_flags(&self, work: &Path) -> String {
        for (extension, copy) in [("toml", "model.toml"), ("safetensors", "initial.safetensors")] {
            std::fs::copy(folder().join(format!("{}.{extension}", self.network)), work.join(copy))
                .unwrap();
        }
        let Self { loss, gradients, .. } = self;
        format!(
            "--model model.toml --weights initial.safetensors --loss {loss} --gradients {gradients} {}",
            self.flags.join(" ")
        )
    }

    pub fn balance_flag(&self) -> String {
        format!(
            "--balance {}",
            self.balance.iter().map(usize::to_string).collect::<Vec<_>>().join(",")
        )
    }

    /// Puts the samples into `work`, and returns the stream flags.
    pub fn stream_flags(&self, work: &Path) -> String {
        write_npy(
            &work.join("inputs.npy"),
            &[&[self.samples], &self.input[..]].concat(),
            &self.inputs(),
        );
        let mut flags = "--input inputs.npy".to_owned();
        if let Some((shape, values)) = self.targets() {
            write_npy(&work.join("targets.npy"), &[&[self.samples], shape].concat(), &values);
            flags += " --targets targets.npy";
        }
        if self.window > 1 {
            flags += &format!(" --window {}", self.window);
        }
        flags
    }

    /// `partime run` of this case in `work`, leaving its [`Results`] there.
    pub fn command(&self, work: &Path) -> Command {
        let (model, stream) = (self.model_flags(work), self.stream_flags(work));
        partime(work, &format!("run {model} {} {stream} {}", self.balance_flag(), Results::FLAGS))
    }

    /// Runs the case, with whatever `adjust` adds to the command, and compares it with PyTorch.
    pub fn run_and_check(&self, adjust: impl FnOnce(&mut Command) -> &mut Command) {
        let work = tempfile::tempdir().unwrap();
        succeeds(adjust(&mut self.command(work.path())));
        self.check(&Results::read(work.path()));
    }

    pub fn check(&self, results: &Results) {
        let (name, prefix) = (&self.name, format!("{}/", self.name));
        let all = read_tensors(&folder().join("expected.safetensors")).into_iter();
        let mut expected: Tensors = all
            .filter_map(|(key, values)| Some((key.strip_prefix(&prefix)?.into(), values)))
            .collect();
        assert_close(
            &format!("{name}: outputs"),
            &results.outputs,
            &expected.remove("outputs").unwrap(),
        );

        let losses = expected.remove("losses").unwrap_or(vec![f32::NAN; self.samples]);
        let scored =
            losses.iter().enumerate().map(|(sample, loss)| (sample as u64, !loss.is_nan()));
        assert!(
            results.losses.iter().map(|(sample, loss)| (*sample, loss.is_some())).eq(scored),
            "{name}: {:?}",
            results.losses
        );
        let found: Vec<f32> = results.losses.iter().filter_map(|(_, loss)| *loss).collect();
        assert_close(
            &format!("{name}: losses"),
            &found,
            &losses.into_iter().filter(|loss| !loss.is_nan()).collect::<Vec<_>>(),
        );

        assert!(results.weights.keys().eq(expected.keys()), "{name}: {:?}", results.weights.keys());
        for (key, values) in &expected {
            assert_close(&format!("{name}: {key}"), &results.weights[key], values);
        }
    }
}
