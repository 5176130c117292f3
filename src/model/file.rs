//! Model files: TOML, with errors that name their line.

use std::collections::HashMap;

use std::path::Path;

use super::builder::Builder;
use super::options::suggest;
use super::{Activation, Init, Input, Loss, MAX_LAYERS, Model, Op, Reduction, ValueId, Window};
use crate::error::{Error, Result};
use table::{Mistake, Parsed, Table};

mod table;

const VERSION: usize = 1;
/// Stands in for an open dimension until a stream gives it.
const EXAMPLE_SIZE: usize = 128;
const MAX_SIZE: usize = i32::MAX as usize;

const KINDS: [&str; 14] = [
    "conv",
    "linear",
    "batch_norm",
    "relu",
    "leaky_relu",
    "sigmoid",
    "tanh",
    "max_pool",
    "avg_pool",
    "global_max_pool",
    "global_avg_pool",
    "flatten",
    "add",
    "concat",
];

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
    top.allow(&["version", "input", "loss", "lr", "layers"])?;
    if top.count("version", 1..=MAX_SIZE)?.is_some_and(|version| version > VERSION) {
        return top.refuse("version", "this file needs a newer PARTIME; upgrade it");
    }
    let mut net = Builder::new(name, input(&top)?);
    if let Some(loss) = top.text("loss")? {
        net.model.default_loss = Loss::parse(&loss).or_else(|e| top.refuse("loss", e))?;
    }
    net.model.default_learning_rate = top.real("lr", 0.0..=1e6)?;
    let layers = top.tables("layers")?;
    if layers.is_empty() || layers.len() > MAX_LAYERS {
        return top
            .refuse("layers", format!("a model needs `layers`, from 1 to {MAX_LAYERS} of them"));
    }
    let mut values = HashMap::from([("input".to_owned(), ValueId(0))]);
    let mut used = vec![false; layers.len() + 1];
    for (index, table) in layers.iter().enumerate() {
        let op = op(table)?;
        let inputs = sources(table, &op, &values, net.last())?;
        inputs.iter().for_each(|v| used[v.0] = true);
        let name = table.text("name")?.unwrap_or_else(|| index.to_string());
        if name.is_empty() || name.chars().any(char::is_control) {
            return table.refuse("name", "a name must be printable and not empty");
        }
        if values.insert(name.clone(), ValueId(index + 1)).is_some() {
            return table.refuse("name", format!("the name {name:?} is taken; choose another"));
        }
        let layer = net.layer(name, op, inputs);
        layer.frozen = table.flag("frozen")?.unwrap_or(false);
        layer.init = init(table)?;
    }
    match (1..layers.len()).find(|&value| !used[value]) {
        Some(value) => layers[value - 1]
            .refuse("type", "no later layer reads this one; remove it, or name it in a `from`"),
        None => Ok(net.finish()),
    }
}

fn input(top: &Table) -> Parsed<Input> {
    let sizes = top.integers("input")?.unwrap_or_default();
    let fixed = |size: &i64| (1..=MAX_SIZE as i64).contains(size);
    match &sizes[..] {
        [channels, rest @ ..] if fixed(channels) && rest.len() <= 2 && (rest.iter().all(fixed) || rest.iter().all(|&s| s == -1)) => Ok(Input {
            shape: sizes.iter().map(|&size| usize::try_from(size).unwrap_or(EXAMPLE_SIZE)).collect(),
            resizable: rest.contains(&-1),
        }),
        _ => top.refuse("input", "`input` must give one sample's shape, such as [3, 32, 32] or [10], or [3, -1, -1] for pictures of any size"),
    }
}

