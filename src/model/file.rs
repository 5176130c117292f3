//! Model files: TOML, with errors that name their line.

mod keys;
mod loss;
mod stack;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::path::Path;

pub use keys::{Keys, Parsed};
use keys::{MAX_SIZE, Mistake};

use super::builder::Builder;
use super::options::suggest;
use super::{Feedback, Init, Input, Layer, Loss, MAX_LAYERS, Model, ValueId};
use crate::error::{Error, Result};
use crate::ops::shape::MAX_RANK;
use crate::ops::{Op, Reads, spellings};

const VERSION: usize = 1;
/// Stands in for an open dimension until a stream gives it.
const EXAMPLE_SIZE: usize = 128;

pub fn read(path: &Path) -> Result<Model> {
    let name = path.file_stem().unwrap_or_default().to_string_lossy();
    parse(&name, &crate::text_file::read(path)?).map_err(|problem| Error::file(path, problem))
}

pub fn parse(name: &str, text: &str) -> Result<Model, String> {
    with_lines(text, |top| model(name, top))
}

/// From a file that holds only a model file's `loss` and `targets`.
pub fn parse_loss(text: &str) -> Result<Loss, String> {
    with_lines(text, |top| {
        top.allow(&["version", "loss", "targets"])?;
        loss::read(top)?.map_or_else(|| top.refuse("loss", "this file needs a `loss`"), Ok)
    })
}

fn with_lines<T>(text: &str, read: impl FnOnce(&Keys) -> Parsed<T>) -> Result<T, String> {
    let versioned = |top: Keys| match top.size("version")? {
        Some(version) if version > VERSION => {
            top.refuse("version", "this file needs a newer PARTIME; upgrade it")
        }
        _ => read(&top),
    };
    Keys::parse(text).and_then(versioned).map_err(|Mistake { offset, problem }| {
        let line = 1 + text.bytes().take(offset).filter(|&b| b == b'\n').count();
        format!("line {line}: {problem}")
    })
}

fn model(name: &str, top: &Keys) -> Parsed<Model> {
    top.allow(&["version", "input", "inputs", "outputs", "loss", "targets", "lr", "layers"])?;
    let mut net = Builder::new(name, inputs(top)?);
    net.model.default_loss = loss::read(top)?;
    net.model.default_learning_rate = top.real("lr", 0.0..=1e6)?;
    let layers = top.tables("layers")?;
    if layers.is_empty() || layers.len() > MAX_LAYERS {
        return top
            .refuse("layers", format!("a model needs `layers`, from 1 to {MAX_LAYERS} of them"));
    }
    let names = net.model.inputs.iter().map(|input| input.name.clone());
    let mut values: HashMap<_, _> = names.zip((0..).map(ValueId)).collect();
    if values.len() < net.model.inputs.len() {
        return top.refuse("inputs", "two inputs have one name; choose another");
    }
    let mut parameters = std::collections::HashSet::new();
    // The entry that each layer comes from.
    let mut entries = Vec::new();
    for (index, keys) in layers.iter().enumerate() {
        let (op, name) = (op(keys, &[])?, name_of(keys, index)?);
        let from = named(keys, "from", &values)?.unwrap_or_default();
        let inputs = sources(keys, op.reads(), from, Some(net.last()))?;
        let first = entries.len();
        match op {
            Op::Recurrent(op) => stack::add(keys, &mut net, (&name, op), inputs)?,
            op => _ = net.layer(name, op, inputs),
        }
        if net.model.layers.len() > MAX_LAYERS {
            return keys.refuse("layers", format!("a model may have {MAX_LAYERS} layers"));
        }
        for layer in &mut net.model.layers[first..] {
            entries.push(keys);
            layer.init = init(keys, &layer.op)?;
            let mut own: HashMap<_, _> = output_names(&layer.name, layer.op.output_count())
                .into_iter()
                .zip(layer.outputs())
                .collect();
            own.insert(layer.name.clone(), layer.first_output);
            for (name, value) in own {
                if values.insert(name.clone(), value).is_some() {
                    return keys
                        .refuse("name", format!("the name {name:?} is taken; choose another"));
                }
            }
            if let Some(name) =
                layer.parameters.iter().find(|&name| !parameters.insert(name.clone()))
            {
                return keys.refuse("name", format!("the name {name:?} is taken; choose another"));
            }
        }
        share(keys, &mut net.model.layers)?;
        let frozen = frozen(keys, &net.model.layers[first..])?;
        net.model.frozen.extend(frozen);
    }
    let mut model = net.finish();
    model.stop_frozen_batch_norms();
    if let Some(outputs) = named(top, "outputs", &values)?.filter(|list| !list.is_empty()) {
        (model.outputs, model.output_names) = (outputs, top.texts("outputs")?.unwrap_or_default());
    }
    for (layer, keys) in entries.iter().enumerate() {
        if let Op::State(_) = model.layers[layer].op {
            let Some(&[next]) = named(keys, "next", &values)?.as_deref() else {
                return keys.refuse("next", "state needs `next`: the name of its next value");
            };
            model.feedback.push(Feedback { layer, next });
        }
    }
    let read = model.layers.iter().flat_map(|layer| &layer.inputs).chain(&model.outputs);
    let read = read.chain(model.feedback.iter().map(|feedback| &feedback.next));
    let read: std::collections::HashSet<_> =
        read.filter_map(|&value| model.producer(value)).collect();
    match (0..entries.len()).find(|index| !read.contains(index)) {
        Some(index) => entries[index].refuse(
            "type",
            "no later layer reads this one; remove it, or name it in a `from` or in `outputs`",
        ),
        None => Ok(model),
    }
}

