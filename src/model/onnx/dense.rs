//! Convolutions, matrix products, pools and reductions.

use super::Read;
use super::constant::Constant;
use super::importer::{Importer, Known, Reader};
use crate::model::ValueId;
use crate::ops::axis_map::Border;
use crate::ops::shape::axis;
use crate::ops::window::MAX_WINDOW;
use crate::ops::{
    Arithmetic, AxisMap, Conv, ConvTranspose, Function, GlobalPool, Linear, MatMul, Op, Pool,
    Reduction, Resample, Reshape, Sum, Window,
};

pub fn reader(operator: &str) -> Option<Reader> {
    Some(match operator {
        "Conv" => conv,
        "ConvTranspose" => conv_transpose,
        "Gemm" => gemm,
        "MatMul" => |im| {
            let x = im.value(0)?;
            product(im, x, im.input(1)?).map(Known::Value)
        },
        "MaxPool" => |im| pool(im, Reduction::Max),
        "AveragePool" => |im| pool(im, Reduction::Average),
        "GlobalMaxPool" => |im| im.apply(GlobalPool(Reduction::Max)),
        "GlobalAveragePool" => |im| im.apply(GlobalPool(Reduction::Average)),
        "ReduceMean" | "ReduceSum" | "ReduceMax" => reduce,
        _ => return None,
    })
}

/// `N` pairs from an attribute that has `N` numbers for each of one or two dimensions.
fn pairs<const N: usize>(
    im: &Importer,
    attribute: &str,
    rank: usize,
    least: usize,
) -> Read<[[usize; 2]; N]> {
    let (count, mut pairs) = (rank.wrapping_sub(2), [[least; 2]; N]);
    if !(1..=2).contains(&count) {
        return Err("only one or two spatial dimensions are supported".into());
    }
    let Some(numbers) = im.node.numbers.get(attribute).map(Constant::wholes) else {
        return Ok(pairs);
    };
    let most = if attribute == "kernel_shape" { 1 << 24 } else { MAX_WINDOW as i64 };
    if numbers.len() != N * count || !numbers.iter().all(|n| (least as i64..=most).contains(n)) {
        return Err(format!(
            "its {attribute} must be {} numbers from {least} to {most}",
            N * count
        ));
    }
    for (index, &number) in numbers.iter().enumerate() {
        pairs[index / count][2 - count + index % count] = number as usize;
    }
    Ok(pairs)
}

/// With the padding before; the padding after comes beside it.
fn window(im: &Importer, x: &[usize], kernel: [usize; 2]) -> Read<(Window, [usize; 2])> {
    let ([stride], [dilation]) =
        (pairs(im, "strides", x.len(), 1)?, pairs(im, "dilations", x.len(), 1)?);
    let [mut padding, mut after] = pairs(im, "pads", x.len(), 0)?;
    if let mode @ ("SAME_UPPER" | "SAME_LOWER") = im.text("auto_pad", "") {
        for axis in 4 - x.len()..2 {
            let size = x[x.len() - 2 + axis];
            let span =
                (size - 1) / stride[axis] * stride[axis] + (kernel[axis] - 1) * dilation[axis];
            let total = (span + 1).saturating_sub(size).min(2 * MAX_WINDOW);
            padding[axis] = (total + usize::from(mode == "SAME_LOWER")) / 2;
            after[axis] = total - padding[axis];
        }
    }
    Ok((Window { kernel, stride, padding, dilation }, after))
}

/// The input, the layer, the padding after, and the weights.
fn convolution(im: &mut Importer) -> Read<(ValueId, Conv, [usize; 2], Vec<Constant>)> {
    let (x, weight) = (im.value(0)?, im.constant(1)?);
    let kernel = match weight.shape[..] {
        _ if weight.shape.len() != im.shape(x).len() || weight.len() == 0 => {
            return Err(format!("its weight of {:?} does not fit its input", weight.shape));
        }
        [_, _, width] => [1, width],
        [_, _, height, width] => [height, width],
        _ => [1, 1],
    };
    let (window, after) = window(im, im.shape(x), kernel)?;
    let (groups, bias) =
        ((im.number("group", 1.0) as usize).clamp(1, 1 << 31), bias(im.optional_constant(2)?));
    let conv = Conv { channels: weight.shape[0], window, groups, bias: bias.is_some() };
    Ok((x, conv, after, [weight].into_iter().chain(bias).collect()))
}