fn sources(
    table: &Table,
    op: &Op,
    values: &HashMap<String, ValueId>,
    last: ValueId,
) -> Parsed<Vec<ValueId>> {
    let mut inputs = Vec::new();
    for name in table.texts("from")?.unwrap_or_default() {
        let Some(value) = values.get(&name) else {
            let mut known: Vec<&str> = values.keys().map(String::as_str).collect();
            known.sort_by_key(|name| values[*name]);
            return table.refuse(
                "from",
                format!("no earlier layer is named {name:?}; {}", suggest(&name, &known)),
            );
        };
        inputs.push(*value);
    }
    match (op, inputs.len()) {
        (Op::Add, 2) | (Op::Concat, 2..) => Ok(inputs),
        (Op::Add | Op::Concat, 1) => Ok(vec![last, inputs[0]]),
        (Op::Add, _) => table.refuse(
            "from",
            "add needs `from`: one layer to add to the previous one, or two layers",
        ),
        (Op::Concat, _) => table.refuse(
            "from",
            "concat needs `from`: one layer to join to the previous one, or a list",
        ),
        (_, 0) => Ok(vec![last]),
        (_, 1) => Ok(inputs),
        _ => table.refuse(
            "from",
            format!("{} reads one layer; join several with add or concat", op.kind()),
        ),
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
    let Some(name) = table.text("init")? else { return Ok(Init::He) };
    match CHOICES.iter().find(|choice| choice.0 == name) {
        Some(choice) => Ok(choice.1),
        None => table.refuse(
            "init",
            format!("there is no init {name:?}; {}", suggest(&name, &CHOICES.map(|c| c.0))),
        ),
    }
}

fn op(table: &Table) -> Parsed<Op> {
    let Some(kind) = table.text("type")? else {
        return table.refuse("type", "this layer needs a `type`, such as type = \"conv\"");
    };
    let allow = |keys: &[&str]| table.allow(&[&["type", "name", "from"], keys].concat());
    let plain = |op: Op| allow(&[]).map(|()| op);
    let size = |key: &str| match table.count(key, 1..=MAX_SIZE)? {
        Some(size) => Ok(size),
        None => table.refuse(key, format!("{kind} needs `{key}`, the size of its output")),
    };
    let reduction = if kind.contains("max") { Reduction::Max } else { Reduction::Average };
    match kind.as_str() {
        "conv" => {
            allow(&[
                "channels", "kernel", "stride", "padding", "dilation", "bias", "frozen", "init",
            ])?;
            let (channels, window) = (size("channels")?, window(table, false)?);
            Ok(Op::Conv { channels, window, bias: table.flag("bias")?.unwrap_or(true) })
        }
        "linear" => {
            allow(&["features", "bias", "frozen", "init"])?;
            Ok(Op::Linear {
                features: size("features")?,
                bias: table.flag("bias")?.unwrap_or(true),
            })
        }
        "batch_norm" => {
            allow(&["eps", "momentum", "running_statistics", "frozen", "init"])?;
            Ok(Op::BatchNorm {
                epsilon: table.real("eps", 1e-30..=1.0)?.unwrap_or(1e-5),
                momentum: table.real("momentum", 0.0..=1.0)?.unwrap_or(0.1),
                batch_statistics: ![table.flag("frozen")?, table.flag("running_statistics")?]
                    .contains(&Some(true)),
            })
        }
        "leaky_relu" => {
            allow(&["slope"])?;
            Ok(Op::Activation(Activation::LeakyRelu(
                table.real("slope", 0.0..=1.0)?.unwrap_or(0.01),
            )))
        }
        "max_pool" | "avg_pool" => {
            allow(&["kernel", "stride", "padding"])?;
            let window = window(table, true)?;
            if (0..2).any(|axis| 2 * window.padding[axis] > window.kernel[axis]) {
                return table.refuse("padding", "a pool's padding may be at most half its kernel");
            }
            Ok(Op::Pool { reduction, window })
        }
        "global_max_pool" | "global_avg_pool" => plain(Op::GlobalPool(reduction)),
        "relu" => plain(Op::Activation(Activation::Relu)),
        "sigmoid" => plain(Op::Activation(Activation::Sigmoid)),
        "tanh" => plain(Op::Activation(Activation::Tanh)),
        "flatten" => plain(Op::Flatten),
        "add" => plain(Op::Add),
        "concat" => plain(Op::Concat),
        other => table.refuse(
            "type",
            format!("there is no layer type {other:?}; {}", suggest(other, &KINDS)),
        ),
    }
}

fn window(table: &Table, pool: bool) -> Parsed<Window> {
    let Some(kernel) = table.pair("kernel", 1)? else {
        return table.refuse("kernel", "this layer needs `kernel`, such as 3 or [3, 5]");
    };
    let stride = table.pair("stride", 1)?.unwrap_or(if pool { kernel } else { [1; 2] });
    let dilation = table.pair("dilation", 1)?.unwrap_or([1; 2]);
    let padding = if table.text("padding").is_ok_and(|text| text.as_deref() == Some("same")) {
        let reach = [0, 1].map(|axis| (kernel[axis] - 1) * dilation[axis]);
        if reach.iter().any(|r| r % 2 == 1) {
            return table
                .refuse("padding", "\"same\" needs an odd kernel; give the padding as a number");
        }
        reach.map(|r| r / 2)
    } else {
        table.pair("padding", 0)?.unwrap_or([0; 2])
    };
    Ok(Window { kernel, stride, padding, dilation })
}

#[cfg(test)]
mod tests;
