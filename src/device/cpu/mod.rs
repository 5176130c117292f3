//! A set of cores as a device.
//!
//! Results repeat bit for bit on one instruction set, whatever the number of threads: algorithms
//! and the order of every sum depend on shapes alone.

#![expect(clippy::needless_range_loop, reason = "register tiles are indexed by constants")]

mod broadcast;
mod combine;
mod conv;
mod curves;
mod elements;
mod executor;
mod exponential;
mod function;
mod gather;
mod gemm;
mod group_norm;
mod joined;
mod layer_norm;
mod loss;
mod matmul;
mod memory;
mod norm;
mod optimizer;
mod parameters;
mod pool;
mod pooling;
mod recurrent;
mod reorder;
mod simd;
mod sink;
mod softmax;
mod step;
mod sums;
mod team;
#[cfg(test)]
mod tests;
mod wholes;

use std::rc::Rc;

use executor::{Blueprint, CpuExecutor};
use pool::Pool;
use simd::Isa;

use super::{Device, Executor};
use crate::error::Result;
use crate::model::Precision;
use crate::program::Program;

/// What kernels are planned for.
#[derive(Debug, Clone, Copy)]
struct Machine {
    isa: Isa,
    threads: usize,
    /// Whether products may round their factors to `bf16`.
    rounds: bool,
}

pub struct Cpu {
    machine: Machine,
    pool: Rc<Pool>,
}

impl Cpu {
    /// Pins the calling thread to the first core and a new thread to each of the others, and makes
    /// them all flush denormals. With no cores, the calling thread works alone and is not pinned.
    pub fn new(cores: &[usize]) -> Result<Self> {
        Self::with_isa(Isa::detect()?, cores)
    }

    fn with_isa(isa: Isa, cores: &[usize]) -> Result<Self> {
        let pool = Rc::new(Pool::new(cores)?);
        Ok(Self { machine: Machine { isa, threads: pool.threads(), rounds: false }, pool })
    }

    fn machine_for(&self, program: &Program) -> Machine {
        let rounds = program.precision == Precision::Bf16 && self.machine.isa.has_bf16();
        Machine { rounds, ..self.machine }
    }
}

impl Device for Cpu {
    fn describe(&self) -> String {
        let Machine { isa, threads, .. } = self.machine;
        format!("{}, {threads} thread{}", isa.title(), if threads == 1 { "" } else { "s" })
    }

    fn bytes_needed(&self, program: &Program) -> Result<u64> {
        Ok(Blueprint::new(self.machine_for(program), program).bytes())
    }

    fn load(&self, program: &Program) -> Result<Box<dyn Executor>> {
        let blueprint = Blueprint::new(self.machine_for(program), program);
        Ok(Box::new(CpuExecutor::new(program, blueprint, Rc::clone(&self.pool))?))
    }
}
