//! The whole pipeline's state at one point of the stream.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::model::{Network, Weights};
use crate::program::{Compiler, Space, StageSpec};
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
    /// If it was changed while running.
    pub learning_rate: Option<f64>,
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
    /// For each stage, what it had in flight and the [`signature`] of its program.
    pub in_flight: Vec<(u32, InFlight)>,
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
        for (index, layer) in network.model.layers.iter().enumerate() {
            for parameter in network.parameters(index) {
                let known =
                    self.parameters.get(&parameter.name).map(|state| state.values.0.to_vec());
                let values = known.unwrap_or_else(|| layer.init.values(&parameter, seed, index));
                weights.tensors.insert(parameter.name, Tensor::new(parameter.shape, values));
            }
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
            .flat_map(|(_, stage)| stage.saved.iter().chain(stage.gradients.iter().flatten()));
        self.learned_arrays().chain(in_flight).map(|array| 4 * array.0.len()).sum()
    }

    pub fn is_finite(&self) -> bool {
        self.learned_arrays().all(|array| crate::tensor::all_finite(&array.0))
    }

    /// Whether what was in flight fits these stages, on devices of these kinds.
    pub fn continues_exactly(
        &self,
        compiler: &Compiler,
        specs: &[StageSpec],
        kinds: &[&str],
    ) -> bool {
        let own = self.in_flight.iter().map(|(signature, _)| *signature);
        own.eq(specs.iter().zip(kinds).map(|(spec, kind)| signature(compiler, spec, kind)))
    }

    pub fn stage_states(
        &self,
        compiler: &Compiler,
        specs: &[StageSpec],
        kinds: &[&str],
    ) -> Vec<StageState> {
        let exact = self.continues_exactly(compiler, specs, kinds);
        let state = |(stage, spec): (usize, &StageSpec)| {
            let names = spec
                .layers
                .clone()
                .flat_map(|layer| compiler.network.parameters(layer))
                .map(|p| p.name);
            StageState {
                parameters: names
                    .filter_map(|name| {
                        self.parameters.get(&name).cloned().map(|state| (name, state))
                    })
                    .collect(),
                in_flight: if exact {
                    self.in_flight[stage].1.clone()
                } else {
                    InFlight::default()
                },
            }
        };
        specs.iter().enumerate().map(state).collect()
    }
}

/// Equal for stages whose saved activations and gradients lie in the same places.
pub fn signature(compiler: &Compiler, spec: &StageSpec, kind: &str) -> u32 {
    let program = compiler.compile(spec);
    let saved = program
        .buffers
        .iter()
        .filter(|place| place.space == Space::Saved)
        .flat_map(|place| [place.offset, place.len]);
    let outline = [
        spec.layers.start,
        spec.layers.end,
        program.slots,
        program.space_len(Space::InputGradient),
    ];
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(kind.as_bytes());
    outline
        .into_iter()
        .chain(saved)
        .for_each(|number| hasher.update(&(number as u64).to_le_bytes()));
    hasher.finalize()
}
