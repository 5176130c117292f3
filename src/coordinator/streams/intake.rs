//! Checks a sample against the network, so that nothing unfit reaches a worker.

use super::client_loss::Gradient;
use crate::error::{Error, Result, invalid};
use crate::model::Loss;
use crate::program::{Compiler, Dims, Layout};
use crate::tensor::{Sample, Tensor};

/// A sample that fits its pipeline.
#[derive(Debug)]
pub struct Admitted {
    inputs: Vec<Tensor>,
    score: Option<Score>,
    /// Under `--loss client`, for a sample that is learned from: its gradient, and how long that is.
    gradient: Option<(Gradient, usize)>,
}

#[derive(Debug)]
struct Score {
    row_weights: Vec<f32>,
    target: Target,
}

#[derive(Debug)]
enum Target {
    None,
    Input,
    Values(Vec<f32>),
}

impl Admitted {
    pub fn new(sample: Sample, compiler: &Compiler) -> Result<Self> {
        let Sample { inputs, target, ignored_rows } = sample;
        let wanted = compiler.network.input_shapes();
        if inputs.len() != wanted.len() {
            invalid!("it has {} inputs, but the model takes {}", inputs.len(), wanted.len());
        }
        for (input, shape) in inputs.iter().zip(wanted) {
            if input.shape != *shape {
                invalid!(
                    "its shape is {:?}, but this pipeline takes {shape:?}; send that shape, or start the pipeline with a matching --size and --window",
                    input.shape
                );
            }
            check_finite("input", input)?;
        }
        let row_weights = row_weights(wanted[0][0], &ignored_rows)?;
        let target = match (compiler.learning.map(|learning| learning.loss), target) {
            (None, _) => None,
            (Some(Loss::Client), None) if ignored_rows.is_empty() => None,
            (Some(Loss::Client), _) => invalid!(
                "it has a target or ignored rows, but under --loss client the client computes the loss; leave them out"
            ),
            (Some(Loss::MeanSquare), _) => Some(Target::None),
            (Some(Loss::Flow { .. }), _) => Some(Target::Input),
            (Some(loss), target) => {
                let output = compiler.network.shape(compiler.network.model.outputs[0]);
                target
                    .map(|target| dense_target(target, loss, output))
                    .transpose()?
                    .map(Target::Values)
            }
        };
        let score =
            row_weights.zip(target).map(|(row_weights, target)| Score { row_weights, target });
        Ok(Self { inputs, score, gradient: None })
    }

    pub fn await_gradient(&mut self, gradient: Gradient, compiler: &Compiler) {
        self.gradient = Some((gradient, compiler.target_layout().len));
    }

    pub fn gradient(&self) -> Option<&Gradient> {
        self.gradient.as_ref().map(|(gradient, _)| gradient)
    }

    pub fn first_input(&self) -> &Tensor {
        &self.inputs[0]
    }

    /// Whether a target or a gradient will follow it to the last stage.
    pub fn is_scored(&self) -> bool {
        self.score.is_some() || self.gradient.is_some()
    }

    pub fn bytes(&self) -> usize {
        let target = match &self.score {
            Some(Score { target: Target::Values(values), .. }) => values.len(),
            _ => self.gradient.as_ref().map_or(0, |(_, len)| *len),
        };
        // The constant stands for the vectors' and the queue's own memory.
        4 * (target + self.inputs.iter().map(|input| input.data.len()).sum::<usize>()) + 512
    }

    pub fn write_inputs(&self, message: &mut [f32], layout: &Layout) {
        for (input, part) in self.inputs.iter().zip(&layout.parts) {
            message[part.clone()].copy_from_slice(&input.data);
        }
    }

    pub fn write_target(&self, message: &mut [f32], layout: &Layout) {
        let Some(score) = &self.score else { return };
        message[layout.parts[0].clone()].copy_from_slice(&score.row_weights);
        let values = match &score.target {
            Target::None => return,
            Target::Input => &self.inputs[0].data,
            Target::Values(values) => values,
        };
        message[layout.parts[1].clone()].copy_from_slice(values);
    }
}

pub fn check_finite(what: &str, tensor: &Tensor) -> Result<()> {
    if crate::tensor::all_finite(&tensor.data) {
        return Ok(());
    }
    invalid!("its {what} holds NaN or infinity; remove the sample or replace those values");
}

/// None if every row is ignored.
fn row_weights(batch: usize, ignored: &[usize]) -> Result<Option<Vec<f32>>> {
    let mut weights = vec![1.0; batch];
    for &row in ignored {
        let past = || {
            Error::Invalid(format!(
                "it ignores row {row}, but its batch has {batch} rows, numbered from 0"
            ))
        };
        *weights.get_mut(row).ok_or_else(past)? = 0.0;
    }
    let count = weights.iter().filter(|&&weight| weight > 0.0).count();
    Ok((count > 0).then(|| weights.iter().map(|weight| weight / count as f32).collect()))
}

/// A target with one value for each of the output's.
fn dense_target(target: Tensor, loss: Loss, output: &[usize]) -> Result<Vec<f32>> {
    check_finite("target", &target)?;
    let squeezed =
        |shape: &[usize]| shape.iter().copied().filter(|&size| size != 1).collect::<Vec<_>>();
    let classes_shape = [&output[..1], output.get(2..).unwrap_or_default()].concat();
    if squeezed(&target.shape) == squeezed(output) {
        if matches!(loss, Loss::Bce | Loss::CrossEntropy)
            && !target.data.iter().all(|p| (0.0..=1.0).contains(p))
        {
            invalid!(
                "its target has values outside 0 to 1, but {loss} takes probabilities; scale them or use another loss"
            );
        }
        return Ok(target.data);
    }
    if loss != Loss::CrossEntropy || squeezed(&target.shape) != squeezed(&classes_shape) {
        let classes = if loss == Loss::CrossEntropy {
            format!(", or class numbers of shape {classes_shape:?}")
        } else {
            String::new()
        };
        invalid!(
            "its target has the shape {:?}, but {loss} needs the output's, {output:?}{classes}",
            target.shape
        );
    }
    let dims = Dims::of(output);
    let (area, mut dense) = (dims.height * dims.width, vec![0.0; dims.len()]);
    for (index, &class) in target.data.iter().enumerate() {
        if class.fract() != 0.0 || class < 0.0 || class as usize >= dims.channels {
            invalid!(
                "its target names class {class}, but the model has the classes 0 to {}",
                dims.channels - 1
            );
        }
        dense[(index / area * dims.channels + class as usize) * area + index % area] = 1.0;
    }
    Ok(dense)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn class_numbers_become_probabilities_along_the_channels() {
        let classes = Tensor::new(vec![2, 1, 2], vec![0.0, 2.0, 1.0, 1.0]);
        let dense = dense_target(classes, Loss::CrossEntropy, &[2, 3, 1, 2]).unwrap();
        assert_eq!(dense, [1.0, 0.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 1.0, 1.0, 0.0, 0.0]);
        for class in [3.0, -1.0, 0.5, f32::NAN] {
            assert!(
                dense_target(Tensor::new(vec![1], vec![class]), Loss::CrossEntropy, &[1, 3])
                    .is_err()
            );
        }
    }

    #[test]
    fn ignored_rows_leave_the_mean_to_the_others() {
        assert_eq!(row_weights(4, &[1, 3, 1]).unwrap(), Some(vec![0.5, 0.0, 0.5, 0.0]));
        assert_eq!(row_weights(1, &[0]).unwrap(), None);
        assert!(row_weights(2, &[2]).is_err());
    }
}
