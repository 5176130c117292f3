//! What a coordinator asks of a worker. Each command gets one reply: a `Result` of the type named.

use serde::{Deserialize, Serialize};

use super::StageState;
use crate::device::cuda::{Algorithms, LinkId};
use crate::device::{DeviceOptions, DeviceSpec};
use crate::error::Result;
use crate::link::{Address, Route, Side};
use crate::model::{Learning, Model, Network, Precision};
use crate::program::{Compiler, StageSpec};

pub const VERSION: &str = env!("CARGO_PKG_VERSION");
/// gRPC metadata of a joining worker.
pub const VERSION_HEADER: &str = "partime-version";
pub const RANK_HEADER: &str = "partime-rank";
pub const TICKET_HEADER: &str = "partime-ticket";
/// A process that finds these in its environment is a worker, whatever program it is.
pub const JOIN_VARIABLE: &str = "PARTIME_LOCAL_COORDINATOR";
pub const TICKET_VARIABLE: &str = "PARTIME_LOCAL_TICKET";

#[derive(Serialize, Deserialize)]
pub enum Command {
    /// Waits its turn on the compute thread.
    Compute(Box<Task>),
    /// [`StageStatus`](super::StageStatus).
    Status,
    /// `Vec<Span>`: what was recorded since the last time.
    Trace,
    /// [`StageState`], once the next snapshot marker has passed.
    Snapshot,
    /// No reply. The pipeline is about to stop, so a SIGTERM is no reason to leave early.
    Stopping,
    /// No reply. The pipeline has stopped, so there is nothing to join again.
    Stopped,
}

#[derive(Serialize, Deserialize)]
pub enum Task {
    /// [`DeviceInfo`]. Comes first, and once. Without a device, the worker takes its own.
    Open { device: Option<DeviceSpec>, options: DeviceOptions },
    /// `f64`: bytes per second between host memory and the device.
    TimeCopies,
    /// [`Algorithms`]: those known, and the fastest for the network's other convolutions.
    TimeAlgorithms { network: NetworkSpec, known: Algorithms },
    /// `()`. They hold for all that is timed, sized or loaded after it.
    AdoptAlgorithms(Algorithms),
    /// `Vec<f64>`: each layer's seconds for a sample.
    Profile(NetworkSpec),
    /// [`LinkCost`](crate::link::LinkCost).
    SendProbe(Route),
    /// `()`.
    AnswerProbe(Route),
    /// `Option<LinkId>`, for one NCCL link to that neighbour; none if NCCL has failed there before.
    MakeLinkId(Address),
    /// `Result<LinkCost>`, whose error says why NCCL cannot join the two.
    ProbeNccl(NcclEnd),
    /// `Result<()>`, likewise. It comes between [`Load`](Self::Load) and [`Connect`](Self::Connect).
    JoinNccl(NcclEnd),
    /// `u64`: the bytes that the stage would take on the device.
    Size { network: NetworkSpec, stage: StageSpec },
    /// `()`. Parameters that `state` lacks start from the seed.
    Load { index: usize, network: NetworkSpec, stage: StageSpec, seed: u64, state: StageState },
    /// `()`, once the loaded stage is joined to its neighbours.
    Connect(Box<Routes>),
    /// Handles samples until a link closes, and only then replies, with that or another error.
    Run { trace: bool },
}

/// One end of an NCCL link. The neighbour is given the same route and id.
#[derive(Serialize, Deserialize)]
pub struct NcclEnd {
    pub neighbour: Side,
    pub route: Route,
    pub id: LinkId,
}

/// All that a worker needs to compile any stage.
#[derive(Clone, Serialize, Deserialize)]
pub struct NetworkSpec {
    model: Model,
    inputs: Vec<Vec<usize>>,
    learning: Option<Learning>,
    precision: Precision,
}

impl NetworkSpec {
    pub fn of(compiler: &Compiler) -> Self {
        let network = &compiler.network;
        Self {
            model: network.model.clone(),
            inputs: network.input_shapes(),
            learning: compiler.learning.clone(),
            precision: compiler.precision,
        }
    }

    pub fn compiler(self) -> Result<Compiler> {
        let network = Network::new(self.model, &self.inputs)?;
        Ok(Compiler::new(network, self.learning)?.with_precision(self.precision))
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct DeviceInfo {
    pub spec: DeviceSpec,
    pub description: String,
    pub address: Address,
    pub pid: u32,
    /// Bytes free in the device's own memory, if it has any.
    pub free_memory: Option<u64>,
    pub free_host_memory: u64,
    /// If the worker's process has a limit of its own.
    pub own_memory_room: Option<u64>,
    /// What the worker's process holds before it has a stage.
    pub idle_memory: u64,
    /// Filled in by the coordinator, from [`Task::TimeCopies`].
    pub host_copy_speed: f64,
    /// Whether it is a GPU that can, and may, use NCCL.
    pub nccl: bool,
}

impl DeviceInfo {
    pub fn is_same(&self, other: &Self) -> bool {
        self.spec == other.spec && self.address.host == other.address.host
    }
}

/// A stage's links. The coordinator is the first stage's left neighbour and the last one's right.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Routes {
    pub input: Route,
    pub output: Route,
    /// When learning, on all stages but the first.
    pub gradient_out: Option<Route>,
    /// When learning, on all stages but the last.
    pub gradient_in: Option<Route>,
    /// When learning, on the last stage and on any before a stop.
    pub target: Option<Route>,
}
