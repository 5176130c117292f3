//! The keys of each kind of layer in a model file.

use super::MAX_SIZE;
use super::table::{Parsed, Table};
use crate::model::resample::{Alignment, Border, Interpolation, Target};
use crate::model::shape::check_size;
use crate::model::{
    self, Activation, Arithmetic, AxisMap, Conv, Extent, Function, MAX_RANK, Op, Pool, Reduction,
    Window,
};

/// A constant is written out whole when a stage is compiled.
const MAX_CONSTANT: usize = 1 << 24;

type Reader = fn(&Table, &str) -> Parsed<Op>;

/// Each type, with its own keys and its reader.
#[rustfmt::skip]
const KINDS: &[(&str, (&str, Reader))] = &[
    ("conv", ("channels kernel stride padding dilation groups bias frozen init", conv)),
    ("conv_transpose", ("channels kernel stride padding output_padding dilation groups bias frozen init", conv)),
    ("linear", ("features bias frozen init", linear)),
    ("batch_norm", ("eps momentum running_statistics frozen init", batch_norm)),
    ("group_norm", ("groups eps affine frozen init", norm)),
    ("instance_norm", ("eps affine frozen init", norm)),
    ("layer_norm", ("dims eps affine bias frozen init", norm)),
    ("relu", ("", |_, _| Ok(Op::Activation(Activation::Relu)))),
    ("leaky_relu", ("slope", |t, _| Ok(Op::Activation(Activation::LeakyRelu(t.real("slope", 0.0..=1.0)?.unwrap_or(0.01)))))),
    ("sigmoid", ("", |_, _| Ok(Op::Activation(Activation::Sigmoid)))),
    ("tanh", ("", |_, _| Ok(Op::Activation(Activation::Tanh)))),
    ("clip", ("min max", clip)),
    ("silu", ("", |_, _| Ok(Op::Function(Function::Silu)))),
    ("gelu", ("approximate", gelu)),
    ("hard_swish", ("", |_, _| Ok(Op::Function(Function::HardSwish)))),
    ("hard_sigmoid", ("", |_, _| Ok(Op::Function(Function::HardSigmoid(1.0 / 6.0, 0.5))))),
    ("elu", ("alpha", |t, _| Ok(Op::Function(Function::Elu(number(t, "alpha", 1.0)?))))),
    ("softplus", ("", |_, _| Ok(Op::Function(Function::Softplus)))),
    ("erf", ("", |_, _| Ok(Op::Function(Function::Erf)))),
    ("exp", ("", |_, _| Ok(Op::Function(Function::Exp)))),
    ("log", ("", |_, _| Ok(Op::Function(Function::Log)))),
    ("abs", ("", |_, _| Ok(Op::Function(Function::Abs)))),
    ("pow", ("exponent", |t, _| Ok(Op::Function(Function::Power(number(t, "exponent", 2.0)?))))),
    ("scale", ("factor shift", |t, _| Ok(Op::Function(Function::Affine(number(t, "factor", 1.0)?, number(t, "shift", 0.0)?))))),
    ("softmax", ("dim", |t, _| Ok(Op::Softmax { dim: dim(t)?, log: false }))),
    ("log_softmax", ("dim", |t, _| Ok(Op::Softmax { dim: dim(t)?, log: true }))),
    ("dropout", ("p", |t, _| Ok(Op::Dropout(t.real("p", 0.0..=0.999)?.unwrap_or(0.5))))),
    ("identity", ("", |_, _| Ok(Op::Identity))),
    ("max_pool", ("kernel stride padding ceil_mode", pool)),
    ("avg_pool", ("kernel stride padding ceil_mode count_include_pad", pool)),
    ("global_max_pool", ("", |_, _| Ok(Op::GlobalPool(Reduction::Max)))),
    ("global_avg_pool", ("", |_, _| Ok(Op::GlobalPool(Reduction::Average)))),
    ("mean", ("dims keepdim", sum)),
    ("sum", ("dims keepdim", sum)),
    ("flatten", ("", |_, _| Ok(Op::Flatten))),
    ("reshape", ("shape", |t, kind| Ok(Op::Reshape([vec![0], list(t, kind, "shape", -1)?].concat())))),
    ("permute", ("dims", |t, kind| Ok(Op::Permute(sizes(t, kind, "dims", 0)?)))),
    ("expand", ("shape", |t, kind| Ok(Op::Expand(sizes(t, kind, "shape", 1)?)))),
    ("resize", ("scale size mode align_corners", resize)),
    ("pad", ("padding mode", pad)),
    ("slice", ("dim start end step", slice)),
    ("gather", ("dim indexes", gather)),
    ("add", ("", |_, _| Ok(Op::ADD))),
    ("sub", ("", |_, _| Ok(Op::Arithmetic(Arithmetic::Subtract)))),
    ("mul", ("", |_, _| Ok(Op::Arithmetic(Arithmetic::Multiply)))),
    ("div", ("", |_, _| Ok(Op::Arithmetic(Arithmetic::Divide)))),
    ("matmul", ("", |_, _| Ok(Op::MatMul))),
    ("concat", ("dim", |t, _| Ok(Op::Concat(dim(t)?)))),
    ("parameter", ("shape values frozen", |t, kind| Ok(Op::Parameter(values(t, kind)?)))),
    ("constant", ("shape values", |t, kind| Ok(Op::Constant(values(t, kind)?)))),
    ("custom", ("function parameters frozen", custom)),
];

