//! A sum or a mean over some dimensions.

use serde::{Deserialize, Serialize};

use super::shape::{MAX_RANK, axis, checked_axis};
use super::{Operator, Shapes, Spelled, Spelling};
use crate::model::{Keys, Parsed};
use crate::program::{Combiner, Form, Pass, View};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Sum {
    pub dims: Vec<isize>,
    pub keep: bool,
    pub mean: bool,
}

impl Spelled for Sum {
    const SPELLINGS: &[Spelling] = &[
        Spelling::new("mean", "dims keepdim", |keys| Ok(Self::read(keys, true)?.into())),
        Spelling::new("sum", "dims keepdim", |keys| Ok(Self::read(keys, false)?.into())),
    ];
}

impl Sum {
    pub(super) fn read(keys: &Keys, mean: bool) -> Parsed<Self> {
        let dims = keys.list("dims", -(MAX_RANK as i64))?.iter().map(|&dim| dim as isize).collect();
        Ok(Self { dims, keep: keys.flag("keepdim")?.unwrap_or(false), mean })
    }

    pub fn spans(&self, axis: usize, shape: &[usize]) -> bool {
        self.dims.iter().any(|&dim| checked_axis(dim, shape) == axis)
    }

    /// With 1 for each of its dimensions, and the factor that makes a sum what is wanted.
    pub(super) fn summed(&self, x: &Form) -> (Form, f32) {
        let axes = (0..x.shape.len()).filter(|&axis| self.spans(axis, &x.shape));
        let result = axes.fold(x.clone(), |form, axis| form.with_size(axis, 1));
        let scale = if self.mean { result.len() as f32 / x.len() as f32 } else { 1.0 };
        (result, scale)
    }
}

impl Operator for Sum {
    fn kind(&self) -> &'static str {
        if self.mean { "mean" } else { "sum" }
    }

    fn shapes(&self, inputs: &[&[usize]]) -> Shapes {
        let x = inputs[0];
        self.dims.iter().try_for_each(|&dim| axis(dim, x).map(drop))?;
        let size = |axis| if self.spans(axis, x) { self.keep.then_some(1) } else { Some(x[axis]) };
        Ok(vec![(0..x.len()).filter_map(size).collect()])
    }

    fn output_form(&self, operands: &[Form], shape: &[usize]) -> Form {
        let x = &operands[0];
        x.without(|axis| !self.keep && self.spans(axis, &x.shape)).with_shape(shape)
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        let x = pass.input(0);
        let (summed, scale) = self.summed(&x.form);
        vec![pass.combine(Combiner::First, &x, None, &summed, scale)]
    }

    fn backward(&self, pass: &mut Pass) {
        let form = pass.operand_form(0);
        let (summed, scale) = self.summed(&form);
        let dx = pass.combine(Combiner::First, &pass.dy().seen_as(summed), None, &form, scale);
        pass.pass_back(0, &dx);
    }
}
