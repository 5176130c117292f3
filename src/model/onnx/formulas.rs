//! Operators that work value by value, and are formulas of simpler ones.

use std::f64::consts::FRAC_PI_2;

use super::Read;
use super::algebra::{real, whole};
use super::importer::{Importer, Known, Reader};
use crate::ops::Compare::{Equal, Greater, Less, NotEqual};
use crate::ops::Function::{self, Abs, Affine, Atan, Exp, Expm1, Floor, Log, Log1p, Power};
use crate::ops::{Arithmetic, Extreme};
use crate::tensor::DType;

const NEGATED: Function = Affine(-1.0, 0.0);

#[rustfmt::skip]
pub fn reader(operator: &str) -> Option<Reader> {
    Some(match operator {
        "Sin" => |im| chain(im, &[Function::Sin]),
        "Cos" => |im| chain(im, &[Function::Cos]),
        "Atan" => |im| chain(im, &[Atan]),
        "Floor" => |im| chain(im, &[Floor]),
        "Ceil" => |im| chain(im, &[NEGATED, Floor, NEGATED]),
        "Round" => |im| chain(im, &[Function::Round]),
        "Log1p" => |im| chain(im, &[Log1p]),
        "Expm1" => |im| chain(im, &[Expm1]),
        "Sign" => sign,
        "Tan" => |im| of_two(im, &[Function::Sin], Arithmetic::Divide, &[Function::Cos]),
        "Sinh" => |im| of_two(im, &[Expm1, Affine(0.5, 0.0)], Arithmetic::Subtract, &[NEGATED, Expm1, Affine(0.5, 0.0)]),
        "Cosh" => |im| of_two(im, &[Exp, Affine(0.5, 0.0)], Arithmetic::Add, &[NEGATED, Exp, Affine(0.5, 0.0)]),
        "Atanh" => |im| of_two(im, &[Log1p, Affine(0.5, 0.0)], Arithmetic::Subtract, &[NEGATED, Log1p, Affine(0.5, 0.0)]),
        "Asinh" => hyperbolic_arcsine,
        "Acosh" => |im| { let sum = of_two(im, &[], Arithmetic::Add, &[Power(2.0), Affine(1.0, -1.0), Power(0.5)])?; im.through(&sum, &[Log]) },
        "SwiGLU" => |im| { let gate = swish(im)?; im.mul(&gate, &im.input(1)?) },
        "GeGLU" => |im| { let gate = chain(im, &[if im.text("approximate", "") == "tanh" { Function::GeluTanh } else { Function::Gelu }])?; im.mul(&gate, &im.input(1)?) },
        "Asin" => arcsine,
        "Acos" => |im| { let angle = arcsine(im)?; im.affine(&angle, -1.0, FRAC_PI_2) },
        "Softsign" => |im| of_two(im, &[], Arithmetic::Divide, &[Abs, Affine(1.0, 1.0)]),
        "Mish" => |im| of_two(im, &[], Arithmetic::Multiply, &[Function::Softplus, Function::Tanh]),
        "Swish" => swish,
        "Selu" => |im| chain(im, &[Function::Elu(im.number("alpha", 1.673_263_2) as f32), Affine(im.number("gamma", 1.050_701) as f32, 0.0)]),
        "Celu" => |im| { let alpha = im.number("alpha", 1.0) as f32; chain(im, &[Affine(alpha.recip(), 0.0), Function::Elu(1.0), Affine(alpha, 0.0)]) },
        "ThresholdedRelu" => |im| { let x = im.input(0)?; im.if_else((&x, Greater, &real(im.number("alpha", 1.0))), &x, &real(0.0)) },
        "Shrink" => shrink,
        "IsInf" => is_infinite,
        "Sum" => |im| all(im, Importer::add),
        "Mean" => |im| { let sum = all(im, Importer::add)?; im.affine(&sum, 1.0 / im.node.inputs.len() as f64, 0.0) },
        "Mod" => modulo,
        "ImageScaler" => image_scaler,
        _ => return None,
    })
}