pub fn op(table: &Table) -> Parsed<Op> {
    let Some(kind) = table.text("type")? else {
        return table.refuse("type", "this layer needs a `type`, such as type = \"conv\"");
    };
    let Some((_, (keys, read))) = KINDS.iter().find(|entry| entry.0 == kind) else {
        let kinds: Vec<&str> = KINDS.iter().map(|entry| entry.0).collect();
        let advice = model::suggest(&kind, &kinds);
        return table.refuse("type", format!("there is no layer type {kind:?}; {advice}"));
    };
    table.allow(
        &["type", "name", "from"].into_iter().chain(keys.split_whitespace()).collect::<Vec<_>>(),
    )?;
    read(table, &kind)
}

fn needed<T>(table: &Table, kind: &str, key: &str, value: Option<T>) -> Parsed<T> {
    value.map_or_else(|| table.refuse(key, format!("{kind} needs `{key}`")), Ok)
}

fn size(table: &Table, kind: &str, key: &str) -> Parsed<usize> {
    needed(table, kind, key, table.count(key, 1..=MAX_SIZE)?)
}

fn number(table: &Table, key: &str, default: f32) -> Parsed<f32> {
    Ok(table.real(key, f32::MIN..=f32::MAX)?.unwrap_or(default))
}

fn whole(table: &Table, key: &str, default: i64) -> Parsed<i64> {
    Ok(table.real(key, -(MAX_SIZE as i64)..=MAX_SIZE as i64)?.unwrap_or(default))
}

fn dim(table: &Table) -> Parsed<isize> {
    Ok(whole(table, "dim", 1)? as isize)
}

fn list(table: &Table, kind: &str, key: &str, least: i64) -> Parsed<Vec<i64>> {
    let list = needed(table, kind, key, table.integers(key)?)?;
    if !list.iter().all(|n| (least..=MAX_SIZE as i64).contains(n)) {
        return table.refuse(key, format!("`{key}` must hold numbers from {least} to {MAX_SIZE}"));
    }
    Ok(list)
}

fn sizes(table: &Table, kind: &str, key: &str, least: i64) -> Parsed<Vec<usize>> {
    Ok(list(table, kind, key, least)?.into_iter().map(|n| n as usize).collect())
}

