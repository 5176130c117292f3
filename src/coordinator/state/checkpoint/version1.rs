//! Where the programs of release 0.1 kept what was in flight.
//!
//! A checkpoint of version 1 holds their slots and messages as they lay in memory, with a hash of
//! the offsets. This works those out again from the layers alone. It describes a past compiler, so
//! it must not follow changes to the present one.

use std::collections::HashMap;

use super::in_flight::{Block, Blocks, Part};
use crate::model::{Layer, Network, Parameter, ValueId};
use crate::ops::{Extent, Op};
use crate::program::{Form, StageSpec};
use crate::tensor::DType;

const ALIGNMENT: usize = 16;

/// None if no stage of this network has `signature`. It kept `slots` sets of activations.
pub fn blocks(
    network: &Network,
    stage: &StageSpec,
    slots: usize,
    signature: u32,
) -> Option<Blocks> {
    // A layer froze whole: by any name given to --freeze, or in an ONNX file by its first weight.
    let rules: [fn(&[&Parameter]) -> bool; 2] =
        [|all| all.iter().any(|p| p.frozen), |all| all.first().is_some_and(|p| p.frozen)];
    rules.into_iter().find_map(|is_frozen| {
        let (blocks, places) = Stage::new(network, stage, is_frozen).blocks();
        let outline = [stage.layers.start, stage.layers.end, slots, blocks.gradients.len];
        let numbers =
            outline.into_iter().chain(places).flat_map(|number| (number as u64).to_le_bytes());
        let hash =
            |kind: &str| crc32fast::hash(&kind.bytes().chain(numbers.clone()).collect::<Vec<_>>());
        ["cpu", "cuda"].map(hash).contains(&signature).then_some(blocks)
    })
}

/// Numbered in the order in which they were made, which is their order in a slot.
#[derive(Clone, Copy, PartialEq)]
enum Buffer {
    Made(usize),
    /// Saving it made a copy.
    Received(ValueId),
    Constant,
}

struct Stage<'a> {
    network: &'a Network,
    spec: &'a StageSpec,
    learns: Vec<bool>,
    has_gradient: Vec<bool>,
    forms: Vec<Form>,
    made: usize,
    values: HashMap<ValueId, Buffer>,
    /// By layer.
    operands: HashMap<usize, Vec<(Buffer, Form)>>,
    notes: HashMap<usize, Vec<(&'static str, Buffer, Form)>>,
    copies: HashMap<ValueId, usize>,
    saved: Vec<(usize, String, Form)>,
}

impl<'a> Stage<'a> {
    fn new(
        network: &'a Network,
        spec: &'a StageSpec,
        is_frozen: fn(&[&Parameter]) -> bool,
    ) -> Self {
        let model = &network.model;
        let (mut varies, mut learns) = (vec![false; model.inputs.len()], Vec::new());
        let mut forms: Vec<Form> =
            network.input_shapes().iter().map(|s| Form::channels_last(s)).collect();
        for (index, layer) in model.layers.iter().enumerate() {
            let weights: Vec<_> =
                network.parameters_of(index).filter(|p| !p.role.is_statistic()).collect();
            learns.push(!weights.is_empty() && !is_frozen(&weights));
            let moves = learns[index] || layer.inputs.iter().any(|v| varies[v.0]);
            for output in layer.outputs() {
                varies.push(moves);
                forms.push(output_form(layer, &forms, network.shape(output)));
            }
        }
        let mut has_gradient = vec![false; varies.len()];
        has_gradient[model.outputs[0].0] = varies[model.outputs[0].0];
        for layer in model.layers.iter().rev() {
            if has_gradient[layer.first_output.0] {
                layer.inputs.iter().for_each(|v| has_gradient[v.0] = varies[v.0]);
            }
        }
        let (made, values, operands, notes, copies, saved) = Default::default();
        Self {
            network,
            spec,
            learns,
            has_gradient,
            forms,
            made,
            values,
            operands,
            notes,
            copies,
            saved,
        }
    }

