//! Operators that read no input: a parameter as a value, and a constant.

use serde::{Deserialize, Serialize};

use super::{Operator, Reads, Shapes, Spelled, Spelling};
use crate::model::{Declaration, Role};
use crate::program::{Pass, View};
use crate::tensor::{AnyTensor, DType, Tensor};

/// A constant is written out whole when a stage is compiled.
const MAX_CONSTANT: usize = 1 << 24;

/// The shape of its parameter, and the values that are repeated to start it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Weight(pub Tensor);

/// Its values are repeated to fill its shape.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Constant(pub AnyTensor);

impl Spelled for Weight {
    const SPELLINGS: &[Spelling] =
        &[Spelling::new("parameter", "shape values frozen share", |keys| {
            let shared = keys.texts("share")?.is_some();
            let start = match shared {
                true => Tensor { shape: keys.shape()?, data: Vec::new() },
                false => keys.literal(DType::F32)?.into_reals(),
            };
            Ok(Self(start).into())
        })];
}

impl Operator for Weight {
    fn kind(&self) -> &'static str {
        "parameter"
    }

    fn reads(&self) -> Reads {
        Reads::Exactly(0)
    }

    fn shapes(&self, _: &[&[usize]]) -> Shapes {
        Ok(vec![self.0.shape.clone()])
    }

    fn parameters(&self) -> Vec<Declaration> {
        vec![Declaration { start: self.0.data.clone(), ..Declaration::new("", Role::Bias) }]
    }

    fn parameter_shapes(&self, _: &[usize]) -> Vec<Vec<usize>> {
        vec![self.0.shape.clone()]
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        vec![pass.load(0, pass.form())]
    }

    fn backward(&self, pass: &mut Pass) {
        pass.learn(0, &pass.dy());
    }
}

impl Spelled for Constant {
    const SPELLINGS: &[Spelling] = &[Spelling::new("constant", "shape values dtype", |keys| {
        if keys.shape()?.iter().product::<usize>() > MAX_CONSTANT {
            let problem = format!("a constant may hold {MAX_CONSTANT} values");
            return keys.refuse("shape", problem + "; broadcast a smaller one");
        }
        Ok(Self(keys.literal(keys.dtype()?)?).into())
    })];
}

impl Constant {
    /// Without dimensions.
    pub fn number(value: f32) -> Self {
        Self(Tensor::filled(Vec::new(), value).into())
    }
}

impl Operator for Constant {
    fn kind(&self) -> &'static str {
        "constant"
    }

    fn reads(&self) -> Reads {
        Reads::Exactly(0)
    }

    fn shapes(&self, _: &[&[usize]]) -> Shapes {
        Ok(vec![self.0.shape.clone()])
    }

    fn dtype(&self, _: &[DType]) -> Result<DType, String> {
        Ok(self.0.data.dtype())
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        vec![pass.constant(&self.0.data, &self.0.shape)]
    }

    fn backward(&self, _: &mut Pass) {
        unreachable!("a constant has no gradient");
    }
}
