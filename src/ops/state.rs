//! A value of the sample before. The model's [`Feedback`](crate::model::Feedback) says which.

use serde::{Deserialize, Serialize};

use super::{Operator, Reads, Shapes, Spelled, Spelling};
use crate::model::StateDeclaration;
use crate::program::{Form, Pass, View};
use crate::tensor::{DType, element_count};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct State {
    /// With the batch. An open size is that of the layer's input, which it reads for nothing else.
    pub sizes: Vec<Option<usize>>,
    /// Repeated to fill it at a stream's start.
    pub start: Vec<f32>,
}

impl Spelled for State {
    /// `model/file.rs` reads its `next`, which may name a later layer.
    const SPELLINGS: &[Spelling] = &[Spelling::new("state", "shape values next", |keys| {
        let listed = keys.list("shape", -1)?;
        if listed.contains(&0) {
            return keys
                .refuse("shape", "a size must be above 0, or -1 for that of the layer before");
        }
        let sizes = [-1].iter().chain(&listed).map(|&size| usize::try_from(size).ok()).collect();
        Ok(Self { sizes, start: keys.reals("values")?.unwrap_or_default() }.into())
    })];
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
        let lens = [shape.get(1..).unwrap_or_default(), &shape].map(element_count);
        if self.start.len() > 1 && !lens.contains(&Some(self.start.len())) {
            return Err(format!("give it one value, or all that fill {:?}", &shape[1..]));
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
