//! A stage's state in host memory: what snapshots take and what a stage starts from.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::Carried;
use crate::device::{Executor, Ports};
use crate::error::Result;
use crate::link::Depth;
use crate::model::Network;
use crate::program::{ParameterId, Phase, Program};

/// Values that are cheap to clone and are encoded as one run of bytes.
#[derive(Debug, Clone, PartialEq)]
pub struct Floats(pub Arc<Vec<f32>>);

impl From<Vec<f32>> for Floats {
    fn from(values: Vec<f32>) -> Self {
        Self(Arc::new(values))
    }
}

impl Serialize for Floats {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(bytemuck::cast_slice(&self.0))
    }
}

impl<'de> Deserialize<'de> for Floats {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        <&[u8]>::deserialize(deserializer).map(|bytes| bytemuck::pod_collect_to_vec(bytes).into())
    }
}

/// In PyTorch's layout.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ParameterState {
    pub values: Floats,
    /// Empty if the optimizer has not seen it.
    pub moments: Vec<Floats>,
    /// The optimizer's steps.
    pub steps: u64,
}

/// What samples have left in a stage that later samples will use. It fits only the same program.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct InFlight {
    /// The samples handled under the learning rule.
    pub ticks: u64,
    /// The activations that await their gradient, oldest first.
    pub saved: Vec<Floats>,
    /// The last two gradients sent back, which the previous stage has yet to use; oldest first.
    pub gradients: [Option<Floats>; 2],
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct StageState {
    pub parameters: BTreeMap<String, ParameterState>,
    pub in_flight: InFlight,
    pub carried: Carried,
}

impl StageState {
    /// A stage has one step count, so layers that come from different stages take the highest.
    pub(super) fn steps(&self) -> u64 {
        self.parameters.values().map(|parameter| parameter.steps).max().unwrap_or(0)
    }

    pub(super) fn write_parameters(
        &self,
        executor: &mut dyn Executor,
        program: &Program,
        network: &Network,
        seed: u64,
    ) -> Result<()> {
        for (index, owned) in program.parameters.iter().enumerate() {
            let id = ParameterId(index);
            let Some(state) = self.parameters.get(&owned.parameter.name) else {
                executor.write_parameter(id, 0, &network.seeded(&owned.parameter, seed))?;
                continue;
            };
            executor.write_parameter(id, 0, &state.values.0)?;
            for (moment, values) in state.moments.iter().take(program.moments(owned)).enumerate() {
                executor.write_parameter(id, 1 + moment, &values.0)?;
            }
        }
        self.carried.write(executor, program)?;
        executor.run(Phase::Prepare, 0, Ports::default())
    }

    pub(super) fn read_parameters(
        executor: &mut dyn Executor,
        program: &Program,
        steps: u64,
        depth: Depth,
    ) -> Result<Self> {
        let mut state = Self::default();
        for (index, owned) in program.parameters.iter().enumerate() {
            let id = ParameterId(index);
            let count = if depth == Depth::Whole { program.moments(owned) } else { 0 };
            let moments = (0..count)
                .map(|m| executor.read_parameter(id, 1 + m).map(Floats::from))
                .collect::<Result<_>>()?;
            let (values, steps) =
                (executor.read_parameter(id, 0)?.into(), if owned.learned { steps } else { 0 });
            state
                .parameters
                .insert(owned.parameter.name.clone(), ParameterState { values, moments, steps });
        }
        Ok(state)
    }
}
