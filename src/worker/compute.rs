//! The compute thread: it carries out the coordinator's tasks one after another.

use std::sync::mpsc;

use tokio::sync::mpsc::UnboundedSender;

use super::actor::{Actor, Engine, Source};
use super::gpu::GpuEngine;
use super::host::{HostEngine, Links};
use super::meter::Meter;
use super::protocol::{DeviceInfo, NcclEnd, NetworkSpec, Routes, Task};
use super::wire::Outbox;
use super::{StageState, profile};
use crate::device::cpu::Cpu;
use crate::device::cuda::{self, Algorithms, Cuda, LinkId, Resident};
use crate::device::{Device, DeviceOptions, DeviceSpec, Executor};
use crate::error::{Error, Result};
use crate::link::{self, Address, HostEnd, Hub, LinkCost, NcclLinks, Side};
use crate::model::Loss;
use crate::program::{Program, Space, StageSpec};

enum Placed {
    Host(Box<dyn Executor>),
    Gpu(NcclLinks, Box<Resident>),
}

struct Loaded {
    placed: Placed,
    program: Program,
    source: Source,
    state: StageState,
}

pub struct Compute {
    own_device: Option<DeviceSpec>,
    hub: Hub,
    meter: Meter,
    snapshots: UnboundedSender<StageState>,
    actor: Option<Actor>,
    loaded: Option<Loaded>,
    device: Option<Box<dyn Device>>,
    is_cpu: bool,
    /// The right neighbours that NCCL has failed to reach. Another try could take a minute.
    beyond_nccl: Vec<Address>,
}

fn out_of_order() -> Error {
    Error::System("the coordinator's commands came out of order".into())
}

/// Whether its kernels take microseconds. Further threads would then cost more than they save, and
/// spin on the cores that the coordinator needs.
fn is_tiny(program: &Program) -> bool {
    let weights: usize = program.parameters.iter().map(|own| own.parameter.len()).sum();
    let widest = program.buffers.iter().map(|buffer| buffer.len).max().unwrap_or(0);
    // No value meets more others than there are.
    (weights + widest).saturating_mul(widest) <= 1 << 26
}

impl Compute {
    pub fn new(
        hub: Hub,
        own_device: Option<DeviceSpec>,
        meter: Meter,
        snapshots: UnboundedSender<StageState>,
    ) -> Self {
        Self {
            own_device,
            hub,
            meter,
            snapshots,
            actor: None,
            loaded: None,
            device: None,
            is_cpu: false,
            beyond_nccl: Vec::new(),
        }
    }

    pub fn serve(mut self, tasks: mpsc::Receiver<(u64, Task)>, replies: Outbox) {
        for (call, task) in tasks {
            match task {
                Task::Open { device, options } => replies.send(call, &self.open(device, options)),
                Task::TimeCopies => {
                    replies.send(call, &self.device().and_then(|device| device.host_copy_speed()))
                }
                Task::TimeAlgorithms { network, known } => {
                    replies.send(call, &self.time_algorithms(network, known))
                }
                Task::AdoptAlgorithms(algorithms) => {
                    replies.send(call, &self.gpu().map(|gpu| gpu.adopt(algorithms)))
                }
                Task::Profile(network) => replies.send(call, &self.profile(network)),
                Task::SendProbe(route) => {
                    replies.send(call, &route.dial().and_then(link::send_probe))
                }
                Task::AnswerProbe(route) => {
                    replies.send(call, &self.hub.accept(&route).and_then(link::answer_probe))
                }
                Task::MakeLinkId(neighbour) => replies.send(call, &self.make_link_id(&neighbour)),
                Task::ProbeNccl(end) => replies.send(call, &self.probe_nccl(&end)),
                Task::JoinNccl(end) => replies.send(call, &self.join_nccl(&end)),
                Task::Size { network, stage } => replies.send(call, &self.size(network, &stage)),
                Task::Load { index, network, stage, seed, state } => {
                    crate::logs::set_stage(index);
                    if self.own_device.is_some() {
                        tracing::info!(
                            "taking layers {} to {}",
                            stage.layers.start,
                            stage.layers.end - 1
                        );
                    }
                    replies.send(call, &self.load(network, &stage, seed, state))
                }
                Task::Connect(routes) => replies.send(call, &self.connect(&routes)),
                Task::Run { trace } => {
                    replies.send(call, &self.run(trace));
                    // After the reply, as a GPU can take seconds to let go.
                    self.actor = None;
                }
            }
        }
    }

    fn device(&self) -> Result<&dyn Device> {
        self.device.as_deref().ok_or_else(out_of_order)
    }

    fn gpu(&self) -> Result<&Cuda> {
        self.device()?.as_cuda().ok_or_else(out_of_order)
    }

