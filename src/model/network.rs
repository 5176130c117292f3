//! A model whose every shape is known, with its table of parameters.

use std::collections::HashMap;
use std::ops::Range;

use super::{Feedback, Model, Parameter, Role, State, StateDeclaration, ValueId};
use crate::error::{Error, Result, invalid};
use crate::ops::shape::check_size;
use crate::tensor::{DType, ValueType};

#[derive(Debug, Clone)]
pub struct Network {
    pub model: Model,
    /// Each once, in the order of their first uses.
    pub parameters: Vec<Parameter>,
    /// In the order of their layers.
    pub states: Vec<State>,
    /// For each layer, the places of its parameters in that table.
    uses: Vec<Vec<usize>>,
    types: Vec<ValueType>,
    /// For each value, the last layer that reads it; past the end for the model's outputs.
    last_use: Vec<usize>,
}

/// What a layer demands of the indexes that it reads.
#[derive(Debug, Clone)]
pub struct IndexRule {
    pub operand: usize,
    pub range: Range<i64>,
    /// The model's input that holds just these indexes, if there is one.
    pub input: Option<usize>,
}

impl Network {
    /// Infers every shape from those of the inputs, which have a batch dimension.
    pub fn new(model: Model, inputs: &[Vec<usize>]) -> Result<Self> {
        check_inputs(&model, inputs)?;
        let model = match &model.source {
            Some(source) => source.for_shapes(&model, inputs)?,
            None => model,
        };
        let typed = model.inputs.iter().zip(inputs);
        let types = typed
            .map(|(input, shape)| ValueType { shape: shape.clone(), dtype: input.dtype })
            .collect();
        Self::of_types(model, types)
    }

    /// `types` are those of the inputs.
    pub(super) fn of_types(model: Model, mut types: Vec<ValueType>) -> Result<Self> {
        let (mut table, mut uses) = (ParameterTable::default(), Vec::new());
        let mut states = Vec::new();
        let mut last_use = vec![0; model.output_of(model.layers.len()).0];
        for (index, layer) in model.layers.iter().enumerate() {
            let blame = |problem: String| {
                let (kind, name) = (layer.op.kind(), &layer.name);
                Error::Invalid(format!("layer {index} ({kind} {name:?}): {problem}"))
            };
            let operands: Vec<&ValueType> = layer.inputs.iter().map(|v| &types[v.0]).collect();
            let outputs = layer.op.infer(&operands).map_err(blame)?;
            let first = operands.first().map_or(&[][..], |x| &x.shape);
            uses.push(table.add_uses(&model, index, first).map_err(blame)?);
            let shapes: Vec<&[usize]> = operands.iter().map(|x| &x.shape[..]).collect();
            for StateDeclaration { suffix, shape, start } in layer.op.states(&shapes) {
                check_size("its state", &shape).map_err(blame)?;
                let dot = if suffix.is_empty() { "" } else { "." };
                let name = format!("{}{dot}{suffix}", layer.name);
                states.push(State { name, layer: index, shape, start });
            }
            types.extend(outputs);
            layer.inputs.iter().for_each(|v| last_use[v.0] = index);
        }
        for &Feedback { layer, next } in &model.feedback {
            let (own, given) = (&types[model.output_of(layer).0], &types[next.0]);
            if own != given {
                invalid!(
                    "the state {:?} is float32 of {:?}, but its next value is {} of {:?}; a state keeps its shape and its type",
                    model.layers[layer].name,
                    own.shape,
                    given.dtype,
                    given.shape
                );
            }
            last_use[next.0] = last_use[next.0].max(layer);
        }
        model.outputs.iter().for_each(|v| last_use[v.0] = usize::MAX);
        Ok(Self { model, parameters: table.entries, states, uses, types, last_use })
    }

    pub fn layer_count(&self) -> usize {
        self.model.layers.len()
    }

    pub fn value_count(&self) -> usize {
        self.types.len()
    }

    pub fn type_of(&self, value: ValueId) -> &ValueType {
        &self.types[value.0]
    }

    pub fn shape(&self, value: ValueId) -> &[usize] {
        &self.types[value.0].shape
    }

    pub fn input_types(&self) -> &[ValueType] {
        &self.types[..self.model.inputs.len()]
    }

    /// Those that users see, which the attached heads' are not.
    pub fn output_types(&self) -> Vec<ValueType> {
        let Model { outputs, heads, .. } = &self.model;
        outputs[..outputs.len() - heads.len()].iter().map(|&v| self.type_of(v).clone()).collect()
    }

    pub fn input_shapes(&self) -> Vec<Vec<usize>> {
        self.input_types().iter().map(|input| input.shape.clone()).collect()
    }

    pub fn output_shapes(&self) -> Vec<Vec<usize>> {
        self.output_types().into_iter().map(|output| output.shape).collect()
    }

