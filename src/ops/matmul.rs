//! The product of two computed matrices, with broadcasting over the dimensions before them.

use serde::{Deserialize, Serialize};

use super::shape::broadcast;
use super::{Operator, Reads, Shapes, Spelled, Spelling};
use crate::program::{Form, Pass, View};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct MatMul;

impl Spelled for MatMul {
    const SPELLINGS: &[Spelling] = &[Spelling::new("matmul", "", |_| Ok(Self.into()))];
}

/// The two factors and the product, each seen as `[..., rows, depth, columns]`.
fn matrices(pass: &Pass) -> [Form; 3] {
    [(pass.operand_form(0), 0), (pass.operand_form(1), 2), (pass.form(), 1)]
        .map(|(form, back)| form.clone().with_axis(form.shape.len() - back))
}

impl Operator for MatMul {
    fn kind(&self) -> &'static str {
        "matmul"
    }

    fn reads(&self) -> Reads {
        Reads::Exactly(2)
    }

    fn shapes(&self, inputs: &[&[usize]]) -> Shapes {
        match (inputs[0], inputs[1]) {
            ([left @ .., rows, depth], [right @ .., same, columns]) if depth == same => {
                Ok(vec![[broadcast(left, right)?, vec![*rows, *columns]].concat()])
            }
            (a, b) => Err(format!("it cannot multiply the matrices {a:?} and {b:?}")),
        }
    }

    fn operand_form(&self, index: usize, inputs: &[&Form]) -> Form {
        let own = inputs[index];
        if own.has_matrix_innermost() { own.clone() } else { Form::row_major(&own.shape) }
    }

    fn output_form(&self, _: &[Form], shape: &[usize]) -> Form {
        Form::row_major(shape)
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        let [a, b, y] = matrices(pass);
        vec![pass.sum_of_products(&pass.input(0).seen_as(a), &pass.input(1).seen_as(b), &y)]
    }

    fn backward(&self, pass: &mut Pass) {
        let forms = matrices(pass);
        pass.pass_back_each(|pass, own| {
            let other = pass.saved(1 - own).seen_as(forms[1 - own].clone());
            pass.sum_of_products(&pass.dy().seen_as(forms[2].clone()), &other, &forms[own])
        });
    }

    fn is_heavy(&self) -> bool {
        true
    }
}
