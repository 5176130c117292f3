//! Layers that are put together from general kernels, forward and backward.

mod norm;

use super::algebra::{Steps, View};
use super::form::{Form, axis};
use super::{Call, Operator, Output};
use crate::model::{AxisMap, Function, Op, Table};

/// For each of a layer's inputs, what it adds to that input's gradient, in the form that it read.
pub type Gradients = Vec<Option<View>>;

impl Steps<'_, '_> {
    /// `inputs` are in the forms that the layer reads.
    pub fn forward(&mut self, op: &Op, inputs: &[View], form: &Form) -> View {
        let Some(x) = inputs.first() else { return self.source(op, form) };
        match *op {
            Op::ConvTranspose { conv, .. } => {
                let (shape, weight) = (
                    self.draft.compiler.conv_shape(self.layer),
                    self.draft.parameter(self.layer, 0),
                );
                let y = self.call(&[x.buffer], form.clone(), |y| {
                    let dx = Some(Output::plain(y));
                    Call::ConvBackward { shape, x: None, weight, bias: None, dy: x.buffer, dx }
                });
                if conv.bias {
                    self.with_parameter(Operator::Add, &y, 1, per_channel(form))
                } else {
                    y
                }
            }
            Op::Norm { over, epsilon, weight, bias } => {
                self.normalise(x, over, epsilon, [weight, bias])
            }
            Op::Softmax { dim, log } => self.softmax(x, axis(dim, &form.shape), log),
            Op::Function(function) => self.function(function, x, None),
            Op::Dropout(rate) if self.draft.compiler.learning.is_some() => {
                let state = Some(self.draft.parameter(self.layer, 0));
                let mask = self.call(&[], form.clone(), |y| Call::Mask { rate, state, y });
                self.note([mask.clone()]);
                self.zip(Operator::Multiply, x, &mask)
            }
            Op::Sum { ref dims, mean, .. } => {
                let (summed, scale) = summed(&x.form, dims, mean);
                self.combine(Operator::First, x, None, &summed, scale)
            }
            Op::Expand(_) => self.shaped(x, form),
            Op::Resample { .. } | Op::Pool(_) => {
                let maps = axis_maps(op, &x.form.shape);
                maps.iter()
                    .fold(x.clone(), |x, (axis, map, input)| self.resample(&x, *axis, map, *input))
            }
            Op::Arithmetic(arithmetic) => {
                self.combine(arithmetic.into(), x, Some(&inputs[1]), form, 1.0)
            }
            Op::MatMul => {
                let [a, b, y] = matrices([&x.form, &inputs[1].form, form]);
                self.sum_of_products(&x.seen_as(a), &inputs[1].seen_as(b), &y)
            }
            Op::Custom { ref function, ref parameters } => {
                let operands = self.with_own(inputs.to_vec(), parameters);
                self.custom(function, &operands, None, std::slice::from_ref(form)).remove(0)
            }
            _ => x.clone(),
        }
        .seen_as(form.clone())
    }

