//! State: tensors that a network carries from each sample of a stream to the next.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use super::{Model, ValueId};

/// A state as its operator sees it. It is `float32`.
pub struct StateDeclaration {
    /// What follows the layer's name; empty if that is all. Checkpoints store it by that name.
    pub suffix: &'static str,
    pub shape: Vec<usize>,
    /// Repeated to fill it at a stream's start. If empty, it starts at zero.
    pub start: Vec<f32>,
}

impl StateDeclaration {
    pub fn zeros(suffix: &'static str, shape: &[usize]) -> Self {
        Self { suffix, shape: shape.to_vec(), start: Vec::new() }
    }
}

/// An entry of a network's table of states.
#[derive(Debug, Clone, PartialEq)]
pub struct State {
    pub name: String,
    pub layer: usize,
    pub shape: Vec<usize>,
    /// See [`StateDeclaration::start`].
    pub start: Vec<f32>,
}

impl State {
    pub fn len(&self) -> usize {
        self.shape.iter().product()
    }
}

/// What a `state` layer gives for a sample is what `next` was for the sample before.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Feedback {
    pub layer: usize,
    pub next: ValueId,
}

impl Feedback {
    /// From the reading to the writing.
    pub fn layers(self, model: &Model) -> RangeInclusive<usize> {
        self.layer..=model.producer(self.next).unwrap_or(0).max(self.layer)
    }
}
