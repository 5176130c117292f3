//! RNN, LSTM and GRU nodes, and the Python package's LRU.
//!
//! ONNX orders the gates otherwise than PyTorch, and joins the directions and the two biases. An
//! exporter either does that ahead, or leaves nodes that cut and join the module's own weights.

use std::ops::Range;

use super::Read;
use super::constant::Constant;
use super::importer::{Importer, Known, Reader};
use crate::model::ValueId;
use crate::ops::{Direction, Expand, Lru, Op, Operator, Permute, Recurrent, Reshape};
use crate::program::Cell;

/// The inputs of a node, after the sequence.
const WEIGHTS: [usize; 2] = [1, 2];
const BIASES: usize = 3;
const LENGTHS: usize = 4;
const FIRST_STATE: usize = 5;
const PEEPHOLES: usize = 7;
/// How many nodes may lie behind a weight.
const MOST_TRACED: usize = 256;

pub fn reader(operator: &str) -> Option<Reader> {
    match operator {
        "RNN" | "LSTM" | "GRU" => Some(read),
        "partime.LRU" => Some(lru),
        _ => None,
    }
}

/// It reads a step, the layer's four parameters, and its state unless it is to carry that itself.
fn lru(im: &mut Importer) -> Read<Known> {
    let weights: Vec<Constant> = (1..5).map(|index| im.constant(index)).collect::<Read<_>>()?;
    let op =
        Lru { units: weights[0].len(), memory: Lru::MEMORY, carries: im.optional(5).is_none() };
    let inputs = [0, 5][..op.output_count()].iter().map(|&index| im.value(index));
    let inputs: Vec<ValueId> = inputs.collect::<Read<_>>()?;
    let first = im.layer_with(op, &inputs, weights)?.0;
    Ok(Known::List((first..first + op.output_count()).map(ValueId).map(Known::Value).collect()))
}

fn read(im: &mut Importer) -> Read<Known> {
    let (op, batch_first) = (operator(im)?, im.flag("layout", false));
    let mut x = im.value(0)?;
    if im.shape(x).len() != 3 {
        return Err(format!("its input of {:?} is no batch of sequences", im.shape(x)));
    }
    if !batch_first {
        x = swapped(im, x)?;
    }
    let (batch, steps) = (im.shape(x)[0], im.shape(x)[1]);
    if im.optional_constant(LENGTHS)?.is_some_and(|given| given.uniform() != Some(steps as f64)) {
        return Err("only sequences of the full length are supported, so no packed ones".into());
    }
    let inputs = [vec![x], first_state(im, &op, batch, batch_first)?].concat();
    let weights = weights(im, &op)?;
    let first = im.layer_with(op, &inputs, weights)?;
    let output = |index: usize| {
        let rows: &[usize] = if index == 0 { &[batch, steps] } else { &[batch] };
        let apart = [rows, &[op.directions(), op.units]].concat();
        let apart = Reshape::To(apart.iter().map(|&size| size as i64).collect());
        let value = im.layer(apart, &[ValueId(first.0 + index)])?;
        Ok(Known::Value(match index {
            _ if batch_first => value,
            0 => im.layer(Permute(vec![1, 2, 0, 3]), &[value])?,
            _ => swapped(im, value)?,
        }))
    };
    (0..op.output_count()).map(output).collect::<Read<_>>().map(Known::List)
}

fn operator(im: &Importer) -> Read<Recurrent> {
    let direction = match im.text("direction", "forward") {
        "forward" => Direction::Forward,
        "reverse" => Direction::Reverse,
        "bidirectional" => Direction::Both,
        other => return Err(format!("there is no direction {other:?}")),
    };
    let functions = im.text("activations", "").to_lowercase();
    let has = |own: &str| ["", own, &format!("{own},{own}")].contains(&&functions[..]);
    let cell = match &im.node.operator[..] {
        "RNN" if has("tanh") => Cell::Tanh,
        "RNN" if has("relu") => Cell::Relu,
        "LSTM" if has("sigmoid,tanh,tanh") => Cell::Lstm,
        "GRU" if has("sigmoid,tanh") => Cell::Gru,
        _ => return Err(format!("the activations {functions:?} are not supported")),
    };
    if cell == Cell::Gru && !im.flag("linear_before_reset", false) {
        return Err("only linear_before_reset is supported, as PyTorch's GRU has it".into());
    }
    let peepholes = im.optional_constant(PEEPHOLES)?.is_some_and(|p| p.uniform() != Some(0.0));
    if peepholes || im.node.numbers.contains_key("clip") || im.flag("input_forget", false) {
        return Err("peepholes, clip and input_forget are not supported".into());
    }
    let Some(&units @ 1..) = im.shape_of(&im.input(WEIGHTS[1])?)?.last() else {
        return Err("it has no units".into());
    };
    // The levels of a stack lie in one module. One that runs twice reads the same weights again.
    let mut levels: Vec<_> = Vec::new();
    for node in im.graph.nodes.iter().filter(|node| node.operator == im.node.operator) {
        if node.module == im.node.module && !levels.contains(&node.inputs.get(1)) {
            levels.push(node.inputs.get(1));
        }
    }
    let level = levels.iter().position(|&name| name == im.node.inputs.get(1)).unwrap_or(0);
    Ok(Recurrent {
        cell,
        units,
        bias: im.optional(BIASES).is_some(),
        direction,
        level,
        carries: false,
    })
}