    /// With the offset and the length of each saved buffer.
    fn blocks(mut self) -> (Blocks, Vec<usize>) {
        let (network, layers) = (self.network, self.spec.layers.clone());
        for value in network.crossing(layers.start) {
            let moved = layers.start == 0
                && !self.forms[value.0].lies_like(&Form::row_major(network.shape(value)));
            let buffer = if moved { self.make() } else { Buffer::Received(value) };
            self.values.insert(value, buffer);
        }
        layers.clone().for_each(|layer| self.forward(layer));
        for layer in layers.clone().rev() {
            if self.has_gradient[network.model.output_of(layer).0] {
                self.backward(layer);
            }
        }
        self.saved.sort_by_key(|saved| saved.0);
        let (mut slot, mut places) = (Block { parts: Vec::new(), len: 0 }, Vec::new());
        for names in self.saved.chunk_by(|a, b| a.0 == b.0) {
            places.extend([slot.len, names[0].2.len()]);
            add(&mut slot, names.iter().map(|(_, name, form)| (name.clone(), form.clone())));
        }
        let mut gradients = Block { parts: Vec::new(), len: 0 };
        for value in network.crossing(layers.start).into_iter().filter(|&v| self.returns(v)) {
            add(&mut gradients, [(network.model.value_name(value), self.forms[value.0].clone())]);
        }
        (Blocks { slot, gradients }, places)
    }

    /// Whether the stage sends back a gradient for `value`.
    fn returns(&self, value: ValueId) -> bool {
        let model = &self.network.model;
        let adds = |layer: &Layer| {
            self.has_gradient[layer.first_output.0] && layer.inputs.contains(&value)
        };
        self.has_gradient[value.0]
            && (model.outputs[0] == value
                || model.layers[self.spec.layers.start..].iter().any(adds))
    }

    fn make(&mut self) -> Buffer {
        self.made += 1;
        Buffer::Made(self.made)
    }

    /// Fusing only left out buffers that were never saved.
    fn forward(&mut self, index: usize) {
        let layer = &self.network.model.layers[index];
        let (form, mut operands, mut notes) =
            (self.forms[layer.first_output.0].clone(), Vec::new(), Vec::new());
        for &input in &layer.inputs {
            let read = read_form(layer, &self.forms, input);
            let buffer = if read.lies_like(&self.forms[input.0]) {
                self.values[&input]
            } else {
                self.make()
            };
            operands.push((buffer, read));
        }
        match &layer.op {
            Op::BatchNorm(norm) if norm.batch_statistics || self.learns[index] => {
                notes.push(("statistics", self.make(), Form::row_major(&[4, form.shape[1]])));
            }
            Op::Norm(norm) => {
                notes.push(("inverse_deviation", self.make(), norm.statistic_form(&form)));
                notes.push(("normalised", self.make(), form.clone()));
            }
            Op::Dropout(_) => notes.push(("mask", self.make(), form.clone())),
            _ => {}
        }
        let sizes = |form: &Form| {
            let moving = form.order.iter().filter(|&&axis| form.shape[axis] > 1);
            moving.map(|axis| form.shape.len() - axis).collect::<Vec<_>>()
        };
        let output = match (layer.op.kind(), &layer.op) {
            ("constant", _) => Buffer::Constant,
            ("identity" | "flatten" | "reshape" | "permute", _) => operands[0].0,
            ("sum" | "mean", _) if operands[0].1.len() == form.len() => operands[0].0,
            ("expand", _) if sizes(&operands[0].1) == sizes(&form) => operands[0].0,
            (_, Op::Norm(norm)) if !norm.weight => notes[1].1,
            _ => self.make(),
        };
        if layer.op.kind().ends_with("max_pool") {
            notes.push(("winners", self.make(), form));
        }
        self.values.extend(layer.outputs().map(|value| (value, output)));
        self.operands.insert(index, operands);
        self.notes.insert(index, notes);
    }

