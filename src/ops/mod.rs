//! The operators. Each module holds all of one: its keys in a model file, its shape rule, its
//! parameters, and its two passes.
//!
//! Each means what it does in PyTorch, and so does a `dim`: 0 is the batch, and -1 the last.

mod arithmetic;
pub mod axis_map;
mod batch_norm;
mod cast;
mod compare;
mod concat;
mod conv;
pub mod custom;
mod dropout;
mod edges;
mod embedding;
mod extreme;
mod function;
mod gather;
mod linear;
mod loss;
mod lru;
mod matmul;
mod norm;
mod peak;
mod pool;
mod random;
mod recurrent;
mod resample;
mod running_scale;
pub mod shape;
mod softmax;
mod source;
mod state;
mod sum;
#[cfg(test)]
mod tests;
mod view;
pub mod window;

use std::ops::{Deref, Range};

use serde::{Deserialize, Serialize};

pub use arithmetic::Arithmetic;
pub use axis_map::AxisMap;
pub use batch_norm::BatchNorm;
pub use cast::Cast;
pub use compare::{Compare, Where};
pub use concat::{Concat, Split};
pub use conv::{Conv, ConvTranspose, StackedConv};
pub use custom::Custom;
pub use dropout::Dropout;
pub use edges::Edgewise;
pub use embedding::Embedding;
pub use extreme::Extreme;
pub use function::Function;
pub use gather::{Gather, Indexing, Scatter, ScatterAdd};
pub use linear::Linear;
pub use loss::FusedLoss;
pub use lru::Lru;
pub use matmul::MatMul;
pub use norm::{Extent, Norm};
pub use peak::Peak;
pub use pool::{GlobalPool, Pool, Reduction};
pub use random::Random;
pub use recurrent::{Direction, Recurrent};
pub use resample::Resample;
pub use running_scale::RunningScale;
pub use softmax::Softmax;
pub use source::{Constant, Weight};
pub use state::State;
pub use sum::Sum;
pub use view::{Expand, Permute, Reshape};
pub use window::Window;

use crate::model::{Declaration, Keys, Parsed, StateDeclaration};
use crate::program::{Epilogue, Form, Pass, View};
use crate::tensor::{DType, ValueType};

operators! {
    StackedConv, Random, Peak, Scatter, Edgewise,
    Conv, ConvTranspose, Linear, Embedding, BatchNorm, Norm, Function, Softmax, Dropout, Pool,
    GlobalPool, Sum, Reshape, Permute, Expand, Resample, Gather, ScatterAdd, Arithmetic, Compare,
    Where, Extreme, Cast, MatMul, Concat, Split, Weight, Constant, Custom, FusedLoss,
    State,
    RunningScale,
    Recurrent, Lru,
}

/// The shape of each output. A problem reads on from the layer's name, as in "it needs ...".
pub type Shapes = Result<Vec<Vec<usize>>, String>;

/// Only what is right for most operators has a default.
pub trait Operator {
    /// Its `type` in a model file.
    fn kind(&self) -> &'static str;

    fn shapes(&self, inputs: &[&[usize]]) -> Shapes;

    /// Emits the calls that make its outputs.
    fn forward(&self, pass: &mut Pass) -> Vec<View>;

    /// Passes back a gradient for each input that [wants](Pass::wants) one, and learns. It is
    /// called only if an output has a gradient.
    fn backward(&self, pass: &mut Pass);

    fn reads(&self) -> Reads {
        Reads::Exactly(1)
    }

    fn output_count(&self) -> usize {
        1
    }

    /// Of its outputs.
    fn dtype(&self, inputs: &[DType]) -> Result<DType, String> {
        only_reals(inputs)
    }

    fn parameters(&self) -> Vec<Declaration> {
        Vec::new()
    }

    /// For each of its parameters, given the shape of its first input.
    fn parameter_shapes(&self, _: &[usize]) -> Vec<Vec<usize>> {
        Vec::new()
    }

    /// What it carries from sample to sample, given its inputs' shapes. Its forward pass reads each
    /// with [`Pass::state`], and leaves them all with [`Pass::carry`].
    fn states(&self, _: &[&[usize]]) -> Vec<StateDeclaration> {
        Vec::new()
    }

    /// How it needs an input to lie in memory, given how they all lie.
    fn operand_form(&self, index: usize, inputs: &[&Form]) -> Form {
        inputs[index].clone()
    }

    /// How an output of this shape lies, given how the inputs were read.
    fn output_form(&self, operands: &[Form], shape: &[usize]) -> Form {
        let like = operands.first().filter(|first| first.shape.len() == shape.len());
        like.map_or_else(|| Form::row_major(shape), |first| first.with_shape(shape))
    }

    /// Which input holds indexes, and the range that they must lie in.
    fn indexes(&self, _: &[&[usize]]) -> Option<(usize, Range<i64>)> {
        None
    }

    /// Joins the epilogue of the kernel that makes its input `index`, if it can. That kernel writes
    /// rows of `channels`.
    fn fuse(&self, _: &mut Pass, _index: usize, _channels: usize, _: &mut Epilogue) -> bool {
        false
    }

    fn passes_gradient(&self) -> bool {
        true
    }

    /// Whether its output holds all the whole numbers of its input, and no others.
    fn keeps_values(&self) -> bool {
        false
    }

    /// Whether it is worth a stage of its own.
    fn is_heavy(&self) -> bool {
        false
    }
}

/// How an operator is written in a model file.
pub struct Spelling {
    pub kind: &'static str,
    /// Its own keys, with spaces between them.
    pub keys: &'static str,
    pub read: fn(&Keys) -> Parsed<Op>,
}

/// How many inputs a layer has.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Reads {
    Exactly(usize),
    AtLeast(usize),
}

impl Spelling {
    const fn new(kind: &'static str, keys: &'static str, read: fn(&Keys) -> Parsed<Op>) -> Self {
        Self { kind, keys, read }
    }
}

trait Spelled {
    const SPELLINGS: &[Spelling];
}

macro_rules! operators {
    ($($name:ident,)*) => {
        /// Any [`Operator`].
        #[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
        pub enum Op {
            $($name($name),)*
        }

        impl Deref for Op {
            type Target = dyn Operator;

            fn deref(&self) -> &Self::Target {
                match self {
                    $(Self::$name(operator) => operator,)*
                }
            }
        }

        $(impl From<$name> for Op {
            fn from(operator: $name) -> Self {
                Self::$name(operator)
            }
        })*

        pub fn spellings() -> impl Iterator<Item = &'static Spelling> {
            [$($name::SPELLINGS,)*].into_iter().flatten()
        }
    };
}
use operators;

impl Op {
    /// Of its outputs, within the limits on a tensor.
    pub fn infer(&self, inputs: &[&ValueType]) -> Result<Vec<ValueType>, String> {
        let (shapes, dtypes): (Vec<_>, Vec<_>) =
            inputs.iter().map(|input| (&input.shape[..], input.dtype)).unzip();
        let dtype = self.dtype(&dtypes)?;
        let checked = |shape: Vec<usize>| {
            shape::check_size("its output", &shape).map(|()| ValueType { shape, dtype })
        };
        self.shapes(&shapes)?.into_iter().map(checked).collect()
    }
}

fn only_reals(inputs: &[DType]) -> Result<DType, String> {
    match inputs.iter().find(|&&dtype| dtype != DType::F32) {
        Some(other) => Err(format!("it takes float32, but gets {other}; cast that first")),
        None => Ok(DType::F32),
    }
}

/// The type in which several meet.
fn promoted(inputs: &[DType]) -> DType {
    inputs.iter().copied().max().unwrap_or_default()
}
