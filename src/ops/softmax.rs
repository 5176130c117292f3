//! Softmax and its logarithm.

use serde::{Deserialize, Serialize};

use super::shape::{axis, checked_axis};
use super::{Operator, Shapes, Spelled, Spelling};
use crate::program::{BufferId, Call, Form, Pass, View};

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Softmax {
    pub dim: isize,
    pub log: bool,
}

impl Spelled for Softmax {
    const SPELLINGS: &[Spelling] = &[
        Spelling::new("softmax", "dim", |keys| Ok(Self { dim: keys.dim()?, log: false }.into())),
        Spelling::new("log_softmax", "dim", |keys| Ok(Self { dim: keys.dim()?, log: true }.into())),
    ];
}

impl Softmax {
    fn call(&self, pass: &mut Pass, x: BufferId, dy: Option<BufferId>) -> View {
        let form = pass.form();
        let (width, log) = (form.shape[checked_axis(self.dim, &form.shape)], self.log);
        pass.call(form, |y| Call::Softmax { width, log, x, dy, y })
    }
}

impl Operator for Softmax {
    fn kind(&self) -> &'static str {
        if self.log { "log_softmax" } else { "softmax" }
    }

    fn shapes(&self, inputs: &[&[usize]]) -> Shapes {
        axis(self.dim, inputs[0]).map(|_| vec![inputs[0].to_vec()])
    }

    fn operand_form(&self, _: usize, inputs: &[&Form]) -> Form {
        let axis = checked_axis(self.dim, &inputs[0].shape);
        inputs[0].clone().ending_in(axis..axis + 1)
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        vec![self.call(pass, pass.input(0).buffer, None)]
    }

    fn backward(&self, pass: &mut Pass) {
        let (dy, y) = (pass.dy(), pass.saved_output());
        let dx = self.call(pass, y.buffer, Some(dy.buffer));
        pass.pass_back(0, &dx);
    }
}
