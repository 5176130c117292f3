//! Reading pictures at computed places.

use super::Read;
use super::algebra::{column, real, whole};
use super::constant::Constant;
use super::importer::{Importer, Known, Reader};
use crate::ops::Compare::Equal;
use crate::ops::Function::{Abs, Affine, Clip, Floor, Round};
use crate::ops::{Gather, Indexing, MatMul};
use crate::tensor::DType;

/// The weight of each tap, as a polynomial of the place's fraction with the highest power first.
const LINEAR: &[&[f64]] = &[&[-1.0, 1.0], &[1.0, 0.0]];
const CUBIC: &[&[f64]] = &[
    &[-0.75, 1.5, -0.75, 0.0],
    &[1.25, -2.25, 0.0, 1.0],
    &[-1.25, 1.5, 0.75, 0.0],
    &[0.75, -0.75, 0.0, 0.0],
];

pub fn reader(operator: &str) -> Option<Reader> {
    Some(match operator {
        "GridSample" => grid_sample,
        "AffineGrid" => affine_grid,
        _ => return None,
    })
}

/// Brings places along a dimension of `size` inside it, unless there are zeros outside.
fn bounded(im: &mut Importer, places: &Known, size: usize) -> Read<Known> {
    let (inside, corners) = (Clip(0.0, size as f32 - 1.0), im.flag("align_corners", false));
    let (low, span) = if corners { (0.0, size as f32 - 1.0) } else { (-0.5, size as f32) };
    match im.text("padding_mode", "zeros") {
        "zeros" => Ok(places.clone()),
        "reflection" if size > 1 => {
            let turns = [Affine(0.5 / span, -0.5 * low / span), Round, Affine(2.0 * span, low)];
            let mirror = im.through(places, &turns)?;
            let offset = im.sub(places, &mirror)?;
            im.through(&offset, &[Abs, Affine(1.0, low), inside])
        }
        "border" | "reflection" => im.through(places, &[inside]),
        other => Err(format!("the padding {other:?} is not supported")),
    }
}

/// The pixels around `[batch, points]` places along one dimension, and their weights, each with the
/// taps as a new first dimension.
fn taps(im: &mut Importer, places: &Known, size: usize) -> Read<[Known; 2]> {
    let (curves, first) = match im.text("mode", "linear") {
        "nearest" => (&[][..], 0.0),
        "linear" | "bilinear" => (LINEAR, 0.0),
        "cubic" | "bicubic" => (CUBIC, -1.0),
        other => return Err(format!("the mode {other:?} is not supported")),
    };
    let places = if curves == CUBIC { places.clone() } else { bounded(im, places, size)? };
    let start = im.through(&places, &[if curves.is_empty() { Round } else { Floor }])?;
    let fraction = im.sub(&places, &start)?;
    let mut pixels =
        im.add(&start, &column(curves.len().max(1), 3, true, |tap| first + tap as f64)?)?;
    let term = |power: usize| column(curves.len(), 3, true, |tap| curves[tap][power]);
    let mut weights = if curves.is_empty() { real(1.0) } else { term(0)? };
    for power in 1..curves.len() {
        let product = im.mul(&weights, &fraction)?;
        weights = im.add(&product, &term(power)?)?;
    }
    if curves == CUBIC {
        let inside = bounded(im, &pixels, size)?;
        pixels = im.through(&inside, &[Round])?;
    }
    // A place that is NaN reads pixel 0, and its weight carries the NaN on.
    let nearest = im.through(&pixels, &[Clip(0.0, size as f32 - 1.0)])?;
    let is_inside = im.compare(Equal, &pixels, &nearest)?;
    let pixels = im.choose(&is_inside, &pixels, &real(0.0))?;
    Ok([im.converted(&pixels, DType::I64)?, im.mul(&weights, &is_inside)?])
}

