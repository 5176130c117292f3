//! Comparisons, truth values, choices and casts.

use super::Read;
use super::constant::Constant;
use super::elementwise::fold;
use super::importer::{Importer, Known, Reader};
use super::proto::kind;
use crate::model::ValueId;
use crate::ops::{self, Cast, Compare, Function, Op, Where};
use crate::tensor::DType;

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
    if is_needless_guard(im) == Some(true) {
        return im.input(2);
    }
    let operands = [truth(im, 0)?, im.value(1)?, im.value(2)?];
    im.layer(Where, &operands).map(Known::Value)
}

/// The newer exporter guards softplus against overflow, which ours does not need, and attention
/// against rows that are all masked, which only a computed mask can leave.
fn is_needless_guard(im: &Importer) -> Option<bool> {
    let value =
        |index| if let Known::Value(value) = im.optional(index)? { Some(value) } else { None };
    let (test, guarded) = (im.maker(value(0)?)?, value(2)?);
    if test.op == Compare::NotEqual.into() {
        let is_softmax = matches!(im.maker(guarded)?.op, Op::Softmax(_));
        return Some(is_softmax && test.inputs == [guarded; 2] && !im.has_layer(&Where.into()));
    }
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
    let like = match im.input(1)? {
        Known::Value(like) => im.dtype(like),
        Known::Constant(like) if !like.is_real() => DType::I64,
        _ => DType::F32,
    };
    cast(im, [kind::BOOL, kind::UINT8, kind::INT64, kind::FLOAT][like as usize])
}

/// Keeps whole numbers between the node's second and third inputs.
pub fn clip_wholes(im: &mut Importer, mut x: ValueId) -> Read<Known> {
    for (index, beyond) in [(1, Compare::Less), (2, Compare::Greater)] {
        if let Some(bound) = im.optional(index) {
            let bound = im.value_of(bound)?;
            let outside = im.layer(beyond, &[x, bound])?;
            x = im.layer(Where, &[outside, bound, x])?;
        }
    }
    Ok(Known::Value(x))
}