/// `others` are keys that it may have beside its own.
fn op(keys: &Keys, others: &[&str]) -> Parsed<Op> {
    let Some(kind) = keys.text("type")? else {
        return keys.refuse("type", "this layer needs a `type`, such as type = \"conv\"");
    };
    let Some(spelling) = spellings().find(|spelling| spelling.kind == kind) else {
        let advice = suggest(&kind, &spellings().map(|spelling| spelling.kind).collect::<Vec<_>>());
        return keys.refuse("type", format!("there is no layer type {kind:?}; {advice}"));
    };
    let own: Vec<&str> = spelling.keys.split_whitespace().collect();
    keys.allow(&[&["type", "name", "from"], others, &own].concat())?;
    (spelling.read)(keys)
}

fn name_of(keys: &Keys, index: usize) -> Parsed<String> {
    let name = keys.text("name")?.unwrap_or_else(|| index.to_string());
    if name.is_empty() || name.chars().any(char::is_control) {
        return keys.refuse("name", "a name must be printable and not empty");
    }
    Ok(name)
}

/// What `from` calls the outputs of a layer.
pub(super) fn output_names(layer: &str, count: usize) -> Vec<String> {
    let name = |part| if count == 1 { layer.to_owned() } else { format!("{layer}.{part}") };
    (0..count).map(name).collect()
}

fn inputs(top: &Keys) -> Parsed<Vec<Input>> {
    let listed = top.tables("inputs")?;
    if listed.is_empty() {
        return Ok(vec![Input { name: "input".into(), ..input(top, "input")? }]);
    }
    if top.has("input") {
        return top.refuse("input", "give `input` or `inputs`, not both");
    }
    let entry = |keys: &Keys| match (keys.allow(&["name", "shape", "dtype"])?, keys.text("name")?) {
        ((), Some(name)) => Ok(Input { name, dtype: keys.dtype()?, ..input(keys, "shape")? }),
        ((), None) => keys.refuse("name", "each input needs a `name` and a `shape`"),
    };
    listed.iter().map(entry).collect()
}

fn input(keys: &Keys, key: &str) -> Parsed<Input> {
    let fixed = |size: &i64| (1..=MAX_SIZE as i64).contains(size);
    let sound = |sizes: &Vec<i64>| {
        let open = sizes.first().is_some_and(fixed) && sizes[1..].iter().all(|&size| size == -1);
        sizes.len() < MAX_RANK && (open || sizes.iter().all(fixed))
    };
    let Some(sizes) = keys.integers(key)?.filter(sound) else {
        return keys.refuse(key, format!("`{key}` must give one sample's shape, such as [3, 32, 32] or [10], or [3, -1, -1] for pictures of any size"));
    };
    let shape = sizes.iter().map(|&size| usize::try_from(size).unwrap_or(EXAMPLE_SIZE)).collect();
    Ok(Input { shape, resizable: sizes.contains(&-1), ..Input::default() })
}

