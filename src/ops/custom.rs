//! Users' own layers: candle code, which every process of a pipeline knows by name.

use std::sync::OnceLock;

use candle_core::{DType, Device, Tensor, Var};
use serde::{Deserialize, Serialize};

use super::shape::check_size;
use super::{Op, Operator, Reads, Shapes, Spelled, Spelling};
use crate::error::{Error, Result};
use crate::model::{Declaration, Keys, Parsed, Role};
use crate::program::{Call, Form, Pass, View};
use crate::tensor;

/// From a layer's inputs, then its parameters, to its output.
pub type LayerFunction = fn(&[Tensor]) -> candle_core::Result<Tensor>;

/// Inputs and parameters together.
const MAX_OPERANDS: usize = 7;

static FUNCTIONS: OnceLock<Vec<(String, LayerFunction)>> = OnceLock::new();

/// A function that the program has registered.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Custom {
    function: String,
    /// Each with its name, and the values that are repeated to start it.
    parameters: Vec<(String, tensor::Tensor)>,
}

impl Spelled for Custom {
    const SPELLINGS: &[Spelling] =
        &[Spelling::new("custom", "function parameters frozen share", read)];
}

fn read(keys: &Keys) -> Parsed<Op> {
    let mut parameters = Vec::new();
    for entry in keys.tables("parameters")? {
        entry.allow(&["name", "shape", "values"])?;
        let name = entry.needed("name", entry.text("name")?)?;
        parameters.push((name, entry.literal(tensor::DType::F32)?.into_reals()));
    }
    Ok(Custom { function: keys.needed("function", keys.text("function")?)?, parameters }.into())
}

impl Custom {
    /// The output; or, given its gradient, that of each input and then of each parameter.
    fn call(&self, pass: &mut Pass, mut operands: Vec<View>, dy: Option<View>) -> Vec<View> {
        for (index, (_, start)) in self.parameters.iter().enumerate() {
            operands.push(pass.load(index, Form::row_major(&start.shape)));
        }
        let results: Vec<View> = match dy {
            Some(_) => operands.iter().map(|x| pass.fresh(x.form.clone())).collect(),
            None => vec![pass.fresh(pass.form())],
        };
        pass.emit(Call::Custom {
            function: self.function.clone(),
            operands: operands.into_iter().map(|x| (x.buffer, x.form.shape)).collect(),
            dy: dy.map(|dy| dy.buffer),
            results: results.iter().map(|result| result.buffer).collect(),
        });
        results
    }
}

impl Operator for Custom {
    fn kind(&self) -> &'static str {
        "custom"
    }

    fn reads(&self) -> Reads {
        Reads::AtLeast(1)
    }

    fn shapes(&self, inputs: &[&[usize]]) -> Shapes {
        let own = self.parameters.iter().map(|(_, start)| &start.shape[..]);
        Ok(vec![output_shape(&self.function, inputs.iter().copied().chain(own))?])
    }

    fn parameters(&self) -> Vec<Declaration> {
        let declare = |(name, start): &(String, tensor::Tensor)| Declaration {
            start: start.data.clone(),
            ..Declaration::new(name, Role::Bias)
        };
        self.parameters.iter().map(declare).collect()
    }

    fn parameter_shapes(&self, _: &[usize]) -> Vec<Vec<usize>> {
        self.parameters.iter().map(|(_, start)| start.shape.clone()).collect()
    }

    fn operand_form(&self, index: usize, inputs: &[&Form]) -> Form {
        Form::row_major(&inputs[index].shape)
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        let inputs = pass.inputs();
        self.call(pass, inputs, None)
    }

    fn backward(&self, pass: &mut Pass) {
        let (count, dy) = (pass.input_count(), pass.dy());
        let inputs = (0..count).map(|index| pass.saved(index)).collect();
        let gradients = self.call(pass, inputs, Some(dy));
        for (index, gradient) in gradients[count..].iter().enumerate() {
            if pass.learns(index) {
                pass.learn(index, gradient);
            }
        }
        pass.pass_back_each(|_, index| gradients[index].clone());
    }

    fn is_heavy(&self) -> bool {
        true
    }
}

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

fn output_shape<'a>(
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
