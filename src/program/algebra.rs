//! Tensor arithmetic that emits calls, from which operators put their passes together.

use std::cmp::Reverse;
use std::ops::Range;

use super::{Axis, BufferId, Call, Combination, Combiner, Form, Pass, Phase, Space};
use crate::ops::Function;
use crate::tensor::{DType, Data};

/// Inside a stage, `uint8` and `bool` are held as `f32`, which is exact and suits every kernel.
/// `int64` takes two words a value.
#[derive(Debug, Clone)]
pub struct View {
    pub buffer: BufferId,
    pub form: Form,
    pub dtype: DType,
}

impl View {
    /// The same values, seen in another form.
    pub fn seen_as(&self, form: Form) -> Self {
        Self { form, ..*self }
    }

    /// The words of one value.
    pub fn width(&self) -> usize {
        width(self.dtype)
    }
}

fn held_as(dtype: DType) -> DType {
    if dtype == DType::I64 { dtype } else { DType::F32 }
}

fn width(dtype: DType) -> usize {
    held_as(dtype).bytes() / 4
}

impl Pass<'_> {
    /// A buffer for the next call to write.
    fn fresh_of(&mut self, form: Form, dtype: DType) -> View {
        View { buffer: self.draft.buffers.fresh(form.len() * width(dtype)), form, dtype }
    }

    pub fn fresh(&mut self, form: Form) -> View {
        self.fresh_of(form, DType::F32)
    }

    /// Emits a call that fills a new buffer.
    pub fn call(&mut self, form: Form, call: impl FnOnce(BufferId) -> Call) -> View {
        self.call_of(form, DType::F32, call)
    }

    pub fn call_of(
        &mut self,
        form: Form,
        dtype: DType,
        call: impl FnOnce(BufferId) -> Call,
    ) -> View {
        let y = self.fresh_of(form, dtype);
        self.emit(call(y.buffer));
        y
    }

    /// Like [`call`](Self::call), for what is the same for every sample.
    pub fn prepare(&mut self, form: Form, call: impl FnOnce(BufferId) -> Call) -> View {
        let buffer = self.draft.buffers.at(Space::Constant, 0..form.len());
        self.emit_in(Phase::Prepare, call(buffer));
        View { buffer, form, dtype: DType::F32 }
    }

    /// `data` is repeated to fill `shape`.
    pub fn constant(&mut self, data: &Data, shape: &[usize]) -> View {
        let (form, dtype) = (Form::row_major(shape), data.dtype());
        let words = match data {
            Data::I64(values) => bytemuck::cast_slice(values).into(),
            other => other.reals(),
        };
        let len = form.len() * width(dtype);
        let values = words.iter().copied().cycle().take(len).collect();
        let buffer = self.prepare(Form::row_major(&[len]), |y| Call::Constant { values, y }).buffer;
        View { buffer, form, dtype }
    }

    /// An [`Epilogue::norm`](super::Epilogue::norm) that only scales by `row`, or only shifts by it, with
    /// the rounding of a plain product or sum. None unless `row` is the same for every sample.
    pub fn norm_of_row(&mut self, row: &View, scales: bool) -> Option<BufferId> {
        (self.draft.buffers.place(row.buffer).space == Space::Constant).then_some(())?;
        let (count, neutral) = (row.form.len(), if scales { -0.0 } else { 1.0 });
        let y = self.constant(&Data::F32(vec![neutral]), &[4, count]).buffer;
        let y_first = count * if scales { 2 } else { 3 };
        self.emit_in(
            Phase::Prepare,
            Call::CopyChannels { pixels: 1, count, x: row.buffer, x_first: 0, y, y_first },
        );
        Some(y)
    }

    pub fn zeros(&mut self, form: Form) -> View {
        self.call(form, |y| Call::Zero { y })
    }

    /// A part of a message.
    pub(super) fn receive(
        &mut self,
        space: Space,
        part: Range<usize>,
        form: Form,
        dtype: DType,
    ) -> View {
        let x = self.draft.buffers.at(space, part);
        if held_as(dtype) == dtype {
            return View { buffer: x, form, dtype };
        }
        let len = form.len();
        self.call_of(form, dtype, |y| Call::Convert { from: DType::U8, to: DType::F32, len, x, y })
    }

    /// As a message holds it.
    pub(super) fn packed(&mut self, x: &View) -> BufferId {
        if held_as(x.dtype) == x.dtype { x.buffer } else { self.bytes(x) }
    }

    fn bytes(&mut self, x: &View) -> BufferId {
        let (from, len) = (held_as(x.dtype), x.form.len());
        let call = |y| Call::Convert { from, to: DType::U8, len, x: x.buffer, y };
        self.call(Form::row_major(&[len.div_ceil(4)]), call).buffer
    }

    /// It costs nothing if the values are held alike.
    pub fn cast(&mut self, x: &View, dtype: DType) -> View {
        let (from, buffer) = match dtype {
            DType::Bool if x.dtype != dtype => {
                let zero = self.constant(&Data::Bool(vec![0]), &[]);
                let truth = self.zip(Combiner::NotEqual, x, &zero);
                (held_as(truth.dtype), truth.buffer)
            }
            DType::U8 if x.dtype > dtype => (dtype, self.bytes(x)),
            _ => (held_as(x.dtype), x.buffer),
        };
        let (to, form, len) = (held_as(dtype), x.form.clone(), x.form.len());
        if from == to {
            return View { buffer, form, dtype };
        }
        self.call_of(form, dtype, |y| Call::Convert { from, to, len, x: buffer, y })
    }

    /// `scale * combiner(a, b)` with broadcasting, summed over the axes that `form` lacks, in the
    /// type of `a`. For `int64` there is no sum and no scale.
    pub fn combine(
        &mut self,
        combiner: Combiner,
        a: &View,
        b: Option<&View>,
        form: &Form,
        scale: f32,
    ) -> View {
        let (kept, summed) = axes([&a.form, b.map_or(&Form::row_major(&[]), |b| &b.form)], form);
        let (x, dtype) = (a.buffer, a.dtype);
        let b = b.map(|b| self.cast(b, held_as(dtype)).buffer);
        if combiner == Combiner::First && summed.is_empty() && scale == 1.0 {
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
                && dtype != DType::I64
            {
                return self.call_of(form.clone(), dtype, |y| Call::Transpose {
                    batch,
                    rows,
                    columns,
                    x,
                    y,
                });
            }
        }
        let combination = Combination { combiner, kept, summed, scale };
        self.call_of(form.clone(), dtype, |y| match dtype {
            DType::I64 => Call::CombineWholes { combination, a: x, b, y },
            _ => Call::Combine { combination, a: x, b, y },
        })
    }

    /// `x` rearranged, broadcast or summed to `form`. It costs nothing if `x` already lies so.
    pub fn shaped(&mut self, x: &View, form: &Form) -> View {
        self.combine(Combiner::First, x, None, form, 1.0)
    }

    /// In the form of `a`.
    pub fn zip(&mut self, combiner: Combiner, a: &View, b: &View) -> View {
        self.combine(combiner, a, Some(b), &a.form, 1.0)
    }

    pub fn sum_of_products(&mut self, a: &View, b: &View, form: &Form) -> View {
        self.combine(Combiner::Multiply, a, Some(b), form, 1.0)
    }

    /// `combiner(x, one of the layer's parameters, seen as form)`.
    pub fn with_parameter(
        &mut self,
        combiner: Combiner,
        x: &View,
        index: usize,
        form: Form,
    ) -> View {
        let parameter = self.load(index, form);
        self.zip(combiner, x, &parameter)
    }

    /// `function(x)`, or `dy` times its derivative.
    pub fn function(&mut self, function: Function, x: &View, dy: Option<&View>) -> View {
        let (form, x, dy) = (x.form.clone(), x.buffer, dy.map(|dy| dy.buffer));
        self.call(form, |y| Call::Function { function, x, dy, y })
    }

    /// A run along one axis.
    pub fn part(&mut self, x: &View, axis: usize, range: Range<usize>) -> View {
        let [pixels, _, inner] = x.form.around(axis);
        let (count, x_first) = (range.len() * inner * x.width(), range.start * inner * x.width());
        let call = |y| Call::CopyChannels { pixels, count, x: x.buffer, x_first, y, y_first: 0 };
        self.call_of(x.form.clone().with_size(axis, range.len()), x.dtype, call)
    }

    /// The parts have one type, and the order of `form`.
    pub fn join(&mut self, parts: &[View], axis: usize, form: Form) -> View {
        let (whole, mut y_first) = (self.fresh_of(form, parts[0].dtype), 0);
        for part in parts {
            let [pixels, size, inner] = part.form.around(axis);
            let (count, x, y) = (size * inner * part.width(), part.buffer, whole.buffer);
            self.emit(Call::CopyChannels { pixels, count, x, x_first: 0, y, y_first });
            y_first += count;
        }
        whole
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
