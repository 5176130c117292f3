//! Operators that sum, compare or rank the values along some dimensions.

use super::Read;
use super::algebra::{column, real};
use super::importer::{Importer, Known, Reader};
use crate::ops::Compare::{Equal, Greater, Less};
use crate::ops::Function::{Abs, Exp, Log, Power, Root};
use crate::ops::axis_map::Border;
use crate::ops::shape::axis;
use crate::ops::{
    AxisMap, Cast, Extreme, Gather, GlobalPool, Indexing, Peak, Reduction, Reshape, Sum,
};
use crate::tensor::DType;

/// Each takes a dozen layers.
const MOST_RANKED: usize = 256;

pub fn reader(operator: &str) -> Option<Reader> {
    Some(match operator {
        "ReduceMean" | "ReduceSum" | "ReduceMax" | "ReduceMin" | "ReduceProd" | "ReduceL1"
        | "ReduceL2" | "ReduceSumSquare" | "ReduceLogSum" | "ReduceLogSumExp" => reduce,
        "ArgMax" => |im| position(im, false),
        "ArgMin" => |im| position(im, true),
        "Hardmax" => hardmax,
        "TopK" => top,
        "CumSum" => |im| running(im, 0.0, Importer::add),
        "CumProd" => |im| running(im, 1.0, Importer::mul),
        _ => return None,
    })
}

fn over(axes: &[usize], keep: bool, mean: bool) -> Sum {
    Sum { dims: axes.iter().map(|&axis| axis as isize).collect(), keep, mean }
}

impl<'a> Importer<'a> {
    pub fn summed(&mut self, x: &Known, axes: &[usize], keep: bool) -> Read<Known> {
        match self.dtype_of(x) {
            DType::F32 => self.on_all(over(axes, keep, false), &[x]),
            _ => self.halved(x, axes, keep, Self::add),
        }
    }

    /// It keeps the dimensions.
    pub fn averaged(&mut self, x: &Known, axes: &[usize]) -> Read<Known> {
        self.on_all(over(axes, true, true), &[x])
    }

    pub fn peak(&mut self, x: &Known, axes: &[usize], keep: bool, smallest: bool) -> Read<Known> {
        let (dtype, extreme) =
            (self.dtype_of(x), if smallest { Extreme::Minimum } else { Extreme::Maximum });
        if dtype == DType::I64 || self.fixed(x).is_some() {
            return self.halved(x, axes, keep, |im, a, b| im.extreme(extreme, a, b));
        }
        let x = self.converted(x, DType::F32)?;
        let peak = self.on_all(Peak { over: over(axes, keep, false), smallest }, &[&x])?;
        self.converted(&peak, dtype)
    }

    /// Reduces by joining one half to the other, again and again.
    fn halved(
        &mut self,
        x: &Known,
        axes: &[usize],
        keep: bool,
        join: impl Fn(&mut Self, &Known, &Known) -> Read<Known>,
    ) -> Read<Known> {
        let (mut x, shape) = (x.clone(), self.shape_of(x)?);
        if shape.contains(&0) {
            return Err("its input is empty".into());
        }
        for &axis in axes {
            while let size @ 2.. = self.shape_of(&x)?[axis] {
                let half = size / 2;
                let (low, high) =
                    (self.sliced(&x, axis, 0..half)?, self.sliced(&x, axis, half..2 * half)?);
                let mut parts = vec![join(self, &low, &high)?];
                if size % 2 == 1 {
                    parts.push(self.sliced(&x, axis, size - 1..size)?);
                }
                x = self.joined(&parts, axis)?;
            }
        }
        let kept = (0..shape.len()).filter(|axis| !axes.contains(axis));
        if keep { Ok(x) } else { self.reshaped(x, kept.map(|axis| shape[axis]).collect()) }
    }

    /// Of the first value along `axis` that is not `beaten`, or of the last. It keeps the dimension.
    fn first_unbeaten(&mut self, beaten: &Known, axis: usize, last: bool) -> Read<Known> {
        let shape = self.shape_of(beaten)?;
        let sign = if last { 1.0 } else { -1.0 };
        let places = column(shape[axis], shape.len() - axis, true, |place| sign * place as f64)?;
        let places = self.choose(beaten, &real(f64::NEG_INFINITY), &places)?;
        let place = self.peak(&places, &[axis], true, false)?;
        let place = self.affine(&place, sign, 0.0)?;
        self.converted(&place, DType::I64)
    }

    /// Where a value is not the peak along `axis`.
    fn beaten(&mut self, x: &Known, axis: usize, smallest: bool) -> Read<Known> {
        let peak = self.peak(x, &[axis], true, smallest)?;
        self.compare(if smallest { Greater } else { Less }, x, &peak)
    }

    /// Where along `axis` of `shape` a value stands at `place`.
    fn is_at(&mut self, place: &Known, axis: usize, shape: &[usize]) -> Read<Known> {
        self.compare(Equal, place, &column(shape[axis], shape.len() - axis, false, |i| i as f64)?)
    }
}

