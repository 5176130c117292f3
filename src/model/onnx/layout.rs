//! Operators that make, measure or move values. On constants they are computed at once.

use super::constant::Constant;
use super::importer::{Importer, Known, Reader};
use super::{Read, indexing, norm, recurrent};
use crate::model::MAX_LAYERS;
use crate::ops::axis_map::Border;
use crate::ops::shape::{axis, reshape};
use crate::ops::{AxisMap, Concat, Expand, Op, Permute, Resample, Reshape};
use crate::tensor::element_count;

pub fn reader(operator: &str) -> Option<Reader> {
    Some(match operator {
        "Constant" => |im| {
            let value = im.node.numbers.values().next().filter(|_| im.node.numbers.len() == 1);
            value.cloned().map(Known::Constant).ok_or("only numbers are supported".into())
        },
        "ConstantOfShape" => |im| {
            let (value, real) = (
                im.number("value", 0.0),
                im.node.numbers.get("value").is_none_or(Constant::is_real),
            );
            Constant::from_fn(sizes(&im.constant(0)?)?, real, |_| value).map(Known::Constant)
        },
        "Range" => range,
        "Shape" => shape,
        "Size" => |im| {
            let len = element_count(&im.shape_of(&im.input(0)?)?).unwrap_or(0);
            Ok(Known::Constant(Constant::whole(Vec::new(), vec![len as i64])))
        },
        "Reshape" => reshaped,
        "Flatten" => flatten,
        "Squeeze" => squeeze,
        "Unsqueeze" => unsqueeze,
        "Transpose" => transpose,
        "Expand" => expand,
        "Concat" => concat,
        "Slice" => slice,
        "Split" | "SplitToSequence" => split,
        "SequenceAt" => element,
        "Gather" => gather,
        "Pad" => pad,
        _ => return None,
    })
}

pub fn sizes(constant: &Constant) -> Read<Vec<usize>> {
    let size = |&n: &i64| usize::try_from(n).ok().filter(|&n| n < 1 << 31);
    let sizes: Option<Vec<usize>> = constant.wholes().iter().map(size).collect();
    sizes.ok_or_else(|| "it has an impossible size".into())
}

fn signed(shape: &[usize]) -> Vec<i64> {
    shape.iter().map(|&size| size as i64).collect()
}

impl Importer<'_> {
    /// The first input, and its shape.
    pub fn first(&self) -> Read<(Known, Vec<usize>)> {
        let x = self.input(0)?;
        self.shape_of(&x).map(|shape| (x, shape))
    }

    pub fn axis(&self, default: f64, shape: &[usize]) -> Read<usize> {
        axis(self.number("axis", default) as isize, shape)
    }

    /// As the setting lists them, or else the first `count`.
    pub fn axes(&self, index: usize, count: usize, shape: &[usize]) -> Read<Vec<usize>> {
        let dims = self.wholes("axes", index)?.unwrap_or_else(|| (0..count as i64).collect());
        dims.iter().map(|&dim| axis(dim as isize, shape)).collect()
    }

    fn on(&mut self, x: Known, op: impl Into<Op>) -> Read<Known> {
        let x = self.value_of(x)?;
        self.layer(op, &[x]).map(Known::Value)
    }

    pub fn reshaped(&mut self, x: Known, shape: Vec<usize>) -> Read<Known> {
        let from = self.shape_of(&x)?;
        if element_count(&from) != element_count(&shape) {
            return Err(format!("it cannot reshape {from:?} to {shape:?}"));
        }
        match x {
            Known::Constant(c) if !(c.is_transposed() && self.is_state(&c)) => {
                Ok(Known::Constant(c.reshaped(shape)))
            }
            x => self.on(x, Reshape::To(signed(&shape))),
        }
    }

    pub fn permuted(&mut self, x: Known, axes: &[usize]) -> Read<Known> {
        let rank = self.shape_of(&x)?.len();
        if axes.len() != rank || !(0..rank).all(|axis| axes.contains(&axis)) {
            return Err(format!("{axes:?} is no order of its input's {rank} dimensions"));
        }
        if let Known::Constant(constant) = &x {
            let permuted = constant.clone().permuted(axes)?;
            if permuted.origin.is_some() || !self.is_state(constant) {
                return Ok(Known::Constant(permuted));
            }
        }
        self.on(x, Permute(axes.to_vec()))
    }

    /// The maps only pick values.
    pub fn picked(&mut self, x: Known, maps: Vec<(usize, AxisMap)>) -> Read<Known> {
        let Some(mut constant) = self.fixed(&x).cloned() else {
            let maps = maps.into_iter().map(|(axis, map)| (axis as isize, map)).collect();
            return self.on(x, Resample::along(maps));
        };
        for (axis, map) in maps {
            let (size, mut shape) = (constant.shape[axis], constant.shape.clone());
            shape[axis] = map.size(size)?;
            let mut sources = vec![None; shape[axis]];
            if size > 0 {
                map.for_each_tap(size, |to, from, _| sources[to] = Some(from));
            }
            constant = constant.picked(shape, |to| {
                let from = sources[to[axis]]?;
                Some(constant.index(|other| if other == axis { from } else { to[other] }))
            })?;
            self.count(constant.len())?;
        }
        Ok(Known::Constant(constant))
    }

    /// The maps pad with zeros, which become `value`.
    pub fn padded_with(
        &mut self,
        x: &Known,
        maps: Vec<(usize, AxisMap)>,
        value: &Known,
    ) -> Read<Known> {
        let (shape, y) = (self.shape_of(x)?, self.picked(x.clone(), maps.clone())?);
        let is_zero = |c: &Constant| c.uniform().is_none_or(|value| value == 0.0);
        if matches!(value, Known::Constant(c) if is_zero(c) && self.graph.says_learns(c) != Some(true))
        {
            return Ok(y);
        }
        let size = |axis| if maps.iter().any(|map| map.0 == axis) { shape[axis] } else { 1 };
        let ones = Constant::from_fn((0..shape.len()).map(size).collect(), false, |_| 1.0)?;
        let (is_inside, value) =
            (self.picked(Known::Constant(ones), maps)?, self.reshaped(value.clone(), Vec::new())?);
        let y = self.choose(&is_inside, &y, &value)?;
        self.converted(&y, self.dtype_of(x))
    }

    /// The stream's batch size, and the one that the graph was exported for.
    pub fn batches(&self) -> (usize, usize) {
        (self.shape(crate::model::ValueId(0))[0], self.graph.batch)
    }
}

