//! Operators that follow a tensor of indexes.

use super::Read;
use super::algebra::{column, real};
use super::constant::Constant;
use super::importer::{Importer, Known, Reader};
use crate::ops::{AxisMap, Embedding, Expand, Gather, Indexing, Op, Scatter, ScatterAdd};
use crate::program::Merge;
use crate::tensor::element_count;

pub fn reader(operator: &str) -> Option<Reader> {
    Some(match operator {
        "GatherElements" => gather_values,
        "GatherND" => gather_slices,
        "Scatter" | "ScatterElements" => scatter_values,
        "ScatterND" => scatter_slices,
        "NonZero" => non_zero,
        "partime.IndexAdd" => |im| {
            let operands = [im.value(0)?, im.value(1)?, im.value(2)?];
            im.layer(ScatterAdd(indexing(im, false)), &operands).map(Known::Value)
        },
        "partime.Embedding" => embedding,
        _ => return None,
    })
}

const ROWS: Indexing = Indexing { dim: 0, by_value: false, wraps: true };

/// ONNX counts negative indexes from the end. PyTorch's functions for these refuse them.
fn indexing(im: &Importer, by_value: bool) -> Indexing {
    Indexing { dim: im.number("axis", 0.0) as isize, by_value, wraps: !im.graph.is_from_module() }
}

impl Importer<'_> {
    /// Slices along the first dimension, which `x` has.
    pub fn taken(&mut self, x: &Known, indexes: &Known) -> Read<Known> {
        let (Some(listed), [_, rest @ ..]) = (self.fixed(indexes), &self.shape_of(x)?[..]) else {
            return self.on_all(Gather(ROWS), &[x, indexes]);
        };
        let rows = self.picked(x.clone(), vec![(0, AxisMap::Gather(listed.wholes()))])?;
        self.reshaped(rows, [&listed.shape, rest].concat())
    }
}

/// The node's indexes as a vector, if they were only spread from one along its axis. Whole slices then
/// move at once, as the messages of a graph network do.
fn spread_vector(im: &mut Importer, x: &[usize]) -> Read<Option<Known>> {
    let (Known::Value(indexes), axis) = (im.input(1)?, im.axis(0.0, x)?) else { return Ok(None) };
    let (shape, maker) = (im.shape(indexes), im.maker(indexes));
    let Some(&[source]) = maker.filter(|l| matches!(l.op, Op::Expand(_))).map(|l| &l.inputs[..])
    else {
        return Ok(None);
    };
    let own = im.shape(source);
    let is_vector = (shape.len() == x.len() && own.len() == x.len())
        && (0..x.len())
            .all(|a| if a == axis { own[a] == shape[a] } else { own[a] == 1 && shape[a] == x[a] });
    let count = own.iter().product();
    is_vector.then(|| im.reshaped(Known::Value(source), vec![count])).transpose()
}

/// The corner of `x` that indexes of this shape reach, beside the node's axis.
fn corner(im: &mut Importer, x: &Known, indexes: &[usize]) -> Read<Known> {
    let shape = im.shape_of(x)?;
    let own = im.axis(0.0, &shape)?;
    let mut shorter =
        (0..shape.len().min(indexes.len())).filter(|&a| a != own && indexes[a] < shape[a]);
    shorter.try_fold(x.clone(), |x, axis| im.sliced(&x, axis, 0..indexes[axis]))
}

fn gather_values(im: &mut Importer) -> Read<Known> {
    let ((x, shape), indexes) = (im.first()?, im.input(1)?);
    if let Some(vector) = spread_vector(im, &shape)? {
        return im.on_all(Gather(indexing(im, false)), &[&x, &vector]);
    }
    let x = corner(im, &x, &im.shape_of(&indexes)?)?;
    im.on_all(Gather(indexing(im, true)), &[&x, &indexes])
}

fn scatter(im: &mut Importer, indexing: Indexing, x: &Known, indexes: &Known) -> Read<Known> {
    let merge = match im.text("reduction", "none") {
        "none" => Merge::Replace,
        "add" => return im.on_all(ScatterAdd(indexing), &[x, indexes, &im.input(2)?]),
        "mean" => {
            let ones = |im: &mut Importer, like: &Known| {
                im.on_all(Expand(im.shape_of(like)?), &[&real(1.0)])
            };
            let (terms, add) = (im.input(2)?, ScatterAdd(indexing));
            let (own, each) = (ones(im, x)?, ones(im, &terms)?);
            let (sums, counts) =
                (im.on_all(add, &[x, indexes, &terms])?, im.on_all(add, &[&own, indexes, &each])?);
            return im.div(&sums, &counts);
        }
        "max" => Merge::Largest,
        "min" => Merge::Smallest,
        other => return Err(format!("the reduction {other:?} is not supported")),
    };
    // A whole constant does not tell its type.
    let (x, terms) = (im.value_of(x.clone())?, im.value(2)?);
    let dtype = im.dtype(x).min(im.dtype(terms));
    let [x, terms] = [im.cast(x, dtype)?, im.cast(terms, dtype)?].map(Known::Value);
    im.on_all(Scatter(indexing, merge), &[&x, indexes, &terms])
}

