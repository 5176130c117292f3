//! Matrix products.

use super::constant::Constant;
use super::importer::{Importer, Known, Reader};
use super::{Read, einsum};
use crate::model::ValueId;
use crate::ops::{Arithmetic, Function, Linear, MatMul, Op};

pub fn reader(operator: &str) -> Option<Reader> {
    Some(match operator {
        "Gemm" => gemm,
        "MatMul" => matmul,
        "Einsum" => einsum::read,
        _ => return None,
    })
}

/// An exporter makes up zeros for a layer that has none.
pub fn bias(given: Option<Constant>) -> Option<Constant> {
    given.filter(|bias| bias.origin.is_some() || bias.uniform() != Some(0.0))
}

/// A vector counts as one row on the left, and as one column on the right.
fn matmul(im: &mut Importer) -> Read<Known> {
    let (mut a, mut b) = (im.input(0)?, im.input(1)?);
    let (left, right) = (im.shape_of(&a)?, im.shape_of(&b)?);
    if let [depth] = left[..] {
        a = im.reshaped(a, vec![1, depth])?;
    }
    if let [depth] = right[..] {
        let vector = Known::Value(im.value_of(b)?);
        b = im.reshaped(vector, vec![depth, 1])?;
    }
    let x = im.value_of(a)?;
    let y = product(im, x, b)?;
    let (shape, rank) = (im.shape(y), im.shape(y).len());
    let stays =
        |&axis: &usize| !matches!((rank - axis, &left[..], &right[..]), (2, [_], _) | (1, _, [_]));
    match (0..rank).filter(stays).map(|axis| shape[axis]).collect::<Vec<_>>() {
        fewer if fewer.len() < rank => im.reshaped(Known::Value(y), fewer),
        _ => Ok(Known::Value(y)),
    }
}

/// A linear layer, if `matrix` is the transpose of a weight, or is a shared one.
fn product(im: &mut Importer, x: ValueId, matrix: Known) -> Read<ValueId> {
    if let Known::Constant(constant @ Constant { origin: Some(origin), .. }) = &matrix
        && let [_, features] = constant.shape[..]
    {
        let module = &im.node.module;
        let folded = !im.is_state(constant) && im.graph.declares(module, "weight") != Some(false);
        if origin.transposed || folded {
            let weight = constant.clone().permuted(&[1, 0])?;
            return im.layer_with(Linear::new(features, false), &[x], vec![weight]);
        }
        if im.graph.ties(&origin.name) && origin.shape == constant.shape && im.shape(x).len() > 1 {
            let linear = Linear { features, bias: false, transposed: true };
            return im.layer_with(linear, &[x], vec![constant.clone()]);
        }
    }
    let matrix = im.value_of(matrix)?;
    im.layer(MatMul, &[x, matrix])
}

fn gemm(im: &mut Importer) -> Read<Known> {
    let mut operand = |index: usize, attribute: &str| match im.input(index)? {
        known if im.flag(attribute, false) => im.permuted(known, &[1, 0]),
        known => Ok(known),
    };
    let (x, matrix) = (operand(0, "transA")?, operand(1, "transB")?);
    let scaled =
        |im: &mut Importer, value: ValueId, attribute: &str| match im.number(attribute, 1.0) {
            1.0 => Ok(value),
            factor => im.layer(Op::Function(Function::Affine(factor as f32, 0.0)), &[value]),
        };
    let x = im.value_of(x)?;
    let y = product(im, x, matrix)?;
    let y = scaled(im, y, "alpha")?;
    let addend = match im.optional(2) {
        Some(Known::Constant(given)) => bias(Some(given)).map(Known::Constant),
        other => other,
    };
    match addend {
        None => Ok(Known::Value(y)),
        Some(Known::Constant(bias)) if im.number("beta", 1.0) == 1.0 && add_bias(im, y, &bias) => {
            Ok(Known::Value(y))
        }
        Some(addend) => {
            let addend = im.value_of(addend)?;
            let addend = scaled(im, addend, "beta")?;
            im.layer(Arithmetic::Add, &[y, addend]).map(Known::Value)
        }
    }
}

/// Gives `bias` to the linear layer that made `y`, if it can take it.
pub fn add_bias(im: &mut Importer, y: ValueId, bias: &Constant) -> bool {
    let Some(&Op::Linear(linear @ Linear { features, bias: false, .. })) =
        im.maker(y).map(|layer| &layer.op)
    else {
        return false;
    };
    let fits = bias.shape == [features] && bias.origin.is_some();
    if fits {
        im.extend(y, Linear { bias: true, ..linear }, bias.clone());
    }
    fits
}
