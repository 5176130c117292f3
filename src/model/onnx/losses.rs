//! The losses that ONNX has operators for.

use super::Read;
use super::algebra::{real, whole};
use super::importer::{Importer, Known, Reader};
use crate::ops::Compare::{Equal, NotEqual};
use crate::ops::{Gather, Indexing, Softmax};

pub fn reader(operator: &str) -> Option<Reader> {
    Some(match operator {
        "NegativeLogLikelihoodLoss" => |im| likelihood(im, &im.input(0)?),
        "SoftmaxCrossEntropyLoss" => |im| {
            let logs = im.apply(Softmax { dim: 1, log: true })?;
            Ok(Known::List(vec![likelihood(im, &logs)?, logs]))
        },
        _ => return None,
    })
}

/// A mean over nothing is 0. PyTorch's gradient is 0 there too, but its NaN would stop the learning.
fn likelihood(im: &mut Importer, logs: &Known) -> Read<Known> {
    let mut classes = im.input(1)?;
    let (shape, by) =
        (im.shape_of(&classes)?, |dim, by_value| Indexing { dim, by_value, wraps: false });
    if shape.is_empty() {
        return Err("its target needs a batch dimension".into());
    }
    let ignored = im.node.numbers.get("ignore_index").and_then(|index| index.wholes().pop());
    let counts = im.compare(NotEqual, &classes, &whole(ignored.unwrap_or(i64::MIN)))?;
    if ignored.is_some() {
        classes = im.choose(&counts, &classes, &whole(0))?;
    }
    let places = im.reshaped(classes.clone(), [&[shape[0], 1], &shape[1..]].concat())?;
    let chosen = im.on_all(Gather(by(1, true)), &[logs, &places])?;
    let chosen = im.reshaped(chosen, shape.clone())?;
    let chosen = im.choose(&counts, &chosen, &real(0.0))?;
    let weights = match im.optional(2) {
        Some(weights) => im.on_all(Gather(by(0, false)), &[&weights, &classes])?,
        None => real(1.0),
    };
    let weights = im.choose(&counts, &weights, &real(0.0))?;
    let terms = im.mul(&chosen, &weights)?;
    let (terms, axes) = (im.affine(&terms, -1.0, 0.0)?, Vec::from_iter(0..shape.len()));
    match im.text("reduction", "mean") {
        "none" => Ok(terms),
        "sum" => im.summed(&terms, &axes, false),
        "mean" => {
            let (sum, total) =
                (im.summed(&terms, &axes, false)?, im.summed(&weights, &axes, false)?);
            let total = im.if_else((&total, Equal, &real(0.0)), &real(1.0), &total)?;
            im.div(&sum, &total)
        }
        other => Err(format!("the reduction {other:?} is not supported")),
    }
}