fn chain(im: &mut Importer, functions: &[Function]) -> Read<Known> {
    im.through(&im.input(0)?, functions)
}

fn of_two(
    im: &mut Importer,
    a: &[Function],
    arithmetic: Arithmetic,
    b: &[Function],
) -> Read<Known> {
    let (a, b) = (chain(im, a)?, chain(im, b)?);
    im.arithmetic(arithmetic, &a, &b)
}

/// Joins all of the node's inputs, two at a time.
pub fn all<'a>(
    im: &mut Importer<'a>,
    join: impl Fn(&mut Importer<'a>, &Known, &Known) -> Read<Known>,
) -> Read<Known> {
    (1..im.node.inputs.len()).try_fold(im.input(0)?, |x, i| join(im, &x, &im.input(i)?))
}

impl Importer<'_> {
    pub fn extreme(&mut self, extreme: Extreme, a: &Known, b: &Known) -> Read<Known> {
        let is_real = [a, b].iter().all(|x| self.dtype_of(x) == DType::F32);
        if is_real && [a, b].iter().any(|x| self.fixed(x).is_none()) {
            return self.on_all(extreme, &[a, b]);
        }
        self.if_else((a, if extreme == Extreme::Maximum { Less } else { Greater }, b), b, a)
    }

    /// Of whole numbers too.
    pub fn magnitude(&mut self, x: &Known) -> Read<Known> {
        if self.dtype_of(x) == DType::F32 {
            return self.through(x, &[Abs]);
        }
        let negated = self.sub(&whole(0), x)?;
        self.extreme(Extreme::Maximum, x, &negated)
    }
}

fn sign(im: &mut Importer) -> Read<Known> {
    let x = im.input(0)?;
    let reals = im.converted(&x, DType::F32)?;
    let signs = im.through(&reals, &[Function::Sign])?;
    im.converted(&signs, im.dtype_of(&x))
}

/// By the half angle, which stays finite at the ends.
fn arcsine(im: &mut Importer) -> Read<Known> {
    let square = of_two(im, &[Affine(-1.0, 1.0)], Arithmetic::Multiply, &[Affine(1.0, 1.0)])?;
    let below = im.through(&square, &[Power(0.5), Affine(1.0, 1.0)])?;
    let slope = im.div(&im.input(0)?, &below)?;
    im.through(&slope, &[Atan, Affine(2.0, 0.0)])
}

/// On the positive side, where nothing cancels.
fn hyperbolic_arcsine(im: &mut Importer) -> Read<Known> {
    let x = im.input(0)?;
    let sign = im.if_else((&x, Less, &real(0.0)), &real(-1.0), &real(1.0))?;
    let (size, root) =
        (im.mul(&x, &sign)?, chain(im, &[Power(2.0), Log1p, Affine(0.5, 0.0), Expm1])?);
    let sum = im.add(&size, &root)?;
    let log = im.through(&sum, &[Log1p])?;
    im.mul(&log, &sign)
}

fn swish(im: &mut Importer) -> Read<Known> {
    let slope = Affine(im.number("alpha", 1.0) as f32, 0.0);
    of_two(im, &[], Arithmetic::Multiply, &[slope, Function::Sigmoid])
}

fn shrink(im: &mut Importer) -> Read<Known> {
    let shift = Affine(im.number("bias", 0.0) as f32, 0.0);
    let (moved, size) =
        (of_two(im, &[], Arithmetic::Subtract, &[Function::Sign, shift])?, chain(im, &[Abs])?);
    im.if_else((&size, Greater, &real(im.number("lambd", 0.5))), &moved, &real(0.0))
}

