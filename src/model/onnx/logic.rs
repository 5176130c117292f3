//! Comparisons, truth values, choices and casts.

use std::collections::HashSet;

use super::Read;
use super::constant::Constant;
use super::elementwise::fold;
use super::importer::{Importer, Known, Reader};
use super::proto::kind;
use crate::model::ValueId;
use crate::ops::shape::broadcast;
use crate::ops::{self, Arithmetic, Cast, Compare, Function, Op, Softmax, Where};
use crate::tensor::{DType, all_finite};

/// Past this, softplus is its input to the last bit.
const SOFTPLUS_THRESHOLD: f32 = 20.0;

#[rustfmt::skip]
pub fn reader(operator: &str) -> Option<Reader> {
    Some(match operator {
        "Equal" => |im| compare(im, Compare::Equal, |[x, y]| x == y),
        "Xor" => |im| compare(im, Compare::NotEqual, |[x, y]| x != y),
        "Less" => |im| compare(im, Compare::Less, |[x, y]| x < y),
        "LessOrEqual" => |im| compare(im, Compare::LessOrEqual, |[x, y]| x <= y),
        "Greater" => |im| compare(im, Compare::Greater, |[x, y]| x > y),
        "GreaterOrEqual" => |im| compare(im, Compare::GreaterOrEqual, |[x, y]| x >= y),
        "And" => |im| either(im, [1, 0], |[x, y]| x.min(y)),
        "Or" => |im| either(im, [0, 1], |[x, y]| x.max(y)),
        "Not" => not,
        "IsNaN" => |im| { let x = im.value(0)?; im.layer(Compare::NotEqual, &[x, x]).map(Known::Value) },
        "Where" => choose,
        "Cast" => |im| cast(im, im.number("to", 1.0) as i32),
        "CastLike" => cast_like,
        "partime.StopGradient" => |im| im.apply(Cast::StopGradient),
        _ => return None,
    })
}

/// Whether the node reads only constants, none of which is known to learn.
fn can_fold(im: &Importer) -> bool {
    (0..im.node.inputs.len())
        .all(|i| im.constant(i).is_ok_and(|c| im.graph.says_learns(&c) != Some(true)))
}

fn compare(im: &mut Importer, compare: Compare, holds: fn([f64; 2]) -> bool) -> Read<Known> {
    if can_fold(im) {
        return fold(im, Some(false), |pair| holds(pair).into());
    }
    let operands = [im.value(0)?, im.value(1)?];
    im.layer(compare, &operands).map(Known::Value)
}

fn truth(im: &mut Importer, index: usize) -> Read<ValueId> {
    let x = im.value(index)?;
    im.cast(x, DType::Bool)
}

/// Input `branches[0]` where the first input is true, and the other elsewhere.
fn either(im: &mut Importer, branches: [usize; 2], value: fn([f64; 2]) -> f64) -> Read<Known> {
    if can_fold(im) {
        return fold(im, Some(false), value);
    }
    let both = [truth(im, 0)?, truth(im, 1)?];
    im.layer(Where, &[both[0], both[branches[0]], both[branches[1]]]).map(Known::Value)
}

fn not(im: &mut Importer) -> Read<Known> {
    if can_fold(im) {
        return fold(im, Some(false), |[x]| (x == 0.0).into());
    }
    let operands = [im.value(0)?, im.layer(ops::Constant::number(0.0), &[])?];
    im.layer(Compare::Equal, &operands).map(Known::Value)
}

fn choose(im: &mut Importer) -> Read<Known> {
    if can_fold(im) {
        return fold(im, None, |[wanted, yes, no]| if wanted != 0.0 { yes } else { no });
    }
    if let Some((x, dim)) = guarded_softmax(im) {
        let is_last = dim == -1 || dim as usize + 1 == im.shape(x).len();
        return match may_mask_all(im, x, is_last) {
            true => im.guarded_softmax(&Known::Value(x), dim, &im.input(1)?),
            false => im.input(2),
        };
    }
    if is_softplus_guard(im) == Some(true) {
        return im.input(2);
    }
    let operands = [truth(im, 0)?, im.value(1)?, im.value(2)?];
    im.layer(Where, &operands).map(Known::Value)
}

fn computed(im: &Importer, index: usize) -> Option<ValueId> {
    if let Known::Value(value) = im.optional(index)? { Some(value) } else { None }
}

