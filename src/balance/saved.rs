//! Plan files: the cuts and the GPUs' algorithms, kept so that a later run learns exactly the same.

use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::atomic_file::AtomicFile;
use crate::device::cuda::Algorithms;
use crate::error::{Error, Result};
use crate::model::Model;
use crate::program::StageSpec;

const VERSION: u32 = 1;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct SavedPlan {
    version: u32,
    model: String,
    pub balance: Vec<usize>,
    /// The kind and name of each stage's first layer, by which another model is told apart.
    first_layers: Vec<String>,
    #[serde(default, skip_serializing_if = "Algorithms::is_empty")]
    pub algorithms: Algorithms,
}

impl SavedPlan {
    pub fn new(model: &Model, balance: &[usize], algorithms: &Algorithms) -> Self {
        let first = |stage: StageSpec| {
            let layer = &model.layers[stage.layers.start];
            format!("{} {}", layer.op.kind(), layer.name)
        };
        let first_layers = StageSpec::all(balance).into_iter().map(first).collect();
        Self {
            version: VERSION,
            model: model.name.clone(),
            balance: balance.to_vec(),
            first_layers,
            algorithms: algorithms.clone(),
        }
    }

    pub fn write(&self, path: &Path) -> Result<()> {
        let text = toml::to_string(self).map_err(|e| Error::file(path, e))?;
        AtomicFile::create(path)?.finish(text.as_bytes())
    }

    /// The plan must have been made for `model`.
    pub fn read(path: &Path, model: &Model) -> Result<Self> {
        let refuse = |problem: String| {
            Error::file(path, format!("{problem}; make a plan with `partime plan --save-plan`"))
        };
        let text = crate::text_file::read(path)?;
        let plan: Self = toml::from_str(&text)
            .map_err(|e| refuse(format!("is not a plan ({})", e.message())))?;
        if plan.version > VERSION {
            return Err(Error::file(path, "was made by a newer PARTIME; upgrade it"));
        }
        let layers = model.layers.len();
        let covers = plan.balance.iter().all(|n| (1..=layers).contains(n))
            && plan.balance.iter().sum::<usize>() == layers;
        if !covers
            || Self::new(model, &plan.balance, &plan.algorithms).first_layers != plan.first_layers
        {
            return Err(refuse(format!(
                "was made for {:?}, and does not fit the layers of {:?}",
                plan.model, model.name
            )));
        }
        Ok(plan)
    }
}