fn range(im: &mut Importer) -> Read<Known> {
    let number = |index| im.constant(index)?.uniform().ok_or("it needs single numbers".to_owned());
    let (start, end, step) = (number(0)?, number(1)?, number(2)?);
    let (shape, real) = (vec![((end - start) / step).ceil() as usize], im.constant(0)?.is_real());
    Constant::from_fn(shape, real, |index| start + index as f64 * step).map(Known::Constant)
}

fn shape(im: &mut Importer) -> Read<Known> {
    let shape = im.first()?.1;
    let (start, end) = (im.number("start", 0.0) as i64, im.number("end", f64::MAX) as i64);
    let whole = Known::Constant(Constant::whole(vec![shape.len()], signed(&shape)));
    im.picked(whole, vec![(0, AxisMap::Slice { start, end, step: 1 })])
}

fn reshaped(im: &mut Importer) -> Read<Known> {
    let ((x, from), mut sizes) = (im.first()?, im.constant(1)?.wholes());
    if let Known::Value(y) = x
        && let Some(sequence) = recurrent::joined(im, y, &sizes)?
    {
        return Ok(Known::Value(sequence));
    }
    // An export for one batch size holds that size as a constant.
    if let (Known::Value(_), Some(first), (batch, exported)) =
        (&x, sizes.first().copied(), im.batches())
        && batch != exported
        && first > 0
        && (first == exported as i64 || reshape(&from, &sizes).is_err())
    {
        sizes[0] = first.saturating_mul(batch as i64) / exported as i64;
        if reshape(&from, &sizes).is_err() {
            sizes[0] = first;
        }
    }
    let shape = reshape(&from, &sizes)?;
    if let Known::Value(y) = x
        && let Some(normalised) = norm::regroup(im, y, &shape)?
    {
        return Ok(Known::Value(normalised));
    }
    im.reshaped(x, shape)
}

fn flatten(im: &mut Importer) -> Read<Known> {
    let (x, shape) = im.first()?;
    let at = if im.number("axis", 1.0) == shape.len() as f64 {
        shape.len()
    } else {
        im.axis(1.0, &shape)?
    };
    match x {
        Known::Value(_) if at == 1 => im.apply(Reshape::Flatten),
        x => im.reshaped(
            x,
            [&shape[..at], &shape[at..]].map(|part| element_count(part).unwrap_or(0)).into(),
        ),
    }
}

