//! Operators that draw random numbers. `--seed` decides them, whatever seed the file names.

use super::Read;
use super::algebra::real;
use super::importer::{Importer, Known, Reader};
use super::proto::kind;
use crate::model::ValueId;
use crate::ops::{Cast, Compare, Dropout, Expand, Op, Random};
use crate::tensor::DType;

pub fn reader(operator: &str) -> Option<Reader> {
    Some(match operator {
        "RandomNormal" | "RandomNormalLike" => |im| {
            let drawn = draw(im, Random::Normal)?;
            scaled(im, drawn, im.number("scale", 1.0), im.number("mean", 0.0))
        },
        "RandomUniform" | "RandomUniformLike" => |im| {
            let (drawn, low) = (draw(im, Random::Uniform)?, im.number("low", 0.0));
            scaled(im, drawn, im.number("high", 1.0) - low, low)
        },
        "Bernoulli" => |im| {
            let (drawn, to) = (draw(im, Random::Uniform)?, im.number("dtype", 1.0) as i32);
            let hits = im.compare(Compare::Less, &drawn, &im.input(0)?)?;
            im.converted(&hits, kind::dtype(to).unwrap_or(DType::I64))
        },
        "Dropout" => dropout,
        _ => return None,
    })
}

/// Ones, to stand for a constant of this shape. An export for one batch size holds that size in it,
/// but each row of another batch needs numbers of its own.
fn ones(im: &mut Importer, mut shape: Vec<usize>) -> Read<Known> {
    let (batch, exported) = im.batches();
    if shape.first() == Some(&exported) {
        shape[0] = batch;
    }
    im.on_all(Expand(shape), &[&real(1.0)])
}

fn draw(im: &mut Importer, random: Random) -> Read<Known> {
    let like = match (im.optional(0), im.node.numbers.get("shape")) {
        (Some(like @ Known::Value(_)), _) => like,
        (None, Some(shape)) => ones(im, super::layout::sizes(shape)?)?,
        _ => ones(im, im.first()?.1)?,
    };
    im.on_all(random, &[&like])
}

fn scaled(im: &mut Importer, x: Known, scale: f64, shift: f64) -> Read<Known> {
    if (scale, shift) == (1.0, 0.0) { Ok(x) } else { im.affine(&x, scale, shift) }
}

fn dropout(im: &mut Importer) -> Read<Known> {
    let rate = im.setting("ratio", 1)?.and_then(|ratio| ratio.uniform()).unwrap_or(0.5) as f32;
    let training = im.optional_constant(2)?.is_some_and(|mode| mode.uniform() == Some(1.0));
    match rate {
        _ if !training || rate == 0.0 => im.input(0),
        0.0..1.0 => im.apply(Dropout(rate)),
        _ => Err("its ratio must be at least 0 and below 1".into()),
    }
}

/// The mask of a dropout that `x / kept` is, if `x` is 1 with the chance `kept`. PyTorch exports
/// `Dropout2d` and stochastic depth so, and like any dropout they must rest in inference.
pub fn mask(im: &mut Importer, x: ValueId, kept: f32) -> Read<Option<Known>> {
    let shape = || {
        let cast = im.maker(x).filter(|layer| layer.op == Cast::To(DType::F32).into())?;
        let test = im.maker(cast.inputs[0]).filter(|layer| layer.op == Compare::Less.into())?;
        let (drawn, Op::Constant(chance)) =
            (im.maker(test.inputs[0])?, &im.maker(test.inputs[1])?.op)
        else {
            return None;
        };
        let fits = drawn.op == Random::Uniform.into()
            && chance.0.data.reals().iter().all(|&chance| chance == kept)
            && [x, test.inputs[0]].iter().all(|&value| im.is_sole_reader(value));
        (fits && kept > 0.0 && kept <= 1.0).then(|| im.shape(x).to_vec())
    };
    let Some(shape) = shape() else { return Ok(None) };
    let ones = im.on_all(Expand(shape), &[&real(1.0)])?;
    im.on_all(Dropout(1.0 - kept), &[&ones]).map(Some)
}
