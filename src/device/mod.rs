//! Where programs run. A device supplies memory and kernels, and nothing else.

use crate::error::Result;
use crate::program::{ParameterId, Phase, Program};

/// A GPU or a set of cores. It belongs to the thread that opened it.
pub trait Device {
    /// For people, such as "AVX-512, 2 threads".
    fn describe(&self) -> String;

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
    /// `values` are in PyTorch's layout. [`Phase::Prepare`] must run before the next forward pass.
    fn write_parameter(&mut self, id: ParameterId, values: &[f32]) -> Result<()>;

    fn read_parameter(&mut self, id: ParameterId) -> Result<Vec<f32>>;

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
