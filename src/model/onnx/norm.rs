//! Normalisation. PyTorch exports a group norm as a reshape, an instance norm, a reshape back, a
//! product and a sum, which are put together again here.

use super::Read;
use super::constant::Constant;
use super::importer::{Importer, Known, Reader};
use crate::model::ValueId;
use crate::ops::shape::axis;
use crate::ops::{Arithmetic, BatchNorm, Extent, Norm, Op, Reshape};

pub fn reader(operator: &str) -> Option<Reader> {
    Some(match operator {
        "BatchNormalization" => batch_norm,
        "InstanceNormalization" => |im| norm(im, Extent::Channel),
        "GroupNormalization" => {
            |im| norm(im, Extent::Groups((im.number("num_groups", 1.0) as usize).max(1)))
        }
        "LayerNormalization" => |im| {
            let shape = im.shape_of(&im.input(0)?)?;
            norm(im, Extent::Last(shape.len() - axis(im.number("axis", -1.0) as isize, &shape)?))
        },
        _ => return None,
    })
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
        constant.uniform() != Some(neutral) || (module && !is_regrouped(im))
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
