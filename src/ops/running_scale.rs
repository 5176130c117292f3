//! The typical size of a quantity, from the samples that were learned from before this one.

use serde::{Deserialize, Serialize};

use super::{Function, Operator, Shapes, Spelled, Spelling};
use crate::model::{Declaration, Role};
use crate::program::Combiner::{Add, Divide, First, KeepIf, KeepUnless, Less, Subtract};
use crate::program::{Call, Form, Pass, View};
use crate::tensor::Data;

/// A value counts as at most so many times the mean, so one bad reading does no lasting harm.
const LARGEST_RATIO: f32 = 10.0;

/// The mean of its input's magnitude over the batch and about this many samples. Before the first,
/// that of the input itself.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct RunningScale(pub usize);

impl Spelled for RunningScale {
    const SPELLINGS: &[Spelling] = &[Spelling::new("running_scale", "samples", |keys| {
        Ok(Self(keys.count("samples", 1..=1 << 20)?.unwrap_or(2000)).into())
    })];
}

fn choose(pass: &mut Pass, condition: &View, yes: &View, no: &View) -> View {
    let (yes, no) = (pass.zip(KeepIf, yes, condition), pass.zip(KeepUnless, no, condition));
    pass.zip(Add, &yes, &no)
}

impl Operator for RunningScale {
    fn kind(&self) -> &'static str {
        "running_scale"
    }

    fn shapes(&self, inputs: &[&[usize]]) -> Shapes {
        super::shape::require(!inputs[0].is_empty(), "[batch, ...]", inputs[0])?;
        Ok(vec![inputs[0].to_vec()])
    }

    fn parameters(&self) -> Vec<Declaration> {
        let kept = |name| Declaration {
            moved_by_forward: true,
            ..Declaration::new(name, Role::Statistic)
        };
        vec![kept("scale"), kept("count")]
    }

    fn parameter_shapes(&self, x: &[usize]) -> Vec<Vec<usize>> {
        vec![x[1..].to_vec(), vec![1]]
    }

    fn passes_gradient(&self) -> bool {
        false
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        let (form, x) = (pass.form(), pass.input(0));
        let (row, sizes) =
            (Form::row_major(&form.shape[1..]), pass.function(Function::Abs, &x, None));
        let own = pass.combine(First, &sizes, None, &row, 1.0 / form.shape[0] as f32);
        let kept = pass.load(0, row);
        // Zero has shown no scale yet.
        let scale = choose(pass, &kept, &kept, &own);
        if pass.is_learning() {
            let count = pass.load(1, Form::row_major(&[]));
            let memory = pass.constant(&Data::F32(vec![self.0 as f32]), &[]);
            let grows = pass.zip(Less, &count, &memory);
            let count = pass.zip(Add, &count, &grows);
            let most = pass.function(Function::Affine(LARGEST_RATIO, 0.0), &scale, None);
            let is_less = pass.zip(Less, &own, &most);
            let bounded = choose(pass, &is_less, &own, &most);
            let distance = pass.zip(Subtract, &bounded, &scale);
            let step = pass.zip(Divide, &distance, &count);
            let moved = pass.zip(Add, &scale, &step);
            for (index, x) in [moved.buffer, count.buffer].into_iter().enumerate() {
                pass.emit(Call::Store { parameter: pass.parameter(index), x });
            }
        }
        vec![pass.shaped(&scale, &form)]
    }

    fn backward(&self, _: &mut Pass) {
        unreachable!("a running scale passes no gradient");
    }
}
