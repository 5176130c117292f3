//! Outputs that are fed back to inputs.
//!
//! The graph is imported with those inputs and outputs last, and they then become `state` layers.

use std::ops::Range;

use super::Read;
use super::graph::Graph;
use super::importer::Importer;
use super::names::Imported;
use super::proto::{self, entry, kind};
use crate::model::builder::Builder;
use crate::model::{Feedback, Input, Model, Network, ValueId, suggest};
use crate::ops::shape::checked_axis;
use crate::ops::{Concat, Op, State};
use crate::tensor::{DType, ValueType};

pub struct FedBack {
    pub input: String,
    pub output: String,
    sizes: Vec<Size>,
    /// The input's default, which is an initializer of its name; or empty.
    pub start: Vec<f32>,
}

enum Size {
    Fixed(usize),
    /// That of an ordinary input, along this axis.
    Like {
        input: usize,
        axis: usize,
    },
}

fn dimensions(info: &proto::ValueInfo) -> &[proto::Dimension] {
    let shape = info.kind.as_ref().and_then(|kind| kind.tensor.as_ref()?.shape.as_ref());
    shape.map_or(&[], |shape| &shape.dimensions)
}

/// Takes out of `graph` the inputs that `pairs` or the file's own list name, and moves their
/// outputs to the end. The first result is how many outputs the user sees.
pub fn take(graph: &mut proto::Graph, pairs: &[(String, String)]) -> Read<(usize, Vec<FedBack>)> {
    let listed = entry(&graph.metadata, "partime.state").unwrap_or_default().lines();
    let listed = listed.filter_map(|line| line.split_once('=')).map(|(a, b)| (a.into(), b.into()));
    let (mut taken, mut last) = (Vec::new(), Vec::new());
    for (input, output) in listed.chain(pairs.iter().cloned()).collect::<Vec<(String, String)>>() {
        let find = |list: &[proto::ValueInfo], name: &str, what: &str| {
            list.iter().position(|info| info.name == name).ok_or_else(|| {
                let names: Vec<&str> = list.iter().map(|info| &info.name[..]).collect();
                format!(
                    "has no {what} {name:?} for --state INPUT=OUTPUT; {}",
                    suggest(name, &names)
                )
            })
        };
        // Any node's result will do.
        if graph.nodes.iter().all(|node| !node.outputs.contains(&output)) {
            find(&graph.outputs, &output, "output")?;
        }
        last.push(proto::ValueInfo { name: output.clone(), ..Default::default() });
        taken.push((graph.inputs.remove(find(&graph.inputs, &input, "input")?), output));
    }
    // A cell's only output is its state too.
    let seen = |info: &proto::ValueInfo| last.iter().all(|other| other.name != info.name);
    match graph.outputs.iter().any(seen) {
        true => graph.outputs.retain(seen),
        false => graph.outputs.truncate(1),
    }
    let shown = graph.outputs.len();
    graph.outputs.extend(last);
    let is_given =
        |info: &&proto::ValueInfo| graph.initializers.iter().all(|t| t.name != info.name);
    let given: Vec<_> = graph.inputs.iter().filter(is_given).map(dimensions).collect();
    if given.is_empty() && !taken.is_empty() {
        return Err("has no input beside its state; leave one out of --state".into());
    }
    let states = taken.into_iter().map(|(info, output)| {
        let sizes = sizes(&info, &given).map_err(|e| format!("its state {:?} {e}", info.name))?;
        Ok(FedBack { input: info.name, output, sizes, start: Vec::new() })
    });
    Ok((shown, states.collect::<Read<_>>()?))
}

