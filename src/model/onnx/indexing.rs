//! Operators that follow a computed tensor of indexes.

use super::Read;
use super::constant::Constant;
use super::importer::{Importer, Known, Reader};
use crate::ops::{Embedding, Gather, Indexing, Reshape, ScatterAdd};

pub fn reader(operator: &str) -> Option<Reader> {
    Some(match operator {
        "GatherElements" => |im| {
            let operands = [im.value(0)?, im.value(1)?];
            im.layer(Gather(indexing(im, true)), &operands).map(Known::Value)
        },
        "ScatterElements" => |im| {
            check_adds(im)?;
            let operands = [im.value(0)?, im.value(1)?, im.value(2)?];
            im.layer(ScatterAdd(indexing(im, true)), &operands).map(Known::Value)
        },
        "partime.IndexAdd" => |im| {
            let operands = [im.value(0)?, im.value(1)?, im.value(2)?];
            im.layer(ScatterAdd(indexing(im, false)), &operands).map(Known::Value)
        },
        "ScatterND" => scatter_slices,
        "partime.Embedding" => embedding,
        _ => return None,
    })
}

/// ONNX counts negative indexes from the end. PyTorch's functions for these refuse them.
fn indexing(im: &Importer, by_value: bool) -> Indexing {
    Indexing { dim: im.number("axis", 0.0) as isize, by_value, wraps: !im.graph.is_from_module() }
}

fn check_adds(im: &Importer) -> Read<()> {
    match im.text("reduction", "none") {
        "add" => Ok(()),
        _ => Err("only the reduction \"add\" is supported, from operator set 16 on".into()),
    }
}

fn scatter_slices(im: &mut Importer) -> Read<Known> {
    check_adds(im)?;
    let (x, indexes, terms) = (im.value(0)?, im.value(1)?, im.value(2)?);
    let Some((1, rest)) = im.shape(indexes).split_last() else {
        return Err("only indexes into the first dimension are supported".into());
    };
    let indexes =
        im.layer(Reshape::To(rest.iter().map(|&size| size as i64).collect()), &[indexes])?;
    let indexing = Indexing { dim: 0, by_value: false, wraps: true };
    im.layer(ScatterAdd(indexing), &[x, indexes, terms]).map(Known::Value)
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
