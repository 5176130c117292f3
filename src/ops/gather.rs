//! Picking values by a tensor of indexes, and changing them. Adding is the gradient of picking.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::shape::{axis, checked_axis};
use super::{AxisMap, Op, Operator, Reads, Resample, Shapes, Spelled, Spelling, only_reals};
use crate::model::{Keys, Parsed};
use crate::program::{Call, Combiner, Form, Lookup, Merge, Pass, Source, View};
use crate::tensor::DType;

/// How the second input's indexes choose from the first input.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Indexing {
    pub dim: isize,
    /// Each value has an index of its own, as in `torch.gather`. Otherwise an index takes a whole
    /// slice, and the indexes' shape takes the place of `dim`.
    pub by_value: bool,
    /// Negative indexes count from the end. Otherwise they are out of range.
    pub wraps: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Gather(pub Indexing);

/// The first input, with the third added where a [`Gather`] would have taken it.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct ScatterAdd(pub Indexing);

/// Like [`ScatterAdd`], for the other ways in which two values meet.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Scatter(pub Indexing, pub Merge);

impl Spelled for Scatter {
    const SPELLINGS: &[Spelling] = &[Spelling::new("scatter", "dim reduce", |keys| {
        let merge =
            keys.choice("reduce", &[("amax", Merge::Largest), ("amin", Merge::Smallest)])?;
        Ok(Self(Indexing::read(keys, true)?, merge.unwrap_or(Merge::Replace)).into())
    })];
}

impl Spelled for Gather {
    const SPELLINGS: &[Spelling] = &[
        Spelling::new("gather", "dim indexes", listed_or_computed),
        Spelling::new("index_select", "dim", |keys| Ok(Self(Indexing::read(keys, false)?).into())),
    ];
}

impl Spelled for ScatterAdd {
    const SPELLINGS: &[Spelling] = &[
        Spelling::new("scatter_add", "dim", |keys| Ok(Self(Indexing::read(keys, true)?).into())),
        Spelling::new("index_add", "dim", |keys| Ok(Self(Indexing::read(keys, false)?).into())),
    ];
}

fn listed_or_computed(keys: &Keys) -> Parsed<Op> {
    if keys.integers("indexes")?.is_none() {
        return Ok(Gather(Indexing::read(keys, true)?).into());
    }
    let indexes = keys.list("indexes", -i64::from(i32::MAX))?;
    Ok(Resample::along(vec![(keys.dim()?, AxisMap::Gather(indexes))]).into())
}

pub(super) fn check_index_type(dtype: DType) -> Result<(), String> {
    match dtype {
        DType::I64 | DType::U8 => Ok(()),
        other => Err(format!("its indexes are {other}; give them the dtype int64, or cast them")),
    }
}

impl Indexing {
    fn read(keys: &Keys, by_value: bool) -> Parsed<Self> {
        Ok(Self { dim: keys.dim()?, by_value, wraps: false })
    }

    /// The shape of what the indexes choose.
    fn chosen(&self, x: &[usize], indexes: &[usize]) -> Result<Vec<usize>, String> {
        let axis = axis(self.dim, x)?;
        if !self.by_value {
            return Ok([&x[..axis], indexes, &x[axis + 1..]].concat());
        }
        if indexes.len() != x.len() || (0..x.len()).any(|a| a != axis && indexes[a] != x[a]) {
            return Err(format!(
                "its indexes of {indexes:?} may differ from its input of {x:?} only in dimension {axis}; expand or slice one of them"
            ));
        }
        Ok(indexes.to_vec())
    }

    fn range(&self, x: &[usize]) -> Option<(usize, Range<i64>)> {
        let size = x[checked_axis(self.dim, x)] as i64;
        Some((1, if self.wraps { -size..size } else { 0..size }))
    }

    /// For a tensor like the first input.
    fn lookup(&self, x: &View, indexes: &View) -> Lookup {
        let axis = checked_axis(self.dim, &x.form.shape);
        let count = if self.by_value { indexes.form.shape[axis] } else { indexes.form.len() };
        Lookup::new(x, axis, count, self.by_value)
    }

    fn gather(&self, pass: &mut Pass, x: &View, indexes: &View, form: Form) -> View {
        let (lookup, indexes) = (self.lookup(x, indexes), pass.cast(indexes, DType::I64).buffer);
        pass.call_of(form, x.dtype, |y| Call::Gather {
            lookup,
            indexes,
            x: Source::Buffer(x.buffer),
            y,
        })
    }

    fn merge(&self, pass: &mut Pass, merge: Merge, into: &View, indexes: &View, terms: &View) {
        let (lookup, indexes) = (self.lookup(into, indexes), pass.cast(indexes, DType::I64).buffer);
        pass.emit(Call::Scatter { merge, lookup, indexes, x: terms.buffer, y: into.buffer });
    }

    /// Leaves `x` as it is.
    fn merged(
        &self,
        pass: &mut Pass,
        merge: Merge,
        x: &View,
        indexes: &View,
        terms: &View,
    ) -> View {
        let copy = pass.call_of(x.form.clone(), x.dtype, |y| Call::Copy { x: x.buffer, y });
        self.merge(pass, merge, &copy, indexes, terms);
        copy
    }
}

