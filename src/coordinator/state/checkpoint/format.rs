//! The files of one checkpoint. `docs/operations.md` describes them.

use std::collections::BTreeMap;
use std::path::Path;

use safetensors::tensor::TensorView;
use safetensors::{Dtype, SafeTensors};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::in_flight::{Blocks, Named, Tensors};
use super::{states, version1, waiting};
use crate::coordinator::Settings;
use crate::coordinator::health::watchdog::{Kept, Watchdog};
use crate::coordinator::settings::Resumed;
use crate::coordinator::state::snapshot::{Progress, Snapshot};
use crate::device::cuda::Algorithms;
use crate::error::{Error, Result};
use crate::model::{GradientRule, Optimizer, ParameterGroup, Precision, Weights};
use crate::program::{Compiler, StageSpec};
use crate::tensor::{AnyTensor, DType, Data};
use crate::worker::{Floats, InFlight};

const VERSION: u32 = 2;
const MANIFEST: &str = "manifest.json";
pub const WEIGHTS: &str = "weights.safetensors";
const OPTIMIZER: &str = "optimizer.safetensors";
const ROLLBACK: &str = "rollback.safetensors";
const WAITING: &str = "waiting.safetensors";
const STATES: &str = "states.safetensors";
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
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    groups: Vec<ParameterGroup>,
    /// None in inference, and in version 1.
    gradients: Option<GradientRule>,
    #[serde(default)]
    precision: Precision,
    progress: Progress,
    /// None in inference, and in version 1.
    watchdog: Option<Watchdog>,
    initial_counters: BTreeMap<String, i64>,
    /// By parameter.
    steps: BTreeMap<String, u64>,
    stages: Vec<Stage>,
    #[serde(default, skip_serializing_if = "Algorithms::is_empty")]
    algorithms: Algorithms,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    waiting: Vec<waiting::Listed>,
    /// Each file's CRC-32.
    files: BTreeMap<String, u32>,
}

impl Manifest {
    /// Version 1 does not say, and had `matched` as its default.
    fn rule(&self) -> Option<GradientRule> {
        self.optimizer.map(|_| self.gradients.unwrap_or(GradientRule::Matched))
    }
}

#[derive(Serialize, Deserialize)]
struct Stage {
    layers: usize,
    ticks: u64,
    /// Whether each of the last two gradients that it sent back exists.
    #[serde(default)]
    sent: [bool; 2],
    /// Only in version 1.
    #[serde(skip_serializing)]
    signature: Option<u32>,
}

pub enum Unusable {
    Damaged(String),
    /// Whole, but not for this pipeline. An older checkpoint would be no better.
    Unfit(String),
}

fn damaged(problem: impl ToString) -> Unusable {
    Unusable::Damaged(problem.to_string())
}

fn moment_names(optimizer: Option<Optimizer>) -> &'static [&'static str] {
    // A late stage keeps the most.
    optimizer.map_or(&[], |optimizer| optimizer.moments(1))
}

/// What the names of one block's tensors start with. `age` counts from the oldest.
fn prefix(stage: usize, block: &str, age: usize) -> String {
    format!("{stage}.{block}.{age}.")
}

