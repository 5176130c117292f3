//! Softmax and its logarithm.

use serde::{Deserialize, Serialize};

use super::shape::{axis, checked_axis};
use super::{Function, Operator, Shapes, Spelled, Spelling};
use crate::program::Combiner::{Divide, Largest, Multiply, Subtract};
use crate::program::{Form, Pass, View};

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
    fn reduced(&self, form: &Form) -> Form {
        form.clone().with_size(checked_axis(self.dim, &form.shape), 1)
    }
}

impl Operator for Softmax {
    fn kind(&self) -> &'static str {
        if self.log { "log_softmax" } else { "softmax" }
    }

    fn shapes(&self, inputs: &[&[usize]]) -> Shapes {
        axis(self.dim, inputs[0]).map(|_| vec![inputs[0].to_vec()])
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        let x = pass.input(0);
        let reduced = self.reduced(&x.form);
        let largest = pass.combine(Largest, &x, None, &reduced, 1.0);
        let shifted = pass.zip(Subtract, &x, &largest);
        let powers = pass.function(Function::Exp, &shifted, None);
        let total = pass.shaped(&powers, &reduced);
        if !self.log {
            return vec![pass.zip(Divide, &powers, &total)];
        }
        let total = pass.function(Function::Log, &total, None);
        vec![pass.zip(Subtract, &shifted, &total)]
    }

    fn backward(&self, pass: &mut Pass) {
        let (dy, y) = (pass.dy(), pass.saved_output());
        let reduced = self.reduced(&dy.form);
        let dx = if self.log {
            let total = pass.shaped(&dy, &reduced);
            let shares = pass.function(Function::Exp, &y, None);
            let spread = pass.zip(Multiply, &shares, &total);
            pass.zip(Subtract, &dy, &spread)
        } else {
            let expected = pass.sum_of_products(&dy, &y, &reduced);
            let surprise = pass.zip(Subtract, &dy, &expected);
            pass.zip(Multiply, &surprise, &y)
        };
        pass.pass_back(0, &dx);
    }
}
