//! The Rust API. Everything public here is kept in later releases.

mod learning;
mod model;
mod pipeline;

use std::fmt;

use candle_core::{DType, Device, Tensor};
pub use learning::{Gradients, Loss, Optimizer, Precision};
pub use model::{Layer, Model};
pub use pipeline::{Output, PendingScore, Pipeline, PipelineBuilder};

pub use crate::ops::custom::LayerFunction;
use crate::tensor::{AnyTensor, Data};

/// Call this first in `main`, with the functions of your own layers, if any.
///
/// A pipeline starts its workers by running your program again. In a worker this call does the
/// worker's job and never returns, so nothing that comes before it may have side effects.
pub fn init(functions: &[(&str, LayerFunction)]) {
    crate::ops::custom::register(functions);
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

/// Whole numbers stay whole.
fn from_candle(tensor: &Tensor) -> Result<AnyTensor> {
    let flat = tensor.flatten_all()?;
    let data = match tensor.dtype() {
        DType::U8 => Data::U8(flat.to_vec1()?),
        whole if whole.is_int() => Data::I64(flat.to_dtype(DType::I64)?.to_vec1()?),
        _ => Data::F32(flat.to_dtype(DType::F32)?.to_vec1()?),
    };
    Ok(AnyTensor { shape: tensor.dims().to_vec(), data })
}

fn to_candle(AnyTensor { shape, data }: AnyTensor) -> Result<Tensor> {
    Ok(match data {
        Data::F32(values) => Tensor::from_vec(values, shape, &Device::Cpu),
        Data::I64(values) => Tensor::from_vec(values, shape, &Device::Cpu),
        Data::U8(values) | Data::Bool(values) => Tensor::from_vec(values, shape, &Device::Cpu),
    }?)
}
