//! The files of one checkpoint, format version 1. `docs/operations.md` describes them.

use std::collections::BTreeMap;
use std::path::Path;

use safetensors::tensor::TensorView;
use safetensors::{Dtype, SafeTensors};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::coordinator::Settings;
use crate::coordinator::state::snapshot::{Progress, Snapshot};
use crate::error::{Error, Result};
use crate::model::{Optimizer, OptimizerKind, Weights};
use crate::program::Compiler;
use crate::worker::{Floats, InFlight};

const VERSION: u32 = 1;
const MANIFEST: &str = "manifest.json";
const WEIGHTS: &str = "weights.safetensors";
const OPTIMIZER: &str = "optimizer.safetensors";
const IN_FLIGHT: &str = "in-flight.safetensors";

#[derive(Serialize, Deserialize)]
struct Envelope<'a> {
    version: u32,
    /// Of the text of `manifest`.
    crc32: u32,
    #[serde(borrow)]
    manifest: &'a RawValue,
}

#[derive(Serialize, Deserialize)]
struct Manifest {
    model: String,
    input_shapes: Vec<Vec<usize>>,
    /// As the flags gave it.
    optimizer: Option<Optimizer>,
    progress: Progress,
    initial_counters: BTreeMap<String, i64>,
    /// By parameter.
    steps: BTreeMap<String, u64>,
    stages: Vec<Stage>,
    /// Each file's CRC-32.
    files: BTreeMap<String, u32>,
}

#[derive(Serialize, Deserialize)]
struct Stage {
    layers: usize,
    signature: u32,
    ticks: u64,
}

pub enum Unusable {
    Damaged(String),
    /// Whole, but not for this pipeline. An older checkpoint would be no better.
    Unfit(String),
}

fn damaged(problem: impl ToString) -> Unusable {
    Unusable::Damaged(problem.to_string())
}

/// As in the state of PyTorch's optimizers.
fn moment_names(optimizer: Option<Optimizer>) -> &'static [&'static str] {
    match optimizer.map(|optimizer| optimizer.kind) {
        None => &[],
        Some(OptimizerKind::Sgd) => &["momentum_buffer"],
        Some(OptimizerKind::Adam | OptimizerKind::AdamW) => &["exp_avg", "exp_avg_sq"],
    }
}

/// Hands each file's name and content to `save`.
pub fn write(
    compiler: &Compiler,
    snapshot: &Snapshot,
    seed: u64,
    save: impl Fn(&str, &[u8]) -> Result<()>,
) -> Result<()> {
    let optimizer = compiler.learning.map(|learning| learning.optimizer);
    let weights = snapshot.weights(&compiler.network, seed);
    let moments = snapshot.parameters.iter().flat_map(|(name, state)| {
        let shape = &weights.tensors[name].shape;
        moment_names(optimizer)
            .iter()
            .zip(&state.moments)
            .map(move |(moment, values)| (format!("{name}.{moment}"), shape.clone(), values))
    });
    let in_flight = snapshot.in_flight.iter().enumerate().flat_map(|(stage, (_, flying))| {
        let saved = flying
            .saved
            .iter()
            .enumerate()
            .map(move |(i, values)| (format!("{stage}.saved.{i}"), values));
        let gradients = flying.gradients.iter().enumerate().filter_map(move |(i, values)| {
            Some((format!("{stage}.gradient.{i}"), values.as_ref()?))
        });
        saved.chain(gradients).map(|(name, values)| (name, vec![values.0.len()], values))
    });
    let mut files = BTreeMap::new();
    let mut keep = |name: &str, bytes: Vec<u8>| {
        files.insert(name.to_owned(), crc32fast::hash(&bytes));
        save(name, &bytes)
    };
    keep(WEIGHTS, weights.to_safetensors()?)?;
    keep(OPTIMIZER, encode(moments)?)?;
    keep(IN_FLIGHT, encode(in_flight)?)?;
    let stage = |(&layers, (signature, flying)): (&usize, &(u32, InFlight))| Stage {
        layers,
        signature: *signature,
        ticks: flying.ticks,
    };
    let manifest = Manifest {
        model: compiler.network.model.name.clone(),
        input_shapes: compiler.network.input_shapes().to_vec(),
        optimizer,
        progress: snapshot.progress.clone(),
        initial_counters: snapshot.counters.clone(),
        steps: snapshot
            .parameters
            .iter()
            .map(|(name, state)| (name.clone(), state.steps))
            .collect(),
        stages: snapshot.balance.iter().zip(&snapshot.in_flight).map(stage).collect(),
        files,
    };
    let text = serde_json::to_string_pretty(&manifest).and_then(RawValue::from_string).and_then(
        |manifest| {
            serde_json::to_vec(&Envelope {
                version: VERSION,
                crc32: crc32fast::hash(manifest.get().as_bytes()),
                manifest: &manifest,
            })
        },
    );
    save(MANIFEST, &text.map_err(|e| Error::system("encode a checkpoint", e))?)
}