    fn backward(&mut self, index: usize) {
        let (model, learns) = (&self.network.model, self.learns[index]);
        let (layer, output) = (&model.layers[index], model.output_of(index));
        let wanted: Vec<usize> =
            (0..layer.inputs.len()).filter(|&i| self.has_gradient[layer.inputs[i].0]).collect();
        let (inputs, saves_output): (Vec<usize>, bool) = match (layer.op.kind(), &layer.op) {
            ("conv" | "linear" | "conv_transpose", _) => {
                (learns.then_some(0).into_iter().collect(), false)
            }
            (_, Op::BatchNorm(norm)) => {
                ((learns || norm.batch_statistics).then_some(0).into_iter().collect(), false)
            }
            (
                "relu" | "leaky_relu" | "sigmoid" | "tanh" | "clip" | "softmax" | "log_softmax",
                _,
            ) => (Vec::new(), true),
            ("scale", _) => (Vec::new(), false),
            (_, Op::Function(_)) => (vec![0], false),
            ("mul" | "matmul", _) => (wanted.iter().map(|own| 1 - own).collect(), false),
            ("div", _) => (vec![1], wanted.contains(&1)),
            _ => (Vec::new(), false),
        };
        if saves_output {
            self.save(model.value_name(output), self.values[&output], self.forms[output.0].clone());
        }
        for input in inputs {
            let (value, (buffer, form)) =
                (layer.inputs[input], self.operands[&index][input].clone());
            let is_weight = |maker: usize| {
                self.spec.layers.contains(&maker) && model.layers[maker].op.kind() == "parameter"
            };
            let was_read_anew = !matches!(layer.op.kind(), "conv" | "linear" | "batch_norm")
                && model.producer(value).is_some_and(is_weight);
            if !was_read_anew {
                self.save(model.value_name(value), buffer, form);
            }
        }
        for (name, buffer, form) in self.notes.remove(&index).unwrap_or_default() {
            self.save(format!("{}:{name}", layer.name), buffer, form);
        }
    }

    fn save(&mut self, name: String, buffer: Buffer, form: Form) {
        let number = match buffer {
            Buffer::Constant => return,
            Buffer::Made(number) => number,
            Buffer::Received(value) => {
                self.made += 1;
                *self.copies.entry(value).or_insert(self.made)
            }
        };
        self.saved.push((number, name, form));
    }
}

/// Appends one buffer, under each of its names.
fn add(block: &mut Block, names: impl IntoIterator<Item = (String, Form)>) {
    let offset = block.len;
    for (name, form) in names {
        block.len = offset + form.len().next_multiple_of(ALIGNMENT);
        block.parts.push(Part { name, offset, form, dtype: DType::F32 });
    }
}

fn read_form(layer: &Layer, forms: &[Form], input: ValueId) -> Form {
    let form = &forms[input.0];
    match (layer.op.kind(), &layer.op) {
        ("linear", _) => form.ending_in_last(1),
        (_, Op::Norm(norm)) => match norm.over {
            Extent::Last(count) => form.ending_in_last(count),
            _ => Form::channels_last(&form.shape),
        },
        ("conv" | "conv_transpose" | "batch_norm", _) | (_, Op::Pool(_) | Op::GlobalPool(_)) => {
            Form::channels_last(&form.shape)
        }
        ("flatten" | "reshape" | "matmul", _) => Form::row_major(&form.shape),
        ("concat", _) => forms[layer.inputs[0].0].with_shape(&form.shape),
        _ => form.clone(),
    }
}

fn output_form(layer: &Layer, forms: &[Form], shape: &[usize]) -> Form {
    let Some(x) = layer.inputs.first().map(|&first| read_form(layer, forms, first)) else {
        return Form::row_major(shape);
    };
    match &layer.op {
        Op::Permute(permute) => x.permuted(&permute.0),
        Op::Sum(sum) => x.without(|axis| !sum.keep && sum.spans(axis, &x.shape)).with_shape(shape),
        Op::Arithmetic(_) | Op::Expand(_) => {
            let whole = layer.inputs.iter().map(|input| &forms[input.0]).find(|x| x.shape == shape);
            whole.cloned().unwrap_or_else(|| Form::channels_last(shape))
        }
        Op::Reshape(_) | Op::MatMul(_) => Form::row_major(shape),
        _ if x.shape.len() == shape.len() => x.with_shape(shape),
        _ => Form::row_major(shape),
    }
}