fn is_infinite(im: &mut Importer) -> Read<Known> {
    let (x, sought) = match (im.flag("detect_positive", true), im.flag("detect_negative", true)) {
        (true, true) => (chain(im, &[Abs])?, f64::INFINITY),
        (true, false) => (im.input(0)?, f64::INFINITY),
        (false, true) => (im.input(0)?, f64::NEG_INFINITY),
        (false, false) => (im.input(0)?, f64::NAN),
    };
    im.compare(Equal, &x, &real(sought))
}

/// The remainder has the sign of the divisor, or with `fmod` that of the dividend.
fn modulo(im: &mut Importer) -> Read<Known> {
    let (x, y, truncated) = (im.input(0)?, im.input(1)?, im.flag("fmod", false));
    if im.all_fixed() {
        let value = |[x, y]: [f64; 2]| if truncated { x % y } else { x - y * (x / y).floor() };
        return super::elementwise::fold(im, None, value);
    }
    let dtype = im.dtype_of(&x);
    let times = if dtype == DType::F32 {
        let ratio = im.div(&x, &y)?;
        let (size, sign) =
            (im.through(&ratio, &[Abs, Floor])?, im.through(&ratio, &[Function::Sign])?);
        im.mul(&size, &sign)?
    } else {
        let x = im.converted(&x, DType::I64)?;
        im.arithmetic(Arithmetic::Quotient, &x, &y)?
    };
    // An infinite divisor goes no times into anything.
    let taken = im.mul(&times, &y)?;
    let taken = im.if_else((&times, Equal, &whole(0)), &whole(0), &taken)?;
    let mut rest = im.sub(&x, &taken)?;
    if !truncated {
        let [own, divisor] = [&rest, &y].map(|x| im.compare(Less, x, &whole(0)));
        let moved = im.add(&rest, &y)?;
        let moved = im.if_else((&own?, NotEqual, &divisor?), &moved, &rest)?;
        rest = im.if_else((&rest, Equal, &whole(0)), &rest, &moved)?;
    }
    im.converted(&rest, dtype)
}

/// For an exponent that is computed, or differs from value to value.
pub fn power(im: &mut Importer) -> Read<Known> {
    let (x, y) = (im.input(0)?, im.converted(&im.input(1)?, DType::F32)?);
    let base = im.if_else((&x, Equal, &real(0.0)), &real(1.0), &x)?;
    let log = im.through(&base, &[Abs, Log])?;
    let log = im.mul(&log, &y)?;
    let size = im.through(&log, &[Exp])?;
    // A negative base takes only whole exponents, and an odd one keeps its sign.
    let even = im.through(&y, &[Affine(0.5, 0.0), Floor, Affine(2.0, 0.0)])?;
    let odd = im.sub(&y, &even)?;
    let sign = im.if_else((&odd, Equal, &real(1.0)), &real(-1.0), &real(f64::NAN))?;
    let sign = im.if_else((&odd, Equal, &real(0.0)), &real(1.0), &sign)?;
    let sign = im.if_else((&x, Less, &real(0.0)), &sign, &real(1.0))?;
    let signed = im.mul(&size, &sign)?;
    let of_zero = im.if_else((&y, Less, &real(0.0)), &real(f64::INFINITY), &real(1.0))?;
    let of_zero = im.if_else((&y, Greater, &real(0.0)), &real(0.0), &of_zero)?;
    let of_zero = im.if_else((&y, Equal, &real(1.0)), &x, &of_zero)?;
    im.if_else((&x, Equal, &real(0.0)), &of_zero, &signed)
}

/// It left the standard with operator set 10, but stands at the start of files such as Tiny YOLOv2.
fn image_scaler(im: &mut Importer) -> Read<Known> {
    let scaled = im.affine(&im.input(0)?, im.number("scale", 1.0), 0.0)?;
    let Some(bias) = im.node.numbers.get("bias").cloned() else { return Ok(scaled) };
    let shape = vec![bias.len(), 1, 1];
    im.add(&scaled, &Known::Constant(bias.reshaped(shape)))
}