/// Hands each file's name and content to `save`.
pub fn write(
    compiler: &Compiler,
    snapshot: &Snapshot,
    settings: &Settings,
    save: impl Fn(&str, &[u8]) -> Result<()>,
) -> Result<()> {
    let optimizer = compiler.learning.as_ref().map(|learning| learning.optimizer);
    let weights = Weights {
        notes: settings.notes.clone(),
        ..snapshot.weights(&compiler.network, settings.seed)
    };
    let moments = snapshot.parameters.iter().flat_map(|(name, state)| {
        moment_names(optimizer).iter().zip(&state.moments).map(|(moment, values)| {
            let (shape, bytes) =
                (&weights.tensors[name.as_str()].shape[..], bytemuck::cast_slice(&values.0));
            (format!("{}.{moment}", name.as_str()), DType::F32, shape, bytes)
        })
    });
    let mut in_flight = Tensors::new();
    for (index, (spec, raw)) in
        compiler.stages(&snapshot.balance).iter().zip(&snapshot.in_flight).enumerate()
    {
        let named = Blocks::of(compiler, spec).name(raw);
        let named = named
            .ok_or_else(|| Error::System("a stage's snapshot does not fit its program".into()))?;
        let saved = (0..).zip(named.saved).map(|(age, block)| (prefix(index, "saved", age), block));
        let sent = (0..)
            .zip(named.gradients)
            .filter_map(|(age, block)| Some((prefix(index, "gradient", age), block?)));
        for (prefix, block) in saved.chain(sent) {
            in_flight.extend(
                block.into_iter().map(|(name, tensor)| (format!("{prefix}{name}"), tensor)),
            );
        }
    }
    let mut files = BTreeMap::new();
    let mut keep = |name: &str, bytes: Vec<u8>| {
        files.insert(name.to_owned(), crc32fast::hash(&bytes));
        save(name, &bytes)
    };
    keep(WEIGHTS, weights.to_safetensors()?)?;
    keep(OPTIMIZER, encode(moments)?)?;
    keep(IN_FLIGHT, encode_all(&in_flight)?)?;
    let (waiting, stacked) = waiting::stack(&snapshot.progress.waiting, compiler);
    if !waiting.is_empty() {
        keep(WAITING, encode_all(&stacked)?)?;
    }
    if !snapshot.carried.values.is_empty() {
        keep(STATES, encode_all(&states::stack(&snapshot.carried, compiler))?)?;
    }
    if let Some(Watchdog { sound, candidate, .. }) = &snapshot.watchdog {
        let sets = [("sound", sound)].into_iter().chain(candidate.iter().map(|c| ("candidate", c)));
        let kept = sets.flat_map(|(set, kept)| {
            kept.values
                .iter()
                .filter_map(|(name, values)| Some((name, values, weights.tensors.get(name)?)))
                .map(move |(name, values, like)| {
                    (
                        format!("{set}.{name}"),
                        DType::F32,
                        &like.shape[..],
                        bytemuck::cast_slice(&values.0),
                    )
                })
        });
        keep(ROLLBACK, encode(kept)?)?;
    }
    let stage = |(&layers, raw): (&usize, &InFlight)| Stage {
        layers,
        ticks: raw.ticks,
        sent: raw.gradients.each_ref().map(Option::is_some),
        signature: None,
    };
    let manifest = Manifest {
        model: compiler.network.model.name.clone(),
        input_shapes: compiler.network.input_shapes(),
        optimizer,
        groups: compiler.network.model.groups.clone(),
        gradients: compiler.learning.as_ref().map(|learning| learning.gradients),
        precision: compiler.precision,
        progress: snapshot.progress.clone(),
        watchdog: snapshot.watchdog.clone(),
        initial_counters: snapshot.counters.clone(),
        steps: snapshot
            .parameters
            .iter()
            .map(|(name, state)| (name.clone(), state.steps))
            .collect(),
        stages: snapshot.balance.iter().zip(&snapshot.in_flight).map(stage).collect(),
        algorithms: snapshot.algorithms.clone(),
        waiting,
        files,
    };
    let text = serde_json::to_string_pretty(&manifest).and_then(RawValue::from_string).and_then(
        |manifest| {
            let crc32 = crc32fast::hash(manifest.get().as_bytes());
            serde_json::to_vec(&Envelope { version: VERSION, crc32, manifest: &manifest })
        },
    );
    save(MANIFEST, &text.map_err(|e| Error::system("encode a checkpoint", e))?)
}

/// In the order of [`DType::NAMED`].
const STORED_TYPES: [Dtype; 4] = [Dtype::BOOL, Dtype::U8, Dtype::I64, Dtype::F32];

fn encode_all(tensors: &Tensors) -> Result<Vec<u8>> {
    encode(
        tensors
            .iter()
            .map(|(name, t)| (name.clone(), t.data.dtype(), &t.shape[..], t.data.as_ref())),
    )
}

fn encode<'a>(
    arrays: impl Iterator<Item = (String, DType, &'a [usize], &'a [u8])>,
) -> Result<Vec<u8>> {
    let views = arrays.map(|(name, dtype, shape, bytes)| {
        Ok((name, TensorView::new(STORED_TYPES[dtype as usize], shape.to_vec(), bytes)?))
    });
    let bytes =
        views.collect::<Result<Vec<_>, _>>().and_then(|views| safetensors::serialize(views, None));
    bytes.map_err(|e| Error::system("encode a checkpoint", e))
}

fn decode(bytes: &[u8]) -> Result<Tensors, Unusable> {
    let tensor = |(name, view): (&str, TensorView)| {
        let known = STORED_TYPES.iter().position(|&stored| stored == view.dtype());
        let dtype = known.map_or(DType::F32, |index| DType::NAMED[index].1);
        (
            name.to_owned(),
            AnyTensor { shape: view.shape().to_vec(), data: Data::from_bytes(dtype, view.data()) },
        )
    };
    Ok(SafeTensors::deserialize(bytes).map_err(damaged)?.iter().map(tensor).collect())
}

