//! The built-in losses as graphs. Where the target needs no gradient, one kernel takes the place of
//! some of them; `docs/performance.md` has what that saves.

use serde::{Deserialize, Serialize};

use crate::model::ValueId;
use crate::model::builder::TypedBuilder;
use crate::ops::Arithmetic::{Add, Multiply, Subtract};
use crate::ops::{Cast, Constant, Function, FusedLoss, Op, Softmax, Sum, Where};
use crate::tensor::DType;

/// Each is PyTorch's loss of that name with `reduction="mean"`, unless it says otherwise.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Term {
    Mse,
    L1,
    /// On probabilities.
    Bce,
    /// On logits along the channels, against class numbers or probabilities.
    CrossEntropy,
    /// The square of the output's mean. It has no target.
    MeanSquare,
    /// See [`FusedLoss::Flow`].
    Flow {
        smoothness: f32,
    },
}

type Made = Result<ValueId, String>;

/// A loss's network as it grows.
pub(super) struct Terms {
    pub graph: TypedBuilder,
    /// The weight of each row of the batch. They add up to 1.
    pub row_weights: ValueId,
    /// For each value: whether it depends on an output of the model.
    pub from_outputs: Vec<bool>,
    /// The step that is being added.
    pub name: String,
}

impl Terms {
    pub fn add(&mut self, op: impl Into<Op>, inputs: &[ValueId]) -> Made {
        let output = self.graph.add(&self.name, op, inputs)?;
        let depends = inputs.iter().any(|input| self.from_outputs[input.0]);
        self.from_outputs.resize(self.graph.types.len(), depends);
        Ok(output)
    }

    pub fn shape(&self, value: ValueId) -> &[usize] {
        &self.graph.types[value.0].shape
    }

    pub fn has_rows(&self, value: ValueId) -> bool {
        self.shape(value).first() == self.shape(self.row_weights).first()
    }

    /// Over all of `x`, with each row of the batch at its weight.
    pub fn mean(&mut self, x: ValueId) -> Made {
        let (mut x, rows) = (self.real(x)?, self.has_rows(x));
        let dims: Vec<isize> = (isize::from(rows)..self.shape(x).len() as isize).collect();
        if !dims.is_empty() {
            x = self.add(Sum { dims, keep: false, mean: true }, &[x])?;
        }
        if !rows {
            return Ok(x);
        }
        // A row of weight 0 may hold anything.
        let counts = self.add(Cast::To(DType::Bool), &[self.row_weights])?;
        let zero = self.add(Constant::number(0.0), &[])?;
        let counted = self.add(Where, &[counts, x, zero])?;
        let weighted = self.add(Multiply, &[counted, self.row_weights])?;
        self.add(Sum { dims: vec![0], keep: false, mean: false }, &[weighted])
    }

    fn real(&mut self, x: ValueId) -> Made {
        if self.graph.types[x.0].dtype == DType::F32 {
            Ok(x)
        } else {
            self.add(Cast::To(DType::F32), &[x])
        }
    }

    /// `inputs` are the output and then its target, or cross-entropy's two.
    pub fn term(&mut self, term: Term, inputs: &[ValueId]) -> Made {
        let (y, mut targets) = (self.real(inputs[0])?, inputs[1..].to_vec());
        if !self.has_rows(y) {
            return Err(format!(
                "a loss needs an output whose first dimension is the batch of {}, but the model gives {:?}; keep that dimension, or use --loss none",
                self.shape(self.row_weights)[0],
                self.shape(y)
            ));
        }
        let classes =
            term == Term::CrossEntropy && self.graph.types[targets[0].0].dtype != DType::F32;
        if let Some(target) = targets.first_mut() {
            self.check_target(term, y, *target, classes)?;
            *target = if classes {
                self.add(Cast::To(DType::I64), &[*target])
            } else {
                self.real(*target)
            }?;
        }
        let is_given = classes || targets.iter().all(|target| !self.from_outputs[target.0]);
        let fused = match term {
            Term::Flow { smoothness } => FusedLoss::Flow { smoothness },
            Term::Mse if is_given => FusedLoss::Mse,
            Term::Bce if is_given => FusedLoss::Bce,
            Term::CrossEntropy if is_given => FusedLoss::CrossEntropy { classes },
            _ => return self.unfused(term, y, targets.first().copied().unwrap_or(y)),
        };
        self.add(fused, &[&[y, self.row_weights], &targets[..]].concat())
    }

    fn check_target(
        &self,
        term: Term,
        y: ValueId,
        target: ValueId,
        classes: bool,
    ) -> Result<(), String> {
        let (y, target) = (self.shape(y), self.shape(target));
        match (term, target, y) {
            (Term::Flow { .. }, [_, channels, size @ ..], [_, 2, h, w])
                if channels % 2 == 0 && size == [*h, *w] =>
            {
                Ok(())
            }
            (Term::Flow { .. }, ..) => Err(format!(
                "the flow loss needs a pair of frames as input and a 2-channel output of the same size, but the model turns {target:?} into {y:?}; use --model flow or another --loss"
            )),
            _ if target == if classes { classes_shape(y) } else { y.to_vec() } => Ok(()),
            _ => Err(format!(
                "its target of {target:?} does not fit {y:?}; declare it with `like`, or with `classes_of` for class numbers"
            )),
        }
    }

    fn unfused(&mut self, term: Term, y: ValueId, target: ValueId) -> Made {
        let each = match term {
            Term::MeanSquare => {
                let mean = self.mean(y)?;
                return self.add(Function::Power(2.0), &[mean]);
            }
            Term::Mse | Term::L1 => {
                let difference = self.add(Subtract, &[y, target])?;
                self.add(
                    if term == Term::L1 { Function::Abs } else { Function::Power(2.0) },
                    &[difference],
                )?
            }
            Term::Bce => {
                let [no, not_target] =
                    [y, target].map(|x| self.add(Function::Affine(-1.0, 1.0), &[x]));
                let (hit, miss) = (self.times_log(target, y)?, self.times_log(not_target?, no?)?);
                let sum = self.add(Add, &[hit, miss])?;
                self.add(Function::Affine(-1.0, 0.0), &[sum])?
            }
            Term::CrossEntropy => {
                let logs = self.add(Softmax { dim: 1, log: true }, &[y])?;
                let terms = self.add(Multiply, &[logs, target])?;
                let sum = self.add(Sum { dims: vec![1], keep: false, mean: false }, &[terms])?;
                self.add(Function::Affine(-1.0, 0.0), &[sum])?
            }
            Term::Flow { .. } => unreachable!("it always has its kernel"),
        };
        self.mean(each)
    }

    /// With a floor that keeps the logarithm and its slope finite.
    fn times_log(&mut self, factor: ValueId, x: ValueId) -> Made {
        let floored = self.add(Function::Clip(f32::MIN_POSITIVE, f32::INFINITY), &[x])?;
        let log = self.add(Function::Log, &[floored])?;
        self.add(Multiply, &[factor, log])
    }
}

/// That of an output without its channels.
pub(super) fn classes_shape(output: &[usize]) -> Vec<usize> {
    output.iter().take(1).chain(output.iter().skip(2)).copied().collect()
}