fn squeeze(im: &mut Importer) -> Read<Known> {
    let (x, shape) = im.first()?;
    let axes = im.axes(1, shape.len(), &shape)?;
    let stays = |&axis: &usize| shape[axis] != 1 || !axes.contains(&axis);
    let shape: Vec<usize> = (0..shape.len()).filter(stays).map(|axis| shape[axis]).collect();
    if let Known::Value(y) = x
        && let Some(sequence) = recurrent::joined(im, y, &signed(&shape))?
    {
        return Ok(Known::Value(sequence));
    }
    im.reshaped(x, shape)
}

fn unsqueeze(im: &mut Importer) -> Read<Known> {
    let (x, mut shape) = im.first()?;
    let count = im.wholes("axes", 1)?.map_or(0, |dims| dims.len());
    if shape.len() + count > 16 {
        return Err("it has too many dimensions".into());
    }
    let mut axes = im.axes(1, 0, &vec![1; shape.len() + count])?;
    axes.sort_unstable();
    axes.into_iter().for_each(|axis| shape.insert(axis.min(shape.len()), 1));
    im.reshaped(x, shape)
}

fn transpose(im: &mut Importer) -> Read<Known> {
    let (x, shape) = im.first()?;
    let axes = im.node.numbers.get("perm").map(sizes).transpose()?;
    im.permuted(x, &axes.unwrap_or_else(|| (0..shape.len()).rev().collect()))
}

fn expand(im: &mut Importer) -> Read<Known> {
    im.expanded(&im.input(0)?, &sizes(&im.constant(1)?)?)
}

fn concat(im: &mut Importer) -> Read<Known> {
    let mut parts: Vec<Known> =
        (0..im.node.inputs.len()).map(|i| im.input(i)).collect::<Read<_>>()?;
    if parts.iter().any(|part| im.fixed(part).is_none()) {
        parts.retain(|part| im.fixed(part).is_none_or(|constant| constant.len() > 0));
    }
    let (shape, dim) =
        (im.shape_of(parts.first().ok_or("it lacks input 0")?)?, im.number("axis", 0.0) as isize);
    let axis = axis(dim, &shape)?;
    let Some(constants) =
        parts.iter().map(|part| im.fixed(part).cloned()).collect::<Option<Vec<_>>>()
    else {
        let mut values: Vec<_> =
            parts.into_iter().map(|part| im.value_of(part)).collect::<Read<_>>()?;
        // A constant that was made for the exported batch size.
        let batch = values.iter().map(|&value| im.shape(value).first().copied()).max().flatten();
        for value in values.iter_mut().filter(|_| axis > 0) {
            let fixed = |layer: &crate::model::Layer| {
                matches!(layer.op, Op::Constant(_) | Op::Weight(_) | Op::Expand(_))
            };
            if im.maker(*value).is_some_and(fixed) && im.shape(*value).len() == shape.len() {
                let shape = [&[batch.unwrap_or(1)], &im.shape(*value)[1..]].concat();
                *value = im.layer(Expand(shape), &[*value])?;
            }
        }
        return if values.len() == 1 { Ok(values[0]) } else { im.layer(Concat(dim), &values) }
            .map(Known::Value);
    };
    Constant::joined(&constants, axis).map(Known::Constant)
}

fn slice(im: &mut Importer) -> Read<Known> {
    let (x, shape) = im.first()?;
    let (starts, ends) =
        (im.wholes("starts", 1)?.unwrap_or_default(), im.wholes("ends", 2)?.unwrap_or_default());
    let axes = im.axes(3, starts.len(), &shape)?;
    let steps = im.wholes("steps", 4)?.unwrap_or_else(|| vec![1; axes.len()]);
    if [starts.len(), ends.len(), steps.len()] != [axes.len(); 3]
        || axes.len() > shape.len()
        || steps.contains(&0)
    {
        return Err("its starts, ends, axes and steps do not fit each other".into());
    }
    let map =
        |i: usize| (axes[i], AxisMap::Slice { start: starts[i], end: ends[i], step: steps[i] });
    im.picked(x, (0..axes.len()).map(map).collect())
}

