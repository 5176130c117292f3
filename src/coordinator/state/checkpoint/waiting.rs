//! The named streams' samples that wait for their targets. The manifest lists them, and each of
//! their inputs and outputs is stacked into one tensor, in that order.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::in_flight::Tensors;
use crate::coordinator::streams::intake::Admitted;
use crate::coordinator::streams::waiting::{Waiting, WaitingSample, WaitingStream};
use crate::program::Compiler;
use crate::tensor::{AnyTensor, Data, Sample, ValueType};

#[derive(Serialize, Deserialize)]
pub struct Listed {
    stream: String,
    inference_only: bool,
    expired: u64,
    /// Each with whether it is an outlier, its ignored rows, and its slot of state.
    samples: Vec<(u64, bool, Vec<usize>, u32)>,
}

/// The inputs, and then the outputs.
fn columns(compiler: &Compiler) -> Vec<(String, ValueType)> {
    let named = |kind: &'static str| move |(index, value)| (format!("{kind}.{index}"), value);
    let inputs =
        compiler.network.input_types().to_vec().into_iter().enumerate().map(named("input"));
    inputs
        .chain(compiler.network.output_types().into_iter().enumerate().map(named("output")))
        .collect()
}

pub fn stack(waiting: &Waiting, compiler: &Compiler) -> (Vec<Listed>, Tensors) {
    let (mut listed, columns) = (Vec::new(), columns(compiler));
    let mut stacks = vec![Vec::new(); columns.len()];
    for WaitingStream { name, samples, expired, inference_only, .. } in &waiting.streams {
        let Some(stream) = name.clone() else { continue };
        let mut own = Vec::new();
        for (&number, WaitingSample { sample, state, given, outlier }) in samples {
            let Some(outputs) = given.get() else { continue };
            for (stack, tensor) in stacks.iter_mut().zip(sample.inputs().iter().chain(outputs)) {
                stack.extend_from_slice(tensor.data.as_ref());
            }
            own.push((number, *outlier, sample.ignored_rows(), *state));
        }
        listed.push(Listed {
            stream,
            inference_only: *inference_only,
            expired: *expired,
            samples: own,
        });
    }
    let count = listed.iter().map(|listed| listed.samples.len()).sum();
    let tensor = |((name, value), bytes): ((String, ValueType), Vec<u8>)| {
        let shape = [&[count], &value.shape[..]].concat();
        (name, AnyTensor { shape, data: Data::from_bytes(value.dtype, &bytes) })
    };
    (listed, columns.into_iter().zip(stacks).map(tensor).collect())
}

/// None if they do not fit this pipeline.
pub fn unstack(listed: Vec<Listed>, tensors: &Tensors, compiler: &Compiler) -> Option<Waiting> {
    let (columns, mut waiting, mut row) = (columns(compiler), Waiting::default(), 0);
    for Listed { stream, inference_only, expired, samples } in listed {
        let name = Some(stream);
        let mut stream =
            WaitingStream { name, inference_only, expired, ..WaitingStream::default() };
        for (number, outlier, ignored_rows, state) in samples {
            let tensor = |(name, value): &(String, ValueType)| {
                let stack =
                    tensors.get(name).filter(|it| it.shape.get(1..) == Some(&value.shape))?;
                let bytes =
                    stack.data.as_ref().chunks(value.len() * value.dtype.bytes()).nth(row)?;
                let data = Data::from_bytes(stack.data.dtype(), bytes);
                (data.dtype() == value.dtype)
                    .then(|| AnyTensor { shape: value.shape.clone(), data })
            };
            let mut inputs = columns.iter().map(tensor).collect::<Option<Vec<_>>>()?;
            let given = Arc::new(inputs.split_off(compiler.network.input_types().len()).into());
            let sample = Admitted::new(
                Sample { inputs, targets: Vec::new(), ignored_rows, resets_state: false },
                compiler,
            );
            let sample = Arc::new(sample.ok().filter(|sample| sample.lacks_target(compiler))?);
            stream.samples.insert(number, WaitingSample { sample, state, given, outlier });
            row += 1;
        }
        waiting.streams.push(stream);
    }
    Some(waiting)
}
