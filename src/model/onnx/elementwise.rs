//! Operators that work value by value.

use super::algebra::whole;
use super::constant::Constant;
use super::importer::{Importer, Known, Reader};
use super::{Read, dense, formulas, logic, norm, random};
use crate::model::ValueId;
use crate::ops::shape::axis;
use crate::ops::{Arithmetic, Extreme, Function, Op, Softmax};
use crate::tensor::{DType, element_count};

#[rustfmt::skip]
pub fn reader(operator: &str) -> Option<Reader> {
    Some(match operator {
        "Relu" => |im| im.apply(Function::Relu),
        "Sigmoid" => |im| im.apply(Function::Sigmoid),
        "Tanh" => |im| im.apply(Function::Tanh),
        "LeakyRelu" => leaky_relu,
        "PRelu" => learned_relu,
        "Clip" => clip,
        "HardSwish" => |im| function(im, Function::HardSwish),
        "HardSigmoid" => |im| function(im, Function::HardSigmoid(im.number("alpha", 0.2) as f32, im.number("beta", 0.5) as f32)),
        "Gelu" => |im| function(im, if im.text("approximate", "") == "tanh" { Function::GeluTanh } else { Function::Gelu }),
        "Elu" => |im| function(im, Function::Elu(im.number("alpha", 1.0) as f32)),
        "Softplus" => |im| function(im, Function::Softplus),
        "Erf" => |im| function(im, Function::Erf),
        "Exp" => |im| unary(im, Function::Exp, f64::exp),
        "Log" => |im| unary(im, Function::Log, f64::ln),
        "Abs" => |im| unary(im, Function::Abs, f64::abs),
        "Sqrt" => |im| unary(im, Function::Power(0.5), f64::sqrt),
        "Reciprocal" => |im| unary(im, Function::Power(-1.0), f64::recip),
        "Neg" => |im| unary(im, Function::Affine(-1.0, 0.0), |x| -x),
        "Add" => |im| arithmetic(im, Arithmetic::Add),
        "Sub" => |im| arithmetic(im, Arithmetic::Subtract),
        "Mul" => |im| arithmetic(im, Arithmetic::Multiply),
        "Div" => |im| arithmetic(im, Arithmetic::Divide),
        "Pow" => power,
        "Max" => |im| extreme(im, Extreme::Maximum),
        "Min" => |im| extreme(im, Extreme::Minimum),
        "Softmax" => |im| softmax(im, false),
        "LogSoftmax" => |im| softmax(im, true),
        "Identity" => identity,
        _ => return None,
    })
}

impl Importer<'_> {
    /// A layer on the node's first input.
    pub fn apply(&mut self, op: impl Into<Op>) -> Read<Known> {
        let x = self.value(0)?;
        self.layer(op, &[x]).map(Known::Value)
    }

    pub fn all_fixed(&self) -> bool {
        (0..self.node.inputs.len())
            .filter_map(|i| self.optional(i))
            .all(|k| self.fixed(&k).is_some())
    }
}

fn function(im: &mut Importer, function: Function) -> Read<Known> {
    im.apply(Op::Function(function))
}

/// The result is real if an operand is, unless `real` says.
pub fn fold<const N: usize>(
    im: &Importer,
    real: Option<bool>,
    value: impl Fn([f64; N]) -> f64,
) -> Read<Known> {
    let operands: Vec<Constant> = (0..N).filter_map(|i| im.constant(i).ok()).collect();
    if operands.len() != N || im.node.inputs.len() != N {
        return Err("it is supported only on constants and shapes".into());
    }
    let real = real.unwrap_or(operands.iter().any(Constant::is_real));
    Constant::combined(std::array::from_fn(|i| &operands[i]), real, value).map(Known::Constant)
}

fn unary(im: &mut Importer, layer: Function, value: fn(f64) -> f64) -> Read<Known> {
    match layer {
        _ if im.all_fixed() => fold(im, None, |[x]| value(x)),
        Function::Abs if is_whole(im, 0) => im.magnitude(&im.input(0)?),
        Function::Affine(..) if is_whole(im, 0) => im.sub(&whole(0), &im.input(0)?),
        _ => function(im, layer),
    }
}

