//! Batch normalisation.

use serde::{Deserialize, Serialize};

use super::shape::require;
use super::{Function, Operator, Shapes, Spelled, Spelling};
use crate::model::{Declaration, Role};
use crate::program::{BufferId, Call, Dims, Epilogue, Form, NormParameters, Pass, View};

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct BatchNorm {
    pub epsilon: f32,
    pub momentum: f32,
    /// Whether it takes the batch's statistics while the pipeline learns.
    pub batch_statistics: bool,
}

impl Spelled for BatchNorm {
    const SPELLINGS: &[Spelling] = &[Spelling::new(
        "batch_norm",
        "eps momentum running_statistics frozen init share",
        |keys| {
            let batch_statistics = keys.flag("running_statistics")? != Some(true);
            let momentum = keys.real("momentum", 0.0..=1.0)?.unwrap_or(0.1);
            Ok(Self { epsilon: keys.epsilon()?, momentum, batch_statistics }.into())
        },
    )];
}

fn parameters(pass: &Pass) -> NormParameters {
    let [weight, bias, running_mean, running_variance] = [0, 1, 2, 3].map(|i| pass.parameter(i));
    NormParameters { weight, bias, running_mean, running_variance }
}

/// Whether it is the same for every sample.
fn is_constant(pass: &Pass) -> bool {
    (0..4).all(|index| pass.is_fixed(index))
}

impl BatchNorm {
    fn measures(&self, pass: &Pass) -> bool {
        self.batch_statistics && pass.is_learning()
    }

    fn keeps_input(&self, pass: &Pass) -> bool {
        pass.has_backward() && (self.measures(pass) || pass.learns(0) || pass.learns(1))
    }

    /// One whose input the backward pass can make again from the layer's, so that it need not be saved.
    fn activation(&self, pass: &Pass) -> Option<Function> {
        pass.activation_after().filter(|_| self.keeps_input(pass))
    }

    fn statistics(&self, pass: &mut Pass) -> BufferId {
        let (Self { epsilon, momentum, .. }, dims) = (*self, Dims::of(&pass.form().shape));
        let (x, parameters) = (self.measures(pass).then(|| pass.input(0).buffer), parameters(pass));
        let form = Form::row_major(&[4, dims.channels]);
        let call = |statistics| Call::NormStatistics {
            dims,
            x,
            parameters,
            epsilon,
            momentum,
            statistics,
        };
        let statistics =
            if is_constant(pass) { pass.prepare(form, call) } else { pass.call(form, call) };
        pass.note("statistics", &statistics);
        statistics.buffer
    }
}

impl Operator for BatchNorm {
    fn kind(&self) -> &'static str {
        "batch_norm"
    }

    fn shapes(&self, inputs: &[&[usize]]) -> Shapes {
        require(inputs[0].len() >= 2, "[batch, channels, ...]", inputs[0])?;
        Ok(vec![inputs[0].to_vec()])
    }

    fn parameters(&self) -> Vec<Declaration> {
        let running = |suffix, role| Declaration {
            moved_by_forward: self.batch_statistics,
            ..Declaration::new(suffix, role)
        };
        vec![
            Declaration::new("weight", Role::NormScale),
            Declaration::new("bias", Role::NormShift),
            running("running_mean", Role::RunningMean),
            running("running_var", Role::RunningVariance),
        ]
    }

    fn parameter_shapes(&self, x: &[usize]) -> Vec<Vec<usize>> {
        vec![vec![x[1]]; 4]
    }

    fn operand_form(&self, _: usize, inputs: &[&Form]) -> Form {
        Form::channels_last(&inputs[0].shape)
    }

    fn fuse(&self, pass: &mut Pass, _: usize, channels: usize, epilogue: &mut Epilogue) -> bool {
        let fits = *epilogue == Epilogue::default()
            && is_constant(pass)
            && pass.form().shape[1] == channels;
        if fits {
            epilogue.norm = Some(self.statistics(pass));
        }
        fits
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        let (dims, x) = (Dims::of(&pass.form().shape), pass.input(0).buffer);
        let (norm, activation) = (Some(self.statistics(pass)), self.activation(pass));
        let epilogue = Epilogue { norm, activation, ..Epilogue::default() };
        let y = pass.fused(epilogue, dims.channels, |y| Call::Map { dims, x, y });
        if activation.is_some() {
            pass.take_in_activation();
        }
        vec![y]
    }

    fn backward(&self, pass: &mut Pass) {
        let (dims, dy) = (Dims::of(&pass.form().shape), pass.dy().buffer);
        let (batch_statistics, learn) = (self.measures(pass), [0, 1].map(|i| pass.learns(i)));
        let (x, activation) =
            (self.keeps_input(pass).then(|| pass.saved(0).buffer), self.activation(pass));
        let (statistics, parameters) = (pass.noted("statistics").buffer, parameters(pass));
        pass.pass_back_fused(|dx| Call::NormBackward {
            dims,
            x,
            parameters,
            statistics,
            batch_statistics,
            learn,
            activation,
            dy,
            dx,
        });
    }
}
