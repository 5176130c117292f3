//! Group, instance and layer norm: by the statistics of each sample alone.

use serde::{Deserialize, Serialize};

use super::shape::{MAX_RANK, require};
use super::{Function, Op, Operator, Shapes, Spelled, Spelling};
use crate::model::{Declaration, Keys, Parsed, Role};
use crate::program::Combiner::{self, Add, First, Multiply, Subtract};
use crate::program::{Form, Pass, View};

/// There is no bias without a weight.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Norm {
    pub over: Extent,
    pub epsilon: f32,
    pub weight: bool,
    pub bias: bool,
}

/// The values that share a mean and a variance.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Extent {
    /// Each of this many groups of channels, over all pixels.
    Groups(usize),
    Channel,
    /// This many of the last dimensions.
    Last(usize),
}

impl Spelled for Norm {
    const SPELLINGS: &[Spelling] = &[
        Spelling::new("group_norm", "groups eps affine frozen init share", |keys| {
            read(keys, Extent::Groups(keys.needed("groups", keys.size("groups")?)?))
        }),
        Spelling::new("instance_norm", "eps affine frozen init share", |keys| {
            read(keys, Extent::Channel)
        }),
        Spelling::new("layer_norm", "dims eps affine bias frozen init share", |keys| {
            read(keys, Extent::Last(keys.count("dims", 1..=MAX_RANK - 1)?.unwrap_or(1)))
        }),
    ];
}

fn read(keys: &Keys, over: Extent) -> Parsed<Op> {
    let weight = keys.flag("affine")?.unwrap_or(over != Extent::Channel);
    let bias = weight && keys.flag("bias")?.unwrap_or(true);
    Ok(Norm { over, epsilon: keys.epsilon()?, weight, bias }.into())
}

impl Norm {
    fn parameter_count(&self) -> usize {
        usize::from(self.weight) + usize::from(self.bias)
    }

    /// A tensor as `[samples, pixels, groups, width]`. Statistics span the pixels and the width.
    fn grouped(&self, form: &Form) -> Form {
        let (shape, len) = (&form.shape, form.len());
        let pixels = |groups| [shape[0], len / shape[0] / shape[1], groups, shape[1] / groups];
        Form::row_major(&match self.over {
            Extent::Groups(groups) => pixels(groups),
            Extent::Channel => pixels(shape[1]),
            Extent::Last(count) => {
                let width = shape[shape.len() - count..].iter().product();
                [len / width, 1, 1, width]
            }
        })
    }

    /// Of one number for each mean, for an output of `form`.
    pub fn statistic_form(&self, form: &Form) -> Form {
        match self.over {
            Extent::Groups(groups) => Form::row_major(&[form.shape[0], groups]),
            Extent::Channel => Form::row_major(&form.shape[..2]),
            Extent::Last(count) => (form.shape.len() - count..form.shape.len())
                .fold(form.clone(), |form, axis| form.with_size(axis, 1)),
        }
    }
}

/// The mean of `a`, or of `a * b`, over each group.
fn group_mean(pass: &mut Pass, a: &View, b: Option<&View>) -> View {
    let (form, combiner) = (a.form.clone(), if b.is_some() { Multiply } else { First });
    let scale = 1.0 / (form.shape[1] * form.shape[3]) as f32;
    if form.shape[1] == 1 {
        return pass.combine(combiner, a, b, &form.with_size(3, 1), scale);
    }
    // A group may be narrow, so whole pixels are summed first.
    let channels = pass.combine(combiner, a, b, &form.with_size(1, 1), 1.0);
    pass.combine(First, &channels, None, &channels.form.clone().with_size(3, 1), scale)
}

/// `combiner(x, the statistic of its group)`.
fn by_group(pass: &mut Pass, combiner: Combiner, x: &View, statistic: &View) -> View {
    if x.form.shape[1] == 1 {
        return pass.zip(combiner, x, statistic);
    }
    let channels = pass.shaped(statistic, &x.form.clone().with_size(1, 1));
    pass.zip(combiner, x, &channels)
}