fn take_floats(tensors: &mut Tensors, name: &str) -> Option<Floats> {
    Some(tensors.remove(name)?.into_reals().data.into())
}

fn read_manifest(folder: &Path) -> Result<Manifest, Unusable> {
    let broken = |e: &dyn std::fmt::Display| damaged(format!("{MANIFEST}: {e}"));
    let text = std::fs::read_to_string(folder.join(MANIFEST)).map_err(|e| broken(&e))?;
    let envelope: Envelope = serde_json::from_str(&text).map_err(|e| broken(&e))?;
    if crc32fast::hash(envelope.manifest.get().as_bytes()) != envelope.crc32 {
        return Err(damaged(format!("{MANIFEST} fails its checksum")));
    }
    if envelope.version > VERSION {
        return Err(Unusable::Unfit(format!(
            "has format version {}, from a newer PARTIME; upgrade it",
            envelope.version
        )));
    }
    let mut json: serde_json::Value =
        serde_json::from_str(envelope.manifest.get()).map_err(|e| broken(&e))?;
    // In version 1, no other option could change while running.
    if let Some(rate) = json["progress"]["learning_rate"].as_f64() {
        json["progress"]["options"] = serde_json::json!({ "learning_rate": rate });
    }
    serde_json::from_value(json).map_err(|e| broken(&e))
}

/// None if it is damaged.
pub fn read_settings(folder: &Path) -> Option<Resumed> {
    let manifest = read_manifest(folder).ok()?;
    let learning = manifest.rule().zip(manifest.optimizer);
    Some(Resumed { precision: manifest.precision, learning })
}

pub fn read(folder: &Path, settings: &Settings) -> Result<(Compiler, Snapshot), Unusable> {
    let mut manifest = read_manifest(folder)?;
    let load = |name: &str| match std::fs::read(folder.join(name)) {
        Ok(bytes) if manifest.files.get(name) == Some(&crc32fast::hash(&bytes)) => Ok(bytes),
        Ok(_) => Err(damaged(format!("{name} fails its checksum"))),
        Err(error) => Err(damaged(format!("{name}: {error}"))),
    };
    let weights = Weights {
        source: WEIGHTS.into(),
        ..Weights::from_safetensors(&load(WEIGHTS)?).map_err(damaged)?
    };
    let (mut moments, in_flight) = (decode(&load(OPTIMIZER)?)?, decode(&load(IN_FLIGHT)?)?);
    let stacked =
        if manifest.waiting.is_empty() { Tensors::new() } else { decode(&load(WAITING)?)? };
    let carried =
        if manifest.files.contains_key(STATES) { decode(&load(STATES)?)? } else { Tensors::new() };
    let mut watchdog = manifest.watchdog.take();
    if let Some(Watchdog { sound, candidate, .. }) = &mut watchdog {
        let mut tensors = decode(&load(ROLLBACK)?)?;
        for (set, kept) in
            [("sound", sound)].into_iter().chain(candidate.iter_mut().map(|c| ("candidate", c)))
        {
            let take = |name: &String| {
                Some((name.clone(), take_floats(&mut tensors, &format!("{set}.{name}"))?))
            };
            kept.values = weights.tensors.keys().filter_map(take).collect();
        }
    }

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
    if manifest.precision != compiler.precision {
        tracing::warn!(
            "the checkpoint was made in {} and goes on in {}; to go on exactly, leave --precision out",
            manifest.precision,
            compiler.precision
        );
    }

    let optimizer = settings.learning.as_ref().map(|learning| learning.optimizer);
    let mut snapshot = Snapshot {
        counters: std::mem::take(&mut manifest.initial_counters),
        progress: std::mem::take(&mut manifest.progress),
        rule: manifest.rule(),
        watchdog,
        algorithms: std::mem::take(&mut manifest.algorithms),
        ..Snapshot::of_weights(weights)
    };
    match waiting::unstack(std::mem::take(&mut manifest.waiting), &stacked, &compiler) {
        Some(waiting) => snapshot.progress.waiting = waiting,
        None => tracing::warn!(
            "the samples that waited for targets in the checkpoint are left out, as they do not fit these shapes or this loss"
        ),
    }
    snapshot.carried =
        states::unstack(carried, &snapshot.progress, &compiler).map_err(Unusable::Unfit)?;
    // Version 1 was written whenever its values were finite.
    if manifest.optimizer.is_some()
        && snapshot.watchdog.is_none()
        && let Some(name) = snapshot.blown_weight(&compiler.network, &Kept::default())
    {
        return Err(damaged(format!("its weight {name:?} has blown up")));
    }
    if optimizer.zip(manifest.optimizer).is_some_and(|(own, stored)| own.kind.is_like(stored.kind))
    {
        for (name, state) in &mut snapshot.parameters {
            let take = |moment| take_floats(&mut moments, &format!("{name}.{moment}"));
            state.moments = moment_names(optimizer).iter().map_while(take).collect();
            state.steps = manifest.steps.get(name).copied().unwrap_or(0);
        }
    } else if manifest.optimizer.is_some() {
        let problem = "holds the state of another optimizer, which resuming would lose; keep its --loss and --optimizer, or pass its weights.safetensors to --weights with another --checkpoint-dir";
        return Err(Unusable::Unfit(problem.into()));
    }
    // An option that was set while running gives way to a changed flag.
    let flag = |of: Option<Optimizer>, name: &str| of?.options().find(|option| option.0 == name);
    let keeps_groups = manifest.groups == settings.model.groups;
    snapshot.progress.options.retain(|name, _| match flag(optimizer, name) {
        None => keeps_groups,
        given => given == flag(manifest.optimizer, name),
    });

    let balance: Vec<usize> = manifest.stages.iter().map(|stage| stage.layers).collect();
    let covers =
        !balance.contains(&0) && balance.iter().sum::<usize>() == compiler.network.layer_count();
    let laid_out = match covers && compiler.check_balance(&balance).is_ok() {
        true => {
            snapshot.balance = balance;
            lay_out(&compiler, &manifest, &snapshot.balance, in_flight)
        }
        false => Err("its cuts do not suit these layers".into()),
    };
    match laid_out {
        Ok(in_flight) => snapshot.in_flight = in_flight,
        Err(cause) if manifest.stages.len() > 1 && manifest.optimizer.is_some() => tracing::warn!(
            "the gradients that the checkpoint had in flight are left out, as {cause}; to go on exactly, keep its --gradients, --freeze and shapes"
        ),
        Err(_) => {}
    }
    Ok((compiler, snapshot))
}