fn encode<'a>(arrays: impl Iterator<Item = (String, Vec<usize>, &'a Floats)>) -> Result<Vec<u8>> {
    let views = arrays.map(|(name, shape, values)| {
        Ok((name, TensorView::new(Dtype::F32, shape, bytemuck::cast_slice(&values.0))?))
    });
    let bytes =
        views.collect::<Result<Vec<_>, _>>().and_then(|views| safetensors::serialize(views, None));
    bytes.map_err(|e| Error::system("encode a checkpoint", e))
}

fn decode(bytes: &[u8]) -> Result<BTreeMap<String, Floats>, Unusable> {
    let file = SafeTensors::deserialize(bytes).map_err(damaged)?;
    Ok(file
        .iter()
        .map(|(name, view)| (name.to_owned(), bytemuck::pod_collect_to_vec(view.data()).into()))
        .collect())
}

fn read_manifest(folder: &Path) -> Result<Manifest, Unusable> {
    let text = std::fs::read_to_string(folder.join(MANIFEST))
        .map_err(|e| damaged(format!("{MANIFEST}: {e}")))?;
    let envelope: Envelope =
        serde_json::from_str(&text).map_err(|e| damaged(format!("{MANIFEST}: {e}")))?;
    if crc32fast::hash(envelope.manifest.get().as_bytes()) != envelope.crc32 {
        return Err(damaged(format!("{MANIFEST} fails its checksum")));
    }
    if envelope.version > VERSION {
        return Err(Unusable::Unfit(format!(
            "has format version {}, from a newer PARTIME; upgrade it",
            envelope.version
        )));
    }
    serde_json::from_str(envelope.manifest.get()).map_err(|e| damaged(format!("{MANIFEST}: {e}")))
}

pub fn read(folder: &Path, settings: &Settings) -> Result<(Compiler, Snapshot), Unusable> {
    let manifest = read_manifest(folder)?;
    let load = |name: &str| match std::fs::read(folder.join(name)) {
        Ok(bytes) if manifest.files.get(name) == Some(&crc32fast::hash(&bytes)) => Ok(bytes),
        Ok(_) => Err(damaged(format!("{name} fails its checksum"))),
        Err(error) => Err(damaged(format!("{name}: {error}"))),
    };
    let weights = Weights {
        source: WEIGHTS.into(),
        ..Weights::from_safetensors(&load(WEIGHTS)?).map_err(damaged)?
    };
    let (mut moments, mut in_flight) = (decode(&load(OPTIMIZER)?)?, decode(&load(IN_FLIGHT)?)?);

    let unfit = |e: Error| {
        Unusable::Unfit(format!(
            "was made for the model {:?} and does not fit this one ({e}); choose another --checkpoint-dir",
            manifest.model
        ))
    };
    let compiler = settings
        .compiler(settings.input_shapes.as_ref().unwrap_or(&manifest.input_shapes))
        .map_err(unfit)?;
    weights.check(&compiler.network).map_err(unfit)?;

    let optimizer = settings.learning.map(|learning| learning.optimizer);
    let mut snapshot = Snapshot {
        counters: manifest.initial_counters,
        progress: manifest.progress,
        ..Snapshot::of_weights(weights)
    };
    if moment_names(optimizer) == moment_names(manifest.optimizer) {
        for (name, state) in &mut snapshot.parameters {
            state.moments = moment_names(optimizer)
                .iter()
                .map_while(|moment| moments.remove(&format!("{name}.{moment}")))
                .collect();
            state.steps = manifest.steps.get(name).copied().unwrap_or(0);
        }
    } else if manifest.optimizer.is_some() {
        let problem = "holds the state of another optimizer, which resuming would lose; keep its --loss and --optimizer, or pass its weights.safetensors to --weights with another --checkpoint-dir";
        return Err(Unusable::Unfit(problem.into()));
    }
    // A rate that was set while running gives way to a changed flag.
    if optimizer.map(|o| o.learning_rate) != manifest.optimizer.map(|o| o.learning_rate) {
        snapshot.progress.learning_rate = None;
    }
    if manifest.stages.iter().map(|stage| stage.layers).sum::<usize>()
        == compiler.network.layer_count()
    {
        for (index, stage) in manifest.stages.iter().enumerate() {
            let saved =
                (0..).map_while(|i| in_flight.remove(&format!("{index}.saved.{i}"))).collect();
            let gradients = [0, 1].map(|i| in_flight.remove(&format!("{index}.gradient.{i}")));
            snapshot.balance.push(stage.layers);
            snapshot
                .in_flight
                .push((stage.signature, InFlight { ticks: stage.ticks, saved, gradients }));
        }
    }
    Ok((compiler, snapshot))
}