/// The input and the `dim` of a softmax whose NaNs the node replaces by one number. The newer
/// exporter guards attention so, against rows that are all masked.
fn guarded_softmax(im: &Importer) -> Option<(ValueId, isize)> {
    let (test, guarded) = (im.maker(computed(im, 0)?)?, computed(im, 2)?);
    let (softmax, fill) = (im.maker(guarded)?, im.shape_of(&im.optional(1)?).ok()?);
    let Op::Softmax(Softmax { dim, log: false }) = softmax.op else { return None };
    let keeps_shape = broadcast(&fill, im.shape(guarded)).is_ok_and(|s| s == im.shape(guarded));
    (test.op == Compare::NotEqual.into() && test.inputs == [guarded; 2] && keeps_shape)
        .then(|| (softmax.inputs[0], dim))
}

/// Whether a whole row of `scores` may be minus infinity, by what has happened since their product.
fn may_mask_all(im: &Importer, scores: ValueId, along_last: bool) -> bool {
    // Each value with whether it is only added, so that its last dimension is the softmax's.
    let (mut open, mut seen, mut masks) = (vec![(scores, along_last)], HashSet::new(), 0);
    while let Some((value, is_aligned)) = open.pop() {
        let Some(layer) = im.maker(value).filter(|_| seen.insert((value, is_aligned))) else {
            continue;
        };
        let adds = matches!(
            layer.op,
            Op::Arithmetic(Arithmetic::Add) | Op::Function(Function::Affine(..))
        );
        match &layer.op {
            Op::Constant(ops::Constant(mask)) => {
                let (values, width) = (mask.data.reals(), *mask.shape.last().unwrap_or(&1));
                let is_full = |row: &[f32]| !row.iter().any(|value| value.is_finite());
                masks += usize::from(!all_finite(&values));
                if masks > 1 || values.chunks(if is_aligned { width } else { 1 }).any(is_full) {
                    return true;
                }
            }
            Op::Where(_)
            | Op::Arithmetic(Arithmetic::Divide)
            | Op::Function(Function::Log | Function::Log1p | Function::Power(..0.0)) => {
                return true;
            }
            Op::Function(Function::Affine(scale, shift)) if !all_finite(&[*scale, *shift]) => {
                return true;
            }
            op if op.is_heavy() => {}
            _ => open.extend(layer.inputs.iter().map(|&input| (input, is_aligned && adds))),
        }
    }
    false
}

/// The newer exporter guards softplus against overflow, which ours does not need.
fn is_softplus_guard(im: &Importer) -> Option<bool> {
    let value = |index| computed(im, index);
    let (test, guarded) = (im.maker(value(0)?)?, value(2)?);
    let unscaled = |value| match im.maker(value).map(|layer| (&layer.op, &layer.inputs[..])) {
        Some((&Op::Function(Function::Affine(scale, 0.0)), &[input])) => (input, scale),
        _ => (value, 1.0),
    };
    let (&[tested, bound], (smooth, outer)) = (&test.inputs[..], unscaled(guarded)) else {
        return None;
    };
    let (Op::Constant(bound), smooth) = (&im.maker(bound)?.op, im.maker(smooth)?) else {
        return None;
    };
    let is_plain =
        (tested, 1.0) == (value(1)?, outer) || unscaled(tested) == (value(1)?, outer.recip());
    Some(
        is_plain
            && test.op == Compare::Greater.into()
            && bound.0.data.reals().iter().all(|&bound| bound >= SOFTPLUS_THRESHOLD)
            && (smooth.op == Function::Softplus.into() && smooth.inputs == [tested]),
    )
}

fn cast(im: &mut Importer, to: i32) -> Read<Known> {
    let (x, real) = (im.input(0)?, kind::REALS.contains(&to));
    match &x {
        Known::Constant(c) if to == kind::BOOL => {
            Constant::combined([c], false, |[x]| (x != 0.0).into()).map(Known::Constant)
        }
        Known::Constant(c) if c.is_real() != real => {
            Constant::combined([c], real, |[x]| x).map(Known::Constant)
        }
        &Known::Value(x) => {
            let dtype =
                kind::dtype(to).ok_or("only floats, int32, int64, uint8 and bool are supported")?;
            im.cast(x, dtype).map(Known::Value)
        }
        _ => Ok(x),
    }
}

fn cast_like(im: &mut Importer) -> Read<Known> {
    let like = im.dtype_of(&im.input(1)?);
    cast(im, [kind::BOOL, kind::UINT8, kind::INT64, kind::FLOAT][like as usize])
}

/// Keeps the node's first input between its second and third.
pub fn clip_by_choice(im: &mut Importer) -> Read<Known> {
    let (mut x, dtype) = (im.input(0)?, im.dtype_of(&im.input(0)?));
    for (index, beyond) in [(1, Compare::Less), (2, Compare::Greater)] {
        if let Some(bound) = im.optional(index) {
            x = im.if_else((&x, beyond, &bound), &bound, &x)?;
        }
    }
    im.converted(&x, dtype)
}