fn grid_sample(im: &mut Importer) -> Read<Known> {
    let ((x, shape), grid) = (im.first()?, im.input(1)?);
    let (sizes, outer) = (super::window::spatial(&shape)?, im.shape_of(&grid)?);
    let (batch, channels, rank) = (shape[0], shape[1], sizes.len());
    if outer.len() != shape.len() || outer[rank + 1] != rank || ![1, batch].contains(&outer[0]) {
        return Err(format!("its grid of {outer:?} does not fit its input of {shape:?}"));
    }
    let points = outer[1..=rank].iter().product();
    let grid = im.expanded(&grid, &[&[batch], &outer[1..]].concat())?;
    // Each tap's row among all pixels of the batch, and its weight: `[taps, batch, points]`.
    let mut rows = Known::Constant(Constant::from_fn(vec![1, batch, 1], false, |row| row as f64)?);
    let mut weights = Known::Constant(Constant::real(vec![1; 3], vec![1.0]));
    for (axis, &size) in sizes.iter().enumerate() {
        let own = im.sliced(&grid, rank + 1, rank - 1 - axis..rank - axis)?;
        let own = im.reshaped(own, vec![batch, points])?;
        let reach = size as f64 - f64::from(im.flag("align_corners", false));
        let places = im.affine(&own, reach / 2.0, (size as f64 - 1.0) / 2.0)?;
        let [pixels, shares] = taps(im, &places, size)?;
        let starts = im.mul(&rows, &whole(size as i64))?;
        rows = each_with_each(im, &starts, &pixels, Importer::add)?;
        weights = each_with_each(im, &weights, &shares, Importer::mul)?;
    }
    let area = sizes.iter().product();
    let pixels =
        im.rearranged(&x, &[batch, channels, area], &[0, 2, 1], &[batch * area, channels])?;
    let read =
        im.on_all(Gather(Indexing { dim: 0, by_value: false, wraps: false }), &[&pixels, &rows])?;
    let column = [&im.shape_of(&weights)?[..], &[1]].concat();
    let weights = im.reshaped(weights, column)?;
    let terms = im.mul(&read, &weights)?;
    let sums = im.summed(&terms, &[0], false)?;
    let sums = im.reshaped(sums, [&[batch], &outer[1..=rank], &[channels]].concat())?;
    im.permuted(sums, &[0, rank + 1].into_iter().chain(1..=rank).collect::<Vec<_>>())
}

/// Joins each tap of `a` with each of `b`.
fn each_with_each<'a>(
    im: &mut Importer<'a>,
    a: &Known,
    b: &Known,
    join: fn(&mut Importer<'a>, &Known, &Known) -> Read<Known>,
) -> Read<Known> {
    let mut shape = im.shape_of(a)?;
    shape.insert(1, 1);
    let a = im.reshaped(a.clone(), shape)?;
    let pairs = join(im, &a, b)?;
    let shape = im.shape_of(&pairs)?;
    im.reshaped(pairs, vec![shape[0] * shape[1], shape[2], shape[3]])
}

fn affine_grid(im: &mut Importer) -> Read<Known> {
    let ((theta, shape), target) = (im.first()?, super::layout::sizes(&im.constant(1)?)?);
    let (sizes, corners) = (super::window::spatial(&target)?, im.flag("align_corners", false));
    let rank = sizes.len();
    if shape.get(1..) != Some(&[rank, rank + 1]) {
        return Err(format!("its matrices of {shape:?} do not fit a size of {target:?}"));
    }
    let points = crate::tensor::element_count(sizes).unwrap_or(usize::MAX);
    // Each point's coordinates, the horizontal one first, and then 1.
    let plain = Constant::from_fn(vec![points, rank + 1], true, |index| {
        let Some(axis) = rank.checked_sub(index % (rank + 1) + 1) else { return 1.0 };
        let (size, inner) = (sizes[axis] as f64, sizes[axis + 1..].iter().product::<usize>());
        let place = (index / (rank + 1) / inner % sizes[axis]) as f64;
        (2.0 * place + 1.0 - size) / (size - f64::from(corners)).max(1.0)
    })?;
    let turned = im.permuted(theta, &[0, 2, 1])?;
    let grid = im.on_all(MatMul, &[&Known::Constant(plain), &turned])?;
    im.reshaped(grid, [&shape[..1], sizes, &[rank]].concat())
}