    /// `forms` are those in which the layer read its inputs.
    pub fn backward(&mut self, op: &Op, forms: &[Form], dy: &View) -> Gradients {
        let (compiler, layer) = (self.draft.compiler, self.layer);
        let learns = compiler.learns(layer);
        let wanted = |index: usize| {
            compiler.has_gradient(compiler.network.model.layers[layer].inputs[index])
        };
        let dx = match *op {
            Op::Parameter(_) => {
                self.learn(0, dy);
                return Vec::new();
            }
            Op::ConvTranspose { conv, .. } => {
                let (shape, weight) = (compiler.conv_shape(layer), self.draft.parameter(layer, 0));
                let call =
                    |y| Call::Conv { shape, x: dy.buffer, weight, bias: None, y: Output::plain(y) };
                let dx = wanted(0).then(|| self.call(&[dy.buffer], forms[0].clone(), call));
                if learns {
                    let (saved, x) = (self.saved(0).buffer, Some(dy.buffer));
                    [saved, dy.buffer]
                        .into_iter()
                        .for_each(|buffer| _ = self.draft.buffers.touch(buffer));
                    let call =
                        Call::ConvBackward { shape, x, weight, bias: None, dy: saved, dx: None };
                    self.draft.emit(self.phase, Some(layer), call);
                }
                if learns && conv.bias {
                    let sums = self.shaped(dy, &per_channel(&dy.form));
                    self.learn(1, &sums);
                }
                return vec![dx];
            }
            Op::Norm { over, weight, bias, .. } => {
                return vec![self.normalise_back(dy, over, [weight, bias], wanted(0))];
            }
            Op::Softmax { dim, log } => self.softmax_back(dy, axis(dim, &dy.form.shape), log),
            Op::Function(function @ Function::Affine(..)) => self.function(function, dy, Some(dy)),
            Op::Function(function) => {
                let x = self.saved(0);
                self.function(function, &x, Some(dy))
            }
            Op::Dropout(_) => {
                let [mask] = self.noted();
                self.zip(Operator::Multiply, dy, &mask)
            }
            Op::Sum { ref dims, mean, .. } => {
                let (summed, scale) = summed(&forms[0], dims, mean);
                self.combine(Operator::First, &dy.seen_as(summed), None, &forms[0], scale)
            }
            Op::Expand(_) => self.shaped(dy, &forms[0]),
            Op::Resample { .. } | Op::Pool(_) => {
                let maps = axis_maps(op, &forms[0].shape);
                maps.iter().rfold(dy.clone(), |dy, (axis, map, input)| {
                    self.resample(&dy, *axis, map, *input)
                })
            }
            Op::Arithmetic(arithmetic) => {
                let side = |index| {
                    wanted(index)
                        .then(|| self.arithmetic_back(arithmetic.into(), index, &forms[index], dy))
                };
                return (0..2).map(side).collect();
            }
            Op::MatMul => {
                let spread = matrices([&forms[0], &forms[1], &dy.form]);
                let mut side = |own: usize| {
                    let other = self.saved(1 - own).seen_as(spread[1 - own].clone());
                    let dx =
                        self.sum_of_products(&dy.seen_as(spread[2].clone()), &other, &spread[own]);
                    dx.seen_as(forms[own].clone())
                };
                return (0..2).map(|own| wanted(own).then(|| side(own))).collect();
            }
            Op::Custom { ref function, ref parameters } => {
                let inputs = (0..forms.len()).map(|index| self.saved(index)).collect();
                let operands = self.with_own(inputs, parameters);
                let all: Vec<Form> = operands.iter().map(|operand| operand.form.clone()).collect();
                let mut gradients = self.custom(function, &operands, Some(dy), &all);
                for (index, gradient) in
                    gradients.split_off(forms.len()).iter().enumerate().filter(|_| learns)
                {
                    self.learn(index, gradient);
                }
                return gradients.into_iter().map(Some).collect();
            }
            _ => dy.clone(),
        };
        vec![Some(dx.seen_as(forms[0].clone()))]
    }

    fn source(&mut self, op: &Op, form: &Form) -> View {
        let Op::Constant(Table { values, .. }) = op else { return self.load(0, form.clone()) };
        let buffer = self.constant(values.iter().copied().cycle().take(form.len()).collect());
        View { buffer, form: form.clone() }
    }

    fn with_parameter(&mut self, operator: Operator, x: &View, index: usize, form: Form) -> View {
        let parameter = self.load(index, form);
        self.zip(operator, x, &parameter)
    }

    fn arithmetic_back(
        &mut self,
        operator: Operator,
        index: usize,
        form: &Form,
        dy: &View,
    ) -> View {
        match (operator, index) {
            (Operator::Subtract, 1) => self.combine(Operator::First, dy, None, form, -1.0),
            (Operator::Multiply, _) | (Operator::Divide, 0) => {
                let other = self.saved(1 - index);
                self.combine(operator, dy, Some(&other), form, 1.0)
            }
            (Operator::Divide, _) => {
                let (y, divisor) = (self.saved_output(), self.saved(1));
                let share = self.zip(Operator::Divide, dy, &divisor);
                self.combine(Operator::Multiply, &share, Some(&y), form, -1.0)
            }
            _ => self.shaped(dy, form),
        }
    }

