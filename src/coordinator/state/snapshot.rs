//! The whole pipeline's state at one point of the stream.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::device::cuda::Algorithms;
use crate::model::{Network, Weights};
use crate::program::StageSpec;
use crate::tensor::Tensor;
use crate::worker::{Floats, InFlight, ParameterState, StageState};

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
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Snapshot {
    /// Those that it lacks start from the seed.
    pub parameters: BTreeMap<String, ParameterState>,
    /// The batch norms' counters before the first tick.
    pub counters: BTreeMap<String, i64>,
    pub progress: Progress,
    /// Layers per stage.
    pub balance: Vec<usize>,
    pub algorithms: Algorithms,
    /// For each stage, as its program lays it out; or for none.
    pub in_flight: Vec<InFlight>,
}

impl Snapshot {
    pub fn of_weights(weights: Weights) -> Self {
        let state = |tensor: Tensor| ParameterState {
            values: tensor.data.into(),
            moments: Vec::new(),
            steps: 0,
        };
        let parameters =
            weights.tensors.into_iter().map(|(name, tensor)| (name, state(tensor))).collect();
        Self { parameters, counters: weights.counters, ..Self::default() }
    }

    pub fn weights(&self, network: &Network, seed: u64) -> Weights {
        let mut weights = Weights { counters: self.counters.clone(), ..Weights::default() };
        weights.count_batches(network, self.progress.ticks);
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
        self.learned_arrays().chain(in_flight).map(|array| 4 * array.0.len()).sum()
    }

    pub fn is_finite(&self) -> bool {
        self.learned_arrays().all(|array| crate::tensor::all_finite(&array.0))
    }

    /// Whether what was in flight fits these cuts.
    pub fn continues_exactly(&self, balance: &[usize]) -> bool {
        self.balance == balance && !self.in_flight.is_empty()
    }

    pub fn stage_states(&self, network: &Network, balance: &[usize]) -> Vec<StageState> {
        let exact = self.continues_exactly(balance);
        let state = |(stage, spec): (usize, StageSpec)| {
            let names = spec.layers.flat_map(|layer| network.parameters_of(layer)).map(|p| &p.name);
            let known =
                names.filter_map(|name| Some((name.clone(), self.parameters.get(name)?.clone())));
            let in_flight = if exact { self.in_flight[stage].clone() } else { InFlight::default() };
            StageState { parameters: known.collect(), in_flight }
        };
        StageSpec::all(balance).into_iter().enumerate().map(state).collect()
    }
}