fn epsilon(table: &Table) -> Parsed<f32> {
    Ok(table.real("eps", 1e-30..=1.0)?.unwrap_or(1e-5))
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

fn conv(table: &Table, kind: &str) -> Parsed<Op> {
    let conv = Conv {
        channels: size(table, kind, "channels")?,
        window: window(table, false)?,
        groups: table.count("groups", 1..=MAX_SIZE)?.unwrap_or(1),
        bias: table.flag("bias")?.unwrap_or(true),
    };
    let output_padding = table.pair("output_padding", 0)?.unwrap_or([0; 2]);
    Ok(if kind == "conv" { Op::Conv(conv) } else { Op::ConvTranspose { conv, output_padding } })
}

fn linear(table: &Table, kind: &str) -> Parsed<Op> {
    let (features, bias) = (size(table, kind, "features")?, table.flag("bias")?.unwrap_or(true));
    Ok(Op::Linear { features, bias })
}

fn batch_norm(table: &Table, _: &str) -> Parsed<Op> {
    let running = [table.flag("frozen")?, table.flag("running_statistics")?].contains(&Some(true));
    let momentum = table.real("momentum", 0.0..=1.0)?.unwrap_or(0.1);
    Ok(Op::BatchNorm { epsilon: epsilon(table)?, momentum, batch_statistics: !running })
}

fn norm(table: &Table, kind: &str) -> Parsed<Op> {
    let over = match kind {
        "group_norm" => Extent::Groups(size(table, kind, "groups")?),
        "instance_norm" => Extent::Channel,
        _ => Extent::Last(table.count("dims", 1..=MAX_RANK - 1)?.unwrap_or(1)),
    };
    let weight = table.flag("affine")?.unwrap_or(over != Extent::Channel);
    let bias = weight && table.flag("bias")?.unwrap_or(true);
    Ok(Op::Norm { over, epsilon: epsilon(table)?, weight, bias })
}

fn clip(table: &Table, _: &str) -> Parsed<Op> {
    match (number(table, "min", f32::NEG_INFINITY)?, number(table, "max", f32::INFINITY)?) {
        (min, max) if min <= max => Ok(Op::Activation(Activation::Clip(min, max))),
        _ => table.refuse("min", "`min` must not be above `max`"),
    }
}

fn gelu(table: &Table, _: &str) -> Parsed<Op> {
    let forms = [("none", Function::Gelu), ("tanh", Function::GeluTanh)];
    Ok(Op::Function(table.choice("approximate", &forms)?.unwrap_or(Function::Gelu)))
}

fn pool(table: &Table, kind: &str) -> Parsed<Op> {
    let window = window(table, true)?;
    if (0..2).any(|axis| 2 * window.padding[axis] > window.kernel[axis]) {
        return table.refuse("padding", "a pool's padding may be at most half its kernel");
    }
    Ok(Op::Pool(Pool {
        reduction: if kind == "max_pool" { Reduction::Max } else { Reduction::Average },
        window,
        ceil: table.flag("ceil_mode")?.unwrap_or(false),
        count_padding: table.flag("count_include_pad")?.unwrap_or(true),
    }))
}

fn sum(table: &Table, kind: &str) -> Parsed<Op> {
    let dims =
        list(table, kind, "dims", -(MAX_RANK as i64))?.iter().map(|&dim| dim as isize).collect();
    Ok(Op::Sum { dims, keep: table.flag("keepdim")?.unwrap_or(false), mean: kind == "mean" })
}

fn spatial(maps: [AxisMap; 2]) -> Op {
    Op::Resample { maps: [-2, -1].into_iter().zip(maps).collect(), spatial: true }
}

fn resize(table: &Table, _: &str) -> Parsed<Op> {
    let targets = match (table.real("scale", 1e-3..=1e3)?, table.pair("size", 1)?) {
        (Some(scale), None) => [Target::Scale(scale); 2],
        (None, Some(size)) => size.map(Target::Size),
        _ => return table.refuse("scale", "resize needs either `scale` or `size`"),
    };
    let modes = [("nearest", false), ("linear", true), ("bilinear", true)];
    let (interpolation, alignment) =
        match (table.choice("mode", &modes)?, table.flag("align_corners")?) {
            (Some(true), Some(true)) => (Interpolation::Linear, Alignment::Corners),
            (Some(true), _) => (Interpolation::Linear, Alignment::HalfPixel),
            (_, Some(true)) => {
                return table.refuse("align_corners", "`align_corners` needs mode = \"bilinear\"");
            }
            _ => (Interpolation::Floor, Alignment::Asymmetric),
        };
    Ok(spatial(targets.map(|to| AxisMap::Resize { to, interpolation, alignment })))
}

fn pad(table: &Table, kind: &str) -> Parsed<Op> {
    let borders = [
        ("zeros", Border::Zeros),
        ("reflect", Border::Reflect),
        ("replicate", Border::Replicate),
        ("circular", Border::Circular),
    ];
    let border = table.choice("mode", &borders)?.unwrap_or(Border::Zeros);
    let amounts = needed(table, kind, "padding", table.pair("padding", 0)?)?;
    Ok(spatial(amounts.map(|n| AxisMap::Pad { before: n as i32, after: n as i32, border })))
}

fn along(table: &Table, map: AxisMap) -> Parsed<Op> {
    Ok(Op::Resample { maps: vec![(dim(table)?, map)], spatial: false })
}

fn slice(table: &Table, _: &str) -> Parsed<Op> {
    let (start, end) = (whole(table, "start", 0)?, whole(table, "end", i64::MAX)?);
    let step = table.count("step", 1..=MAX_SIZE)?.unwrap_or(1) as i64;
    along(table, AxisMap::Slice { start, end, step })
}

fn gather(table: &Table, kind: &str) -> Parsed<Op> {
    along(table, AxisMap::Gather(list(table, kind, "indexes", -(MAX_SIZE as i64))?))
}

fn values(table: &Table, kind: &str) -> Parsed<model::Table> {
    let shape = sizes(table, kind, "shape", 1)?;
    check_size("a tensor", &shape).or_else(|problem| table.refuse("shape", problem))?;
    if kind == "constant" && shape.iter().product::<usize>() > MAX_CONSTANT {
        return table.refuse(
            "shape",
            format!("a constant may hold {MAX_CONSTANT} values; broadcast a smaller one"),
        );
    }
    let values = needed(table, kind, "values", table.reals("values")?)?;
    if ![1, shape.iter().product()].contains(&values.len()) {
        return table.refuse("values", format!("give one value, or all that fill {shape:?}"));
    }
    Ok(model::Table { shape, values })
}

fn custom(table: &Table, kind: &str) -> Parsed<Op> {
    let mut parameters: Vec<(String, model::Table)> = Vec::new();
    for entry in table.tables("parameters")? {
        entry.allow(&["name", "shape", "values"])?;
        let name = needed(&entry, "a parameter", "name", entry.text("name")?)?;
        parameters.push((name, values(&entry, "a parameter")?));
    }
    Ok(Op::Custom {
        function: needed(table, kind, "function", table.text("function")?)?,
        parameters,
    })
}