/// The values that `key` names.
fn named(
    keys: &Keys,
    key: &str,
    values: &HashMap<String, ValueId>,
) -> Parsed<Option<Vec<ValueId>>> {
    let find = |name: String| {
        values.get(&name).map(|&value| Ok(value)).unwrap_or_else(|| {
            let mut known: Vec<&str> = values.keys().map(String::as_str).collect();
            known.sort_by_key(|name| values[*name]);
            keys.refuse(
                key,
                format!("no earlier layer is named {name:?}; {}", suggest(&name, &known)),
            )
        })
    };
    keys.texts(key)?.map(|names| names.into_iter().map(find).collect()).transpose()
}

/// If `from` lacks one input, the layer before gives the first.
fn sources<T>(keys: &Keys, reads: Reads, mut from: Vec<T>, before: Option<T>) -> Parsed<Vec<T>> {
    let (Reads::Exactly(least) | Reads::AtLeast(least)) = reads;
    if from.len() + 1 == least {
        from.splice(..0, before);
    }
    let problem = match reads {
        Reads::Exactly(count) if from.len() == count => return Ok(from),
        Reads::AtLeast(count) if from.len() >= count => return Ok(from),
        Reads::Exactly(0) => "reads nothing; remove `from`".into(),
        Reads::Exactly(1) if from.len() > 1 => {
            "reads one layer; join several with add or concat".into()
        }
        _ => format!(
            "needs `from`: {least} names, of which the layer before may stand for the first"
        ),
    };
    keys.refuse("from", format!("{} {problem}", keys.text("type")?.unwrap_or_default()))
}

/// Gives the last layer the parameters that its `share` names: all of a layer's, or single ones.
fn share(keys: &Keys, layers: &mut [Layer]) -> Parsed<()> {
    let Some((layer, earlier)) = layers.split_last_mut() else { return Ok(()) };
    let own = layer.op.parameters();
    for name in keys.texts("share")?.unwrap_or_default() {
        let mut shared = false;
        for other in earlier.iter() {
            for (parameter, declared) in other.parameters.iter().zip(other.op.parameters()) {
                let is_named = name == declared.name_in(&other.name);
                let place = own.iter().position(|own| own.suffix == declared.suffix);
                let place = place.or((is_named && !own.is_empty()).then_some(0));
                if let Some(place) = place.filter(|_| is_named || name == other.name) {
                    (layer.parameters[place], shared) = (parameter.clone(), true);
                }
            }
        }
        if !shared {
            let known: Vec<&str> =
                earlier.iter().flat_map(|l| &l.parameters).map(String::as_str).collect();
            let advice = suggest(&name, &known);
            return keys
                .refuse("share", format!("no earlier layer has {name:?} to share; {advice}"));
        }
    }
    Ok(())
}

/// All parameters of an entry's layers, or those that a list names by their last parts.
fn frozen(keys: &Keys, layers: &[Layer]) -> Parsed<Vec<String>> {
    let names: Vec<String> = layers.iter().flat_map(|layer| layer.parameters.clone()).collect();
    let Ok(Some(suffixes)) = keys.texts("frozen") else {
        return Ok(if keys.flag("frozen")? == Some(true) { names } else { Vec::new() });
    };
    let own: Vec<_> = layers.iter().flat_map(|layer| layer.op.parameters()).collect();
    let known: Vec<&str> = own.iter().map(|declared| &declared.suffix[..]).collect();
    let find = |suffix: String| match known.iter().position(|&own| own == suffix) {
        Some(index) => Ok(names[index].clone()),
        None => {
            keys.refuse("frozen", format!("it has no {suffix:?}; {}", suggest(&suffix, &known)))
        }
    };
    suffixes.into_iter().map(find).collect()
}

fn init(keys: &Keys, op: &Op) -> Parsed<Init> {
    const CHOICES: [(&str, Init); 6] = [
        ("he", Init::He),
        ("pytorch", Init::PyTorch),
        ("near_identity", Init::NearIdentity),
        ("small", Init::Small),
        ("zero", Init::Zero),
        ("frame_pair", Init::FramePair),
    ];
    // Larger weights would make a state grow from step to step.
    let usual = if let Op::Recurrent(_) | Op::Lru(_) = op { Init::PyTorch } else { Init::He };
    Ok(keys.choice("init", &CHOICES)?.unwrap_or(usual))
}
