//! Group, instance and layer norm: by the statistics of each sample alone.

use serde::{Deserialize, Serialize};

use super::shape::{MAX_RANK, require};
use super::{Op, Operator, Shapes, Spelled, Spelling};
use crate::model::{Declaration, Keys, Parsed, Role};
use crate::program::{Call, Epilogue, Form, Grouping, Pass, View};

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

    fn grouping(&self, form: &Form) -> Grouping {
        let (shape, len) = (&form.shape, form.len());
        let pixels = |groups| [shape[0], len / shape[0] / shape[1], groups, shape[1] / groups];
        let [samples, pixels, groups, width] = match self.over {
            Extent::Groups(groups) => pixels(groups),
            Extent::Channel => pixels(shape[1]),
            Extent::Last(count) => {
                let width = shape[shape.len() - count..].iter().product();
                [len / width, 1, 1, width]
            }
        };
        Grouping { samples, pixels, groups, width }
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
        let (form, x, epsilon) = (pass.form(), pass.input(0).buffer, self.epsilon);
        let grouping = self.grouping(&form);
        let channels = grouping.dims().channels;
        let [weight, bias] = [(0, self.weight), (1, self.bias)]
            .map(|(index, has)| has.then(|| pass.source(index, Form::row_major(&[channels]))));
        let inverse = pass.fresh(self.statistic_form(&form));
        pass.note("inverse_deviation", &inverse);
        let normalised = pass.has_backward().then(|| pass.fresh(form));
        normalised.iter().for_each(|normalised| pass.note("normalised", normalised));
        let (inverse, normalised) = (inverse.buffer, normalised.map(|view| view.buffer));
        let call =
            |y| Call::Normalise { grouping, epsilon, x, weight, bias, inverse, normalised, y };
        vec![pass.fused(Epilogue::default(), channels, call)]
    }

    fn backward(&self, pass: &mut Pass) {
        let (grouping, dy) = (self.grouping(&pass.form()), pass.dy().buffer);
        let row = Form::row_major(&[grouping.dims().channels]);
        let normalised = pass.noted("normalised").buffer;
        let inverse = pass.wants(0).then(|| pass.noted("inverse_deviation").buffer);
        let weight = self.weight.then(|| pass.source(0, row.clone()));
        let learned: Vec<usize> =
            (0..self.parameter_count()).filter(|&index| pass.learns(index)).collect();
        let gradients = (!learned.is_empty()).then(|| [(); 2].map(|()| pass.fresh(row.clone())));
        let sums = gradients.as_ref().map(|both| both.each_ref().map(|sums| sums.buffer));
        pass.pass_back_fused(|dx| Call::NormaliseBackward {
            grouping,
            weight,
            normalised,
            dy,
            dx: dx.zip(inverse),
            sums,
        });
        if let Some(gradients) = gradients {
            learned.into_iter().for_each(|index| pass.learn(index, &gradients[index]));
        }
    }
}
