//! Tensor arithmetic that emits calls, for the layers that have no kernel of their own.

use std::cmp::Reverse;

use super::draft::Draft;
use super::form::Form;
use super::{Axis, BufferId, Call, Combination, Operator, Phase, Space};
use crate::model::{AxisMap, Function};

#[derive(Debug, Clone)]
pub struct View {
    pub buffer: BufferId,
    pub form: Form,
}

impl View {
    /// The same values, seen in another form.
    pub fn seen_as(&self, form: Form) -> Self {
        Self { buffer: self.buffer, form }
    }
}

/// Emits the steps of one layer in one phase.
pub struct Steps<'a, 'b> {
    pub draft: &'a mut Draft<'b>,
    pub phase: Phase,
    pub layer: usize,
}

impl Steps<'_, '_> {
    /// Emits a call that reads `reads` and fills a new buffer.
    pub fn call(
        &mut self,
        reads: &[BufferId],
        form: Form,
        call: impl FnOnce(BufferId) -> Call,
    ) -> View {
        reads.iter().for_each(|&buffer| _ = self.draft.buffers.touch(buffer));
        let buffer = self.draft.buffers.fresh(form.len());
        self.draft.emit(self.phase, Some(self.layer), call(buffer));
        View { buffer, form }
    }

    /// `scale * operator(a, b)` with broadcasting, summed over the axes that `form` lacks.
    pub fn combine(
        &mut self,
        operator: Operator,
        a: &View,
        b: Option<&View>,
        form: &Form,
        scale: f32,
    ) -> View {
        let (kept, summed) = axes([&a.form, b.map_or(&Form::row_major(&[]), |b| &b.form)], form);
        let (x, b) = (a.buffer, b.map(|b| b.buffer));
        if operator == Operator::First && summed.is_empty() && scale == 1.0 {
            let plain: Vec<_> = kept.iter().map(|axis| (axis.size, axis.strides[0])).collect();
            let (batch, matrix) = match plain[..] {
                [] | [(_, 1)] => return a.seen_as(form.clone()),
                [(batch, stride), first, second] if stride == first.0 * second.0 => {
                    (batch, &plain[1..])
                }
                _ => (1, &plain[..]),
            };
            if let [(columns, 1), (rows, stride)] = *matrix
                && stride == columns
            {
                return self.call(&[x], form.clone(), |y| Call::Transpose {
                    batch,
                    rows,
                    columns,
                    x,
                    y,
                });
            }
        }
        let combination = Combination { operator, kept, summed, scale };
        self.call(&[x, b.unwrap_or(x)], form.clone(), |y| Call::Combine { combination, a: x, b, y })
    }

    /// `x` rearranged, broadcast or summed to `form`. It costs nothing if `x` already lies so.
    pub fn shaped(&mut self, x: &View, form: &Form) -> View {
        self.combine(Operator::First, x, None, form, 1.0)
    }

    /// In the form of `a`.
    pub fn zip(&mut self, operator: Operator, a: &View, b: &View) -> View {
        self.combine(operator, a, Some(b), &a.form, 1.0)
    }

    pub fn sum_of_products(&mut self, a: &View, b: &View, form: &Form) -> View {
        self.combine(Operator::Multiply, a, Some(b), form, 1.0)
    }

    /// `function(x)`, or `dy` times its derivative.
    pub fn function(&mut self, function: Function, x: &View, dy: Option<&View>) -> View {
        let (form, x, dy) = (x.form.clone(), x.buffer, dy.map(|dy| dy.buffer));
        self.call(&[x, dy.unwrap_or(x)], form, |y| Call::Function { function, x, dy, y })
    }

    pub fn constant(&mut self, values: Vec<f32>) -> BufferId {
        let y = self.draft.buffers.at(Space::Constant, 0..values.len());
        self.draft.emit(
            Phase::Prepare,
            Some(self.layer),
            Call::Constant { values: values.into(), y },
        );
        y
    }

    /// Today's values of one of the layer's parameters.
    pub fn load(&mut self, index: usize, form: Form) -> View {
        let parameter = self.draft.parameter(self.layer, index);
        self.call(&[], form, |y| Call::Load { parameter, y })
    }

    /// `gradient` is row-major.
    pub fn learn(&mut self, index: usize, gradient: &View) {
        let parameter = self.draft.parameter(self.layer, index);
        let gradient = self.draft.buffers.touch(gradient.buffer);
        self.draft.emit(self.phase, Some(self.layer), Call::Learn { parameter, gradient });
    }

    /// Applies `map`, made for a size of `input`; in the backward pass, its transpose.
    pub fn resample(&mut self, x: &View, axis: usize, map: &AxisMap, input: usize) -> View {
        let ([outer, inputs, inner], backward) =
            (x.form.around(axis), self.phase == Phase::Backward);
        let outputs = if backward { input } else { map.size(input).unwrap_or(0) };
        let (form, x) = (x.form.clone().with_size(axis, outputs), x.buffer);
        if let (Some(start), false) = (map.run_start(input), backward) {
            let (count, x_first) = (outputs * inner, start * inner);
            return self.call(&[x], form, |y| Call::CopyChannels {
                pixels: outer,
                count,
                x,
                x_first,
                y,
                y_first: 0,
            });
        }
        let mut taps = Vec::new();
        map.for_each_tap(input, |to, from, weight| {
            taps.push(if backward { (from, to, weight) } else { (to, from, weight) })
        });
        taps.sort_by_key(|tap| tap.0);
        let whole = |number: usize| f32::from_bits(number as u32);
        let starts = (0..=outputs)
            .map(|row| whole(outputs + 1 + 2 * taps.partition_point(|tap| tap.0 < row)));
        let table = self
            .constant(starts.chain(taps.iter().flat_map(|tap| [whole(tap.1), tap.2])).collect());
        self.call(&[x], form, |y| Call::Resample { inputs, outputs, inner, table, x, y })
    }
}

/// The axes of `result` in its order, and those to sum over. Neighbours that can be are merged.
fn axes(operands: [&Form; 2], result: &Form) -> (Vec<Axis>, Vec<Axis>) {
    // Shapes are aligned at their ends, so axes are counted from there.
    let own = |form: &Form, back: usize| {
        form.shape.len().checked_sub(back + 1).filter(|&a| form.shape[a] > 1)
    };
    let size = |form: &Form, back: usize| own(form, back).map_or(1, |axis| form.shape[axis]);
    let axis = |back: usize| Axis {
        size: size(operands[0], back).max(size(operands[1], back)).max(size(result, back)),
        strides: operands.map(|form| own(form, back).map_or(0, |axis| form.around(axis)[2])),
    };
    let backs = result.order.iter().map(|axis| result.shape.len() - 1 - axis);
    let kept = backs.filter(|&back| size(result, back) > 1).map(axis);
    let rank = operands[0].shape.len().max(operands[1].shape.len());
    let mut summed: Vec<Axis> =
        (0..rank).filter(|&back| size(result, back) == 1).map(axis).collect();
    summed.sort_by_key(|axis| Reverse(axis.strides));
    (merged(kept), merged(summed.into_iter().filter(|axis| axis.size > 1)))
}

fn merged(axes: impl Iterator<Item = Axis>) -> Vec<Axis> {
    let mut merged: Vec<Axis> = Vec::new();
    for axis in axes {
        let outer =
            merged.pop_if(|outer| outer.strides == axis.strides.map(|stride| stride * axis.size));
        merged.push(Axis { size: axis.size * outer.map_or(1, |outer| outer.size), ..axis });
    }
    merged
}
