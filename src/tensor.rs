//! Values in host memory, as users see them: `f32`, in PyTorch's order of dimensions.

#[derive(Debug, Clone, PartialEq)]
pub struct Tensor {
    pub shape: Vec<usize>,
    /// Row-major.
    pub data: Vec<f32>,
}

impl Tensor {
    pub fn new(shape: Vec<usize>, data: Vec<f32>) -> Self {
        assert_eq!(element_count(&shape), Some(data.len()), "data must fill the shape {shape:?}");
        Self { shape, data }
    }

    pub fn filled(shape: Vec<usize>, value: f32) -> Self {
        let data = vec![value; shape.iter().product()];
        Self { shape, data }
    }
}

/// The product of the dimensions, unless it overflows.
pub fn element_count(shape: &[usize]) -> Option<usize> {
    shape.iter().try_fold(1usize, |count, &size| count.checked_mul(size))
}

/// One step of a stream. The first dimension of every tensor is the batch.
#[derive(Debug, Clone, PartialEq)]
pub struct Sample {
    pub inputs: Vec<Tensor>,
    /// Shaped like the output, or class numbers for cross-entropy.
    pub target: Option<Tensor>,
    /// Rows of the batch that take no part in the loss.
    pub ignored_rows: Vec<usize>,
}

pub fn all_finite(values: &[f32]) -> bool {
    // Without an early exit, this vectorises.
    values.iter().fold(true, |finite, value| finite & value.is_finite())
}
