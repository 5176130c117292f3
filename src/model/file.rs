//! Model files: TOML, with errors that name their line.

use std::collections::HashMap;

use std::path::Path;

use super::builder::Builder;
use super::options::suggest;
use super::{Init, Input, Loss, MAX_LAYERS, MAX_RANK, Model, Op, ValueId};
use crate::error::{Error, Result};
use table::{Mistake, Parsed, Table};

mod layer;
mod table;

const VERSION: usize = 1;
/// Stands in for an open dimension until a stream gives it.
const EXAMPLE_SIZE: usize = 128;
const MAX_SIZE: usize = i32::MAX as usize;

pub fn read(path: &Path) -> Result<Model> {
    let name = path.file_stem().unwrap_or_default().to_string_lossy();
    parse(&name, &crate::text_file::read(path)?).map_err(|problem| Error::file(path, problem))
}

pub fn parse(name: &str, text: &str) -> Result<Model, String> {
    Table::parse(text).and_then(|top| model(name, top)).map_err(|Mistake { offset, problem }| {
        let line = 1 + text.bytes().take(offset).filter(|&b| b == b'\n').count();
        format!("line {line}: {problem}")
    })
}

fn model(name: &str, top: Table) -> Parsed<Model> {
    top.allow(&["version", "input", "inputs", "outputs", "loss", "lr", "layers"])?;
    if top.count("version", 1..=MAX_SIZE)?.is_some_and(|version| version > VERSION) {
        return top.refuse("version", "this file needs a newer PARTIME; upgrade it");
    }
    let (names, inputs): (Vec<_>, Vec<_>) = inputs(&top)?.into_iter().unzip();
    let mut net = Builder::new(name, inputs);
    if let Some(loss) = top.text("loss")? {
        net.model.default_loss = Loss::parse(&loss).or_else(|e| top.refuse("loss", e))?;
    }
    net.model.default_learning_rate = top.real("lr", 0.0..=1e6)?;
    let layers = top.tables("layers")?;
    if layers.is_empty() || layers.len() > MAX_LAYERS {
        return top
            .refuse("layers", format!("a model needs `layers`, from 1 to {MAX_LAYERS} of them"));
    }
    let first = names.len();
    let mut values: HashMap<_, _> = names.into_iter().zip((0..).map(ValueId)).collect();
    if values.len() < first {
        return top.refuse("inputs", "two inputs have one name; choose another");
    }
    let mut used = vec![false; first + layers.len()];
    for (index, table) in layers.iter().enumerate() {
        let op = layer::op(table)?;
        let inputs = sources(table, &op, &values, net.last())?;
        inputs.iter().for_each(|v| used[v.0] = true);
        let name = table.text("name")?.unwrap_or_else(|| index.to_string());
        if name.is_empty() || name.chars().any(char::is_control) {
            return table.refuse("name", "a name must be printable and not empty");
        }
        if values.insert(name.clone(), ValueId(first + index)).is_some() {
            return table.refuse("name", format!("the name {name:?} is taken; choose another"));
        }
        let layer = net.layer(name, op, inputs);
        layer.frozen = table.flag("frozen")?.unwrap_or(false);
        layer.init = init(table)?;
    }
    let mut model = net.finish();
    if let Some(outputs) = named(&top, "outputs", &values)?.filter(|list| !list.is_empty()) {
        model.outputs = outputs;
    }
    model.outputs.iter().for_each(|v| used[v.0] = true);
    match used[first..].iter().position(|used| !used) {
        Some(index) => layers[index].refuse(
            "type",
            "no later layer reads this one; remove it, or name it in a `from` or in `outputs`",
        ),
        None => Ok(model),
    }
}

fn inputs(top: &Table) -> Parsed<Vec<(String, Input)>> {
    let listed = top.tables("inputs")?;
    if listed.is_empty() {
        return Ok(vec![("input".into(), input(top, "input")?)]);
    }
    if top.integers("input")?.is_some() {
        return top.refuse("input", "give `input` or `inputs`, not both");
    }
    let entry = |table: &Table| match (table.allow(&["name", "shape"])?, table.text("name")?) {
        ((), Some(name)) => Ok((name, input(table, "shape")?)),
        ((), None) => table.refuse("name", "each input needs a `name` and a `shape`"),
    };
    listed.iter().map(entry).collect()
}

fn input(table: &Table, key: &str) -> Parsed<Input> {
    let sizes = table.integers(key)?.unwrap_or_default();
    let fixed = |size: &i64| (1..=MAX_SIZE as i64).contains(size);
    let sound = |rest: &[i64]| rest.iter().all(fixed) || rest.iter().all(|&size| size == -1);
    match &sizes[..] {
        [channels, rest @ ..] if fixed(channels) && sizes.len() < MAX_RANK && sound(rest) => Ok(Input {
            shape: sizes.iter().map(|&size| usize::try_from(size).unwrap_or(EXAMPLE_SIZE)).collect(),
            resizable: rest.contains(&-1),
        }),
        _ => table.refuse(key, format!("`{key}` must give one sample's shape, such as [3, 32, 32] or [10], or [3, -1, -1] for pictures of any size")),
    }
}

/// The values that `key` names.
fn named(
    table: &Table,
    key: &str,
    values: &HashMap<String, ValueId>,
) -> Parsed<Option<Vec<ValueId>>> {
    let find = |name: String| {
        values.get(&name).map(|&value| Ok(value)).unwrap_or_else(|| {
            let mut known: Vec<&str> = values.keys().map(String::as_str).collect();
            known.sort_by_key(|name| values[*name]);
            table.refuse(
                key,
                format!("no earlier layer is named {name:?}; {}", suggest(&name, &known)),
            )
        })
    };
    table.texts(key)?.map(|names| names.into_iter().map(find).collect()).transpose()
}

fn sources(
    table: &Table,
    op: &Op,
    values: &HashMap<String, ValueId>,
    last: ValueId,
) -> Parsed<Vec<ValueId>> {
    let (inputs, kind) = (named(table, "from", values)?.unwrap_or_default(), op.kind());
    let refuse = |problem: &str| table.refuse("from", format!("{kind} {problem}"));
    match (op, inputs.len()) {
        (Op::Parameter(_) | Op::Constant(_), 0) => Ok(inputs),
        (Op::Parameter(_) | Op::Constant(_), _) => refuse("reads nothing; remove `from`"),
        (Op::Arithmetic(_) | Op::MatMul, 2) | (Op::Concat(_) | Op::Custom { .. }, 2..) => {
            Ok(inputs)
        }
        (Op::Arithmetic(_) | Op::MatMul | Op::Concat(_), 1) => Ok(vec![last, inputs[0]]),
        (Op::Arithmetic(_) | Op::MatMul, _) => {
            refuse("needs `from`: one layer to combine the previous one with, or two layers")
        }
        (Op::Concat(_), _) => {
            refuse("needs `from`: one layer to join to the previous one, or a list")
        }
        (_, 0) => Ok(vec![last]),
        (_, 1) => Ok(inputs),
        _ => refuse("reads one layer; join several with add or concat"),
    }
}

fn init(table: &Table) -> Parsed<Init> {
    const CHOICES: [(&str, Init); 6] = [
        ("he", Init::He),
        ("pytorch", Init::PyTorch),
        ("near_identity", Init::NearIdentity),
        ("small", Init::Small),
        ("zero", Init::Zero),
        ("frame_pair", Init::FramePair),
    ];
    Ok(table.choice("init", &CHOICES)?.unwrap_or(Init::He))
}

#[cfg(test)]
mod tests;
