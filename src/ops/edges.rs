//! Message passing over a list of edges.
//!
//! The second input is that list, `[batch, 2, edges]` or one `[2, edges]` for all rows: the sources,
//! then the targets. An edge with -1 at either end is padding, and takes part in nothing.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::gather::check_index_type;
use super::shape::require;
use super::{Operator, Reads, Shapes, Spelled, Spelling, only_reals};
use crate::model::{Keys, Parsed};
use crate::program::Combiner::{Add, Divide, Equal, KeepIf, Less, Multiply, Subtract};
use crate::program::{Call, Form, Lookup, Merge, Pass, Source, View};
use crate::tensor::{DType, Data};

/// Added to a padded edge's ends, it takes them past every node.
const NOWHERE: i64 = 1 << 40;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Edgewise {
    /// From `[batch, nodes, ...]` to the values at each edge's source, `[batch, edges, ...]`.
    Source,
    Target,
    /// From the edges to their targets. A node that no edge reaches gets 0.
    Aggregate {
        nodes: usize,
        by: Aggregation,
    },
    /// Over the edges that have one target.
    Softmax {
        nodes: usize,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Aggregation {
    Sum,
    Mean,
    Max,
}

impl Spelled for Edgewise {
    const SPELLINGS: &[Spelling] = &[
        Spelling::new("edge_source", "", |_| Ok(Self::Source.into())),
        Spelling::new("edge_target", "", |_| Ok(Self::Target.into())),
        Spelling::new("aggregate", "nodes reduce", |keys| {
            use Aggregation::{Max, Mean, Sum};
            let by = keys.choice("reduce", &[("sum", Sum), ("mean", Mean), ("max", Max)])?;
            Ok(Self::Aggregate { nodes: nodes(keys)?, by: by.unwrap_or(Sum) }.into())
        }),
        Spelling::new("edge_softmax", "nodes", |keys| {
            Ok(Self::Softmax { nodes: nodes(keys)? }.into())
        }),
    ];
}

fn nodes(keys: &Keys) -> Parsed<usize> {
    keys.needed("nodes", keys.size("nodes")?)
}

/// One end of every edge, as a row among the nodes of the whole batch.
struct Ends {
    rows: View,
    nodes: usize,
}

impl Ends {
    fn new(pass: &mut Pass, list: &View, end: usize, [batch, nodes]: [usize; 2]) -> Self {
        let count = list.form.shape[list.form.shape.len() - 1];
        let list = pass.cast(list, DType::I64);
        let list = list.seen_as(Form::row_major(&[list.form.len() / 2 / count, 2, count]));
        let zero = pass.constant(&Data::I64(vec![0]), &[]);
        let padded = pass.zip(Less, &list, &zero);
        let [source, target] = [0, 1].map(|end| pass.part(&padded, 1, end..end + 1));
        let (padded, nowhere) =
            (pass.zip(Add, &source, &target), pass.constant(&Data::I64(vec![NOWHERE]), &[]));
        let (shift, own) =
            (pass.zip(Multiply, &padded, &nowhere), pass.part(&list, 1, end..end + 1));
        let own = pass.zip(Add, &own, &shift);
        let starts = Data::I64((0..batch).map(|row| (row * nodes) as i64).collect());
        let starts = pass.constant(&starts, &[batch, 1, 1]);
        let rows =
            pass.combine(Add, &own, Some(&starts), &Form::row_major(&[batch, 1, count]), 1.0);
        Self { rows, nodes }
    }

    fn lookup(&self, like: &Form) -> Lookup {
        let [batch, _, inner] = like.around(1);
        Lookup::rows(batch * self.nodes, inner, self.rows.form.len())
    }

    /// Each edge's node's values; zeros for padding.
    fn read(&self, pass: &mut Pass, x: &View) -> View {
        let (lookup, indexes) = (self.lookup(&x.form), self.rows.buffer);
        let (form, x) = (x.form.clone().with_size(1, self.rows.form.shape[2]), x.buffer);
        pass.call(form, |y| Call::Gather { lookup, indexes, x: Source::Buffer(x), y })
    }

    fn merge(&self, pass: &mut Pass, merge: Merge, messages: &View, into: View) -> View {
        let (lookup, indexes) = (self.lookup(&into.form), self.rows.buffer);
        pass.emit(Call::Scatter { merge, lookup, indexes, x: messages.buffer, y: into.buffer });
        into
    }

    fn sum(&self, pass: &mut Pass, messages: &View) -> View {
        let zeros = pass.zeros(messages.form.clone().with_size(1, self.nodes));
        self.merge(pass, Merge::Add, messages, zeros)
    }

    /// Minus infinity for a node without edges.
    fn largest(&self, pass: &mut Pass, messages: &View) -> View {
        let zeros = pass.zeros(messages.form.clone().with_size(1, self.nodes));
        let least = pass.constant(&Data::F32(vec![f32::NEG_INFINITY]), &[]);
        let start = pass.zip(Add, &zeros, &least);
        self.merge(pass, Merge::Largest, messages, start)
    }

    /// How many edges each node has, to broadcast against a tensor of this rank.
    fn degrees(&self, pass: &mut Pass, rank: usize) -> View {
        let (rows, mut shape) = (&self.rows.form.shape, vec![1; rank]);
        (shape[0], shape[1]) = (rows[0], rows[2]);
        let ones = pass.constant(&Data::F32(vec![1.0]), &shape);
        self.sum(pass, &ones)
    }

    fn per_edge(&self, pass: &mut Pass, x: &View) -> View {
        let degrees = self.degrees(pass, x.form.shape.len());
        let mean = pass.zip(Divide, x, &degrees);
        pass.zip(KeepIf, &mean, &degrees)
    }
}

impl Edgewise {
    fn nodes(self, x: &[usize]) -> usize {
        match self {
            Self::Source | Self::Target => x[1],
            Self::Aggregate { nodes, .. } | Self::Softmax { nodes } => nodes,
        }
    }

    fn ends(self, pass: &mut Pass, list: &View) -> Ends {
        let x = pass.operand_form(0).shape;
        Ends::new(pass, list, usize::from(self != Self::Source), [x[0], self.nodes(&x)])
    }
}

impl Operator for Edgewise {
    fn kind(&self) -> &'static str {
        match self {
            Self::Source => "edge_source",
            Self::Target => "edge_target",
            Self::Aggregate { .. } => "aggregate",
            Self::Softmax { .. } => "edge_softmax",
        }
    }

    fn reads(&self) -> Reads {
        Reads::Exactly(2)
    }

    fn shapes(&self, inputs: &[&[usize]]) -> Shapes {
        let x = inputs[0];
        require(x.len() >= 2, "[batch, nodes or edges, ...]", x)?;
        let edges = match *inputs[1] {
            [2, edges] => edges,
            [batch, 2, edges] if batch == 1 || batch == x[0] => edges,
            ref other => {
                return Err(format!(
                    "its edges must be [batch, 2, edges] or [2, edges], but are {other:?}"
                ));
            }
        };
        let with = |size| [&[x[0], size], &x[2..]].concat();
        if let Self::Source | Self::Target = self {
            return Ok(vec![with(edges)]);
        }
        require(x[1] == edges, &format!("[batch, {edges}, ...], with values for each edge"), x)?;
        super::shape::check_size("what its nodes hold", &with(self.nodes(x)))?;
        Ok(vec![if let Self::Aggregate { nodes, .. } = *self { with(nodes) } else { x.to_vec() }])
    }

    fn dtype(&self, inputs: &[DType]) -> Result<DType, String> {
        check_index_type(inputs[1]).and(only_reals(&inputs[..1]))
    }

    fn operand_form(&self, index: usize, inputs: &[&Form]) -> Form {
        Form::row_major(&inputs[index].shape)
    }

    fn indexes(&self, inputs: &[&[usize]]) -> Option<(usize, Range<i64>)> {
        Some((1, -1..self.nodes(inputs[0]) as i64))
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        let (x, list) = (pass.input(0), pass.input(1));
        let ends = self.ends(pass, &list);
        vec![match *self {
            Self::Source | Self::Target => ends.read(pass, &x),
            Self::Aggregate { by: Aggregation::Sum, .. } => ends.sum(pass, &x),
            Self::Aggregate { by: Aggregation::Mean, .. } => {
                let sums = ends.sum(pass, &x);
                ends.per_edge(pass, &sums)
            }
            Self::Aggregate { by: Aggregation::Max, .. } => {
                let (largest, degrees) =
                    (ends.largest(pass, &x), ends.degrees(pass, x.form.shape.len()));
                pass.zip(KeepIf, &largest, &degrees)
            }
            Self::Softmax { .. } => {
                let largest = ends.largest(pass, &x);
                let largest = ends.read(pass, &largest);
                let shifted = pass.zip(Subtract, &x, &largest);
                let powers = pass.function(super::Function::Exp, &shifted, None);
                let totals = ends.sum(pass, &powers);
                let totals = ends.read(pass, &totals);
                let shares = pass.zip(Divide, &powers, &totals);
                pass.zip(KeepIf, &shares, &totals)
            }
        }]
    }

    fn backward(&self, pass: &mut Pass) {
        let (list, dy) = (pass.saved(1), pass.dy());
        let ends = self.ends(pass, &list);
        let dx = match *self {
            Self::Source | Self::Target => ends.sum(pass, &dy),
            Self::Aggregate { by: Aggregation::Sum, .. } => ends.read(pass, &dy),
            Self::Aggregate { by: Aggregation::Mean, .. } => {
                let share = ends.per_edge(pass, &dy);
                ends.read(pass, &share)
            }
            // Equal messages get equal shares.
            Self::Aggregate { by: Aggregation::Max, .. } => {
                let (x, y) = (pass.saved(0), pass.saved_output());
                let largest = ends.read(pass, &y);
                let wins = pass.zip(Equal, &x, &largest);
                let winners = ends.sum(pass, &wins);
                let share = pass.zip(Divide, &dy, &winners);
                let share = ends.read(pass, &share);
                pass.zip(KeepIf, &share, &wins)
            }
            Self::Softmax { .. } => {
                let y = pass.saved_output();
                let weighted = pass.zip(Multiply, &dy, &y);
                let expected = ends.sum(pass, &weighted);
                let expected = ends.read(pass, &expected);
                let surprise = pass.zip(Subtract, &dy, &expected);
                pass.zip(Multiply, &surprise, &y)
            }
        };
        pass.pass_back(0, &dx);
    }
}
