//! The whole pipeline's state at one point of the stream.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::slots::SlotTable;
use crate::coordinator::health::guard::Guard;
use crate::coordinator::health::watchdog::{Kept, Watchdog};
use crate::coordinator::streams::waiting::Waiting;
use crate::device::cuda::Algorithms;
use crate::model::{GradientRule, Network, Parameter, Weights};
use crate::program::{Compiler, StageSpec};
use crate::tensor::Tensor;
use crate::worker::{Carried, Floats, InFlight, ParameterState, StageState};

/// No learning that holds gives a weight of this size, unless it comes by way of sound ones.
const LARGEST_WEIGHT: f32 = 1e6;

/// How many samples each named stream has sent, the most recently used last.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Positions(Vec<(String, u64)>);

impl Positions {
    /// Past this, the stream that has been silent longest is forgotten.
    const MOST: usize = 1024;

    pub fn get(&self, name: &str) -> u64 {
        self.0.iter().rfind(|entry| entry.0 == name).map_or(0, |entry| entry.1)
    }

    pub fn set(&mut self, name: &str, position: u64) {
        let known =
            self.0.iter().rposition(|entry| entry.0 == name).map(|index| self.0.remove(index).0);
        self.0.push((known.unwrap_or_else(|| name.to_owned()), position));
        if self.0.len() > Self::MOST {
            self.0.remove(0);
        }
    }
}

/// The coordinator's own part of the state.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Progress {
    /// The samples handled under the learning rule.
    pub ticks: u64,
    pub positions: Positions,
    /// The optimizer's options that were changed while running.
    #[serde(default)]
    pub options: BTreeMap<String, f64>,
    pub paused: bool,
    /// The ticks whose learning a rollback or a load has undone.
    #[serde(default)]
    pub undone: u64,
    /// How many of those there have been.
    #[serde(default)]
    pub revision: u64,
    /// By the place of a tensor in a sample.
    #[serde(default)]
    pub guards: Vec<Guard>,
    /// For each named stream, the number after that of the sample whose late target came last.
    #[serde(default)]
    pub scored: Positions,
    /// A checkpoint has them in a file of their own.
    #[serde(skip)]
    pub waiting: Waiting,
    #[serde(default)]
    pub slots: SlotTable,
}

impl Progress {
    /// The samples that the weights have learned from.
    pub fn batches(&self) -> u64 {
        self.ticks - self.undone
    }
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Snapshot {
    /// Those that it lacks start from the seed.
    pub parameters: BTreeMap<String, ParameterState>,
    /// The batch norms' counters before the first tick.
    pub counters: BTreeMap<String, i64>,
    pub progress: Progress,
    /// What it was learning by.
    pub rule: Option<GradientRule>,
    /// Layers per stage.
    pub balance: Vec<usize>,
    pub algorithms: Algorithms,
    /// For each stage, as its program lays it out; or for none.
    pub in_flight: Vec<InFlight>,
    /// The states in the slots that `progress` names.
    pub carried: Carried,
    /// None unless it was taken from stages that learn.
    pub watchdog: Option<Watchdog>,
}

impl Snapshot {
    /// With an optimizer that has yet to take a step.
    pub fn of_values(values: impl IntoIterator<Item = (String, Floats)>) -> Self {
        let state =
            |(name, values)| (name, ParameterState { values, moments: Vec::new(), steps: 0 });
        Self { parameters: values.into_iter().map(state).collect(), ..Self::default() }
    }

    pub fn of_weights(weights: Weights) -> Self {
        let values = weights.tensors.into_iter().map(|(name, tensor)| (name, tensor.data.into()));
        Self { counters: weights.counters, ..Self::of_values(values) }
    }

    pub fn kept(&self) -> Kept {
        let values =
            self.parameters.iter().map(|(name, state)| (name.clone(), state.values.clone()));
        Kept { values: values.collect(), batches: self.progress.batches(), level: None }
    }