impl Operator for Gather {
    fn kind(&self) -> &'static str {
        if self.0.by_value { "gather" } else { "index_select" }
    }

    fn reads(&self) -> Reads {
        Reads::Exactly(2)
    }

    fn shapes(&self, inputs: &[&[usize]]) -> Shapes {
        Ok(vec![self.0.chosen(inputs[0], inputs[1])?])
    }

    fn dtype(&self, inputs: &[DType]) -> Result<DType, String> {
        check_index_type(inputs[1]).map(|()| inputs[0])
    }

    fn operand_form(&self, index: usize, inputs: &[&Form]) -> Form {
        Form::row_major(&inputs[index].shape)
    }

    fn indexes(&self, inputs: &[&[usize]]) -> Option<(usize, Range<i64>)> {
        self.0.range(inputs[0])
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        let (x, indexes, form) = (pass.input(0), pass.input(1), pass.form());
        vec![self.0.gather(pass, &x, &indexes, form)]
    }

    fn backward(&self, pass: &mut Pass) {
        let (indexes, dy, dx) = (pass.saved(1), pass.dy(), pass.zeros(pass.operand_form(0)));
        self.0.merge(pass, Merge::Add, &dx, &indexes, &dy);
        pass.pass_back(0, &dx);
    }
}

impl Operator for ScatterAdd {
    fn kind(&self) -> &'static str {
        if self.0.by_value { "scatter_add" } else { "index_add" }
    }

    fn reads(&self) -> Reads {
        Reads::Exactly(3)
    }

    fn shapes(&self, inputs: &[&[usize]]) -> Shapes {
        let (chosen, terms) = (self.0.chosen(inputs[0], inputs[1])?, inputs[2]);
        if chosen != terms {
            return Err(format!("its indexes choose {chosen:?}, but its terms are {terms:?}"));
        }
        Ok(vec![inputs[0].to_vec()])
    }

    fn dtype(&self, inputs: &[DType]) -> Result<DType, String> {
        check_index_type(inputs[1]).and(only_reals(&[inputs[0], inputs[2]]))
    }

    fn operand_form(&self, index: usize, inputs: &[&Form]) -> Form {
        Form::row_major(&inputs[index].shape)
    }

    fn indexes(&self, inputs: &[&[usize]]) -> Option<(usize, Range<i64>)> {
        self.0.range(inputs[0])
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        let (x, indexes, terms) = (pass.input(0), pass.input(1), pass.input(2));
        vec![self.0.merged(pass, Merge::Add, &x, &indexes, &terms)]
    }

    fn backward(&self, pass: &mut Pass) {
        let dy = pass.dy();
        pass.pass_back_each(|pass, index| {
            if index == 0 {
                return dy.clone();
            }
            let (indexes, form) = (pass.saved(1), pass.operand_form(2));
            self.0.gather(pass, &dy, &indexes, form)
        });
    }
}

impl Operator for Scatter {
    fn kind(&self) -> &'static str {
        "scatter"
    }

    fn reads(&self) -> Reads {
        Reads::Exactly(3)
    }

    fn shapes(&self, inputs: &[&[usize]]) -> Shapes {
        ScatterAdd(self.0).shapes(inputs)
    }

    fn dtype(&self, inputs: &[DType]) -> Result<DType, String> {
        match self.1 {
            Merge::Replace if inputs[0] == inputs[2] => {
                check_index_type(inputs[1]).map(|()| inputs[0])
            }
            _ => ScatterAdd(self.0).dtype(inputs),
        }
    }

    fn operand_form(&self, index: usize, inputs: &[&Form]) -> Form {
        Form::row_major(&inputs[index].shape)
    }

    fn indexes(&self, inputs: &[&[usize]]) -> Option<(usize, Range<i64>)> {
        self.0.range(inputs[0])
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        let (x, indexes, terms) = (pass.input(0), pass.input(1), pass.input(2));
        vec![self.0.merged(pass, self.1, &x, &indexes, &terms)]
    }

    fn backward(&self, pass: &mut Pass) {
        let (indexes, dy, chosen) = (pass.saved(1), pass.dy(), pass.operand_form(2));
        if self.1 == Merge::Replace {
            return pass.pass_back_each(|pass, index| {
                if index == 2 {
                    return self.0.gather(pass, &dy, &indexes, chosen.clone());
                }
                let zeros = pass.zeros(chosen.clone());
                self.0.merged(pass, Merge::Replace, &dy, &indexes, &zeros)
            });
        }
        // Equal values get equal shares.
        let (x, terms, y) = (pass.saved(0), pass.saved(2), pass.saved_output());
        let reached = self.0.gather(pass, &y, &indexes, chosen.clone());
        let (stays, wins) =
            (pass.zip(Combiner::Equal, &x, &y), pass.zip(Combiner::Equal, &terms, &reached));
        let winners = self.0.merged(pass, Merge::Add, &stays, &indexes, &wins);
        let share = pass.zip(Combiner::Divide, &dy, &winners);
        pass.pass_back_each(|pass, index| {
            if index == 0 {
                return pass.zip(Combiner::KeepIf, &share, &stays);
            }
            let share = self.0.gather(pass, &share, &indexes, chosen.clone());
            pass.zip(Combiner::KeepIf, &share, &wins)
        });
    }
}
