//! The same values: as they are, in another type, or cut off from the gradient.

use serde::{Deserialize, Serialize};

use super::{Operator, Shapes, Spelled, Spelling};
use crate::program::{Pass, View};
use crate::tensor::DType;

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Cast {
    Identity,
    StopGradient,
    /// Fractions are cut off, `uint8` wraps round, and all but 0 is true.
    To(DType),
}

impl Spelled for Cast {
    const SPELLINGS: &[Spelling] = &[
        Spelling::new("identity", "", |_| Ok(Self::Identity.into())),
        Spelling::new("stop_gradient", "", |_| Ok(Self::StopGradient.into())),
        Spelling::new("cast", "dtype", |keys| Ok(Self::To(keys.dtype()?).into())),
    ];
}

impl Operator for Cast {
    fn kind(&self) -> &'static str {
        match self {
            Self::Identity => "identity",
            Self::StopGradient => "stop_gradient",
            Self::To(_) => "cast",
        }
    }

    fn shapes(&self, inputs: &[&[usize]]) -> Shapes {
        Ok(vec![inputs[0].to_vec()])
    }

    fn dtype(&self, inputs: &[DType]) -> Result<DType, String> {
        Ok(if let Self::To(dtype) = *self { dtype } else { inputs[0] })
    }

    fn passes_gradient(&self) -> bool {
        *self != Self::StopGradient
    }

    fn keeps_values(&self) -> bool {
        !matches!(self, Self::To(DType::Bool | DType::U8 | DType::F32))
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        vec![pass.cast(&pass.input(0), pass.dtype())]
    }

    /// Only `float32` has gradients, so nothing was converted.
    fn backward(&self, pass: &mut Pass) {
        pass.pass_back(0, &pass.dy());
    }
}
