//! Group, instance and layer norm, and softmax.

use crate::model::{Extent, Function};
use crate::program::Operator::{self, Add, Divide, First, Largest, Multiply, Subtract};
use crate::program::algebra::{Steps, View};
use crate::program::form::Form;

/// A tensor as `[samples, pixels, groups, width]`. Statistics span the pixels and the width.
fn grouped(form: &Form, over: Extent) -> Form {
    let (shape, len) = (&form.shape, form.len());
    let pixels = |groups: usize| [shape[0], len / shape[0] / shape[1], groups, shape[1] / groups];
    Form::row_major(&match over {
        Extent::Groups(groups) => pixels(groups),
        Extent::Channel => pixels(shape[1]),
        Extent::Last(count) => {
            let width = shape[shape.len() - count..].iter().product();
            [len / width, 1, 1, width]
        }
    })
}

impl Steps<'_, '_> {
    /// The mean of `a`, or of `a * b`, over each group.
    fn group_mean(&mut self, a: &View, b: Option<&View>) -> View {
        let (form, operator) = (a.form.clone(), if b.is_some() { Multiply } else { First });
        let scale = 1.0 / (form.shape[1] * form.shape[3]) as f32;
        if form.shape[1] == 1 {
            return self.combine(operator, a, b, &form.with_size(3, 1), scale);
        }
        // A group may be narrow, so whole pixels are summed first.
        let channels = self.combine(operator, a, b, &form.with_size(1, 1), 1.0);
        self.combine(First, &channels, None, &channels.form.clone().with_size(3, 1), scale)
    }

    /// `operator(x, the statistic of its group)`.
    fn by_group(&mut self, operator: Operator, x: &View, statistic: &View) -> View {
        if x.form.shape[1] == 1 {
            return self.zip(operator, x, statistic);
        }
        let channels = self.shaped(statistic, &x.form.clone().with_size(1, 1));
        self.zip(operator, x, &channels)
    }

    pub(super) fn normalise(
        &mut self,
        x: &View,
        over: Extent,
        epsilon: f32,
        affine: [bool; 2],
    ) -> View {
        let x = x.seen_as(grouped(&x.form, over));
        let mean = self.group_mean(&x, None);
        let centred = self.by_group(Subtract, &x, &mean);
        let variance = self.group_mean(&centred, Some(&centred));
        let variance = self.function(Function::Affine(1.0, epsilon), &variance, None);
        let inverse = self.function(Function::Power(-0.5), &variance, None);
        let mut y = self.by_group(Multiply, &centred, &inverse);
        self.note([y.clone(), inverse]);
        for (index, operator) in [Multiply, Add].into_iter().enumerate().filter(|(i, _)| affine[*i])
        {
            y = self.with_parameter(operator, &y, index, Form::row_major(&x.form.shape[2..]));
        }
        y
    }

    pub(super) fn normalise_back(
        &mut self,
        dy: &View,
        over: Extent,
        affine: [bool; 2],
        wanted: bool,
    ) -> Option<View> {
        let (form, [normal, inverse]) = (dy.form.clone(), self.noted());
        let dy = dy.seen_as(grouped(&form, over));
        let own = Form::row_major(&dy.form.shape[2..]);
        let dx = wanted.then(|| {
            let scaled = if affine[0] {
                self.with_parameter(Multiply, &dy, 0, own.clone())
            } else {
                dy.clone()
            };
            let (mean, slope) =
                (self.group_mean(&scaled, None), self.group_mean(&scaled, Some(&normal)));
            let along = self.by_group(Multiply, &normal, &slope);
            let rest = self.zip(Subtract, &scaled, &along);
            let rest = self.by_group(Subtract, &rest, &mean);
            self.by_group(Multiply, &rest, &inverse).seen_as(form)
        });
        let learns = self.draft.compiler.learns(self.layer);
        for index in (0..2).filter(|&index| learns && affine[index]) {
            let gradient = if index == 0 {
                self.sum_of_products(&dy, &normal, &own)
            } else {
                self.shaped(&dy, &own)
            };
            self.learn(index, &gradient);
        }
        dx
    }

    pub(super) fn softmax(&mut self, x: &View, axis: usize, log: bool) -> View {
        let reduced = x.form.clone().with_size(axis, 1);
        let largest = self.combine(Largest, x, None, &reduced, 1.0);
        let shifted = self.zip(Subtract, x, &largest);
        let powers = self.function(Function::Exp, &shifted, None);
        let total = self.shaped(&powers, &reduced);
        if !log {
            return self.zip(Divide, &powers, &total);
        }
        let total = self.function(Function::Log, &total, None);
        self.zip(Subtract, &shifted, &total)
    }

    pub(super) fn softmax_back(&mut self, dy: &View, axis: usize, log: bool) -> View {
        let (y, reduced) = (self.saved_output(), dy.form.clone().with_size(axis, 1));
        if log {
            let (total, shares) =
                (self.shaped(dy, &reduced), self.function(Function::Exp, &y, None));
            let spread = self.zip(Multiply, &shares, &total);
            return self.zip(Subtract, dy, &spread);
        }
        let expected = self.sum_of_products(dy, &y, &reduced);
        let surprise = self.zip(Subtract, dy, &expected);
        self.zip(Multiply, &surprise, &y)
    }
}
