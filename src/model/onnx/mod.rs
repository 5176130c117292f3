//! ONNX files as models.
//!
//! The graph is read for given input shapes, so everything that it computes from shapes and
//! constants is known at once, and only the rest becomes layers.

mod algebra;
mod attention;
mod branches;
mod constant;
mod conv;
mod dense;
mod einsum;
mod elementwise;
mod formulas;
mod graph;
mod importer;
mod indexing;
mod layout;
mod logic;
mod losses;
mod names;
mod norm;
mod patterns;
mod pool;
mod proto;
mod random;
mod recurrent;
mod reduce;
mod resize;
mod sharing;
mod state;
#[cfg(test)]
mod tests;
mod unbatched;
mod warp;
mod window;

use std::path::Path;
use std::sync::Arc;

use graph::Graph;

use super::loss::{self, Action, Step};
use super::{Import, Model, Network, ValueId, Weights};
use crate::error::{Error, Result};
use crate::ops::{self, Op};
use crate::tensor::{Tensor, ValueType};

/// What a step of the import gives. The problem completes "this node ...", or stands alone.
type Read<T> = Result<T, String>;

/// The graph that a model came from.
#[derive(Clone)]
pub struct Source(Arc<Stored>);

struct Stored {
    graph: Arc<Graph>,
    weights: Vec<(String, constant::Constant)>,
    /// Why the model has no layers yet: the example of its dynamic sizes did not suit it.
    misfit: Option<String>,
}

/// The model may have to be [fitted](Source::fitted) before it has layers.
pub fn read(path: &Path, import: &Import) -> Result<Model> {
    let model = Graph::read(path, import).and_then(model_of);
    model.map_err(|problem| Error::file(path, problem))
}

/// A graph that takes a model's outputs and then the targets. What it stores is constant.
pub fn read_loss(path: &Path) -> Result<loss::Graph> {
    let model = read(path, &Import::default())?.fitted(None)?;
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

fn example_shapes(graph: &Graph) -> Vec<Vec<usize>> {
    graph.given_inputs().iter().map(|input| input.with_batch(graph.batch)).collect()
}

fn model_of(graph: Graph) -> Read<Model> {
    let (shapes, graph) = (example_shapes(&graph), Arc::new(graph));
    let imported = match state::import(&graph, &shapes) {
        Err(problem) if graph.inputs.iter().any(|input| input.resizable) => {
            let name = graph.path.file_stem().unwrap_or_default().to_string_lossy();
            let model = super::builder::Builder::new(&name, graph.given_inputs().to_vec()).model;
            let stored = Stored { graph, weights: Vec::new(), misfit: Some(problem) };
            return Ok(Model { source: Some(Source(Arc::new(stored))), ..model });
        }
        imported => imported?,
    };
    if let Some(name) = imported.tied.as_ref().filter(|_| !graph.is_from_module()) {
        tracing::warn!(
            "several layers share {name:?}; each gets a copy, which learns on its own, unless you give --tie-weights"
        );
    }
    Ok(with_source(graph, imported))
}

fn with_source(graph: Arc<Graph>, imported: names::Imported) -> Model {
    let source = Source(Arc::new(Stored { graph, weights: imported.weights, misfit: None }));
    Model { source: Some(source), ..imported.model }
}

impl Source {
    /// What it was exported for, or 1.
    pub fn batch(&self) -> usize {
        self.0.graph.batch
    }

    /// Whether the stream may choose the second dimension of this input too.
    pub fn is_wholly_dynamic(&self, input: &str) -> bool {
        self.0.graph.wholly_dynamic.contains(input)
    }

    /// The graph read anew for these inputs, unless `model` was read for them.
    pub fn fitted(&self, model: Model, shapes: Option<&[Vec<usize>]>) -> Result<Model> {
        let Stored { graph, misfit, .. } = &*self.0;
        match (shapes.filter(|&shapes| shapes != example_shapes(graph)), misfit) {
            (None, None) => Ok(model),
            (None, Some(problem)) => {
                let shapes = example_shapes(graph);
                let advice =
                    format!("its dynamic sizes were taken as {shapes:?}; --size gives others");
                Err(Error::file(&graph.path, format!("{problem}\n{advice}")))
            }
            (Some(shapes), _) => {
                super::network::check_inputs(&model, shapes)?;
                let imported =
                    state::import(graph, shapes).map_err(|e| misfit_error(&model, shapes, &e))?;
                let default_learning_rate = model.default_learning_rate;
                Ok(Model { default_learning_rate, ..with_source(graph.clone(), imported) })
            }
        }
    }

    pub fn weights(&self) -> Weights {
        let tensor = |(name, constant): &(String, constant::Constant)| {
            (name.clone(), Tensor::new(constant.shape.clone(), constant.reals()))
        };
        let tensors = self.0.weights.iter().map(tensor).collect();
        Weights { tensors, source: self.0.graph.path.clone(), ..Weights::default() }
    }

    /// `model` as the graph has it for these inputs, with what the user has frozen.
    pub fn for_shapes(&self, model: &Model, shapes: &[Vec<usize>]) -> Result<Model> {
        let refuse = |problem: &str| misfit_error(model, shapes, problem);
        let mut fitted = state::import(&self.0.graph, shapes).map_err(|e| refuse(&e))?.model;
        if !model.heads.is_empty() {
            let typed = fitted.inputs.iter().zip(shapes);
            let types = typed
                .map(|(input, shape)| ValueType { shape: shape.clone(), dtype: input.dtype })
                .collect();
            fitted = Network::of_types(fitted, types)?.with_heads(&model.heads)?;
        }
        if !fitted.layers.iter().map(|l| &l.name).eq(model.layers.iter().map(|l| &l.name)) {
            return Err(refuse("it would need other layers"));
        }
        for (new, old) in fitted.layers.iter_mut().zip(&model.layers) {
            if let Op::BatchNorm(_) = old.op {
                new.op = old.op.clone();
            }
        }
        let (frozen, state_memory) = (model.frozen.clone(), model.state_memory);
        Ok(Model {
            source: Some(self.clone()),
            frozen,
            state_memory,
            groups: model.groups.clone(),
            ..fitted
        })
    }
}

fn misfit_error(model: &Model, shapes: &[Vec<usize>], problem: &str) -> Error {
    Error::Invalid(format!(
        "the model {:?} does not take inputs of {shapes:?}: {problem}; export it for that shape",
        model.name
    ))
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