/// A dynamic size is that of the same name in an ordinary input, or else the batch.
fn sizes(info: &proto::ValueInfo, given: &[&[proto::Dimension]]) -> Read<Vec<Size>> {
    let tensor = info.kind.as_ref().and_then(|kind| kind.tensor.as_ref());
    if tensor.and_then(|tensor| kind::dtype(tensor.kind)) != Some(DType::F32) {
        return Err("is not a tensor of floats; export it as one".into());
    }
    let mut batch = Some(Size::Like { input: 0, axis: 0 });
    let size = |own: &proto::Dimension| {
        let fixed = own.size.and_then(|n| n.try_into().ok()).filter(|&n| n > 0).map(Size::Fixed);
        let named = given.iter().enumerate().find_map(|(input, others)| {
            let axis = others.iter().position(|d| !own.name.is_empty() && d.name == own.name)?;
            Some(Size::Like { input, axis })
        });
        fixed.or(named).or_else(|| batch.take()).ok_or_else(|| {
            "has dynamic sizes that no input shares; export it with fixed ones".to_owned()
        })
    };
    dimensions(info).iter().map(size).collect()
}

impl Graph {
    /// Those that a sample brings.
    pub fn given_inputs(&self) -> &[Input] {
        &self.inputs[..self.inputs.len() - self.states.len()]
    }
}

impl FedBack {
    /// What stands for it while the graph is imported.
    pub fn as_input(&self) -> Input {
        Input { name: self.input.clone(), ..Input::default() }
    }

    fn shape(&self, inputs: &[Vec<usize>]) -> Vec<usize> {
        let size = |size: &Size| match *size {
            Size::Fixed(size) => size,
            Size::Like { input, axis } => inputs[input].get(axis).copied().unwrap_or(1),
        };
        self.sizes.iter().map(size).collect()
    }
}

/// `shapes` are those of the ordinary inputs.
pub fn import(graph: &Graph, shapes: &[Vec<usize>]) -> Read<Imported> {
    let own = graph.states.iter().map(|state| state.shape(shapes));
    let all: Vec<Vec<usize>> = shapes.iter().cloned().chain(own).collect();
    let mut imported = Importer::run(graph, &all)?;
    if graph.states.is_empty() {
        return Ok(imported);
    }
    let typed = imported.model.inputs.iter().zip(all);
    let types = typed.map(|(input, shape)| ValueType { shape, dtype: input.dtype }).collect();
    let network = Network::of_types(imported.model, types).map_err(|e| e.to_string())?;
    let mut net = Builder { model: network.model.clone() };
    net.model.output_names.truncate(graph.shown_outputs);
    for (index, state) in graph.states.iter().enumerate() {
        let value = ValueId(shapes.len() + index);
        // Earlier states may have taken the place of what the graph has here.
        let (next, found) =
            (graph.shown_outputs + index, network.model.outputs[graph.shown_outputs + index]);
        let (own, given) = (network.type_of(value), network.type_of(found));
        if own != given {
            return Err(format!(
                "its state {:?} is float32 of {:?}, but {:?} is {} of {:?}; a state keeps its shape and its type",
                state.input, own.shape, state.output, given.dtype, given.shape
            ));
        }
        if !state.start.is_empty() && state.start.len() != own.len() {
            return Err(format!(
                "the default of its state {:?} is not {:?}",
                state.input, own.shape
            ));
        }
        if !unstack(&mut net, &network, state, value, found) {
            let next = net.model.outputs[next];
            add(&mut net, &state.input, (&own.shape, state.start.clone()), &[value], next);
        }
    }
    let mut model = net.model;
    model.outputs.truncate(graph.shown_outputs);
    model.keep(shapes.len(), &short_loops(&model, shapes.len()));
    if model.layers.is_empty() {
        return Err("computes nothing".into());
    }
    imported.weights.retain(|(name, _)| model.layers.iter().any(|l| l.parameters.contains(name)));
    Ok(Imported { model, ..imported })
}

/// Appends a `state` layer that takes the place of `values`.
fn add(
    net: &mut Builder,
    name: &str,
    (shape, start): (&[usize], Vec<f32>),
    values: &[ValueId],
    next: ValueId,
) {
    let mut name: String = name.chars().filter(|c| !c.is_control()).collect();
    while name.is_empty() || net.model.layers.iter().any(|layer| layer.name == name) {
        name.push('_');
    }
    net.model.feedback.push(Feedback { layer: net.model.layers.len(), next });
    let state = State { sizes: shape.iter().copied().map(Some).collect(), start };
    let own = net.layer(name, state, Vec::new()).first_output;
    net.model.references().filter(|value| values.contains(value)).for_each(|value| *value = own);
}