fn scatter_values(im: &mut Importer) -> Read<Known> {
    let ((x, shape), indexes) = (im.first()?, im.input(1)?);
    if let Some(vector) = spread_vector(im, &shape)? {
        return scatter(im, indexing(im, false), &x, &vector);
    }
    let reached = corner(im, &x, &im.shape_of(&indexes)?)?;
    let (y, own) = (scatter(im, indexing(im, true), &reached, &indexes)?, im.shape_of(&reached)?);
    if own == shape {
        return Ok(y);
    }
    let border = crate::ops::axis_map::Border::Zeros;
    let pad = |a: usize| (a, AxisMap::Pad { before: 0, after: (shape[a] - own[a]) as i32, border });
    let maps: Vec<_> = (0..shape.len()).map(pad).collect();
    let ones = Known::Constant(Constant::from_fn(own, false, |_| 1.0)?);
    let (is_reached, y) = (im.picked(ones, maps.clone())?, im.picked(y, maps)?);
    im.choose(&is_reached, &y, &x)
}

/// The node's first input with the dimensions that its second one indexes as one, and the indexes
/// into that. The first `shared` dimensions are the same in both.
fn flattened(im: &mut Importer, shared: usize) -> Read<(Known, Known)> {
    let ((x, shape), indexes) = (im.first()?, im.input(1)?);
    let given = im.shape_of(&indexes)?;
    let fits = |&(&count, outer): &(&usize, &[usize])| {
        let has_room = (1..=shape.len().saturating_sub(shared)).contains(&count);
        has_room && outer.get(..shared) == Some(&shape[..shared]) && !shape.contains(&0)
    };
    let Some((&count, outer)) = given.split_last().filter(fits) else {
        return Err(format!("its indexes of {given:?} do not fit its input of {shape:?}"));
    };
    let (indexed, rest) = shape.split_at(shared + count);
    if indexed.len() == 1 {
        return Ok((x, im.reshaped(indexes, outer.into())?));
    }
    let stride = |axis: usize| indexed[axis..].iter().product::<usize>();
    let starts = [&outer[..shared], &vec![1; outer.len() - shared]].concat();
    let mut places =
        Known::Constant(Constant::from_fn(starts, false, |i| (i * stride(shared)) as f64)?);
    for (part, axis) in (shared..indexed.len()).enumerate() {
        // Looking each index up checks its range, and counts a negative one from the end.
        let table = column(shape[axis], 1, false, |index| (index * stride(axis + 1)) as f64)?;
        let own = im.sliced(&indexes, outer.len(), part..part + 1)?;
        let own = im.reshaped(own, outer.into())?;
        let offsets = im.taken(&table, &own)?;
        places = im.add(&places, &offsets)?;
    }
    Ok((im.reshaped(x, [&[stride(0)], rest].concat())?, places))
}

fn gather_slices(im: &mut Importer) -> Read<Known> {
    let (x, places) = flattened(im, im.number("batch_dims", 0.0) as usize)?;
    im.taken(&x, &places)
}

fn scatter_slices(im: &mut Importer) -> Read<Known> {
    let ((x, places), shape) = (flattened(im, 0)?, im.first()?.1);
    let y = scatter(im, ROWS, &x, &places)?;
    if im.shape_of(&y)?.len() == shape.len() { Ok(y) } else { im.reshaped(y, shape) }
}

fn non_zero(im: &mut Importer) -> Read<Known> {
    let x = im.input(0)?;
    let Some(x) = im.fixed(&x) else {
        return Err(
            "the shape of its result would depend on the sample; multiply by a mask, or use where"
                .into(),
        );
    };
    let found: Vec<usize> = (0..x.len()).filter(|&index| x.at(index) != 0.0).collect();
    let coordinate = |i: usize| {
        let (axis, index) = (i / found.len(), found[i % found.len()]);
        (index / element_count(&x.shape[axis + 1..]).unwrap_or(1) % x.shape[axis]) as f64
    };
    Constant::from_fn(vec![x.shape.len(), found.len()], false, coordinate).map(Known::Constant)
}

/// The node's first input, if it is a matrix of the state dict as that stores it.
fn table(im: &Importer) -> Option<Constant> {
    let is_stored =
        |c: &Constant| c.origin.as_ref().is_some_and(|o| o.shape == c.shape && !o.transposed);
    im.constant(0).ok().filter(|c| c.shape.len() == 2 && im.is_state(c) && is_stored(c))
}

fn embedding(im: &mut Importer) -> Read<Known> {
    let table = table(im).ok_or("with a padding index, its table must be a weight")?;
    let (rows, features, ids) = (table.shape[0], table.shape[1], im.value(1)?);
    let padding = usize::try_from(im.number("padding_idx", -1.0) as i64).ok();
    im.layer_with(Embedding { rows, features, padding }, &[ids], vec![table]).map(Known::Value)
}

/// A `Gather` whose indexes are computed.
pub fn gather(im: &mut Importer) -> Read<Known> {
    if im.number("axis", 0.0) == 0.0 && table(im).is_some() {
        return embedding(im);
    }
    let operands = [im.value(0)?, im.value(1)?];
    im.layer(Gather(Indexing { wraps: true, ..indexing(im, false) }), &operands).map(Known::Value)
}