impl Operator for Norm {
    fn kind(&self) -> &'static str {
        match self.over {
            Extent::Groups(_) => "group_norm",
            Extent::Channel => "instance_norm",
            Extent::Last(_) => "layer_norm",
        }
    }

    fn shapes(&self, inputs: &[&[usize]]) -> Shapes {
        let x = inputs[0];
        let (fits, wanted) = match self.over {
            Extent::Channel => (x.len() >= 2, "[batch, channels, ...]".into()),
            Extent::Groups(groups) => (
                x.len() >= 2 && x[1].is_multiple_of(groups),
                format!("channels that divide into {groups} groups"),
            ),
            Extent::Last(count) => (count < x.len(), format!("{count} dimensions after the batch")),
        };
        require(fits, &wanted, x).map(|()| vec![x.to_vec()])
    }

    fn parameters(&self) -> Vec<Declaration> {
        let both = [("weight", Role::NormScale), ("bias", Role::NormShift)];
        let declare = |&(suffix, role)| Declaration::new(suffix, role);
        both[..self.parameter_count()].iter().map(declare).collect()
    }

    fn parameter_shapes(&self, x: &[usize]) -> Vec<Vec<usize>> {
        let shape = if let Extent::Last(n) = self.over { &x[x.len() - n..] } else { &x[1..2] };
        vec![shape.to_vec(); 2]
    }

    fn operand_form(&self, _: usize, inputs: &[&Form]) -> Form {
        match self.over {
            Extent::Last(count) => inputs[0].ending_in_last(count),
            _ => Form::channels_last(&inputs[0].shape),
        }
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        let form = pass.form();
        let x = pass.input(0).seen_as(self.grouped(&form));
        let mean = group_mean(pass, &x, None);
        let centred = by_group(pass, Subtract, &x, &mean);
        let variance = group_mean(pass, &centred, Some(&centred));
        let variance = pass.function(Function::Affine(1.0, self.epsilon), &variance, None);
        let inverse = pass.function(Function::Power(-0.5), &variance, None);
        let mut y = by_group(pass, Multiply, &centred, &inverse);
        pass.note("inverse_deviation", &inverse.seen_as(self.statistic_form(&form)));
        pass.note("normalised", &y.seen_as(form));
        for (index, &combiner) in [Multiply, Add][..self.parameter_count()].iter().enumerate() {
            y = pass.with_parameter(combiner, &y, index, Form::row_major(&x.form.shape[2..]));
        }
        vec![y]
    }

    fn backward(&self, pass: &mut Pass) {
        let grouped = self.grouped(&pass.form());
        let own = Form::row_major(&grouped.shape[2..]);
        let [dy, normal] =
            [pass.dy(), pass.noted("normalised")].map(|v| v.seen_as(grouped.clone()));
        let dx = pass.wants(0).then(|| {
            let scaled = match self.weight {
                true => pass.with_parameter(Multiply, &dy, 0, own.clone()),
                false => dy.clone(),
            };
            let mean = group_mean(pass, &scaled, None);
            let slope = group_mean(pass, &scaled, Some(&normal));
            let along = by_group(pass, Multiply, &normal, &slope);
            let rest = pass.zip(Subtract, &scaled, &along);
            let rest = by_group(pass, Subtract, &rest, &mean);
            let inverse = pass.noted("inverse_deviation").seen_as(mean.form);
            by_group(pass, Multiply, &rest, &inverse)
        });
        if self.weight && pass.learns(0) {
            let gradient = pass.sum_of_products(&dy, &normal, &own);
            pass.learn(0, &gradient);
        }
        if self.bias && pass.learns(1) {
            let gradient = pass.shaped(&dy, &own);
            pass.learn(1, &gradient);
        }
        dx.into_iter().for_each(|dx| pass.pass_back(0, &dx));
    }
}
