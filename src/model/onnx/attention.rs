//! Attention and rotary embeddings, which have operators of their own from operator set 23 on.

use super::Read;
use super::algebra::real;
use super::importer::{Importer, Known, Reader};
use super::patterns::diagonals;
use crate::ops::Compare::Equal;
use crate::ops::{AxisMap, Function, MatMul, Softmax};
use crate::tensor::DType;

pub fn reader(operator: &str) -> Option<Reader> {
    Some(match operator {
        "Attention" => attention,
        "RotaryEmbedding" => rotary,
        _ => return None,
    })
}

impl Importer<'_> {
    /// A softmax that gives `fill`, and no gradient, where all of its values are masked.
    pub fn guarded_softmax(&mut self, x: &Known, dim: isize, fill: &Known) -> Read<Known> {
        let axis = crate::ops::shape::axis(dim, &self.shape_of(x)?)?;
        let peak = self.peak(x, &[axis], true, false)?;
        let is_masked = self.compare(Equal, &peak, &real(f64::NEG_INFINITY))?;
        let x = self.choose(&is_masked, &real(0.0), x)?;
        let shares = self.on_all(Softmax { dim, log: false }, &[&x])?;
        self.choose(&is_masked, fill, &shares)
    }
}

/// An input as `[batch, heads, length, width]`.
fn by_heads(im: &mut Importer, index: usize, attribute: &str) -> Read<(Known, [usize; 4])> {
    let (x, heads) = (im.input(index)?, im.number(attribute, 0.0) as usize);
    match im.shape_of(&x)?[..] {
        [batch, heads, length, width] if heads > 0 => Ok((x, [batch, heads, length, width])),
        [batch, length, all] if heads > 0 && all.is_multiple_of(heads) => {
            let x = im.reshaped(x, vec![batch, length, heads, all / heads])?;
            Ok((im.permuted(x, &[0, 2, 1, 3])?, [batch, heads, length, all / heads]))
        }
        _ => Err(format!("its input {index} does not fit its {attribute}")),
    }
}

/// In the rank of the node's first input.
fn as_given(im: &mut Importer, y: Known) -> Read<Known> {
    match (im.first()?.1.len(), im.shape_of(&y)?) {
        (3, s) => im.rearranged(&y, &s, &[0, 2, 1, 3], &[s[0], s[2], s[1] * s[3]]),
        _ => Ok(y),
    }
}

fn attention(im: &mut Importer) -> Read<Known> {
    let is_windowed =
        ["left_window_size", "right_window_size"].iter().any(|side| im.number(side, -1.0) >= 0.0);
    if is_windowed || (4..7).any(|index| im.optional(index).is_some()) {
        return Err("caches, lengths and windows are not supported; give it a mask".into());
    }
    let (queries, [_, heads, _, width]) = by_heads(im, 0, "q_num_heads")?;
    let [keys, values] = [1, 2].map(|index| {
        let (x, [_, own, ..]) = by_heads(im, index, "kv_num_heads")?;
        if !heads.is_multiple_of(own) {
            return Err("its queries' heads are no multiple of its keys'".to_owned());
        }
        let shared =
            AxisMap::Gather((0..heads).map(|head| (head / (heads / own)) as i64).collect());
        if own == heads { Ok(x) } else { im.picked(x, vec![(1, shared)]) }
    });
    let keys = im.permuted(keys?, &[0, 1, 3, 2])?;
    let queries = im.affine(&queries, im.number("scale", (width as f64).sqrt().recip()), 0.0)?;
    let mut scores = im.on_all(MatMul, &[&queries, &keys])?;
    let (shape, cap) = (im.shape_of(&scores)?, im.number("softcap", 0.0) as f32);
    if cap > 0.0 {
        let capped =
            [Function::Affine(cap.recip(), 0.0), Function::Tanh, Function::Affine(cap, 0.0)];
        scores = im.through(&scores, &capped)?;
    }
    let causal = im.flag("is_causal", false).then(|| diagonals(&shape, false, |d| d <= 0));
    for mask in im.optional(3).into_iter().chain(causal.transpose()?) {
        if im.shape_of(&mask)?.last() != shape.last() {
            return Err("its mask must have a value for each key".into());
        }
        scores = match im.dtype_of(&mask) {
            DType::F32 => im.add(&scores, &mask)?,
            _ => im.choose(&mask, &scores, &real(f64::NEG_INFINITY))?,
        };
    }
    let shares = match im.optional(3) {
        Some(_) => im.guarded_softmax(&scores, -1, &real(0.0))?,
        None => im.on_all(Softmax { dim: -1, log: false }, &[&scores])?,
    };
    let y = im.on_all(MatMul, &[&shares, &values?])?;
    as_given(im, y)
}

fn rotary(im: &mut Importer) -> Read<Known> {
    let (x, [.., length, width]) = by_heads(im, 0, "num_heads")?;
    let turned =
        Some(im.number("rotary_embedding_dim", 0.0) as usize).filter(|&n| n > 0).unwrap_or(width);
    let (half, interleaved) = (turned / 2, im.flag("interleaved", false));
    if turned > width || half == 0 || turned % 2 == 1 {
        return Err(format!("it cannot turn {turned} of {width} values in pairs"));
    }
    let [cos, sin] = [1, 2].map(|index| {
        let mut table = im.input(index)?;
        if let Some(positions) = im.optional(3) {
            table = im.taken(&table, &positions)?;
        }
        match im.shape_of(&table)?[..] {
            [batch, rows, columns] if [rows, columns] == [length, half] => {
                im.reshaped(table, vec![batch, 1, length, half])
            }
            _ => Err("its tables do not fit its input".into()),
        }
    });
    let place =
        |part: usize, pair: usize| if interleaved { 2 * pair + part } else { part * half + pair };
    let [a, b] = [0, 1].map(|part| {
        let places = (0..half).map(|pair| place(part, pair) as i64).collect();
        im.picked(x.clone(), vec![(3, AxisMap::Gather(places))])
    });
    let (a, b, cos, sin) = (a?, b?, cos?, sin?);
    let products = [im.mul(&a, &cos)?, im.mul(&b, &sin)?, im.mul(&a, &sin)?, im.mul(&b, &cos)?];
    let mut parts = vec![im.sub(&products[0], &products[1])?, im.add(&products[2], &products[3])?];
    if turned < width {
        parts.push(im.sliced(&x, 3, turned..width)?);
    }
    let mut y = im.joined(&parts, 3)?;
    if interleaved {
        let back = (0..width).map(|i| if i < turned { i % 2 * half + i / 2 } else { i } as i64);
        y = im.picked(y, vec![(3, AxisMap::Gather(back.collect()))])?;
    }
    as_given(im, y)
}
