//! A device that sleeps instead of computing, to measure a pipeline with more stages than there
//! are cores. It reads and writes every message whole, but its outputs mean nothing.

use std::time::{Duration, Instant};

use super::{Device, Executor, Ports};
use crate::error::{Error, Result};
use crate::model::{Groups, Optimizer};
use crate::program::{ALIGNMENT, ParameterId, Phase, Program, StateSlots};

#[derive(Clone, Copy)]
pub struct Simulated {
    forward: Duration,
    backward: Duration,
}

impl Simulated {
    pub fn new(seconds_per_sample: f64) -> Self {
        Self { forward: Duration::from_secs_f64(seconds_per_sample), backward: Duration::ZERO }
    }
}

impl Device for Simulated {
    fn describe(&self) -> String {
        format!("{:?} a sample", self.forward)
    }

    fn bytes_needed(&self, _: &Program) -> Result<u64> {
        Ok(0)
    }

    fn load(&self, program: &Program) -> Result<Box<dyn Executor>> {
        // A backward pass is about two forward passes.
        let backward =
            if program.optimizer.is_some() { self.forward * 2 / 3 } else { Duration::ZERO };
        Ok(Box::new(Self { forward: self.forward - backward, backward }))
    }
}

fn stateless<T>() -> Result<T> {
    Err(Error::Device("a simulated device has no weights and no layer times".into()))
}

fn pass_on(from: &[f32], to: &mut [f32]) {
    let shared = from.len().min(to.len());
    to[..shared].copy_from_slice(&from[..shared]);
    to[shared..].fill(0.0);
    std::hint::black_box(from[shared..].iter().fold(0, |bits, value| bits | value.to_bits()));
}

impl Executor for Simulated {
    fn run(&mut self, phase: Phase, _: usize, ports: Ports) -> Result<()> {
        let start = Instant::now();
        let wait = match phase {
            Phase::Forward | Phase::Infer => {
                pass_on(ports.input, ports.output);
                // Where a trailer would be, nothing must look like a fault.
                ports.output.iter_mut().rev().take(ALIGNMENT).for_each(|word| *word = 0.0);
                self.forward
            }
            Phase::Backward => {
                pass_on(ports.output_gradient, ports.input_gradient);
                self.backward
            }
            Phase::Prepare | Phase::Loss => Duration::ZERO,
        };
        // Real kernels read and write their messages within their own time too.
        std::thread::sleep(wait.saturating_sub(start.elapsed()));
        Ok(())
    }

    fn run_timed(&mut self, _: Phase, _: usize, _: Ports, _: &mut [f64]) -> Result<()> {
        stateless()
    }

    fn write_parameter(&mut self, _: ParameterId, _: usize, _: &[f32]) -> Result<()> {
        Ok(())
    }

    fn read_parameter(&mut self, _: ParameterId, _: usize) -> Result<Vec<f32>> {
        stateless()
    }

    fn write_slot(&mut self, _: usize, _: &[f32]) -> Result<()> {
        stateless()
    }

    fn read_slot(&mut self, _: usize) -> Result<Vec<f32>> {
        stateless()
    }

    fn choose_state(&mut self, _: StateSlots) {}

    fn write_states(&mut self, _: &[f32]) -> Result<()> {
        Ok(())
    }

    fn read_states(&mut self, _: usize) -> Result<Vec<f32>> {
        stateless()
    }

    fn set_optimizer(&mut self, _: u64, _: &Optimizer, _: &Groups) -> Result<()> {
        Ok(())
    }
}
