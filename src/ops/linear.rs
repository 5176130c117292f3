//! A product with a matrix of weights, along the last dimension.

use serde::{Deserialize, Serialize};

use super::conv::Product;
use super::shape::require;
use super::{Operator, Shapes, Spelled, Spelling, Window};
use crate::model::Declaration;
use crate::program::{ConvShape, Dims, Form, Pass, View};

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Linear {
    pub features: usize,
    pub bias: bool,
    /// The weight is `[in, out]`, as that of a layer in the other direction is.
    pub transposed: bool,
}

impl Spelled for Linear {
    const SPELLINGS: &[Spelling] =
        &[Spelling::new("linear", "features bias transposed frozen init share", |keys| {
            let features = keys.needed("features", keys.size("features")?)?;
            let linear = Self::new(features, keys.flag("bias")?.unwrap_or(true));
            Ok(Self { transposed: keys.flag("transposed")?.unwrap_or(false), ..linear }.into())
        })];
}

impl Linear {
    pub fn new(features: usize, bias: bool) -> Self {
        Self { features, bias, transposed: false }
    }

    fn product(&self, pass: &Pass) -> Product {
        let [input, output] = [pass.operand_form(0), pass.form()]
            .map(|form| Dims::matrix(form.len(), form.shape[form.shape.len() - 1]));
        let shape = ConvShape { input, output, window: Window::POINT, groups: 1 };
        Product { shape, bias: self.bias, transposed: self.transposed }
    }
}

impl Operator for Linear {
    fn kind(&self) -> &'static str {
        "linear"
    }

    fn shapes(&self, inputs: &[&[usize]]) -> Shapes {
        let x = inputs[0];
        require(x.len() >= 2, "[batch, ..., features]", x)?;
        Ok(vec![[&x[..x.len() - 1], &[self.features]].concat()])
    }

    fn parameters(&self) -> Vec<Declaration> {
        Product::parameters(self.bias)
    }

    fn parameter_shapes(&self, x: &[usize]) -> Vec<Vec<usize>> {
        let (inputs, outputs) = (x[x.len() - 1], self.features);
        let weight = if self.transposed { vec![inputs, outputs] } else { vec![outputs, inputs] };
        vec![weight, vec![outputs]]
    }

    fn operand_form(&self, _: usize, inputs: &[&Form]) -> Form {
        inputs[0].ending_in_last(1)
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        self.product(pass).forward(pass)
    }

    fn backward(&self, pass: &mut Pass) {
        self.product(pass).backward(pass);
    }

    fn is_heavy(&self) -> bool {
        true
    }
}