    pub fn weights(&self, network: &Network, seed: u64) -> Weights {
        let mut weights = Weights { counters: self.counters.clone(), ..Weights::default() };
        weights.count_batches(network, self.progress.batches());
        for parameter in &network.parameters {
            let known = self.parameters.get(&parameter.name).map(|state| state.values.0.to_vec());
            let values = known.unwrap_or_else(|| network.seeded(parameter, seed));
            weights
                .tensors
                .insert(parameter.name.clone(), Tensor::new(parameter.shape.clone(), values));
        }
        weights
    }

    fn learned_arrays(&self) -> impl Iterator<Item = &Floats> {
        self.parameters.values().flat_map(|state| state.moments.iter().chain([&state.values]))
    }

    pub fn bytes(&self) -> usize {
        let in_flight = self
            .in_flight
            .iter()
            .flat_map(|stage| stage.saved.iter().chain(stage.gradients.iter().flatten()));
        let named = self.progress.waiting.streams.iter().filter(|stream| stream.name.is_some());
        let waiting = named.flat_map(|stream| stream.samples.values()).map(|it| it.sample.bytes());
        let arrays = self.learned_arrays().chain(in_flight).chain(self.carried.values.values());
        arrays.map(|array| 4 * array.0.len()).chain(waiting).sum()
    }

    /// The name of one that is finite, but far larger than any that are `sound`.
    pub fn blown_weight<'a>(&self, network: &'a Network, sound: &Kept) -> Option<&'a str> {
        let peak =
            |values: &Floats| values.0.iter().fold(0.0f32, |peak, value| peak.max(value.abs()));
        let is_blown = |name: &&str| {
            let own = self.parameters.get(*name).map_or(0.0, |state| peak(&state.values));
            own > LARGEST_WEIGHT && own > 10.0 * sound.values.get(*name).map_or(0.0, peak)
        };
        network.parameters.iter().filter(|p| p.can_learn()).map(|p| p.name.as_str()).find(is_blown)
    }

    /// Whether it is fit to keep, by its values and by the losses before it.
    pub fn is_sound(&self, network: &Network) -> bool {
        self.learned_arrays().all(|array| crate::tensor::all_finite(&array.0))
            && self.watchdog.as_ref().is_none_or(|watchdog| {
                !watchdog.has_doubts() && self.blown_weight(network, &watchdog.sound).is_none()
            })
    }

    /// Whether what was in flight fits these cuts.
    pub fn continues_exactly(&self, balance: &[usize]) -> bool {
        self.balance == balance && !self.in_flight.is_empty()
    }

    /// The delay that this layer's updates were making up for.
    fn compensated_delay(&self, compiler: &Compiler, layer: usize) -> usize {
        let own =
            compiler.stages(&self.balance).into_iter().find(|spec| spec.layers.contains(&layer));
        self.rule.zip(own).map_or(0, |(rule, spec)| rule.compensated_delay(spec.later_stages))
    }

    pub fn stage_states(&self, compiler: &Compiler, balance: &[usize]) -> Vec<StageState> {
        let exact = self.continues_exactly(balance);
        let rule = compiler.learning.as_ref().map(|learning| learning.gradients);
        let state = |(stage, spec): (usize, StageSpec)| {
            let delay = rule.map_or(0, |rule| rule.compensated_delay(spec.later_stages));
            let known = |parameter: &Parameter| {
                let mut state = self.parameters.get(&parameter.name)?.clone();
                // A later stage acts on its mean gradient for longer, and would repeat this one's noise.
                if let Some(mean) = state.moments.first_mut()
                    && delay > self.compensated_delay(compiler, parameter.users[0])
                {
                    *mean = vec![0.0; mean.0.len()].into();
                }
                Some((parameter.name.clone(), state))
            };
            let own = spec.layers.clone().flat_map(|layer| compiler.network.parameters_of(layer));
            let in_flight = if exact { self.in_flight[stage].clone() } else { InFlight::default() };
            let mut carried = self.carried.clone();
            let states =
                compiler.network.states.iter().filter(|it| spec.layers.contains(&it.layer));
            carried.values.retain(|name, _| states.clone().any(|state| state.name == *name));
            StageState { parameters: own.filter_map(known).collect(), in_flight, carried }
        };
        compiler.stages(balance).into_iter().enumerate().map(state).collect()
    }
}