/// PyTorch keeps the states of stacked layers in one tensor, which would tie them all to one stage.
/// If it is only cut into the parts that its next value is joined from, each becomes a state.
fn unstack(
    net: &mut Builder,
    network: &Network,
    state: &FedBack,
    whole: ValueId,
    next: ValueId,
) -> bool {
    let (model, shape) = (&network.model, network.shape(whole));
    let Some(joiner) = model.producer(next) else { return false };
    let Op::Concat(Concat(dim)) = model.layers[joiner].op else { return false };
    let (axis, mut end) = (checked_axis(dim, shape), 0);
    let range = |&part: &ValueId| {
        end += network.shape(part)[axis];
        end - network.shape(part)[axis]..end
    };
    let ranges: Vec<Range<usize>> = model.layers[joiner].inputs.iter().map(range).collect();
    let mut slices = vec![Vec::new(); ranges.len()];
    for reader in model.layers.iter().filter(|layer| layer.inputs.contains(&whole)) {
        let Op::Resample(slice) = &reader.op else { return false };
        let run = slice.run_along(axis, shape);
        let Some(part) = ranges.iter().position(|range| Some(range) == run.as_ref()) else {
            return false;
        };
        slices[part].push(reader.first_output);
    }
    let is_real = |&part: &ValueId| network.type_of(part).dtype == DType::F32;
    if model.outputs.contains(&whole) || !model.layers[joiner].inputs.iter().all(is_real) {
        return false;
    }
    let inner: usize = shape[axis + 1..].iter().product();
    for (part, (range, values)) in ranges.iter().zip(slices).enumerate() {
        let rows = state.start.chunks(shape[axis] * inner);
        let start = rows.flat_map(|row| &row[range.start * inner..range.end * inner]);
        let own = (network.shape(model.layers[joiner].inputs[part]), start.copied().collect());
        let next = net.model.layers[joiner].inputs[part];
        add(net, &format!("{}.{part}", state.input), own, &values, next);
    }
    true
}

/// The layers that are needed, in an order that reads each state as late as it can, and writes it
/// as early, so that most cuts stay open. The others keep their order.
fn short_loops(model: &Model, inputs: usize) -> Vec<usize> {
    let (count, makers) = (model.layers.len(), |layer: usize| {
        model.layers[layer].inputs.iter().filter_map(|&input| model.producer(input))
    });
    let (needed, shown) =
        (model.ancestors(&model.outputs, true), model.ancestors(&model.outputs, false));
    // For a layer that depends on the sample: the layer that it goes with.
    let mut places: Vec<Option<usize>> = vec![None; count];
    for layer in 0..count {
        let is_first = model.layers[layer].inputs.iter().any(|input| input.0 < inputs);
        let after = makers(layer).filter_map(|maker| places[maker]).max();
        let own = after.or(is_first.then_some(0));
        places[layer] = own.map(|own| if shown[layer] { layer } else { own });
    }
    // The rest go with their first reader. States come last in the list, and read nothing.
    let is_state = |layer: usize| matches!(model.layers[layer].op, Op::State(_));
    let mut first_reader: Vec<Option<usize>> = vec![None; count];
    let mut order: Vec<usize> = (0..count).filter(|&layer| needed[layer]).collect();
    order.sort_by_key(|&layer| !is_state(layer));
    for &layer in order.iter().rev() {
        let place = *places[layer].get_or_insert(first_reader[layer].unwrap_or(layer));
        for maker in makers(layer) {
            first_reader[maker] = Some(first_reader[maker].map_or(place, |own| own.min(place)));
        }
    }
    order.sort_by_key(|&layer| places[layer]);
    order
}