    fn with_own(&mut self, mut inputs: Vec<View>, parameters: &[(String, Table)]) -> Vec<View> {
        for (index, (_, table)) in parameters.iter().enumerate() {
            inputs.push(self.load(index, Form::row_major(&table.shape)));
        }
        inputs
    }

    fn custom(
        &mut self,
        function: &str,
        operands: &[View],
        dy: Option<&View>,
        forms: &[Form],
    ) -> Vec<View> {
        let buffers = &mut self.draft.buffers;
        let operands =
            operands.iter().map(|x| (buffers.touch(x.buffer), x.form.shape.clone())).collect();
        let dy = dy.map(|dy| buffers.touch(dy.buffer));
        let results: Vec<_> = forms.iter().map(|form| buffers.fresh(form.len())).collect();
        let call =
            Call::Custom { function: function.into(), operands, dy, results: results.clone() };
        self.draft.emit(self.phase, Some(self.layer), call);
        results
            .into_iter()
            .zip(forms)
            .map(|(buffer, form)| View { buffer, form: form.clone() })
            .collect()
    }

    /// Leaves values for the backward pass to ask for.
    fn note<const N: usize>(&mut self, views: [View; N]) {
        self.draft.notes.insert(self.layer, views.into());
    }

    fn noted<const N: usize>(&mut self) -> [View; N] {
        std::array::from_fn(|index| {
            let View { buffer, form } = self.draft.notes[&self.layer][index].clone();
            View { buffer: self.draft.save(buffer), form }
        })
    }

    fn saved_output(&mut self) -> View {
        let View { buffer, form } =
            self.draft.view(self.draft.compiler.network.model.output_of(self.layer));
        View { buffer: self.draft.save(buffer), form }
    }

    /// An input as the forward pass read it. A parameter is read anew, as the rule has it.
    pub fn saved(&mut self, index: usize) -> View {
        let (compiler, layers) = (self.draft.compiler, self.draft.layers.clone());
        let (model, form) = (&compiler.network.model, compiler.operand_form(self.layer, index));
        let value = model.layers[self.layer].inputs[index];
        let is_parameter = |layer: &usize| {
            layers.contains(layer) && matches!(model.layers[*layer].op, Op::Parameter(_))
        };
        if let Some(layer) = model.producer(value).filter(is_parameter) {
            let parameter = self.draft.parameter(layer, 0);
            let today =
                self.call(&[], compiler.form(value).clone(), |y| Call::Load { parameter, y });
            return self.shaped(&today, &form);
        }
        View { buffer: self.draft.save(self.draft.operands[&(self.layer, index)]), form }
    }
}

/// One value for each channel of `form`.
fn per_channel(form: &Form) -> Form {
    Form::row_major(&[&form.shape[1..2], &vec![1; form.shape.len() - 2]].concat())
}

/// With 1 for each of `dims`, and the factor that makes a sum what is wanted.
fn summed(form: &Form, dims: &[isize], mean: bool) -> (Form, f32) {
    let result = dims.iter().fold(form.clone(), |form, &dim| {
        let axis = axis(dim, &form.shape);
        form.with_size(axis, 1)
    });
    let scale = if mean { result.len() as f32 / form.len() as f32 } else { 1.0 };
    (result, scale)
}

/// The two factors and the product, each seen as `[..., rows, depth, columns]`.
fn matrices(forms: [&Form; 3]) -> [Form; 3] {
    [(forms[0], 0), (forms[1], 2), (forms[2], 1)]
        .map(|(form, back)| form.clone().with_axis(form.shape.len() - back))
}

/// Each with its axis and the size that it reads.
fn axis_maps(op: &Op, shape: &[usize]) -> Vec<(usize, AxisMap, usize)> {
    let maps = match op {
        Op::Pool(pool) => pool.as_resampling().axis_maps(shape),
        _ => op.axis_maps(shape),
    };
    let mut shape = shape.to_vec();
    let sized = |(axis, map): (usize, AxisMap)| {
        let input = shape[axis];
        shape[axis] = map.size(input).unwrap_or(0);
        (axis, map, input)
    };
    maps.unwrap_or_default().into_iter().map(sized).collect()
}