/// With the first two of three dimensions exchanged.
fn swapped(im: &mut Importer, value: ValueId) -> Read<ValueId> {
    let swap = Op::Permute(Permute(vec![1, 0, 2]));
    match im.maker(value) {
        Some(layer) if layer.op == swap => Ok(layer.inputs[0]),
        _ => im.layer(swap, &[value]),
    }
}

/// Nothing if it is all zeros.
fn first_state(
    im: &mut Importer,
    op: &Recurrent,
    batch: usize,
    batch_first: bool,
) -> Read<Vec<ValueId>> {
    let given: Vec<_> = (0..op.cell.states()).map(|i| im.optional(FIRST_STATE + i)).collect();
    let is_zero = |known| im.fixed(known).is_some_and(|fixed| fixed.uniform() == Some(0.0));
    if given.iter().flatten().all(is_zero) {
        return Ok(Vec::new());
    }
    let whole = vec![batch, op.directions(), op.units];
    let state = |known: Option<Known>| {
        let zeros = || Known::Constant(Constant::real(vec![1; 3], vec![0.0]));
        let mut value = im.value_of(known.unwrap_or_else(zeros))?;
        if !batch_first {
            value = swapped(im, value)?;
        }
        // It may have been made for the exported batch size.
        if im.shape(value) != whole {
            value = im.layer(Expand(whole.clone()), &[value])?;
        }
        im.layer(Reshape::Flatten, &[value])
    };
    given.into_iter().map(state).collect()
}

/// `y` with its directions side by side, if it is a node's output on its way there, as exporters
/// write it. That holds for any batch size, unlike the `sizes` that they give.
pub fn joined(im: &mut Importer, y: ValueId, sizes: &[i64]) -> Read<Option<ValueId>> {
    let (mut value, mut order) = (y, vec![0, 1, 2, 3]);
    while let Some((Op::Permute(Permute(axes)), inputs)) =
        im.maker(value).map(|layer| (&layer.op, &layer.inputs))
        && axes.len() == order.len()
    {
        (value, order) = (inputs[0], order.iter().map(|&axis| axes[axis]).collect());
    }
    let Some(&[sequence]) = im.maker(value).map(|layer| &layer.inputs[..]) else { return Ok(None) };
    let Some(Op::Recurrent(op)) = im.maker(sequence).map(|layer| &layer.op) else {
        return Ok(None);
    };
    let (&[batch, steps, features], &[first, second, third]) = (im.shape(sequence), sizes) else {
        return Ok(None);
    };
    let is = |size: i64, wanted: usize| size == wanted as i64 || size == -1;
    let squeezes = order == [1, 2, 0, 3] && op.directions() == 1;
    let keeps = |size: i64, wanted: usize| is(size, wanted) || (size == 0 && !squeezes);
    let fits = (squeezes || order == [1, 0, 2, 3])
        && im.maker(value).is_some_and(|layer| matches!(layer.op, Op::Reshape(_)))
        && im.shape(value) == [batch, steps, op.directions(), op.units]
        && keeps(first, steps)
        && (keeps(second, batch) || is(second, im.graph.batch))
        && is(third, features);
    fits.then(|| swapped(im, sequence)).transpose()
}

/// Values that lie side by side in a stored tensor.
#[derive(Clone)]
struct Run {
    stored: Constant,
    values: Range<usize>,
}

/// In the order and the form of the layer's parameters.
fn weights(im: &Importer, op: &Recurrent) -> Read<Vec<Constant>> {
    let (width, mut weights) = (op.cell.gates() * op.units, Vec::new());
    let features = im.shape_of(&im.input(0)?)?[2];
    // ONNX's place for each of PyTorch's gates.
    let gates: &[usize] = match op.cell {
        Cell::Lstm => &[0, 2, 3, 1],
        Cell::Gru => &[1, 0, 2],
        Cell::Tanh | Cell::Relu => &[0],
    };
    let shapes = op.parameter_shapes(&[features]);
    for (index, (declared, shape)) in op.parameters().iter().zip(&shapes).enumerate() {
        let each = shapes.len() / op.directions();
        let (direction, kind) = (index / each, index % each);
        let (input, block, whole) = match WEIGHTS.get(kind) {
            Some(&input) => (input, direction, [&[op.directions()], &shape[..]].concat()),
            None => (BIASES, 2 * direction + kind - 2, vec![op.directions(), 2 * width]),
        };
        let found = im.shape_of(&im.input(input)?)?;
        if found != whole {
            return Err(format!("it has a weight of {found:?}, but needs {whole:?}"));
        }
        let runs = trace(im, &im.node.inputs[input], &mut { MOST_TRACED })
            .ok_or("its weights are computed, and only stored ones are supported")?;
        let len = shape.iter().product::<usize>() / gates.len();
        let starts = gates.iter().map(|gate| (block * gates.len() + gate) * len);
        let runs: Vec<Run> = starts.flat_map(|start| cut(&runs, start..start + len)).collect();
        weights.push(parameter(im, &runs, shape, &declared.suffix)?);
    }
    Ok(weights)
}