fn reduce(im: &mut Importer) -> Read<Known> {
    let ((x, shape), keep) = (im.first()?, im.flag("keepdims", true));
    let (dims, operator) = (im.wholes("axes", 1)?.unwrap_or_default(), &im.node.operator[6..]);
    let mut axes: Vec<usize> =
        dims.iter().map(|&dim| axis(dim as isize, &shape)).collect::<Read<_>>()?;
    axes.sort_unstable();
    match axes[..] {
        [] if !im.flag("noop_with_empty_axes", false) => axes = (0..shape.len()).collect(),
        [] if matches!(operator, "Sum" | "Mean" | "Max") => return Ok(x),
        _ => {}
    }
    let spatial = matches!((&axes[..], shape.len()), ([2], 3) | ([2, 3], 4));
    let (before, after): (&[_], &[_]) = match operator {
        "Max" | "Mean" if spatial && im.dtype_of(&x) == DType::F32 => {
            let reduction = if operator == "Max" { Reduction::Max } else { Reduction::Average };
            let pooled = im.on_all(GlobalPool(reduction), &[&x])?;
            return if keep { Ok(pooled) } else { im.on_all(Reshape::Flatten, &[&pooled]) };
        }
        "Mean" => return im.on_all(over(&axes, keep, true), &[&x]),
        "Max" | "Min" => return im.peak(&x, &axes, keep, operator == "Min"),
        "Prod" => return im.halved(&x, &axes, keep, Importer::mul),
        "LogSumExp" => return log_sum_exp(im, &x, &axes, keep),
        "L1" => (&[Abs], &[]),
        "L2" => (&[Power(2.0)], &[Root]),
        "SumSquare" => (&[Power(2.0)], &[]),
        "LogSum" => (&[], &[Log]),
        _ => (&[], &[]),
    };
    let terms = im.through(&x, before)?;
    let sum = im.summed(&terms, &axes, keep)?;
    im.through(&sum, after)
}

fn log_sum_exp(im: &mut Importer, x: &Known, axes: &[usize], keep: bool) -> Read<Known> {
    let peak = im.peak(x, axes, true, false)?;
    let peak = im.on_all(Cast::StopGradient, &[&peak])?;
    let size = im.through(&peak, &[Abs])?;
    let shift = im.if_else((&size, Equal, &real(f64::INFINITY)), &real(0.0), &peak)?;
    let shifted = im.sub(x, &shift)?;
    let powers = im.through(&shifted, &[Exp])?;
    let sum = im.summed(&powers, axes, true)?;
    let log = im.through(&sum, &[Log])?;
    let result = im.add(&log, &shift)?;
    if keep { Ok(result) } else { im.summed(&result, axes, false) }
}

fn position(im: &mut Importer, smallest: bool) -> Read<Known> {
    let (x, mut shape) = im.first()?;
    let axis = im.axis(0.0, &shape)?;
    let beaten = im.beaten(&x, axis, smallest)?;
    let place = im.first_unbeaten(&beaten, axis, im.flag("select_last_index", false))?;
    shape.remove(axis);
    if im.flag("keepdims", true) { Ok(place) } else { im.reshaped(place, shape) }
}

fn hardmax(im: &mut Importer) -> Read<Known> {
    super::elementwise::along_axis(im, |im, x, dim| {
        let shape = im.shape_of(x)?;
        let axis = axis(dim, &shape)?;
        let beaten = im.beaten(x, axis, false)?;
        let place = im.first_unbeaten(&beaten, axis, false)?;
        let wins = im.is_at(&place, axis, &shape)?;
        im.converted(&wins, DType::F32)
    })
}

/// The best of those that are left, k times. Of equal values the first comes first.
fn top(im: &mut Importer) -> Read<Known> {
    let ((x, shape), smallest) = (im.first()?, !im.flag("largest", true));
    let (axis, count) = (im.axis(-1.0, &shape)?, im.setting("k", 1)?.and_then(|k| k.uniform()));
    let (count, most) = (count.unwrap_or(0.0) as usize, shape[axis].min(MOST_RANKED));
    if !(1..=most).contains(&count) || im.dtype_of(&x) != DType::F32 {
        return Err(format!("it takes floats, and a k from 1 to {most}"));
    }
    let worst = real(if smallest { f64::INFINITY } else { f64::NEG_INFINITY });
    let (mut taken, mut places) = (im.compare(Less, &x, &x)?, Vec::new());
    for _ in 0..count {
        let left = im.choose(&taken, &worst, &x)?;
        let beaten = im.beaten(&left, axis, smallest)?;
        let beaten = im.choose(&taken, &taken, &beaten)?;
        let place = im.first_unbeaten(&beaten, axis, false)?;
        let wins = im.is_at(&place, axis, &shape)?;
        taken = im.choose(&taken, &taken, &wins)?;
        places.push(place);
    }
    let places = im.joined(&places, axis)?;
    let gather = Gather(Indexing { dim: axis as isize, by_value: true, wraps: false });
    Ok(Known::List(vec![im.on_all(gather, &[&x, &places])?, places]))
}

/// Each step doubles the run of values that a result spans.
fn running<'a>(
    im: &mut Importer<'a>,
    neutral: f64,
    join: fn(&mut Importer<'a>, &Known, &Known) -> Read<Known>,
) -> Read<Known> {
    let (mut x, shape) = im.first()?;
    let axis = axis(im.constant(1)?.uniform().ok_or("it needs one axis")? as isize, &shape)?;
    let sign = if im.flag("reverse", false) { -1 } else { 1 };
    let moved = |im: &mut Importer, x: &Known, by: usize| {
        let (before, after) = (sign * by as i32, -sign * by as i32);
        let maps = vec![(axis, AxisMap::Pad { before, after, border: Border::Zeros })];
        im.padded_with(x, maps, &super::algebra::whole(neutral as i64))
    };
    if im.flag("exclusive", false) {
        x = moved(im, &x, 1)?;
    }
    for by in (0..31).map(|power| 1 << power).take_while(|&by| by < shape[axis]) {
        let earlier = moved(im, &x, by)?;
        x = join(im, &x, &earlier)?;
    }
    Ok(x)
}
