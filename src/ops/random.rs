//! Random numbers in the shape of an input, fresh for each sample.

use serde::{Deserialize, Serialize};

use super::{Operator, Shapes, Spelled, Spelling};
use crate::model::{Declaration, Role};
use crate::program::{Call, Pass, View};
use crate::tensor::DType;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Random {
    /// From 0 to just below 1.
    Uniform,
    Normal,
}

impl Spelled for Random {
    const SPELLINGS: &[Spelling] = &[
        Spelling::new("rand_like", "", |_| Ok(Self::Uniform.into())),
        Spelling::new("randn_like", "", |_| Ok(Self::Normal.into())),
    ];
}

impl Operator for Random {
    fn kind(&self) -> &'static str {
        Self::SPELLINGS[*self as usize].kind
    }

    fn shapes(&self, inputs: &[&[usize]]) -> Shapes {
        Ok(vec![inputs[0].to_vec()])
    }

    fn dtype(&self, _: &[DType]) -> Result<DType, String> {
        Ok(DType::F32)
    }

    /// Inference draws from a sequence of its own, so that it changes nothing that is learned.
    fn parameters(&self) -> Vec<Declaration> {
        let state = |suffix| Declaration {
            moved_by_forward: true,
            ..Declaration::new(suffix, Role::RandomState)
        };
        vec![state("random_state"), state("inference_random_state")]
    }

    fn parameter_shapes(&self, _: &[usize]) -> Vec<Vec<usize>> {
        vec![vec![2]; 2]
    }

    fn passes_gradient(&self) -> bool {
        false
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        let (normal, inference_state) = (*self == Self::Normal, pass.parameter(1));
        let state = if pass.is_learning() { pass.parameter(0) } else { inference_state };
        vec![pass.call(pass.form(), |y| Call::Noise { normal, state, inference_state, y })]
    }

    fn backward(&self, _: &mut Pass) {
        unreachable!("noise has no gradient");
    }
}
