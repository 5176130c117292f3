//! Where programs run. A device supplies memory and kernels, and nothing else.

pub mod cpu;
pub mod cuda;

mod cores;
mod select;
mod simulated;
mod spec;

pub use cores::CoreClaims;
pub use select::{Devices, MAX_WORKERS, Selection, own_device};
pub use spec::{DeviceOptions, DeviceSpec};

use crate::error::Result;
use crate::model::{Groups, Optimizer};
use crate::program::{ParameterId, Phase, Program, StateSlots};

/// A GPU or a set of cores. It belongs to the thread that opened it.
pub trait Device {
    /// For people, such as "AVX-512, 2 threads".
    fn describe(&self) -> String;

    /// For the engine that overlaps a GPU's transfers with its work.
    fn as_cuda(&self) -> Option<&cuda::Cuda> {
        None
    }

    /// The bytes still free in the device's own memory; none if it uses the host's.
    fn free_memory(&self) -> Result<Option<u64>> {
        Ok(None)
    }

    /// Bytes per second between host memory and the device.
    fn host_copy_speed(&self) -> Result<f64> {
        let source = vec![1u8; 4 << 20];
        let mut copy = source.clone();
        let seconds = (0..4).map(|_| {
            let start = std::time::Instant::now();
            std::hint::black_box(&mut copy).copy_from_slice(std::hint::black_box(&source));
            start.elapsed().as_secs_f64()
        });
        Ok(source.len() as f64 / seconds.fold(f64::INFINITY, f64::min))
    }

    /// All that [`load`](Self::load) would take, found without taking it.
    fn bytes_needed(&self, program: &Program) -> Result<u64>;

    /// Allocates everything that the program will ever need, and chooses its kernels.
    fn load(&self, program: &Program) -> Result<Box<dyn Executor>>;
}

/// The messages of one phase, in host memory. Those that the phase does not use may be empty;
/// the others have the length of their [`Space`](crate::program::Space).
#[derive(Default)]
pub struct Ports<'a> {
    pub input: &'a [f32],
    pub output: &'a mut [f32],
    pub target: &'a [f32],
    pub output_gradient: &'a [f32],
    pub input_gradient: &'a mut [f32],
}

/// A program on a device, with its parameters, optimizer state and buffers.
pub trait Executor {
    /// Copy 0 is a parameter's values. A learned one's moments follow: SGD's momentum buffer, or
    /// Adam's `exp_avg` and `exp_avg_sq`. All are in PyTorch's layout. [`Phase::Prepare`] must run
    /// before the next forward pass.
    fn write_parameter(&mut self, id: ParameterId, copy: usize, values: &[f32]) -> Result<()>;

    fn read_parameter(&mut self, id: ParameterId, copy: usize) -> Result<Vec<f32>>;

    /// One slot of saved activations, bit for bit as a device of the same kind gave it.
    fn write_slot(&mut self, slot: usize, values: &[f32]) -> Result<()>;

    fn read_slot(&mut self, slot: usize) -> Result<Vec<f32>>;

    /// The slots of state that forward passes read and write from now on.
    fn choose_state(&mut self, slots: StateSlots);

    /// Fills the first slots of state, which lie end to end in `values`.
    fn write_states(&mut self, values: &[f32]) -> Result<()>;

    fn read_states(&mut self, count: usize) -> Result<Vec<f32>>;

    /// Goes on as if the optimizer had made `steps` steps, and with these options.
    fn set_optimizer(&mut self, steps: u64, optimizer: &Optimizer, groups: &Groups) -> Result<()>;

    /// Runs a phase on the given slot of saved activations, without allocating. The outgoing
    /// messages are complete when it returns.
    fn run(&mut self, phase: Phase, slot: usize, ports: Ports) -> Result<()>;

    /// Like [`run`](Self::run), and writes the time of each of the phase's steps to `seconds`.
    fn run_timed(
        &mut self,
        phase: Phase,
        slot: usize,
        ports: Ports,
        seconds: &mut [f64],
    ) -> Result<()>;
}