    fn open(&mut self, spec: Option<DeviceSpec>, options: DeviceOptions) -> Result<DeviceInfo> {
        let spec = spec.or(self.own_device.clone()).ok_or_else(out_of_order)?;
        self.is_cpu = matches!(spec, DeviceSpec::Cpu { .. });
        let device = self.device.insert(spec.open(options)?);
        Ok(DeviceInfo {
            spec,
            description: device.describe(),
            address: self.hub.address().clone(),
            pid: std::process::id(),
            free_memory: device.free_memory()?,
            free_host_memory: crate::host::shared_memory_room(),
            own_memory_room: crate::host::own_memory_room(),
            idle_memory: crate::host::peak_memory(),
            host_copy_speed: 0.0,
            nccl: options.nccl && device.as_cuda().is_some() && cuda::nccl().is_ok(),
        })
    }

    fn time_algorithms(&self, network: NetworkSpec, known: Algorithms) -> Result<Algorithms> {
        let compiler = network.compiler()?;
        let whole = StageSpec { layers: 0..compiler.network.layer_count(), later_stages: 0 };
        self.gpu()?.time_algorithms(&compiler.compile(&whole), known)
    }

    fn profile(&self, network: NetworkSpec) -> Result<Vec<f64>> {
        profile::layer_seconds(self.device()?, &network.compiler()?)
    }

    fn make_link_id(&mut self, neighbour: &Address) -> Result<Option<LinkId>> {
        if self.beyond_nccl.contains(neighbour) {
            return Ok(None);
        }
        LinkId::new().map(Some).inspect_err(|_| self.beyond_nccl.push(neighbour.clone()))
    }

    fn host_end(&mut self, end: &NcclEnd) -> Result<HostEnd> {
        Ok(match end.neighbour {
            Side::Right => HostEnd::Left(end.route.dial()?),
            Side::Left => HostEnd::Right(self.hub.accept(&end.route)?),
        })
    }

    fn probe_nccl(&mut self, end: &NcclEnd) -> Result<Result<LinkCost>> {
        let host = self.host_end(end)?;
        let verdict = link::probe_nccl(self.gpu()?.context(), &end.id, host)?;
        Ok(verdict.inspect_err(|_| self.beyond_nccl.push(end.route.to.clone())))
    }

    fn join_nccl(&mut self, end: &NcclEnd) -> Result<Result<()>> {
        let mut host = self.host_end(end)?;
        let Some(Loaded { placed: Placed::Gpu(links, resident), .. }) = &mut self.loaded else {
            return Err(out_of_order());
        };
        let spaces = match end.neighbour {
            Side::Left => [Space::Input, Space::InputGradient],
            Side::Right => [Space::Output, Space::OutputGradient],
        };
        let verdict = links.connect(&end.id, &mut host, spaces.map(|s| resident.message(s, 0)))?;
        Ok(verdict.inspect_err(|_| self.beyond_nccl.push(end.route.to.clone())))
    }

    fn size(&self, network: NetworkSpec, stage: &StageSpec) -> Result<u64> {
        self.device()?.bytes_needed(&network.compiler()?.compile(stage))
    }

    fn load(
        &mut self,
        network: NetworkSpec,
        stage: &StageSpec,
        seed: u64,
        state: StageState,
    ) -> Result<()> {
        let compiler = network.compiler()?;
        let program = compiler.compile(stage);
        let mut placed = match self.device()?.as_cuda() {
            Some(gpu) => Placed::Gpu(
                NcclLinks::new(gpu.context())?,
                Box::new(gpu.load_overlapped(&program)?),
            ),
            None if self.is_cpu && is_tiny(&program) => {
                Placed::Host(Cpu::new(&[])?.load(&program)?)
            }
            None => Placed::Host(self.device()?.load(&program)?),
        };
        let executor = match &mut placed {
            Placed::Host(executor) => &mut **executor,
            Placed::Gpu(_, resident) => &mut **resident,
        };
        state.write_parameters(executor, &program, &compiler.network, seed)?;
        let source = match compiler.learning.as_ref().map(|learning| &learning.loss) {
            _ if compiler.stop_before(stage.layers.end).is_some() => Source::Stop,
            _ if stage.later_stages > 0 => Source::NextStage,
            Some(Loss::Client) => Source::Client,
            _ => Source::Loss,
        };
        self.loaded = Some(Loaded { placed, program, source, state });
        Ok(())
    }

    fn connect(&mut self, routes: &Routes) -> Result<()> {
        let Loaded { placed, program, source, state } =
            self.loaded.take().ok_or_else(out_of_order)?;
        let (links, meter) = (Links::connect(routes, &mut self.hub)?, self.meter.clone());
        let engine: Box<dyn Engine> = match placed {
            Placed::Host(executor) => Box::new(HostEngine::new(executor, links, meter)),
            Placed::Gpu(nccl, resident) => Box::new(GpuEngine::new(nccl, *resident, links, meter)?),
        };
        self.actor = Some(Actor::new(engine, program, source, &state)?);
        Ok(())
    }

    fn run(&mut self, trace: bool) -> Result<()> {
        let actor = self.actor.as_mut().ok_or_else(out_of_order)?;
        self.meter.reset(trace);
        crate::host::forget_peak_memory();
        // The control plane outlives this thread, so a snapshot always has a taker.
        let Err(error) = actor.run(&self.meter, |state| drop(self.snapshots.send(state)));
        Err(error)
    }
}
