//! Whole programs through the device's public face.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::hint::black_box;
use std::sync::Barrier;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::*;
use crate::device::{Device, Executor};
use crate::error::Error;
use crate::model::{GradientRule, Learning, Loss, Model, Network};
use crate::program::{Compiler, Phase, Program, StageSpec};

struct Counting;

static ALLOCATIONS: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static WATCHED: Cell<bool> = const { Cell::new(false) };
}

// SAFETY: the system's allocator does the work.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if WATCHED.get() {
            ALLOCATIONS.fetch_add(1, Ordering::Relaxed);
        }
        // SAFETY: passed on to the caller.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: passed on to the caller.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn on_every_thread(cpu: &Cpu, action: impl Fn() + Sync) {
    let barrier = Barrier::new(cpu.machine.threads);
    cpu.pool.run(cpu.machine.threads, &|_, _| {
        barrier.wait();
        action();
    });
}

fn compile(model: &str, input: [usize; 4], loss: Option<Loss>) -> Program {
    let network = Network::new(Model::open(model).unwrap(), &[input.to_vec()]).unwrap();
    let stage = StageSpec { layers: 0..network.layer_count(), later_stages: 0 };
    let optimizer = Optimizer::new(OptimizerKind::Adam);
    let learning = loss.map(|loss| Learning { loss, optimizer, gradients: GradientRule::Matched });
    Compiler::new(network, learning).unwrap().compile(&stage)
}

struct Stage {
    executor: Box<dyn Executor>,
    input: Vec<f32>,
    target: Vec<f32>,
    output: Vec<f32>,
}

impl Stage {
    fn new(cpu: &Cpu, program: &Program) -> Self {
        let (mut rig, mut executor) = (Rig::new(1), cpu.load(program).unwrap());
        for (index, p) in program.parameters.iter().enumerate() {
            let low = if p.parameter.role == Role::Kernel { -0.05 } else { 0.01 };
            executor
                .write_parameter(ParameterId(index), 0, &rig.noise(p.parameter.len(), low, 0.05))
                .unwrap();
        }
        executor.run(Phase::Prepare, 0, Ports::default()).unwrap();
        let [input, target, output] = [Space::Input, Space::Target, Space::Output]
            .map(|space| rig.noise(program.space_len(space), 0.1, 1.0));
        Self { executor, input, target, output }
    }

    fn run(&mut self, phases: &[Phase]) {
        for &phase in phases {
            let (input, target) = (&self.input, &self.target);
            let ports = Ports { input, target, output: &mut self.output, ..Ports::default() };
            self.executor.run(phase, 0, ports).unwrap();
        }
    }
}

const STEP: [Phase; 3] = [Phase::Forward, Phase::Loss, Phase::Backward];

#[test]
fn running_allocates_nothing_on_any_thread() {
    let cpu = Cpu::new(&[NO_CORE; 2]).unwrap();
    let programs = [
        compile("resnet18:classes=5", [1, 3, 40, 40], Some(Loss::CrossEntropy)),
        compile("flow", [1, 6, 40, 40], Some(Loss::FLOW)),
    ];
    let mut stages = programs.map(|program| Stage::new(&cpu, &program));
    on_every_thread(&cpu, || WATCHED.set(true));
    stages.iter_mut().for_each(|stage| stage.run(&STEP));
    let during = ALLOCATIONS.load(Ordering::Relaxed);
    on_every_thread(&cpu, || drop(black_box(Box::new(1))));
    on_every_thread(&cpu, || WATCHED.set(false));
    assert_eq!((during, ALLOCATIONS.load(Ordering::Relaxed)), (0, 2));
}

#[test]
fn state_handed_to_another_executor_carries_on_bit_for_bit() {
    let program = compile("classifier:layers=4", [1, 3, 24, 24], Some(Loss::Mse));
    let [mut first, mut second] =
        [1, 3].map(|n| Stage::new(&Cpu::new(&vec![NO_CORE; n]).unwrap(), &program));
    first.run(&[&STEP[..], &STEP, &[Phase::Forward]].concat());
    let (from, to) = (&mut first.executor, &mut second.executor);
    for id in (0..program.parameters.len()).map(ParameterId) {
        for copy in 0..3 {
            to.write_parameter(id, copy, &from.read_parameter(id, copy).unwrap()).unwrap();
        }
    }
    to.write_slot(0, &from.read_slot(0).unwrap()).unwrap();
    to.set_optimizer(2, &program.optimizer.unwrap(), &program.groups).unwrap();
    assert!(to.read_parameter(ParameterId(0), 3).is_err() && to.read_slot(1).is_err());
    assert!(to.write_parameter(ParameterId(0), 0, &[1.0]).is_err());
    second.output.clone_from(&first.output);
    let before = first.output.clone();
    for stage in [&mut first, &mut second] {
        stage.run(&[Phase::Prepare, Phase::Loss, Phase::Backward, Phase::Forward]);
    }
    assert_eq!(first.output, second.output);
    assert_ne!(first.output[0], before[0]);
}

#[test]
fn weights_transformed_ahead_give_what_learning_ones_do() {
    let cpu = Cpu::new(&[NO_CORE; 2]).unwrap();
    let [fixed, learning] = [None, Some(Loss::Mse)].map(|loss| {
        let mut stage = Stage::new(&cpu, &compile("ndconv", [1, 6, 20, 18], loss));
        stage.run(&[Phase::Forward]);
        stage.output[..2 * 20 * 18].to_vec()
    });
    assert_close(&fixed, &wide(&learning), 1e-4, "the flow");
}

#[test]
fn a_program_too_large_for_memory_is_refused() {
    let cpu = Cpu::new(&[]).unwrap();
    let mut program = compile("pixelwise:layers=3", [1, 3, 256, 256], Some(Loss::Mse));
    program.slots = 1 << 24;
    assert!(cpu.bytes_needed(&program).unwrap() >= program.bytes());
    assert!(matches!(cpu.load(&program), Err(Error::OutOfMemory(_))));
}

#[test]
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
fn every_thread_flushes_denormals() {
    let cpu = Cpu::new(&[NO_CORE; 3]).unwrap();
    on_every_thread(&cpu, || assert_eq!((black_box(f32::MIN_POSITIVE) / 2.0).to_bits(), 0));
}

#[test]
fn an_unknown_instruction_set_is_refused_with_the_choices() {
    let message = Isa::choose("avx9").unwrap_err().to_string();
    assert!(message.contains("PARTIME_CPU_ISA") && message.contains("portable"), "{message}");
}
