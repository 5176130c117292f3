//! Normalisation. PyTorch exports a group norm as a reshape, an instance norm, a reshape back, a
//! product and a sum, which are put together again here.

use super::Read;
use super::algebra::real;
use super::constant::Constant;
use super::importer::{Importer, Known, Reader};
use super::window::Slide;
use crate::model::ValueId;
use crate::ops::Function::{Affine, Power};
use crate::ops::shape::axis;
use crate::ops::{Arithmetic, BatchNorm, Compare, Extent, Norm, Op, Resample, Reshape};

pub fn reader(operator: &str) -> Option<Reader> {
    Some(match operator {
        "BatchNormalization" => batch_norm,
        "InstanceNormalization" => |im| norm(im, Extent::Channel),
        "GroupNormalization" => {
            |im| norm(im, Extent::Groups((im.number("num_groups", 1.0) as usize).max(1)))
        }
        "LayerNormalization" => layer_norm,
        "RMSNormalization" => |im| {
            let (x, axes) = (im.input(0)?, last_axes(im)?);
            let inverse = inverse_root_mean_square(im, &x, &axes, im.number("epsilon", 1e-5))?;
            let y = im.mul(&x, &inverse)?;
            im.mul(&y, &im.input(1)?)
        },
        "MeanVarianceNormalization" => standardised,
        "LpNormalization" => |im| {
            let (x, shape) = im.first()?;
            let axis = im.axis(-1.0, &shape)?;
            let length = super::pool::length(im, |im, powers| im.summed(powers, &[axis], true))?;
            let length = im.if_else((&length, Compare::Equal, &real(0.0)), &real(1.0), &length)?;
            im.div(&x, &length)
        },
        "LRN" => local_response,
        _ => return None,
    })
}

/// From the node's axis on.
fn last_axes(im: &Importer) -> Read<Vec<usize>> {
    let shape = im.first()?.1;
    Ok((im.axis(-1.0, &shape)?..shape.len()).collect())
}

fn inverse_root_mean_square(
    im: &mut Importer,
    x: &Known,
    axes: &[usize],
    epsilon: f64,
) -> Read<Known> {
    let squares = im.through(x, &[Power(2.0)])?;
    let mean = im.averaged(&squares, axes)?;
    im.through(&mean, &[Affine(1.0, epsilon as f32), Power(-0.5)])
}

fn layer_norm(im: &mut Importer) -> Read<Known> {
    let ((x, shape), axes) = (im.first()?, last_axes(im)?);
    let is_stored = |index| match im.optional(index) {
        Some(Known::Constant(c)) => {
            c.shape == shape[axes[0]..]
                || (c.origin.is_none() && c.uniform() == Some((2 - index) as f64))
        }
        other => other.is_none(),
    };
    let wants_statistics =
        im.node.outputs.iter().skip(1).any(|name| im.graph.uses.contains_key(name));
    if axes[0] > 0 && is_stored(1) && is_stored(2) && !wants_statistics {
        return norm(im, Extent::Last(axes.len()));
    }
    let mean = im.averaged(&x, &axes)?;
    let centred = im.sub(&x, &mean)?;
    let inverse = inverse_root_mean_square(im, &centred, &axes, im.number("epsilon", 1e-5))?;
    let y = im.mul(&centred, &inverse)?;
    let y = im.mul(&y, &im.input(1)?)?;
    let y = im.optional(2).map_or(Ok(y.clone()), |shift| im.add(&y, &shift))?;
    Ok(Known::List(vec![y, mean, inverse]))
}

fn standardised(im: &mut Importer) -> Read<Known> {
    let ((x, shape), dims) = (im.first()?, im.wholes("axes", 1)?.unwrap_or(vec![0, 2, 3]));
    let axes: Vec<usize> =
        dims.iter().map(|&dim| axis(dim as isize, &shape)).collect::<Read<_>>()?;
    let mean = im.averaged(&x, &axes)?;
    let centred = im.sub(&x, &mean)?;
    let squares = im.through(&centred, &[Power(2.0)])?;
    let (variance, epsilon) = (im.averaged(&squares, &axes)?, im.number("epsilon", 1e-9) as f32);
    let deviation = im.through(&variance, &[crate::ops::Function::Root, Affine(1.0, epsilon)])?;
    im.div(&centred, &deviation)
}

