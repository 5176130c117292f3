//! The larger or the smaller of two tensors, value by value. They broadcast.

use serde::{Deserialize, Serialize};

use super::shape::broadcast;
use super::{Operator, Reads, Shapes, Spelled, Spelling};
use crate::program::{Combiner, Form, Pass, View};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Extreme {
    Maximum,
    Minimum,
}

impl Spelled for Extreme {
    const SPELLINGS: &[Spelling] = &[
        Spelling::new("maximum", "", |_| Ok(Self::Maximum.into())),
        Spelling::new("minimum", "", |_| Ok(Self::Minimum.into())),
    ];
}

impl Extreme {
    /// 1 where `a` loses to `b`. A NaN loses to nothing, and so reaches the result.
    fn loses(self, pass: &mut Pass, [a, b]: [&View; 2], on_ties: bool) -> View {
        let combiner = if on_ties { Combiner::LessOrEqual } else { Combiner::Less };
        let (low, high) = if self == Self::Maximum { (a, b) } else { (b, a) };
        pass.combine(combiner, low, Some(high), &pass.form(), 1.0)
    }
}

impl Operator for Extreme {
    fn kind(&self) -> &'static str {
        Self::SPELLINGS[*self as usize].kind
    }

    fn reads(&self) -> Reads {
        Reads::Exactly(2)
    }

    fn shapes(&self, inputs: &[&[usize]]) -> Shapes {
        Ok(vec![broadcast(inputs[0], inputs[1])?])
    }

    fn output_form(&self, operands: &[Form], shape: &[usize]) -> Form {
        Form::of_broadcast(operands, shape)
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        let [first, second] = [0, 1].map(|index| {
            let (own, other) = (pass.input(index), pass.input(1 - index));
            let lost = self.loses(pass, [&own, &other], index == 1);
            pass.combine(Combiner::KeepUnless, &own, Some(&lost), &pass.form(), 1.0)
        });
        vec![pass.zip(Combiner::Add, &first, &second)]
    }

    /// Equal inputs get half each.
    fn backward(&self, pass: &mut Pass) {
        pass.pass_back_each(|pass, index| {
            let (own, other) = (pass.saved(index), pass.saved(1 - index));
            let [beats, reaches] = [false, true].map(|ties| self.loses(pass, [&other, &own], ties));
            let halves = pass.zip(Combiner::Add, &beats, &reaches);
            let form = pass.operand_form(index);
            pass.combine(Combiner::Multiply, &pass.dy(), Some(&halves), &form, 0.5)
        });
    }
}