/// Whether an input is computed, and holds whole numbers.
fn is_whole(im: &Importer, index: usize) -> bool {
    matches!(im.optional(index), Some(Known::Value(x)) if im.dtype(x) != DType::F32)
}

/// One number that is no part of the state dict.
fn number(im: &Importer, index: usize) -> Option<f32> {
    let constant = im.constant(index).ok().filter(|constant| constant.len() == 1)?;
    let fits = constant.shape.len() <= im.shape_of(&im.optional(1 - index)?).ok()?.len();
    (fits && !im.is_state(&constant)).then(|| constant.at(0) as f32)
}

fn power(im: &mut Importer) -> Read<Known> {
    match number(im, 1) {
        _ if im.all_fixed() => fold(im, None, |[x, y]| x.powf(y)),
        Some(exponent @ 1.0..=64.0) if is_whole(im, 0) && exponent.fract() == 0.0 => {
            let x = im.input(0)?;
            (1..exponent as usize).try_fold(x.clone(), |power, _| im.mul(&power, &x))
        }
        _ if im.dtype_of(&im.input(0)?) != DType::F32 => {
            Err("whole numbers take only a constant exponent from 1 to 64; cast them to float"
                .into())
        }
        Some(exponent) => im.apply(Function::Power(exponent)),
        _ => formulas::power(im),
    }
}

fn extreme(im: &mut Importer, extreme: Extreme) -> Read<Known> {
    let is_maximum = extreme == Extreme::Maximum;
    match number(im, 1) {
        _ if im.node.inputs.len() != 2 || is_whole(im, 0) || is_whole(im, 1) => {
            formulas::all(im, |im, a, b| im.extreme(extreme, a, b))
        }
        _ if im.all_fixed() && is_maximum => fold(im, None, |[x, y]| x.max(y)),
        _ if im.all_fixed() => fold(im, None, |[x, y]| x.min(y)),
        Some(least) if is_maximum => im.apply(Function::Clip(least, f32::INFINITY)),
        Some(most) => im.apply(Function::Clip(f32::NEG_INFINITY, most)),
        None => {
            let operands = [im.value(0)?, im.value(1)?];
            im.layer(extreme, &operands).map(Known::Value)
        }
    }
}

fn arithmetic(im: &mut Importer, arithmetic: Arithmetic) -> Read<Known> {
    use Arithmetic::{Add, Divide, Multiply, Quotient, Subtract};
    if im.all_fixed() {
        return fold(im, None, |[x, y]| match arithmetic {
            Add => x + y,
            Subtract => x - y,
            Multiply => x * y,
            Divide | Quotient => x / y,
        });
    }
    if is_whole(im, 0) || is_whole(im, 1) {
        let (a, b) = (im.input(0)?, im.input(1)?);
        if [&a, &b].iter().any(|x| im.dtype_of(x) == DType::F32) {
            return im.arithmetic(arithmetic, &a, &b);
        }
        // Bytes wrap round as they go back to their own type.
        let (dtype, a) = (im.dtype_of(&a).min(im.dtype_of(&b)), im.converted(&a, DType::I64)?);
        let y = im.arithmetic(if arithmetic == Divide { Quotient } else { arithmetic }, &a, &b)?;
        return im.converted(&y, dtype);
    }
    for (own, other) in [(0, 1), (1, 0)] {
        let Known::Value(x) = im.input(own)? else { continue };
        let Known::Constant(operand) = im.input(other)? else { continue };
        let taken = im.is_sole_reader(x)
            && (norm::add_weight(im, x, arithmetic, &operand)
                || (arithmetic == Add && dense::add_bias(im, x, &operand)));
        if let (Divide, 0, Some(kept)) = (arithmetic, own, number(im, other))
            && let Some(mask) = random::mask(im, x, kept)?
        {
            return Ok(mask);
        }
        let (scale, shift) = match (number(im, other), arithmetic, own) {
            _ if taken => return Ok(Known::Value(x)),
            (Some(number), Add, _) => (1.0, number),
            (Some(number), Subtract, 0) => (1.0, -number),
            (Some(number), Subtract, _) => (-1.0, number),
            (Some(number), Multiply, _) => (number, 0.0),
            (Some(number), Divide, 0) => (number.recip(), 0.0),
            _ => continue,
        };
        return im.layer(Op::Function(Function::Affine(scale, shift)), &[x]).map(Known::Value);
    }
    let (a, b) = (im.value(0)?, im.value(1)?);
    match gated(im, a, b).or(gated(im, b, a)).filter(|_| arithmetic == Multiply) {
        Some((function, x)) => im.layer(Op::Function(function), &[x]),
        None => im.layer(arithmetic, &[a, b]),
    }
    .map(Known::Value)
}

