//! A model whose every shape is known.

use super::shape::check_size;
use super::{Model, Parameter, ValueId};
use crate::error::{Error, Result, invalid};

#[derive(Debug, Clone)]
pub struct Network {
    pub model: Model,
    shapes: Vec<Vec<usize>>,
    /// For each value, the last layer that reads it; past the end for the model's outputs.
    last_use: Vec<usize>,
}

impl Network {
    /// Infers every shape from those of the inputs, which have a batch dimension.
    pub fn new(model: Model, inputs: &[Vec<usize>]) -> Result<Self> {
        check_inputs(&model, inputs)?;
        let model = match &model.source {
            Some(source) => source.for_shapes(&model, inputs)?,
            None => model,
        };
        let mut shapes = inputs.to_vec();
        let mut names = std::collections::HashSet::new();
        let mut last_use = vec![0; inputs.len() + model.layers.len()];
        for (index, layer) in model.layers.iter().enumerate() {
            let blame = |problem: String| {
                Error::Invalid(format!(
                    "layer {index} ({} {:?}): {problem}",
                    layer.op.kind(),
                    layer.name
                ))
            };
            let operands: Vec<&[usize]> = layer.inputs.iter().map(|v| &shapes[v.0][..]).collect();
            let shape = layer.op.output_shape(&operands).map_err(blame)?;

            for parameter in layer.parameters(operands.first().copied().unwrap_or_default()) {
                check_size("its weight", &parameter.shape).map_err(blame)?;
                if let Some(name) = names.replace(parameter.name) {
                    return Err(blame(format!("the name {name:?} is taken; choose another")));
                }
            }
            shapes.push(shape);
            layer.inputs.iter().for_each(|v| last_use[v.0] = index);
        }
        model.outputs.iter().for_each(|v| last_use[v.0] = usize::MAX);
        Ok(Self { model, shapes, last_use })
    }

    pub fn layer_count(&self) -> usize {
        self.model.layers.len()
    }

    pub fn shape(&self, value: ValueId) -> &[usize] {
        &self.shapes[value.0]
    }

    pub fn len_of(&self, value: ValueId) -> usize {
        self.shape(value).iter().product()
    }

    pub fn input_shapes(&self) -> &[Vec<usize>] {
        &self.shapes[..self.model.inputs.len()]
    }

    pub fn output_shapes(&self) -> Vec<Vec<usize>> {
        self.model.outputs.iter().map(|&v| self.shape(v).to_vec()).collect()
    }

    pub fn parameters(&self, layer: usize) -> Vec<Parameter> {
        let layer = &self.model.layers[layer];
        layer.parameters(layer.inputs.first().map_or(&[], |&input| self.shape(input)))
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
}

fn check_inputs(model: &Model, shapes: &[Vec<usize>]) -> Result<()> {
    if shapes.len() != model.inputs.len() {
        invalid!("the model takes {} inputs, but got {}", model.inputs.len(), shapes.len());
    }
    for (input, shape) in model.inputs.iter().zip(shapes) {
        let fixed = if input.resizable { 1 } else { input.shape.len() };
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
        if shape[0] != shapes[0][0] {
            invalid!("the inputs have different batch sizes: {shapes:?}");
        }
        check_size("the input", shape).map_err(Error::Invalid)?;
    }
    Ok(())
}