/// An exporter makes up zeros for a layer that has none.
fn bias(given: Option<Constant>) -> Option<Constant> {
    given.filter(|bias| bias.origin.is_some() || bias.uniform() != Some(0.0))
}

fn conv(im: &mut Importer) -> Read<Known> {
    let (mut x, mut conv, after, weights) = convolution(im)?;
    if after != conv.window.padding {
        let before = std::mem::take(&mut conv.window.padding);
        let pad = |axis: usize| {
            let (before, after) = (before[axis] as i32, after[axis] as i32);
            AxisMap::Pad { before, after, border: Border::Zeros }
        };
        x = im.layer(Resample::spatial([0, 1].map(pad)), &[x])?;
    }
    im.layer_with(Op::Conv(conv), &[x], weights).map(Known::Value)
}

fn conv_transpose(im: &mut Importer) -> Read<Known> {
    let (x, conv, after, weights) = convolution(im)?;
    let automatic =
        im.text("auto_pad", "").starts_with("SAME") || im.node.numbers.contains_key("output_shape");
    if automatic || after != conv.window.padding {
        return Err("only explicit padding, equal on both sides, is supported".into());
    }
    let conv = Conv { channels: weights[0].shape[1] * conv.groups, ..conv };
    let [output_padding] = pairs(im, "output_padding", im.shape(x).len(), 0)?;
    im.layer_with(ConvTranspose { conv, output_padding }, &[x], weights).map(Known::Value)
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

fn pool(im: &mut Importer, reduction: Reduction) -> Read<Known> {
    let x = im.value(0)?;
    let [kernel] = pairs(im, "kernel_shape", im.shape(x).len(), 1)?;
    let (window, after) = window(im, im.shape(x), kernel)?;
    if after != window.padding || window.dilation != [1, 1] {
        return Err(
            "only padding that is equal on both sides, and no dilation, is supported".into()
        );
    }
    let (ceil, count_padding) = (im.flag("ceil_mode", false), im.flag("count_include_pad", false));
    im.layer(Op::Pool(Pool { reduction, window, ceil, count_padding }), &[x]).map(Known::Value)
}

fn reduce(im: &mut Importer) -> Read<Known> {
    let (x, keep, operator) = (im.value(0)?, im.flag("keepdims", true), &im.node.operator[..]);
    let (shape, dims) = (im.shape(x).to_vec(), im.wholes("axes", 1)?.unwrap_or_default());
    let mut axes: Vec<usize> =
        dims.iter().map(|&dim| axis(dim as isize, &shape)).collect::<Read<_>>()?;
    axes.sort_unstable();
    match axes[..] {
        [] if im.flag("noop_with_empty_axes", false) => return Ok(Known::Value(x)),
        [] => axes = (0..shape.len()).collect(),
        _ => {}
    }
    let spatial = matches!((&axes[..], shape.len()), ([2], 3) | ([2, 3], 4));
    let reduction = match (operator, spatial) {
        ("ReduceMax", true) => Reduction::Max,
        ("ReduceMax", false) => return Err("only the maximum over all pixels is supported".into()),
        ("ReduceMean", true) => Reduction::Average,
        _ => {
            let dims = axes.iter().map(|&axis| axis as isize).collect();
            return im.apply(Sum { dims, keep, mean: operator == "ReduceMean" });
        }
    };
    let pooled = im.layer(GlobalPool(reduction), &[x])?;
    if keep { Ok(pooled) } else { im.layer(Reshape::Flatten, &[pooled]) }.map(Known::Value)
}
