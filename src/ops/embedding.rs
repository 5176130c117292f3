//! Rows of a table of weights, by their numbers.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::gather::check_index_type;
use super::{Operator, Shapes, Spelled, Spelling};
use crate::model::{Declaration, Role};
use crate::program::{Call, Combiner, Form, Lookup, Merge, Pass, View};
use crate::tensor::{DType, Data};

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Embedding {
    pub rows: usize,
    pub features: usize,
    /// The row that gets no gradient.
    pub padding: Option<usize>,
}

impl Spelled for Embedding {
    const SPELLINGS: &[Spelling] =
        &[Spelling::new("embedding", "rows features padding_idx frozen init share", |keys| {
            let rows = keys.needed("rows", keys.size("rows")?)?;
            let features = keys.needed("features", keys.size("features")?)?;
            Ok(Self { rows, features, padding: keys.count("padding_idx", 0..=rows - 1)? }.into())
        })];
}

impl Embedding {
    fn table(&self) -> Form {
        Form::row_major(&[self.rows, self.features])
    }

    fn lookup(&self, ids: &View) -> Lookup {
        Lookup::rows(self.rows, self.features, ids.form.len())
    }
}

impl Operator for Embedding {
    fn kind(&self) -> &'static str {
        "embedding"
    }

    fn shapes(&self, inputs: &[&[usize]]) -> Shapes {
        Ok(vec![[inputs[0], &[self.features]].concat()])
    }

    fn dtype(&self, inputs: &[DType]) -> Result<DType, String> {
        check_index_type(inputs[0]).map(|()| DType::F32)
    }

    fn parameters(&self) -> Vec<Declaration> {
        vec![Declaration::new("weight", Role::Embedding { padding: self.padding })]
    }

    fn parameter_shapes(&self, _: &[usize]) -> Vec<Vec<usize>> {
        vec![self.table().shape]
    }

    fn operand_form(&self, _: usize, inputs: &[&Form]) -> Form {
        Form::row_major(&inputs[0].shape)
    }

    fn indexes(&self, _: &[&[usize]]) -> Option<(usize, Range<i64>)> {
        Some((0, 0..self.rows as i64))
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        let ids = pass.cast(&pass.input(0), DType::I64);
        let (lookup, x) = (self.lookup(&ids), pass.source(0, self.table()));
        vec![pass.call(pass.form(), |y| Call::Gather { lookup, indexes: ids.buffer, x, y })]
    }

    fn backward(&self, pass: &mut Pass) {
        let (ids, mut dy) = (pass.saved(0), pass.dy());
        let ids = pass.cast(&ids, DType::I64);
        if let Some(padding) = self.padding {
            let padding = pass.constant(&Data::I64(vec![padding as i64]), &[]);
            let counts = pass.zip(Combiner::NotEqual, &ids, &padding);
            let counts = counts.seen_as(ids.form.clone().with_axis(ids.form.shape.len()));
            dy = pass.zip(Combiner::KeepIf, &dy, &counts);
        }
        let (lookup, sums) = (self.lookup(&ids), pass.zeros(self.table()));
        let (merge, indexes) = (Merge::Add, ids.buffer);
        pass.emit(Call::Scatter { merge, lookup, indexes, x: dy.buffer, y: sums.buffer });
        pass.learn(0, &sums);
    }
}