fn split(im: &mut Importer) -> Read<Known> {
    let (x, shape) = im.first()?;
    let (axis, given) = (im.axis(0.0, &shape)?, im.setting("split", 1)?);
    let (size, keep) = (shape[axis], given.is_some() || im.flag("keepdims", true));
    let even = |part: usize| {
        let starts = (0..size).step_by(part.max(1)).take(MAX_LAYERS);
        starts.map(|start| part.min(size - start)).collect()
    };
    let parts: Vec<usize> = match given {
        Some(given) if given.shape.is_empty() => even(given.at(0) as usize),
        Some(given) => sizes(&given)?,
        None if im.node.operator == "Split" => even(size.div_ceil(im.node.outputs.len())),
        None => even(1),
    };
    if parts.iter().sum::<usize>() != size || parts.len() > MAX_LAYERS {
        return Err(format!("its parts do not add up to {size}"));
    }
    let (mut start, mut pieces) = (0, Vec::new());
    for part in parts {
        let end = start + part as i64;
        let piece = im.picked(x.clone(), vec![(axis, AxisMap::Slice { start, end, step: 1 })])?;
        let without = [&shape[..axis], &shape[axis + 1..]].concat();
        pieces.push(if keep || part != 1 { piece } else { im.reshaped(piece, without)? });
        start = end;
    }
    Ok(Known::List(pieces))
}

fn element(im: &mut Importer) -> Read<Known> {
    let (Known::List(mut list), Some(index)) = (im.input(0)?, im.constant(1)?.uniform()) else {
        return Err("it needs a sequence and one position".into());
    };
    let index = axis(index as isize, &vec![0; list.len()])
        .map_err(|_| "its position lies outside its sequence")?;
    Ok(list.swap_remove(index))
}

fn gather(im: &mut Importer) -> Read<Known> {
    if let Known::Value(_) = im.input(1)? {
        return indexing::gather(im);
    }
    let ((x, shape), indexes) = (im.first()?, im.constant(1)?);
    let (axis, (batch, exported)) = (im.axis(0.0, &shape)?, im.batches());
    let mut result = [&shape[..axis], &indexes.shape, &shape[axis + 1..]].concat();
    // The newer exporter writes a change of strides so, for the batch size that it saw.
    let all_in_order = indexes.wholes().into_iter().eq(0..indexes.len() as i64);
    if matches!(x, Known::Value(_))
        && shape.len() == 1
        && indexes.shape.len() > 1
        && all_in_order
        && indexes.shape[0] == exported
        && shape[0] / batch == indexes.len() / exported
    {
        result[0] = batch;
        return im.on(x, Reshape::To(signed(&result)));
    }
    let picked = im.picked(x, vec![(axis, AxisMap::Gather(indexes.wholes()))])?;
    if indexes.shape.len() == 1 { Ok(picked) } else { im.reshaped(picked, result) }
}

fn pad(im: &mut Importer) -> Read<Known> {
    let (x, shape) = im.first()?;
    let (amounts, axes) =
        (im.wholes("pads", 1)?.unwrap_or_default(), im.axes(3, shape.len(), &shape)?);
    let value = im.node.numbers.get("value").cloned().map(Known::Constant).or(im.optional(2));
    let border = match im.text("mode", "constant") {
        "constant" => Border::Zeros,
        "reflect" => Border::Reflect,
        "edge" => Border::Replicate,
        "wrap" => Border::Circular,
        _ => return Err("only constant, reflect, edge and wrap are supported".into()),
    };
    let amounts: Vec<i32> = amounts.iter().filter_map(|&amount| amount.try_into().ok()).collect();
    if amounts.len() != 2 * axes.len() || axes.len() > shape.len() {
        return Err("its pads do not fit its input".into());
    }
    // ONNX crops first. PyTorch does so too, but reflects what it then crops.
    let crops_first =
        border == Border::Circular || (border == Border::Reflect && !im.graph.is_from_module());
    let mut maps = Vec::new();
    for (i, &axis) in axes.iter().enumerate() {
        let (mut before, mut after) = (amounts[i], amounts[axes.len() + i]);
        if crops_first && before.min(after) < 0 && before.max(after) > 0 {
            maps.push((axis, AxisMap::Pad { before: before.min(0), after: after.min(0), border }));
            (before, after) = (before.max(0), after.max(0));
        }
        maps.extend(
            (before != 0 || after != 0).then_some((axis, AxisMap::Pad { before, after, border })),
        );
    }
    match value.filter(|_| border == Border::Zeros) {
        Some(value) => im.padded_with(&x, maps, &value),
        None => im.picked(x, maps),
    }
}
