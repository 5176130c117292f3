//! The Rust API. Everything public here is kept in later releases.

mod learning;
mod model;
mod pipeline;

use std::fmt;

use candle_core::{DType, Device, Tensor};
pub use learning::{Gradients, Loss, Optimizer};
pub use model::{Layer, Model};
pub use pipeline::{Output, Pipeline, PipelineBuilder};

pub use crate::model::custom::LayerFunction;

/// Call this first in `main`, with the functions of your own layers, if any.
///
/// A pipeline starts its workers by running your program again. In a worker this call does the
/// worker's job and never returns, so nothing that comes before it may have side effects.
pub fn init(functions: &[(&str, LayerFunction)]) {
    crate::model::custom::register(functions);
    crate::worker::process::exit_if_worker();
}

/// Its message names the cause and, where there is one, the remedy.
#[derive(Clone)]
pub struct Error(crate::error::Error);

/// A result with this library's [`Error`].
pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    fn invalid(problem: impl ToString) -> Self {
        Self(crate::error::Error::Invalid(problem.to_string()))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The message, since this is what a `main` that returns the error prints.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Error {}

impl From<candle_core::Error> for Error {
    fn from(error: candle_core::Error) -> Self {
        Self::invalid(error)
    }
}

fn from_candle(tensor: &Tensor) -> Result<crate::tensor::Tensor> {
    let values = tensor.to_dtype(DType::F32)?.flatten_all()?.to_vec1()?;
    Ok(crate::tensor::Tensor::new(tensor.dims().to_vec(), values))
}

fn to_candle(tensor: crate::tensor::Tensor) -> Result<Tensor> {
    Ok(Tensor::from_vec(tensor.data, tensor.shape, &Device::Cpu)?)
}
