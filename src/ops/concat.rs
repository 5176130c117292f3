//! Joining tensors along a dimension, and cutting one apart.

use serde::{Deserialize, Serialize};

use super::shape::{axis, checked_axis, require};
use super::{Operator, Reads, Shapes, Spelled, Spelling, promoted};
use crate::program::{Form, Pass, View};
use crate::tensor::DType;

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Concat(pub isize);

/// Has an output for each of its sizes.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Split {
    dim: isize,
    sizes: Vec<usize>,
}

impl Spelled for Concat {
    const SPELLINGS: &[Spelling] =
        &[Spelling::new("concat", "dim", |keys| Ok(Self(keys.dim()?).into()))];
}

impl Operator for Concat {
    fn kind(&self) -> &'static str {
        "concat"
    }

    fn reads(&self) -> Reads {
        Reads::AtLeast(2)
    }

    fn shapes(&self, inputs: &[&[usize]]) -> Shapes {
        let x = inputs[0];
        let (axis, mut shape) = (axis(self.0, x)?, x.to_vec());
        for other in &inputs[1..] {
            if other.len() != x.len() || (0..x.len()).any(|a| a != axis && other[a] != x[a]) {
                let part =
                    if axis == 1 { "the channels".into() } else { format!("dimension {axis}") };
                return Err(format!("it cannot join {x:?} and {other:?}; only {part} may differ"));
            }
            shape[axis] += other[axis];
        }
        Ok(vec![shape])
    }

    fn dtype(&self, inputs: &[DType]) -> Result<DType, String> {
        Ok(promoted(inputs))
    }

    fn operand_form(&self, index: usize, inputs: &[&Form]) -> Form {
        inputs[0].with_shape(&inputs[index].shape)
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        let (form, dtype) = (pass.form(), pass.dtype());
        let parts: Vec<View> = pass.inputs().iter().map(|x| pass.cast(x, dtype)).collect();
        vec![pass.join(&parts, checked_axis(self.0, &form.shape), form)]
    }

    fn backward(&self, pass: &mut Pass) {
        let (dy, mut start) = (pass.dy(), 0);
        let axis = checked_axis(self.0, &dy.form.shape);
        for index in 0..pass.input_count() {
            let end = start + pass.operand_form(index).shape[axis];
            if pass.wants(index) {
                let part = pass.part(&dy, axis, start..end);
                pass.pass_back(index, &part);
            }
            start = end;
        }
    }
}

impl Spelled for Split {
    const SPELLINGS: &[Spelling] = &[Spelling::new("split", "dim sizes", |keys| {
        let sizes = Some(keys.sizes("sizes", 1)?).filter(|sizes| !sizes.is_empty());
        Ok(Self { dim: keys.dim()?, sizes: keys.needed("sizes", sizes)? }.into())
    })];
}

impl Operator for Split {
    fn kind(&self) -> &'static str {
        "split"
    }

    fn output_count(&self) -> usize {
        self.sizes.len()
    }

    fn shapes(&self, inputs: &[&[usize]]) -> Shapes {
        let (x, total) = (inputs[0], self.sizes.iter().sum::<usize>());
        let axis = axis(self.dim, x)?;
        require(x[axis] == total, &format!("a size of {total} in dimension {axis}"), x)?;
        Ok(self.sizes.iter().map(|&size| [&x[..axis], &[size], &x[axis + 1..]].concat()).collect())
    }

    fn dtype(&self, inputs: &[DType]) -> Result<DType, String> {
        Ok(inputs[0])
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        let (x, mut end) = (pass.input(0), 0);
        let part = |size: &usize| {
            end += size;
            pass.part(&x, checked_axis(self.dim, &x.form.shape), end - size..end)
        };
        self.sizes.iter().map(part).collect()
    }

    fn backward(&self, pass: &mut Pass) {
        let parts: Vec<View> = (0..self.sizes.len()).map(|part| pass.gradient(part)).collect();
        let form = pass.operand_form(0);
        let dx = pass.join(&parts, checked_axis(self.dim, &form.shape), form);
        pass.pass_back(0, &dx);
    }
}
