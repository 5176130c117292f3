//! Tensor arithmetic from which readers put together the operators that have no layer of their own.
//! On constants it is computed at once.
//!
//! No step is left out because a size happens to be 1: a graph must get the same layers for any batch.

use std::ops::Range;

use super::Read;
use super::constant::Constant;
use super::importer::{Importer, Known};
use crate::ops::shape::broadcast;
use crate::ops::{Arithmetic, AxisMap, Compare, Concat, Expand, Function, Op, Where};
use crate::tensor::DType;

pub fn real(value: f64) -> Known {
    Known::Constant(Constant::real(Vec::new(), vec![value as f32]))
}

pub fn whole(value: i64) -> Known {
    Known::Constant(Constant::whole(Vec::new(), vec![value]))
}

/// A constant that varies along the first of `rank` dimensions.
pub fn column(
    size: usize,
    rank: usize,
    is_real: bool,
    value: impl Fn(usize) -> f64,
) -> Read<Known> {
    let mut shape = vec![1; rank];
    shape[0] = size;
    Constant::from_fn(shape, is_real, value).map(Known::Constant)
}

impl Importer<'_> {
    /// Whole constants count as `int64`.
    pub fn dtype_of(&self, x: &Known) -> DType {
        match x {
            Known::Value(x) => self.dtype(*x),
            Known::Constant(c) if !c.is_real() => DType::I64,
            _ => DType::F32,
        }
    }

    /// A layer on these operands.
    pub fn on_all(&mut self, op: impl Into<Op>, operands: &[&Known]) -> Read<Known> {
        let values: Vec<_> =
            operands.iter().map(|&x| self.value_of(x.clone())).collect::<Read<_>>()?;
        self.layer(op, &values).map(Known::Value)
    }

    /// None unless all operands are fixed. The result is real if one is, unless `is_real` says.
    fn folded<const N: usize>(
        &mut self,
        operands: [&Known; N],
        is_real: Option<bool>,
        value: impl Fn([f64; N]) -> f64,
    ) -> Read<Option<Known>> {
        let fixed: Vec<&Constant> = operands.iter().filter_map(|x| self.fixed(x)).collect();
        let Ok(fixed) = <[&Constant; N]>::try_from(fixed) else { return Ok(None) };
        let is_real = is_real.unwrap_or(fixed.iter().any(|c| c.is_real()));
        let result = Constant::combined(fixed, is_real, value)?;
        self.count(result.len()).map(|()| Some(Known::Constant(result)))
    }

    pub fn converted(&mut self, x: &Known, dtype: DType) -> Read<Known> {
        let value = |[x]: [f64; 1]| if dtype == DType::Bool { (x != 0.0).into() } else { x };
        if self.dtype_of(x) == dtype {
            return Ok(x.clone());
        }
        if let Some(result) = self.folded([x], Some(dtype == DType::F32), value)? {
            return Ok(result);
        }
        let x = self.value_of(x.clone())?;
        self.cast(x, dtype).map(Known::Value)
    }

    pub fn arithmetic(&mut self, arithmetic: Arithmetic, a: &Known, b: &Known) -> Read<Known> {
        let value = |[a, b]: [f64; 2]| match arithmetic {
            Arithmetic::Add => a + b,
            Arithmetic::Subtract => a - b,
            Arithmetic::Multiply => a * b,
            Arithmetic::Divide | Arithmetic::Quotient => a / b,
        };
        let is_real = (arithmetic == Arithmetic::Divide).then_some(true);
        self.folded([a, b], is_real, value)?.map_or_else(|| self.on_all(arithmetic, &[a, b]), Ok)
    }

    pub fn add(&mut self, a: &Known, b: &Known) -> Read<Known> {
        self.arithmetic(Arithmetic::Add, a, b)
    }

    pub fn sub(&mut self, a: &Known, b: &Known) -> Read<Known> {
        self.arithmetic(Arithmetic::Subtract, a, b)
    }

    pub fn mul(&mut self, a: &Known, b: &Known) -> Read<Known> {
        self.arithmetic(Arithmetic::Multiply, a, b)
    }

    pub fn div(&mut self, a: &Known, b: &Known) -> Read<Known> {
        self.arithmetic(Arithmetic::Divide, a, b)
    }

    /// Each function in turn.
    pub fn through(&mut self, x: &Known, functions: &[Function]) -> Read<Known> {
        functions.iter().try_fold(x.clone(), |x, &function| {
            let folded = match plainly(function, 0.0) {
                Some(_) => {
                    self.folded([&x], Some(true), |[x]| plainly(function, x).unwrap_or(x))?
                }
                None => None,
            };
            folded.map_or_else(|| self.on_all(function, &[&x]), Ok)
        })
    }

    pub fn affine(&mut self, x: &Known, scale: f64, shift: f64) -> Read<Known> {
        self.through(x, &[Function::Affine(scale as f32, shift as f32)])
    }

    pub fn compare(&mut self, compare: Compare, a: &Known, b: &Known) -> Read<Known> {
        let holds = |[a, b]: [f64; 2]| match compare {
            Compare::Equal => a == b,
            Compare::NotEqual => a != b,
            Compare::Less => a < b,
            Compare::LessOrEqual => a <= b,
            Compare::Greater => a > b,
            Compare::GreaterOrEqual => a >= b,
        };
        let folded = self.folded([a, b], Some(false), |pair| holds(pair).into())?;
        folded.map_or_else(|| self.on_all(compare, &[a, b]), Ok)
    }

    pub fn choose(&mut self, wanted: &Known, yes: &Known, no: &Known) -> Read<Known> {
        let value = |[wanted, yes, no]: [f64; 3]| if wanted != 0.0 { yes } else { no };
        if let Some(result) = self.folded([wanted, yes, no], None, value)? {
            return Ok(result);
        }
        let wanted = self.value_of(wanted.clone())?;
        let wanted = Known::Value(self.cast(wanted, DType::Bool)?);
        self.on_all(Where, &[&wanted, yes, no])
    }

    /// `yes` where `a` compares so with `b`.
    pub fn if_else(
        &mut self,
        (a, compare, b): (&Known, Compare, &Known),
        yes: &Known,
        no: &Known,
    ) -> Read<Known> {
        let wanted = self.compare(compare, a, b)?;
        self.choose(&wanted, yes, no)
    }

    pub fn sliced(&mut self, x: &Known, axis: usize, range: Range<usize>) -> Read<Known> {
        let (start, end) = (range.start as i64, range.end as i64);
        self.picked(x.clone(), vec![(axis, AxisMap::Slice { start, end, step: 1 })])
    }

    pub fn expanded(&mut self, x: &Known, shape: &[usize]) -> Read<Known> {
        broadcast(&self.shape_of(x)?, shape)?;
        let Some(constant) = self.fixed(x) else { return self.on_all(Expand(shape.into()), &[x]) };
        let result = constant.expanded(shape)?;
        self.count(result.len()).map(|()| Known::Constant(result))
    }

    /// The parts differ only in `axis`.
    pub fn joined(&mut self, parts: &[Known], axis: usize) -> Read<Known> {
        let fixed: Option<Vec<_>> = parts.iter().map(|part| self.fixed(part).cloned()).collect();
        match (parts, fixed) {
            ([only], _) => Ok(only.clone()),
            (_, Some(constants)) => Constant::joined(&constants, axis).map(Known::Constant),
            _ => self.on_all(Concat(axis as isize), &parts.iter().collect::<Vec<_>>()),
        }
    }

    /// Splits or merges dimensions, puts them in the order of `axes`, and does so again.
    pub fn rearranged(
        &mut self,
        x: &Known,
        before: &[usize],
        axes: &[usize],
        after: &[usize],
    ) -> Read<Known> {
        let x = self.reshaped(x.clone(), before.into())?;
        let x = self.permuted(x, axes)?;
        self.reshaped(x, after.into())
    }
}

/// Those functions that graphs apply to constants.
fn plainly(function: Function, x: f64) -> Option<f64> {
    Some(match function {
        Function::Affine(scale, shift) => f64::from(scale) * x + f64::from(shift),
        Function::Power(power) => x.powf(power.into()),
        Function::Root => x.sqrt(),
        Function::Abs => x.abs(),
        Function::Exp => x.exp(),
        Function::Log => x.ln(),
        Function::Sin => x.sin(),
        Function::Cos => x.cos(),
        Function::Floor => x.floor(),
        Function::Round => x.round_ties_even(),
        _ => return None,
    })
}
