//! ONNX files as models.
//!
//! The graph is read for given input shapes, so everything that it computes from shapes and
//! constants is known at once, and only the rest becomes layers.

mod constant;
mod dense;
mod elementwise;
mod graph;
mod importer;
mod indexing;
mod layout;
mod logic;
mod names;
mod norm;
mod proto;
mod sharing;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::Arc;

use graph::Graph;
use importer::Importer;

use super::loss::{self, Action, Step};
use super::{Model, Network, ValueId, Weights};
use crate::error::{Error, Result};
use crate::ops::{self, Op};
use crate::tensor::Tensor;

/// What a step of the import gives. The problem completes "this node ...", or stands alone.
type Read<T> = Result<T, String>;

/// The graph that a model came from.
#[derive(Clone)]
pub struct Source(Arc<Stored>);

struct Stored {
    graph: Graph,
    weights: Vec<(String, constant::Constant)>,
}

pub fn read(path: &Path, ties_all: bool) -> Result<Model> {
    let model = Graph::read(path).and_then(|graph| model_of(Graph { ties_all, ..graph }));
    model.map_err(|problem| Error::file(path, problem))
}

/// A graph that takes a model's outputs and then the targets. What it stores is constant.
pub fn read_loss(path: &Path) -> Result<loss::Graph> {
    let model = read(path, false)?;
    let (batch, stored) =
        model.source.as_ref().map(|s| (s.0.graph.batch, s.weights())).unwrap_or_default();
    let network = Network::new(model.clone(), &model.input_shapes(batch))?;
    if model.outputs != [model.output_of(model.layers.len() - 1)] {
        return Err(Error::file(path, "must have the loss as its only output; export it so"));
    }
    let name = |value: &ValueId| {
        model
            .inputs
            .get(value.0)
            .map_or_else(|| model.value_name(*value), |input| input.name.clone())
    };
    let step = |layer: &super::Layer| {
        let op = match layer.op {
            Op::Weight(_) => {
                ops::Constant(stored.tensors[&layer.parameters[0]].clone().into()).into()
            }
            ref other => other.clone(),
        };
        let (from, outputs) =
            (layer.inputs.iter().map(name).collect(), vec![name(&layer.first_output)]);
        Step { action: Action::Op(op), from, outputs, weight: None }
    };
    let arguments =
        model.inputs.iter().map(|input| input.name.clone()).zip(network.input_types().to_vec());
    Ok(loss::Graph {
        arguments: arguments.collect(),
        targets: Vec::new(),
        steps: model.layers.iter().map(step).collect(),
    })
}

fn model_of(graph: Graph) -> Read<Model> {
    let shapes: Vec<_> =
        graph.inputs.iter().map(|input| [&[graph.batch], &input.shape[..]].concat()).collect();
    let imported = Importer::run(&graph, &shapes)?;
    if let Some(name) = imported.tied.as_ref().filter(|_| !graph.is_from_module()) {
        tracing::warn!(
            "several layers share {name:?}; each gets a copy, which learns on its own, unless you give --tie-weights"
        );
    }
    let source = Source(Arc::new(Stored { graph, weights: imported.weights }));
    Ok(Model { source: Some(source), ..imported.model })
}

impl Source {
    pub fn weights(&self) -> Weights {
        let tensor = |(name, constant): &(String, constant::Constant)| {
            (name.clone(), Tensor::new(constant.shape.clone(), constant.reals()))
        };
        let tensors = self.0.weights.iter().map(tensor).collect();
        Weights { tensors, source: self.0.graph.path.clone(), ..Weights::default() }
    }

    /// `model` as the graph has it for these inputs, with what the user has frozen.
    pub fn for_shapes(&self, model: &Model, shapes: &[Vec<usize>]) -> Result<Model> {
        let refuse = |problem: &str| {
            Error::Invalid(format!(
                "the model {:?} does not take inputs of {shapes:?}: {problem}; export it for that shape",
                model.name
            ))
        };
        let mut fitted = Importer::run(&self.0.graph, shapes).map_err(|e| refuse(&e))?.model;
        if !fitted.layers.iter().map(|l| &l.name).eq(model.layers.iter().map(|l| &l.name)) {
            return Err(refuse("it would need other layers"));
        }
        for (new, old) in fitted.layers.iter_mut().zip(&model.layers) {
            if let Op::BatchNorm(_) = old.op {
                new.op = old.op.clone();
            }
        }
        Ok(Model { source: Some(self.clone()), frozen: model.frozen.clone(), ..fitted })
    }
}

impl PartialEq for Source {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl std::fmt::Debug for Source {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.graph.path.fmt(f)
    }
}
