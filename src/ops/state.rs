//! A value of the sample before. The model's [`Feedback`](crate::model::Feedback) says which.

use serde::{Deserialize, Serialize};

use super::{Operator, Reads, Shapes, Spelled, Spelling};
use crate::model::StateDeclaration;
use crate::program::{Form, Pass, View};
use crate::tensor::DType;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct State {
    /// With the batch. An open size is that of the layer's input, which it reads for nothing else.
    pub sizes: Vec<Option<usize>>,
    /// Repeated to fill it at a stream's start.
    pub start: Vec<f32>,
}

impl Spelled for State {
    const SPELLINGS: &[Spelling] = &[];
}

impl State {
    fn shape(&self, inputs: &[&[usize]]) -> Result<Vec<usize>, String> {
        let like = inputs.first().copied().unwrap_or_default();
        let size = |(axis, size): (usize, &Option<usize>)| {
            size.or(like.get(axis).copied()).ok_or_else(|| {
                format!("it takes the size of dimension {axis} from {like:?}, which has none; give that size, or another `from`")
            })
        };
        self.sizes.iter().enumerate().map(size).collect()
    }
}

impl Operator for State {
    fn kind(&self) -> &'static str {
        "state"
    }

    fn reads(&self) -> Reads {
        Reads::Exactly(self.sizes.contains(&None).into())
    }

    fn shapes(&self, inputs: &[&[usize]]) -> Shapes {
        let shape = self.shape(inputs)?;
        let len = crate::tensor::element_count(&shape).unwrap_or(0);
        if !len.is_multiple_of(self.start.len().max(1)) {
            return Err(format!("its {} `values` do not fill {shape:?}", self.start.len()));
        }
        Ok(vec![shape])
    }

    fn dtype(&self, _: &[DType]) -> Result<DType, String> {
        Ok(DType::F32)
    }

    fn states(&self, inputs: &[&[usize]]) -> Vec<StateDeclaration> {
        let shape = self.shape(inputs).expect("its shape rule has passed");
        vec![StateDeclaration { suffix: "", shape, start: self.start.clone() }]
    }

    fn output_form(&self, _: &[Form], shape: &[usize]) -> Form {
        if shape.len() >= 4 { Form::channels_last(shape) } else { Form::row_major(shape) }
    }

    fn passes_gradient(&self) -> bool {
        false
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        let state = pass.state(0);
        vec![pass.shaped(&state, &pass.form())]
    }

    fn backward(&self, _: &mut Pass) {
        unreachable!("the gradient stops at a sample's start");
    }
}