fn local_response(im: &mut Importer) -> Read<Known> {
    let ((x, shape), kernel) = (im.first()?, (im.number("size", 1.0) as usize).clamp(1, 1 << 24));
    let (input, share) = (shape[axis(1, &shape)?], im.number("alpha", 1e-4) as f32 / kernel as f32);
    let slide = Slide {
        input,
        kernel,
        stride: 1,
        dilation: 1,
        before: (kernel - 1) / 2,
        after: kernel / 2,
    };
    let map = slide
        .map([input; 2], |channel, tap| Some((channel, slide.source(channel, tap)?, share)))?;
    let squares = im.through(&x, &[Power(2.0)])?;
    let sums = im.on_all(Resample::along(vec![(1, map)]), &[&squares])?;
    let [bias, beta] =
        [("bias", 1.0), ("beta", 0.75)].map(|(name, usual)| im.number(name, usual) as f32);
    let damping = im.through(&sums, &[Affine(1.0, bias), Power(-beta)])?;
    im.mul(&x, &damping)
}

fn batch_norm(im: &mut Importer) -> Read<Known> {
    let op = BatchNorm {
        epsilon: im.number("epsilon", 1e-5) as f32,
        // ONNX's momentum is the share that stays.
        momentum: (1.0 - im.number("momentum", 0.9)) as f32,
        batch_statistics: im.flag("training_mode", im.node.outputs.len() > 1),
    };
    let (x, weights) = (im.value(0)?, (1..=4).map(|i| im.constant(i)).collect::<Read<_>>()?);
    im.layer_with(op, &[x], weights).map(Known::Value)
}

fn norm(im: &mut Importer, over: Extent) -> Read<Known> {
    // An exporter makes up ones and zeros for a layer that has no weights.
    let is_real = |constant: &Constant, suffix: &str, neutral: f64| {
        let module =
            im.graph.declares(&im.node.module, suffix).unwrap_or(constant.origin.is_some());
        let is_listed = im.graph.is_from_module() && im.graph.says_learns(constant) == Some(true);
        constant.uniform() != Some(neutral) || is_listed || (module && !is_regrouped(im))
    };
    let (scale, shift) = (im.constant(1)?, im.optional_constant(2)?);
    let shift = shift.filter(|shift| is_real(shift, "bias", 0.0));
    let (bias, weight) = (shift.is_some(), shift.is_some() || is_real(&scale, "weight", 1.0));
    let op = Norm { over, epsilon: im.number("epsilon", 1e-5) as f32, weight, bias };
    let (x, weights) = (im.value(0)?, weight.then_some(scale).into_iter().chain(shift).collect());
    im.layer_with(op, &[x], weights).map(Known::Value)
}

/// Whether the node reads what its own module has reshaped, as the core of a group norm does.
fn is_regrouped(im: &Importer) -> bool {
    let reshapes = |node: &&super::graph::Node| {
        node.operator == "Reshape" && node.outputs.first() == im.node.inputs.first()
    };
    im.node.operator == "InstanceNormalization"
        && im.graph.nodes.iter().find(reshapes).is_some_and(|node| node.module == im.node.module)
}

/// The group norm that reshaping `y` to `shape` completes, if it does.
pub fn regroup(im: &mut Importer, y: ValueId, shape: &[usize]) -> Read<Option<ValueId>> {
    let found = || {
        let norm = im.maker(y)?;
        let Op::Norm(Norm { over: Extent::Channel, epsilon, weight: false, .. }) = norm.op else {
            return None;
        };
        let x = im
            .maker(norm.inputs[0])
            .filter(|layer| matches!(layer.op, Op::Reshape(Reshape::To(_))))?
            .inputs[0];
        let (&[batch, groups, _], &[same, channels, ..]) = (im.shape(y), shape) else {
            return None;
        };
        let op = Norm { over: Extent::Groups(groups), epsilon, weight: false, bias: false };
        (im.shape(x) == shape && batch == same && channels.is_multiple_of(groups))
            .then_some((op, x))
    };
    found().map(|(op, x)| im.layer(op, &[x])).transpose()
}

/// Makes `operand` the weight or the bias of the group norm that made `y`, if it is that.
pub fn add_weight(
    im: &mut Importer,
    y: ValueId,
    arithmetic: Arithmetic,
    operand: &Constant,
) -> bool {
    let Some(&Op::Norm(Norm { over: over @ Extent::Groups(_), epsilon, weight, bias: false })) =
        im.maker(y).map(|layer| &layer.op)
    else {
        return false;
    };
    let (shape, next) = (im.shape(y), if weight { Arithmetic::Add } else { Arithmetic::Multiply });
    let (channels, per_channel) = (shape[1], operand.shape.len() + 1 == shape.len());
    let fits = per_channel && operand.shape[0] == channels && operand.len() == channels;
    if !fits || arithmetic != next || operand.origin.is_none() {
        return false;
    }
    let op = Norm { over, epsilon, weight: true, bias: weight };
    im.extend(y, op, operand.clone().reshaped(vec![channels]));
    true
}
