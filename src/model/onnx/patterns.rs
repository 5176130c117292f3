//! Operators that repeat, mask or shuffle values in a regular pattern.

use super::Read;
use super::algebra::{column, whole};
use super::constant::Constant;
use super::importer::{Importer, Known, Reader};
use super::layout::sizes;
use super::proto::kind;
use crate::ops::AxisMap;
use crate::ops::Compare::{Equal, Less};
use crate::ops::axis_map::MAX_TAPS;
use crate::tensor::DType;

pub fn reader(operator: &str) -> Option<Reader> {
    Some(match operator {
        "Tile" => tile,
        "Trilu" => triangle,
        "EyeLike" => |im| {
            let (x, offset) = (im.input(0)?, im.number("k", 0.0) as i64);
            let own = if im.dtype_of(&x) == DType::F32 { kind::FLOAT } else { kind::INT64 };
            let is_real = kind::REALS.contains(&(im.number("dtype", own.into()) as i32));
            diagonals(&im.shape_of(&x)?, is_real, |diagonal| diagonal == offset)
        },
        "OneHot" => one_hot,
        "DepthToSpace" => |im| blocks(im, true),
        "SpaceToDepth" => |im| blocks(im, false),
        _ => return None,
    })
}

fn tile(im: &mut Importer) -> Read<Known> {
    let ((x, shape), repeats) = (im.first()?, sizes(&im.constant(1)?)?);
    if repeats.len() != shape.len()
        || repeats.iter().zip(&shape).any(|(n, size)| n * size > MAX_TAPS)
    {
        return Err(format!("it needs a count for each dimension, and sizes up to {MAX_TAPS}"));
    }
    let map = |axis: usize| {
        let places = (0..shape[axis] * repeats[axis]).map(|place| (place % shape[axis]) as i64);
        (axis, AxisMap::Gather(places.collect()))
    };
    im.picked(x, (0..shape.len()).filter(|&axis| repeats[axis] != 1).map(map).collect())
}

/// A matrix of the last two sizes, with ones on the diagonals that are `chosen`.
pub fn diagonals(shape: &[usize], is_real: bool, chosen: impl Fn(i64) -> bool) -> Read<Known> {
    let [.., rows, columns] = *shape else { return Err("it needs a matrix".into()) };
    let value = |index: usize| chosen((index % columns) as i64 - (index / columns) as i64).into();
    Constant::from_fn(vec![rows, columns], is_real, value).map(Known::Constant)
}

fn triangle(im: &mut Importer) -> Read<Known> {
    let ((x, shape), upper) = (im.first()?, im.flag("upper", true));
    let offset = im.wholes("k", 1)?.and_then(|mut k| k.pop()).unwrap_or(0);
    let kept = diagonals(&shape, false, |d| if upper { d >= offset } else { d <= offset })?;
    let y = im.choose(&kept, &x, &whole(0))?;
    im.converted(&y, im.dtype_of(&x))
}

fn one_hot(im: &mut Importer) -> Read<Known> {
    let ((x, mut shape), values) = (im.first()?, im.input(2)?);
    let depth = im.constant(1)?.uniform().unwrap_or(0.0) as usize;
    if !(1..=MAX_TAPS).contains(&depth) || im.shape_of(&values)? != [2] {
        return Err(format!("it needs a depth from 1 to {MAX_TAPS}, and two values"));
    }
    let axis = im.axis(-1.0, &vec![1; shape.len() + 1])?;
    shape.insert(axis, 1);
    let classes = column(depth, shape.len() - axis, false, |class| class as f64)?;
    let x = im.converted(&x, DType::I64)?;
    let x = im.reshaped(x, shape)?;
    let from_end = im.add(&x, &whole(depth as i64))?;
    let x = im.if_else((&x, Less, &whole(0)), &from_end, &x)?;
    let (off, on) = (im.sliced(&values, 0, 0..1)?, im.sliced(&values, 0, 1..2)?);
    im.if_else((&x, Equal, &classes), &on, &off)
}

/// Between channels and square blocks of pixels.
fn blocks(im: &mut Importer, to_space: bool) -> Read<Known> {
    let ((x, shape), side) = (im.first()?, (im.number("blocksize", 0.0) as usize).min(1 << 15));
    let (area, channels_first) = (side * side, im.text("mode", "DCR") == "CRD");
    let (before, axes, after) = match (&shape[..], to_space) {
        (&[n, c, h, w], true) if side > 0 && c.is_multiple_of(area) => {
            let after = [n, c / area, h * side, w * side];
            match channels_first {
                true => ([n, c / area, side, side, h, w], [0, 1, 4, 2, 5, 3], after),
                false => ([n, side, side, c / area, h, w], [0, 3, 4, 1, 5, 2], after),
            }
        }
        (&[n, c, h, w], false) if side > 0 && h.is_multiple_of(side) && w.is_multiple_of(side) => {
            let axes = if channels_first { [0, 1, 3, 5, 2, 4] } else { [0, 3, 5, 1, 2, 4] };
            ([n, c, h / side, side, w / side, side], axes, [n, c * area, h / side, w / side])
        }
        _ => return Err(format!("blocks of {side} do not fit its input of {shape:?}")),
    };
    im.rearranged(&x, &before, &axes, &after)
}
