//! ONNX files as models.
//!
//! The graph is read for given input shapes, so everything that it computes from shapes and
//! constants is known at once, and only the rest becomes layers.

mod constant;
mod dense;
mod elementwise;
mod graph;
mod importer;
mod layout;
mod names;
mod norm;
mod proto;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::Arc;

use graph::Graph;
use importer::Importer;

use super::{Model, Op, Weights};
use crate::error::{Error, Result};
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

pub fn read(path: &Path) -> Result<Model> {
    Graph::read(path).and_then(model_of).map_err(|problem| Error::file(path, problem))
}

fn model_of(graph: Graph) -> Read<Model> {
    let shapes: Vec<_> =
        graph.inputs.iter().map(|(_, input)| [&[graph.batch], &input.shape[..]].concat()).collect();
    let imported = Importer::run(&graph, &shapes)?;
    if let Some(name) = &imported.tied {
        tracing::warn!("several layers share {name:?}; each gets a copy, which learns on its own");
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
            new.frozen = old.frozen;
            if let Op::BatchNorm { .. } = old.op {
                new.op = old.op.clone();
            }
        }
        Ok(Model { source: Some(self.clone()), ..fitted })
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
