//! Convolutions and linear layers: the choice of an algorithm for each shape, and its passes.

mod direct;
mod weight_gradient;

use direct::Direct;
use weight_gradient::WeightGradient;

use super::Machine;
use super::optimizer::Learner;
use super::parameters::Panels;
use super::sink::Destination;
use super::sums::{self, add_to};
use super::team::{Needs, Team, piece};
use crate::program::{ConvShape, Dims};

impl Machine {
    fn panels(self, shape: &ConvShape) -> Panels {
        Panels::new(self.isa, shape.window.taps(), shape.input.channels, shape.output.channels)
    }

    /// How many tasks keep every thread busy to the end.
    fn tasks(self) -> usize {
        if self.threads == 1 { 1 } else { 4 * self.threads }
    }
}

#[derive(Debug)]
pub struct Forward(Direct);

impl Forward {
    pub fn new(machine: Machine, shape: &ConvShape) -> Self {
        Self(Direct::forward(machine, shape))
    }

    pub fn needs(&self) -> Needs {
        self.0.needs()
    }

    pub fn run(&self, team: &Team, common: &mut [f32], x: &[f32], weights: &[f32], y: Destination) {
        y.fill(team, |sink| self.0.run(team, common, x, weights, sink));
    }
}

/// The parameters of a backward pass.
pub enum Weights<'a> {
    Frozen(&'a [f32]),
    Learning { x: &'a [f32], weight: Learner<'a>, bias: Option<Learner<'a>> },
}

impl Weights<'_> {
    fn values(&mut self) -> &[f32] {
        match self {
            Self::Frozen(values) => values,
            Self::Learning { weight, .. } => weight.values(),
        }
    }
}

#[derive(Debug)]
pub struct Backward {
    output: Dims,
    data: Option<Direct>,
    weights: Option<WeightGradient>,
}

impl Backward {
    pub fn new(machine: Machine, shape: &ConvShape, wants_dx: bool, learns: bool) -> Self {
        Self {
            output: shape.output,
            data: wants_dx.then(|| Direct::backward(machine, shape)),
            weights: learns.then(|| WeightGradient::new(machine, shape)),
        }
    }

    pub fn needs(&self) -> Needs {
        let data = self.data.as_ref().map(Direct::needs).unwrap_or_default();
        let weights = self.weights.as_ref().map(WeightGradient::needs).unwrap_or_default();
        data.max(weights).max(sums::needs(self.output, 1))
    }

    pub fn run(
        &self,
        team: &Team,
        common: &mut [f32],
        dy: &[f32],
        mut weights: Weights,
        dx: Option<Destination>,
    ) {
        if let (Some(data), Some(dx)) = (&self.data, dx) {
            dx.fill(team, |sink| data.run(team, common, dy, weights.values(), sink));
        }
        if let (Some(gradient), Weights::Learning { x, weight, bias }) = (&self.weights, weights) {
            gradient.run(team, common, x, dy, &weight);
            if let Some(mut bias) = bias {
                bias.learn(sums::of_channels(team, common, self.output, dy));
            }
        }
    }
}

/// Learns from the sum, in order, of the gradients of `len` values that `parts` holds.
fn learn_from_parts(team: &Team, parts: &mut [f32], len: usize, learner: &Learner) {
    const SIZE: usize = 2048;
    let (isa, (total, others)) = (team.isa, parts.split_at_mut(len));
    team.chunks(total, SIZE, |index, total, _| {
        let range = piece(index, SIZE, len);
        isa.vectorise(
            #[inline(always)]
            || {
                for part in others.chunks(len) {
                    add_to(total, &part[range.clone()]);
                }
            },
        );
        // SAFETY: each task has its own piece.
        unsafe { learner.learn_part(range.start, total) }
    });
}
