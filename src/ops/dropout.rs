//! Dropout, which drops only while the pipeline learns.

use serde::{Deserialize, Serialize};

use super::{Operator, Shapes, Spelled, Spelling};
use crate::model::{Declaration, Role};
use crate::program::{Call, Combiner, Pass, View};

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Dropout(pub f32);

impl Spelled for Dropout {
    const SPELLINGS: &[Spelling] = &[Spelling::new("dropout", "p", |keys| {
        Ok(Self(keys.real("p", 0.0..=0.999)?.unwrap_or(0.5)).into())
    })];
}

impl Operator for Dropout {
    fn kind(&self) -> &'static str {
        "dropout"
    }

    fn shapes(&self, inputs: &[&[usize]]) -> Shapes {
        Ok(vec![inputs[0].to_vec()])
    }

    fn parameters(&self) -> Vec<Declaration> {
        let state = Declaration::new("random_state", Role::RandomState);
        vec![Declaration { moved_by_forward: true, ..state }]
    }

    fn parameter_shapes(&self, _: &[usize]) -> Vec<Vec<usize>> {
        vec![vec![2]]
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        let (x, state) = (pass.input(0), Some(pass.parameter(0)));
        if !pass.is_learning() {
            return vec![x];
        }
        let mask = pass.call(pass.form(), |y| Call::Mask { rate: self.0, state, y });
        pass.note("mask", &mask);
        vec![pass.zip(Combiner::Multiply, &x, &mask)]
    }

    fn backward(&self, pass: &mut Pass) {
        let (dy, mask) = (pass.dy(), pass.noted("mask"));
        let dx = pass.zip(Combiner::Multiply, &dy, &mask);
        pass.pass_back(0, &dx);
    }
}