    pub fn batch(&self) -> usize {
        self.types[0].shape[0]
    }

    /// The places of a layer's parameters in the table.
    pub fn uses(&self, layer: usize) -> &[usize] {
        &self.uses[layer]
    }

    pub fn parameters_of(&self, layer: usize) -> impl Iterator<Item = &Parameter> {
        self.uses[layer].iter().map(|&place| &self.parameters[place])
    }

    /// What a parameter starts from without a file of weights. Its first layer decides.
    pub fn seeded(&self, parameter: &Parameter, seed: u64) -> Vec<f32> {
        let (index, layer) = (parameter.users[0], &self.model.layers[parameter.users[0]]);
        let place = layer.parameters.iter().position(|name| *name == parameter.name).unwrap_or(0);
        layer.init.values(parameter, seed, index + (place << 32))
    }

    /// The values that cross a cut just before `layer`: the inputs at 0, the outputs at the end.
    pub fn crossing(&self, layer: usize) -> Vec<ValueId> {
        if layer == self.layer_count() {
            return self.model.outputs.clone();
        }
        (0..self.model.output_of(layer).0)
            .filter(|&v| self.last_use[v] >= layer)
            .map(ValueId)
            .collect()
    }

    pub fn index_rule(&self, layer: usize) -> Option<IndexRule> {
        let (model, layer) = (&self.model, &self.model.layers[layer]);
        let shapes: Vec<&[usize]> = layer.inputs.iter().map(|&input| self.shape(input)).collect();
        let (operand, range) = layer.op.indexes(&shapes)?;
        let mut value = layer.inputs[operand];
        let maker = |value| model.producer(value).map(|layer| &model.layers[layer]);
        while let Some(view) = maker(value).filter(|layer| layer.op.keeps_values()) {
            value = view.inputs[0];
        }
        let is_given = maker(value).is_none() && self.type_of(value).dtype != DType::F32;
        Some(IndexRule { operand, range, input: is_given.then_some(value.0) })
    }
}

#[derive(Default)]
struct ParameterTable {
    entries: Vec<Parameter>,
    places: HashMap<String, usize>,
}

impl ParameterTable {
    /// Returns the places of a layer's parameters. `x` is the shape of its first input.
    fn add_uses(&mut self, model: &Model, index: usize, x: &[usize]) -> Result<Vec<usize>, String> {
        let (layer, mut places) = (&model.layers[index], Vec::new());
        let wanted = layer.op.parameters().into_iter().zip(layer.op.parameter_shapes(x));
        for (name, (declared, shape)) in layer.parameters.iter().zip(wanted) {
            check_size("its weight", &shape)?;
            let place = *self.places.entry(name.clone()).or_insert_with(|| {
                let (start, frozen) = (declared.start, model.frozen.contains(name));
                self.entries.push(Parameter {
                    start,
                    frozen,
                    ..Parameter::new(name, &shape, declared.role)
                });
                self.entries.len() - 1
            });
            let entry = &mut self.entries[place];
            if entry.shape != shape {
                return Err(format!(
                    "it needs a weight of {shape:?}, but {name:?}, which it shares, is {:?}; a linear layer in the other direction takes `transposed = true`",
                    entry.shape
                ));
            }
            if entry.role.is_statistic() != declared.role.is_statistic() || places.contains(&place)
            {
                return Err(format!("it cannot share {name:?}, which serves as something else"));
            }
            if declared.role == Role::Kernel {
                entry.role = Role::Kernel;
            }
            entry.users.push(index);
            entry.forward_moves += u64::from(declared.moved_by_forward);
            places.push(place);
        }
        Ok(places)
    }
}

pub(super) fn check_inputs(model: &Model, shapes: &[Vec<usize>]) -> Result<()> {
    if shapes.len() != model.inputs.len() {
        invalid!("the model takes {} inputs, but got {}", model.inputs.len(), shapes.len());
    }
    for (input, shape) in model.inputs.iter().zip(shapes) {
        let is_open = model.source.as_ref().is_some_and(|file| file.is_wholly_dynamic(&input.name));
        let fixed = if input.resizable { usize::from(!is_open) } else { input.shape.len() };
        if shape.len() != input.shape.len() + 1 || shape[1..][..fixed] != input.shape[..fixed] {
            let sizes = input.shape.iter().enumerate();
            let wanted: Vec<String> =
                sizes.map(|(i, n)| if i < fixed { n.to_string() } else { "any".into() }).collect();
            invalid!(
                "the model {:?} takes samples of shape [batch, {}], but got {shape:?}; change the model's input, or resize pictures with --size",
                model.name,
                wanted.join(", ")
            );
        }
        if shape[0] != input.rows.unwrap_or(shapes[0][0]) {
            invalid!("the inputs have different batch sizes: {shapes:?}");
        }
        check_size("the input", shape).map_err(Error::Invalid)?;
    }
    Ok(())
}
