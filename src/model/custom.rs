//! Users' own layers: candle code, which every process of a pipeline knows by name.

use std::sync::OnceLock;

use candle_core::{DType, Device, Tensor, Var};

use super::shape::check_size;
use crate::error::{Error, Result};

/// From a layer's inputs, then its parameters, to its output.
pub type LayerFunction = fn(&[Tensor]) -> candle_core::Result<Tensor>;

/// Inputs and parameters together.
const MAX_OPERANDS: usize = 7;

static FUNCTIONS: OnceLock<Vec<(String, LayerFunction)>> = OnceLock::new();

/// Only the first call counts.
pub fn register(functions: &[(&str, LayerFunction)]) {
    FUNCTIONS.get_or_init(|| functions.iter().map(|&(name, f)| (name.into(), f)).collect());
}

pub fn are_registered() -> bool {
    FUNCTIONS.get().is_some()
}

fn find(name: &str) -> Result<LayerFunction, String> {
    let found = FUNCTIONS.get().into_iter().flatten().find(|entry| entry.0 == name);
    found.map(|entry| entry.1).ok_or_else(|| {
        format!(
            "this program has no function {name:?}; a Rust program gives its own to partime::init"
        )
    })
}

pub(super) fn output_shape<'a>(
    name: &str,
    operands: impl Iterator<Item = &'a [usize]>,
) -> Result<Vec<usize>, String> {
    let (function, shapes) = (find(name)?, operands.collect::<Vec<_>>());
    if shapes.len() > MAX_OPERANDS {
        return Err(format!("it may have at most {MAX_OPERANDS} inputs and parameters together"));
    }
    shapes.iter().try_for_each(|shape| check_size("an operand", shape))?;
    let ones = shapes.iter().map(|&shape| Tensor::ones(shape, DType::F32, &Device::Cpu));
    let output = ones.collect::<Result<Vec<_>, _>>().and_then(|operands| function(&operands));
    output.map(|output| output.dims().to_vec()).map_err(|e| format!("{name:?} failed: {e}"))
}

/// The output; or, given the output's gradient, that of each operand. `lens` are their lengths.
pub fn evaluate(
    name: &str,
    operands: Vec<(Vec<f32>, &[usize])>,
    gradient: Option<Vec<f32>>,
    lens: impl Iterator<Item = usize>,
) -> Result<Vec<Vec<f32>>> {
    let function = find(name).map_err(Error::Invalid)?;
    let results = || -> candle_core::Result<Vec<Vec<f32>>> {
        let variables = operands
            .into_iter()
            .map(|(values, shape)| Var::from_vec(values, shape, &Device::Cpu).map(Var::into_inner));
        let operands = variables.collect::<Result<Vec<_>, _>>()?;
        let output = function(&operands)?;
        let tensors = match gradient {
            None => vec![output],
            Some(gradient) => {
                let gradient = Tensor::from_vec(gradient, output.shape(), &Device::Cpu)?;
                let store = (output * gradient)?.sum_all()?.backward()?;
                let of = |operand| {
                    store.get(operand).map_or_else(|| operand.zeros_like(), |g| Ok(g.clone()))
                };
                operands.iter().map(of).collect::<Result<_, _>>()?
            }
        };
        tensors.iter().map(|tensor| tensor.flatten_all()?.to_vec1()).collect()
    };
    match results() {
        Ok(results) if results.iter().map(Vec::len).eq(lens) => Ok(results),
        Ok(_) => Err(format!("the layer function {name:?} changed the shape of its output")),
        Err(error) => Err(format!("the layer function {name:?} failed: {error}")),
    }
    .map_err(Error::Invalid)
}
