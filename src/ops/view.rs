//! Operators that show all of a tensor's values in another shape.

use serde::{Deserialize, Serialize};

use super::shape::{broadcast, require, reshape};
use super::{Operator, Shapes, Spelled, Spelling};
use crate::program::{Epilogue, Form, Pass, View};
use crate::tensor::DType;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Reshape {
    /// To the batch and the rest.
    Flatten,
    /// 0 keeps the input's size, and -1 takes the rest.
    To(Vec<i64>),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Permute(pub Vec<usize>);

/// Broadcasts against this shape.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Expand(pub Vec<usize>);

impl Spelled for Reshape {
    const SPELLINGS: &[Spelling] = &[
        Spelling::new("flatten", "", |_| Ok(Self::Flatten.into())),
        Spelling::new("reshape", "shape", |keys| {
            Ok(Self::To([vec![0], keys.list("shape", -1)?].concat()).into())
        }),
    ];
}

impl Operator for Reshape {
    fn kind(&self) -> &'static str {
        if *self == Self::Flatten { "flatten" } else { "reshape" }
    }

    fn shapes(&self, inputs: &[&[usize]]) -> Shapes {
        Ok(vec![reshape(inputs[0], if let Self::To(sizes) = self { sizes } else { &[0, -1] })?])
    }

    fn dtype(&self, inputs: &[DType]) -> Result<DType, String> {
        Ok(inputs[0])
    }

    fn operand_form(&self, _: usize, inputs: &[&Form]) -> Form {
        let shapes = self.shapes(&[&inputs[0].shape]).expect("the network has checked its shapes");
        let [operand, _] = inputs[0].reshaped(&shapes[0]);
        operand
    }

    fn output_form(&self, operands: &[Form], shape: &[usize]) -> Form {
        let [_, output] = operands[0].reshaped(shape);
        output
    }

    fn fuse(&self, _: &mut Pass, _: usize, _: usize, _: &mut Epilogue) -> bool {
        true
    }

    fn keeps_values(&self) -> bool {
        true
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        vec![pass.input(0)]
    }

    fn backward(&self, pass: &mut Pass) {
        pass.pass_back(0, &pass.dy());
    }
}

impl Spelled for Permute {
    const SPELLINGS: &[Spelling] =
        &[Spelling::new("permute", "dims", |keys| Ok(Self(keys.sizes("dims", 0)?).into()))];
}

impl Operator for Permute {
    fn kind(&self) -> &'static str {
        "permute"
    }

    fn shapes(&self, inputs: &[&[usize]]) -> Shapes {
        let (x, Self(axes)) = (inputs[0], self);
        let whole = axes.len() == x.len() && (0..x.len()).all(|axis| axes.contains(&axis));
        require(whole, &format!("the dimensions {axes:?}, each once"), x)?;
        Ok(vec![axes.iter().map(|&axis| x[axis]).collect()])
    }

    fn dtype(&self, inputs: &[DType]) -> Result<DType, String> {
        Ok(inputs[0])
    }

    /// Nothing moves: the same memory is only said to have another order.
    fn output_form(&self, operands: &[Form], _: &[usize]) -> Form {
        operands[0].permuted(&self.0)
    }

    fn fuse(&self, _: &mut Pass, _: usize, _: usize, _: &mut Epilogue) -> bool {
        true
    }

    fn keeps_values(&self) -> bool {
        true
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        vec![pass.input(0)]
    }

    fn backward(&self, pass: &mut Pass) {
        pass.pass_back(0, &pass.dy());
    }
}

impl Spelled for Expand {
    const SPELLINGS: &[Spelling] =
        &[Spelling::new("expand", "shape", |keys| Ok(Self(keys.sizes("shape", 1)?).into()))];
}

impl Operator for Expand {
    fn kind(&self) -> &'static str {
        "expand"
    }

    fn shapes(&self, inputs: &[&[usize]]) -> Shapes {
        Ok(vec![broadcast(inputs[0], &self.0)?])
    }

    fn dtype(&self, inputs: &[DType]) -> Result<DType, String> {
        Ok(inputs[0])
    }

    fn output_form(&self, operands: &[Form], shape: &[usize]) -> Form {
        Form::of_broadcast(operands, shape)
    }

    fn keeps_values(&self) -> bool {
        true
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        vec![pass.shaped(&pass.input(0), &pass.form())]
    }

    fn backward(&self, pass: &mut Pass) {
        let dx = pass.shaped(&pass.dy(), &pass.operand_form(0));
        pass.pass_back(0, &dx);
    }
}