/// The function that `x * gate` is, if `gate` is a sigmoid of `x`.
fn gated(im: &Importer, x: ValueId, gate: ValueId) -> Option<(Function, ValueId)> {
    match im.maker(gate).filter(|layer| layer.inputs == [x])?.op {
        Op::Function(Function::Sigmoid) => Some((Function::Silu, x)),
        Op::Function(Function::HardSigmoid(slope, 0.5)) if slope == 1.0 / 6.0 => {
            Some((Function::HardSwish, x))
        }
        _ => None,
    }
}

fn leaky_relu(im: &mut Importer) -> Read<Known> {
    match im.number("alpha", 0.01) as f32 {
        slope if slope >= 0.0 => im.apply(Op::Function(Function::LeakyRelu(slope))),
        slope => {
            let (x, zero) = (im.input(0)?, whole(0));
            let below = im.affine(&x, slope.into(), 0.0)?;
            im.if_else((&x, crate::ops::Compare::Greater, &zero), &x, &below)
        }
    }
}

fn learned_relu(im: &mut Importer) -> Read<Known> {
    let x = im.value(0)?;
    let above = im.layer(Op::Function(Function::Relu), &[x])?;
    let below = im.layer(Arithmetic::Subtract, &[x, above])?;
    let slope = im.value(1)?;
    let below = im.layer(Arithmetic::Multiply, &[below, slope])?;
    im.layer(Arithmetic::Add, &[below, above]).map(Known::Value)
}

fn clip(im: &mut Importer) -> Read<Known> {
    let is_computed = |index| match im.optional(index) {
        Some(Known::Constant(bound)) => im.graph.says_learns(&bound) == Some(true),
        other => other.is_some(),
    };
    if im.dtype_of(&im.input(0)?) != DType::F32 || is_computed(1) || is_computed(2) {
        return logic::clip_by_choice(im);
    }
    let bound = |attribute, index, open: f32| -> Read<f32> {
        Ok(im
            .setting(attribute, index)?
            .and_then(|c| c.uniform())
            .map_or(open, |bound| bound as f32))
    };
    let (least, most) = (bound("min", 1, f32::NEG_INFINITY)?, bound("max", 2, f32::INFINITY)?);
    im.apply(Op::Function(Function::Clip(least.min(most), most)))
}

fn softmax(im: &mut Importer, log: bool) -> Read<Known> {
    along_axis(im, |im, x, dim| im.on_all(Softmax { dim, log }, &[x]))
}

/// Applies `function` along the node's axis, which used to span all dimensions from there on.
pub fn along_axis(
    im: &mut Importer,
    function: impl FnOnce(&mut Importer, &Known, isize) -> Read<Known>,
) -> Read<Known> {
    let ((x, shape), spans) = (im.first()?, im.graph.operator_set < 13);
    let dim = im.number("axis", if spans { 1.0 } else { -1.0 }) as isize;
    let (outer, spanned) = shape.split_at(axis(dim, &shape)?);
    if !spans || spanned[1..].iter().all(|&size| size == 1) {
        return function(im, &x, dim);
    }
    let rows = im.reshaped(x, [outer, &[element_count(spanned).unwrap_or(0)]].concat())?;
    let y = function(im, &rows, -1)?;
    im.reshaped(y, shape)
}

/// The older exporter stores equal weights once, and gives each further reader its own name so.
fn identity(im: &mut Importer) -> Read<Known> {
    match im.input(0)? {
        Known::Constant(weight)
            if im.graph.state.is_none()
                && im.graph.initializers.contains_key(&im.node.inputs[0]) =>
        {
            Ok(Known::Constant(weight.named(&im.node.outputs[0])))
        }
        other => Ok(other),
    }
}