/// What each stage had in flight, as today's program for it keeps that.
fn lay_out(
    compiler: &Compiler,
    manifest: &Manifest,
    balance: &[usize],
    mut tensors: Tensors,
) -> Result<Vec<InFlight>, String> {
    let rule = compiler.learning.as_ref().map(|learning| learning.gradients);
    if manifest.optimizer.is_some() != rule.is_some()
        || manifest.gradients.zip(rule).is_some_and(|(own, rule)| own.delay(1) != rule.delay(1))
    {
        return Err("it was learning by another rule".into());
    }
    let stage = |(index, (spec, stage)): (usize, (&StageSpec, &Stage))| {
        let waiting = rule.map_or(0, |rule| rule.delay(spec.later_stages));
        let named = match stage.signature {
            None => {
                let mut block = |kind, age| {
                    let prefix = prefix(index, kind, age);
                    let own =
                        tensors.extract_if(prefix.clone().., |name, _| name.starts_with(&prefix));
                    own.map(|(name, tensor)| (name[prefix.len()..].to_owned(), tensor)).collect()
                };
                let saved = (0..waiting).map(|age| block("saved", age)).collect();
                let gradients = [0, 1].map(|age| stage.sent[age].then(|| block("gradient", age)));
                Named { ticks: stage.ticks, saved, gradients }
            }
            Some(signature) => {
                let mut block =
                    |kind, age| take_floats(&mut tensors, &format!("{index}.{kind}.{age}"));
                let saved = (0..).map_while(|age| block("saved", age)).collect();
                let raw = InFlight {
                    ticks: stage.ticks,
                    saved,
                    gradients: [0, 1].map(|age| block("gradient", age)),
                };
                let blocks = version1::blocks(&compiler.network, spec, waiting + 1, signature);
                blocks
                    .and_then(|blocks| blocks.name(&raw))
                    .ok_or("its stages kept other values than these do")?
            }
        };
        Blocks::of(compiler, spec).lay_out(&named).map_err(|name| format!("it lacks {name:?}"))
    };
    compiler.stages(balance).iter().zip(&manifest.stages).enumerate().map(stage).collect()
}
