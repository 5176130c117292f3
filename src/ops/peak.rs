//! The largest or the smallest value over some dimensions.

use serde::{Deserialize, Serialize};

use super::{Operator, Shapes, Spelled, Spelling, Sum};
use crate::program::Combiner::{Add, Divide, Equal, First, KeepIf, Largest, Multiply, NotEqual};
use crate::program::{Form, Pass, View};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Peak {
    /// The sum that spans the same dimensions.
    pub over: Sum,
    pub smallest: bool,
}

impl Spelled for Peak {
    const SPELLINGS: &[Spelling] = &[
        Spelling::new("amax", "dims keepdim", |keys| {
            Ok(Self { over: Sum::read(keys, false)?, smallest: false }.into())
        }),
        Spelling::new("amin", "dims keepdim", |keys| {
            Ok(Self { over: Sum::read(keys, false)?, smallest: true }.into())
        }),
    ];
}

impl Operator for Peak {
    fn kind(&self) -> &'static str {
        Self::SPELLINGS[usize::from(self.smallest)].kind
    }

    fn shapes(&self, inputs: &[&[usize]]) -> Shapes {
        self.over.shapes(inputs)
    }

    fn output_form(&self, operands: &[Form], shape: &[usize]) -> Form {
        self.over.output_form(operands, shape)
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        let (x, sign) = (pass.input(0), if self.smallest { -1.0 } else { 1.0 });
        let (reduced, signed) =
            (self.over.summed(&x.form).0, pass.combine(First, &x, None, &x.form, sign));
        let peak = pass.combine(Largest, &signed, None, &reduced, sign);
        // The kernel passes over a NaN, which must reach the result.
        let is_nan = pass.zip(NotEqual, &x, &x);
        let nans = pass.combine(KeepIf, &x, Some(&is_nan), &reduced, 1.0);
        vec![pass.zip(Add, &peak, &nans)]
    }

    /// Equal values get equal shares.
    fn backward(&self, pass: &mut Pass) {
        let x = pass.saved(0);
        let reduced = self.over.summed(&x.form).0;
        let [y, dy] = [pass.saved_output(), pass.dy()].map(|view| view.seen_as(reduced.clone()));
        let wins = pass.zip(Equal, &x, &y);
        let winners = pass.shaped(&wins, &reduced);
        let share = pass.zip(Divide, &dy, &winners);
        let dx = pass.zip(Multiply, &wins, &share);
        pass.pass_back(0, &dx);
    }
}