fn parameter(im: &Importer, runs: &[Run], shape: &[usize], suffix: &str) -> Read<Constant> {
    let name = |run: &Run| run.stored.origin.as_ref().map(|origin| origin.name.clone());
    let (first, mut end) = (&runs[0], 0);
    let follows = |run: &Run| {
        name(run) == name(first) && run.values.start == std::mem::replace(&mut end, run.values.end)
    };
    if first.stored.origin.is_some() && first.stored.shape == shape && runs.iter().all(follows) {
        return Ok(first.stored.clone());
    }
    let values = runs.iter().flat_map(|run| run.values.clone().map(|i| run.stored.at(i) as f32));
    let values = Constant::real(shape.to_vec(), values.collect());
    let Some(name) = name(first) else { return Ok(values) };
    if im.graph.is_from_module() && im.graph.says_learns(&first.stored) == Some(true) {
        return Err(format!("it reads the weight {name:?} in parts or in another order"));
    }
    // With no shape, this is no initializer's own name, so the layer's module names the weight.
    let mut part = values.named(&format!("{name}/{suffix}"));
    part.origin.iter_mut().for_each(|origin| origin.shape.clear());
    Ok(part)
}

/// The values of `name` in row-major order, if nodes only cut and join them from stored tensors.
fn trace(im: &Importer, name: &str, budget: &mut usize) -> Option<Vec<Run>> {
    *budget = budget.checked_sub(1)?;
    let constant = |name: &str| match im.named(name)? {
        Known::Constant(constant) => Some(constant),
        _ => None,
    };
    let through = |budget: &mut usize| {
        let node = im.graph.nodes.iter().find(|node| node.outputs.iter().any(|own| own == name))?;
        let shape = im.shape_of(&im.named(name)?).ok()?;
        let source = node.inputs.first()?;
        let from = im.shape_of(&im.named(source)?).ok()?;
        // Rows are runs only along the first dimension that has several.
        let axis = shape.iter().zip(&from).position(|(new, old)| new != old).unwrap_or(0);
        let along_rows = shape.iter().take(axis).all(|&size| size == 1);
        match &node.operator[..] {
            "Identity" | "Reshape" | "Squeeze" | "Unsqueeze" => trace(im, source, budget),
            "Concat" if along_rows => {
                let parts = node.inputs.iter().map(|part| trace(im, part, budget));
                parts.collect::<Option<Vec<_>>>().map(|parts| parts.concat())
            }
            "Slice" if along_rows && shape.get(axis + 1..)? == &from[axis + 1..] => {
                let setting = |attribute: &str, index: usize| {
                    let given = node.inputs.get(index).and_then(|name| constant(name));
                    given.or(node.numbers.get(attribute).cloned()).map(|all| all.wholes())
                };
                let (starts, steps) = (setting("starts", 1)?, setting("steps", 4));
                let (&[start], None | Some([1])) = (&starts[..], steps.as_deref()) else {
                    return None;
                };
                let start = if start < 0 { start + from[axis] as i64 } else { start }.max(0);
                let start = if shape == from { 0 } else { start as usize };
                let start = start * from[axis + 1..].iter().product::<usize>();
                Some(cut(
                    &trace(im, source, budget)?,
                    start..start + shape.iter().product::<usize>(),
                ))
            }
            _ => None,
        }
    };
    let whole = |given: Constant| {
        let stored = match given.origin.clone() {
            Some(origin) if origin.transposed => {
                Constant::real(vec![given.len()], given.reals()).named(&origin.name)
            }
            Some(origin) => given.reshaped(origin.shape),
            None => given,
        };
        vec![Run { values: 0..stored.len(), stored }]
    };
    match constant(name) {
        Some(stored @ Constant { origin: Some(_), .. }) => Some(whole(stored)),
        // A constant that was cut or joined has lost its origin.
        computed => through(budget).or(computed.map(whole)),
    }
}

/// A part of the values that `runs` hold.
fn cut(runs: &[Run], part: Range<usize>) -> Vec<Run> {
    let mut end = 0;
    let overlap = |run: &Run| {
        let start = end;
        end += run.values.len();
        let [first, last] = [part.start, part.end].map(|at| at.clamp(start, end) - start);
        let values = run.values.start + first..run.values.start + last;
        (first < last).then(|| Run { stored: run.stored.clone(), values })
    };
    runs.iter().filter_map(overlap).collect()
}
