//! The four operations on two tensors, with broadcasting.

use serde::{Deserialize, Serialize};

use super::shape::broadcast;
use super::{Operator, Reads, Shapes, Spelled, Spelling, promoted};
use crate::program::{Call, Combiner, Epilogue, Form, Pass, View};
use crate::tensor::DType;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Arithmetic {
    Add,
    Subtract,
    Multiply,
    /// Of whole numbers too, it gives `float32`.
    Divide,
    /// Of whole numbers, cut towards zero. A divisor of 0 gives 0.
    Quotient,
}

impl Spelled for Arithmetic {
    const SPELLINGS: &[Spelling] = &[
        Spelling::new("add", "", |_| Ok(Self::Add.into())),
        Spelling::new("sub", "", |_| Ok(Self::Subtract.into())),
        Spelling::new("mul", "", |_| Ok(Self::Multiply.into())),
        Spelling::new("div", "", |_| Ok(Self::Divide.into())),
        Spelling::new("quotient", "", |_| Ok(Self::Quotient.into())),
    ];
}

impl Arithmetic {
    fn combiner(self) -> Combiner {
        match self {
            Self::Add => Combiner::Add,
            Self::Subtract => Combiner::Subtract,
            Self::Multiply => Combiner::Multiply,
            Self::Divide | Self::Quotient => Combiner::Divide,
        }
    }

    /// Whether it is a sum of two real tensors that lie like its result, as an epilogue makes it.
    fn is_plain_sum(self, pass: &Pass) -> bool {
        let is_plain = |index| {
            pass.input_dtype(index) == DType::F32
                && pass.operand_form(index).lies_like(&pass.form())
        };
        self == Self::Add && (0..2).all(is_plain)
    }

    /// Its other operand, if that is added to each row of `channels` or multiplies it.
    fn row_operand(self, pass: &Pass, index: usize, channels: usize) -> Option<View> {
        let (form, row) = (pass.form(), pass.input_as_it_lies(1 - index));
        let axis = row.form.shape.iter().position(|&size| size == channels)?;
        let is_innermost =
            form.around(axis + form.shape.len() - row.form.shape.len())[1..] == [channels, 1];
        let fits = is_innermost
            && row.form.len() == channels
            && row.dtype == DType::F32
            && pass.operand_form(index).lies_like(&form);
        Some(row).filter(|_| fits && matches!(self, Self::Add | Self::Multiply))
    }

    fn gradient(self, pass: &mut Pass, index: usize) -> View {
        let (dy, form) = (pass.dy(), pass.operand_form(index));
        match (self, index) {
            (Self::Add, _) | (Self::Subtract, 0) => pass.shaped(&dy, &form),
            (Self::Subtract, _) => pass.combine(Combiner::First, &dy, None, &form, -1.0),
            (Self::Multiply, _) | (Self::Divide, 0) => {
                let other = pass.saved(1 - index);
                pass.combine(self.combiner(), &dy, Some(&other), &form, 1.0)
            }
            (Self::Quotient, _) => unreachable!("whole numbers have no gradient"),
            (Self::Divide, _) => {
                let (y, divisor) = (pass.saved_output(), pass.saved(1));
                let share = pass.zip(Combiner::Divide, &dy, &divisor);
                pass.combine(Combiner::Multiply, &share, Some(&y), &form, -1.0)
            }
        }
    }
}

impl Operator for Arithmetic {
    fn kind(&self) -> &'static str {
        Self::SPELLINGS[*self as usize].kind
    }

    fn reads(&self) -> Reads {
        Reads::Exactly(2)
    }

    fn shapes(&self, inputs: &[&[usize]]) -> Shapes {
        Ok(vec![broadcast(inputs[0], inputs[1])?])
    }

    fn dtype(&self, inputs: &[DType]) -> Result<DType, String> {
        match promoted(inputs) {
            _ if *self == Self::Divide => Ok(DType::F32),
            DType::F32 if *self == Self::Quotient => {
                Err("it takes int64; for float32, use div".into())
            }
            small @ (DType::Bool | DType::U8) => {
                Err(format!("its result would be {small}, and wrap round; cast an input first"))
            }
            dtype => Ok(dtype),
        }
    }

    fn output_form(&self, operands: &[Form], shape: &[usize]) -> Form {
        Form::of_broadcast(operands, shape)
    }

    fn fuse(
        &self,
        pass: &mut Pass,
        index: usize,
        channels: usize,
        epilogue: &mut Epilogue,
    ) -> bool {
        if *epilogue == Epilogue::default()
            && !pass.has_backward()
            && let Some(row) = self.row_operand(pass, index, channels)
        {
            epilogue.norm = pass.norm_of_row(&row, *self == Self::Multiply);
            return epilogue.norm.is_some();
        }
        let fits = epilogue.addend.is_none() && self.is_plain_sum(pass);
        if fits {
            epilogue.addend = Some(pass.input_as_it_lies(1 - index).buffer);
        }
        fits
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        let (a, b, form) = (pass.input(0), pass.input(1), pass.form());
        if !self.is_plain_sum(pass) {
            let a = pass.cast(&a, pass.dtype());
            return vec![pass.combine(self.combiner(), &a, Some(&b), &form, 1.0)];
        }
        let (dims, epilogue) =
            (form.rows(), Epilogue { addend: Some(b.buffer), ..Epilogue::default() });
        vec![pass.fused(epilogue, dims.channels, |y| Call::Map { dims, x: a.buffer, y })]
    }

    fn backward(&self, pass: &mut Pass) {
        pass.pass_back_each(|pass, index| self.gradient(pass, index));
    }
}
