//! Comparisons, and the choice that they steer. Both broadcast.

use serde::{Deserialize, Serialize};

use super::shape::broadcast;
use super::{Operator, Reads, Shapes, Spelled, Spelling, promoted};
use crate::program::{Combiner, Form, Pass, View};
use crate::tensor::DType;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Compare {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
}

/// Its second input where its first is true, and its third elsewhere.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Where;

impl Spelled for Compare {
    const SPELLINGS: &[Spelling] = &[
        Spelling::new("eq", "", |_| Ok(Self::Equal.into())),
        Spelling::new("ne", "", |_| Ok(Self::NotEqual.into())),
        Spelling::new("lt", "", |_| Ok(Self::Less.into())),
        Spelling::new("le", "", |_| Ok(Self::LessOrEqual.into())),
        Spelling::new("gt", "", |_| Ok(Self::Greater.into())),
        Spelling::new("ge", "", |_| Ok(Self::GreaterOrEqual.into())),
    ];
}

impl Operator for Compare {
    fn kind(&self) -> &'static str {
        Self::SPELLINGS[*self as usize].kind
    }

    fn reads(&self) -> Reads {
        Reads::Exactly(2)
    }

    fn shapes(&self, inputs: &[&[usize]]) -> Shapes {
        Ok(vec![broadcast(inputs[0], inputs[1])?])
    }

    fn dtype(&self, _: &[DType]) -> Result<DType, String> {
        Ok(DType::Bool)
    }

    fn output_form(&self, operands: &[Form], shape: &[usize]) -> Form {
        Form::of_broadcast(operands, shape)
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        let (combiner, first) = match self {
            Self::Equal => (Combiner::Equal, 0),
            Self::NotEqual => (Combiner::NotEqual, 0),
            Self::Less => (Combiner::Less, 0),
            Self::LessOrEqual => (Combiner::LessOrEqual, 0),
            Self::Greater => (Combiner::Less, 1),
            Self::GreaterOrEqual => (Combiner::LessOrEqual, 1),
        };
        let (a, b) = (pass.input(first), pass.input(1 - first));
        let a = pass.cast(&a, promoted(&[a.dtype, b.dtype]));
        let truth = pass.combine(combiner, &a, Some(&b), &pass.form(), 1.0);
        vec![pass.cast(&truth, DType::F32)]
    }

    fn backward(&self, _: &mut Pass) {
        unreachable!("truth values have no gradient");
    }
}

impl Spelled for Where {
    const SPELLINGS: &[Spelling] = &[Spelling::new("where", "", |_| Ok(Self.into()))];
}

/// What lets input 1 or 2 through.
fn keeping(index: usize) -> Combiner {
    if index == 1 { Combiner::KeepIf } else { Combiner::KeepUnless }
}

impl Operator for Where {
    fn kind(&self) -> &'static str {
        "where"
    }

    fn reads(&self) -> Reads {
        Reads::Exactly(3)
    }

    fn shapes(&self, inputs: &[&[usize]]) -> Shapes {
        Ok(vec![broadcast(&broadcast(inputs[0], inputs[1])?, inputs[2])?])
    }

    fn dtype(&self, inputs: &[DType]) -> Result<DType, String> {
        match inputs[0] {
            DType::Bool => Ok(promoted(&inputs[1..])),
            other => Err(format!("its condition is {other}; make it with a comparison or a cast")),
        }
    }

    fn output_form(&self, operands: &[Form], shape: &[usize]) -> Form {
        Form::of_broadcast(operands, shape)
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        let [yes, no] = [1, 2].map(|index| {
            let x = pass.cast(&pass.input(index), pass.dtype());
            pass.combine(keeping(index), &x, Some(&pass.input(0)), &pass.form(), 1.0)
        });
        vec![pass.zip(Combiner::Add, &yes, &no)]
    }

    fn backward(&self, pass: &mut Pass) {
        pass.pass_back_each(|pass, index| {
            let condition = pass.saved(0);
            pass.combine(
                keeping(index),
                &pass.dy(),
                Some(&condition),
                &pass.operand_form(index),
                1.0,
            )
        });
    }
}
