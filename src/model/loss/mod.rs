//! Losses. Each is a graph of operators over a network's outputs, its inputs and some targets.

mod fitted;
mod labels;
mod share;
mod terms;

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use fitted::{Feed, FittedLoss, FittedTarget};
pub use labels::{Labels, best_class};
pub use terms::Term;

use super::options::{Options, suggest};
use super::{file, onnx};
use crate::error::{Error, Result, invalid};
use crate::ops::Op;
use crate::tensor::{DType, ValueType};

/// What a pipeline minimises. The named ones are single [`Term`]s on the first output.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Loss {
    Mse,
    L1,
    Bce,
    /// Each sample may bring class numbers or probabilities.
    CrossEntropy,
    MeanSquare,
    Flow {
        smoothness: f32,
    },
    Graph(Arc<Graph>),
    /// The client computes it from the first output, and its gradient takes the targets' place.
    Client,
}

/// The loss is the sum of the means of what no step reads.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Graph {
    /// The inputs of an ONNX file: the first stand for the model's outputs, and the rest are targets.
    pub arguments: Vec<(String, ValueType)>,
    pub targets: Vec<Target>,
    pub steps: Vec<Step>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Target {
    pub name: String,
    pub shape: TargetShape,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum TargetShape {
    /// That of the output or the input of this name.
    Like(String, DType),
    /// Class numbers for that output.
    ClassesOf(String),
    /// Without the batch.
    Row(Vec<usize>, DType),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Step {
    pub action: Action,
    pub from: Vec<String>,
    /// The names that later steps know its results by.
    pub outputs: Vec<String>,
    /// Of its mean in the loss.
    pub weight: Option<f32>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Action {
    Op(Op),
    Term(Term),
}

impl Loss {
    pub const FLOW: Self = Self::Flow { smoothness: Self::FLOW_SMOOTHNESS };
    const FLOW_SMOOTHNESS: f32 = 0.02;

    /// Reads what `--loss` names: a `.toml` or `.onnx` file, or what [`parse`](Self::parse) takes.
    pub fn open(name: &str) -> Result<Option<Self>> {
        let path = Path::new(name);
        match super::extension(path).as_deref() {
            Some("toml") => file::parse_loss(&crate::text_file::read(path)?)
                .map(Some)
                .map_err(|problem| Error::file(path, problem)),
            Some("onnx") => onnx::read_loss(path).map(|graph| Some(Self::Graph(Arc::new(graph)))),
            _ => Self::parse(name),
        }
    }

    /// From the `loss` and `targets` of a model file.
    pub fn from_text(text: &str) -> Result<Self> {
        file::parse_loss(text).map_err(Error::Invalid)
    }

    /// A loss by its name; `none` is inference.
    pub fn parse(text: &str) -> Result<Option<Self>> {
        const NAMES: [&str; 8] =
            ["none", "mse", "l1", "bce", "cross-entropy", "mean-square", "flow", "client"];
        let mut options = Options::parse(text)?;
        let loss = match options.name {
            "none" => None,
            "mse" => Some(Self::Mse),
            "l1" => Some(Self::L1),
            "bce" => Some(Self::Bce),
            "cross-entropy" => Some(Self::CrossEntropy),
            "mean-square" => Some(Self::MeanSquare),
            "client" => Some(Self::Client),
            "flow" => Some(Self::Flow {
                smoothness: options.number("lambda", Self::FLOW_SMOOTHNESS, 0.0..=1e6)?,
            }),
            other => invalid!("there is no loss {other:?}; {}", suggest(other, &NAMES)),
        };
        options.finish()?;
        Ok(loss)
    }
}

impl fmt::Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match *self {
            Self::Mse => "mse",
            Self::L1 => "l1",
            Self::Bce => "bce",
            Self::CrossEntropy => "cross-entropy",
            Self::MeanSquare => "mean-square",
            Self::Client => "client",
            Self::Graph(_) => "graph",
            Self::Flow { smoothness: Self::FLOW_SMOOTHNESS } => "flow",
            Self::Flow { smoothness } => return write!(f, "flow:lambda={smoothness}"),
        })
    }
}
