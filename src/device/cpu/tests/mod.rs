//! Each call against a plain loop in `f64`, on every instruction set and on one to three threads.

mod conv;
mod fusion;
mod general;
mod indexes;
mod layers;
mod learning;
mod norms;
mod products;
mod programs;
mod recurrent;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::memory::{Arenas, Memory};
use super::optimizer::Update;
use super::parameters::Stored;
use super::simd::Isa;
use super::step::{Context, Plan};
use super::team::Team;
use super::{Cpu, Machine};
use crate::device::Ports;
use crate::model::{Optimizer, OptimizerKind, Parameter, Role};
use crate::ops::Function;
use crate::program::{BufferId, Call, Dims, Epilogue, Gate, Output, ParameterId, Place, Space};

/// A core that no machine has, so that pinning is refused.
const NO_CORE: usize = usize::MAX;

thread_local! {
    /// For each instruction set, a device of one, two and three threads.
    static DEVICES: Vec<[Cpu; 3]> = Isa::NAMES
        .into_iter()
        .filter_map(|name| {
            let isa = Isa::named(name);
            if isa.is_none() {
                crate::testing::skip(&format!("this processor lacks {name}"));
            }
            isa
        })
        .map(|isa| [1, 2, 3].map(|threads| Cpu::with_isa(isa, &vec![NO_CORE; threads]).unwrap()))
        .collect();
}

fn dims(batch: usize, height: usize, width: usize, channels: usize) -> Dims {
    Dims { batch, height, width, channels }
}

fn bits(values: &[f32]) -> Vec<u32> {
    values.iter().map(|value| value.to_bits()).collect()
}

fn wide(values: &[f32]) -> Vec<f64> {
    values.iter().map(|&value| f64::from(value)).collect()
}

/// To the nearest `bf16`, and the even one of two.
fn rounded(values: &[f32]) -> Vec<f64> {
    let round = |bits: u32| f32::from_bits((bits + 0x7fff + (bits >> 16 & 1)) & 0xffff_0000);
    values.iter().map(|value| f64::from(round(value.to_bits()))).collect()
}

/// By its series of terms with one sign.
fn erf(x: f64) -> f64 {
    if x.abs() > 6.0 {
        return x.signum();
    }
    let terms = (1..).scan(x, |term, n| {
        Some(std::mem::replace(term, *term * 2.0 * x * x / f64::from(2 * n + 1)))
    });
    terms.take_while(|term| term.abs() > 1e-12 * x.abs()).sum::<f64>()
        * (-x * x).exp()
        * std::f64::consts::FRAC_2_SQRT_PI
}

/// `tolerance` is a share of the largest expected value.
#[track_caller]
fn assert_close(found: &[f32], expected: &[f64], tolerance: f64, what: &str) {
    assert_eq!(found.len(), expected.len(), "{what}");
    let limit = tolerance * expected.iter().fold(0.0, |max, value| value.abs().max(max));
    for (index, (&found, &expected)) in found.iter().zip(expected).enumerate() {
        let close = (f64::from(found) - expected).abs() <= limit;
        assert!(close, "{what}: value {index} is {found}, not {expected} within {limit}");
    }
}

/// Buffers and parameters for a few calls. Results take the same form.
#[derive(Clone)]
struct Rig {
    rng: ChaCha8Rng,
    buffers: Vec<Vec<f32>>,
    parameters: Vec<(Parameter, Vec<f32>)>,
    /// Plain SGD at a rate of 1 unless changed, so that a step shows the gradient.
    optimizer: Optimizer,
}

impl Rig {
    fn new(seed: u64) -> Self {
        let optimizer = Optimizer { learning_rate: 1.0, ..Optimizer::new(OptimizerKind::Sgd) };
        let rng = ChaCha8Rng::seed_from_u64(seed);
        Self { rng, buffers: Vec::new(), parameters: Vec::new(), optimizer }
    }

    fn noise(&mut self, len: usize, low: f32, high: f32) -> Vec<f32> {
        (0..len).map(|_| self.rng.random_range(low..high)).collect()
    }

    fn buffer(&mut self, values: Vec<f32>) -> BufferId {
        self.buffers.push(values);
        BufferId(self.buffers.len() - 1)
    }

    fn random(&mut self, len: usize) -> BufferId {
        let values = self.noise(len, -1.0, 1.0);
        self.buffer(values)
    }

    fn blank(&mut self, len: usize) -> BufferId {
        self.buffer(vec![f32::NAN; len])
    }

    fn parameter(&mut self, shape: &[usize], low: f32, high: f32) -> ParameterId {
        let role = if shape.len() > 1 { Role::Kernel } else { Role::Bias };
        let parameter = Parameter::new("", shape, role);
        let values = self.noise(parameter.len(), low, high);
        self.parameters.push((parameter, values));
        ParameterId(self.parameters.len() - 1)
    }

    fn get(&self, buffer: BufferId) -> &[f32] {
        &self.buffers[buffer.0]
    }

    fn values(&self, parameter: ParameterId) -> &[f32] {
        &self.parameters[parameter.0].1
    }

    /// A blank buffer with a random epilogue.
    fn output(&mut self, dims: Dims, backward: bool) -> Output {
        use Function::*;
        let curve = [
            Relu,
            LeakyRelu(0.1),
            Sigmoid,
            Tanh,
            Clip(-0.5, 0.75),
            Silu,
            Gelu,
            GeluTanh,
            HardSwish,
        ]
        .get(self.rng.random_range(0..11))
        .copied()
        .filter(|curve| !backward || curve.fits_epilogue());
        let epilogue = Epilogue {
            norm: (!backward && self.rng.random()).then(|| self.random(4 * dims.channels)),
            addend: self.rng.random::<bool>().then(|| self.random(dims.len())),
            activation: curve.filter(|_| !backward),
            gate: curve
                .filter(|_| backward)
                .map(|activation| Gate { activation, y: self.random(dims.len()) }),
        };
        Output { epilogue, buffer: self.blank(dims.len()) }
    }

    /// The plain twin of the epilogue.
    fn finish(&self, mut values: Vec<f64>, epilogue: Epilogue) -> Vec<f64> {
        let at = |buffer: BufferId, index: usize| f64::from(self.get(buffer)[index]);
        for (i, v) in values.iter_mut().enumerate() {
            if let Some(norm) = epilogue.norm {
                let channels = self.get(norm).len() / 4;
                *v = *v * at(norm, 2 * channels + i % channels)
                    + at(norm, 3 * channels + i % channels);
            }
            *v += epilogue.addend.map_or(0.0, |addend| at(addend, i));
            *v = match epilogue.activation {
                Some(Function::Relu) if *v < 0.0 => 0.0,
                Some(Function::LeakyRelu(slope)) if *v < 0.0 => *v * f64::from(slope),
                Some(Function::Sigmoid) => 1.0 / (1.0 + (-*v).exp()),
                Some(Function::Tanh) => v.tanh(),
                Some(Function::Clip(least, most)) => v.clamp(least.into(), most.into()),
                Some(Function::Silu) => *v / (1.0 + (-*v).exp()),
                Some(Function::Gelu) => *v * (1.0 + erf(*v / 2f64.sqrt())) / 2.0,
                Some(Function::GeluTanh) => {
                    *v * (1.0 + (0.797_884_560_8 * (*v + 0.044715 * v.powi(3))).tanh()) / 2.0
                }
                Some(Function::HardSwish) => *v * (*v + 3.0).clamp(0.0, 6.0) / 6.0,
                _ => *v,
            };
            *v *= match epilogue.gate.map(|gate| (gate.activation, at(gate.y, i))) {
                Some((Function::Relu, y)) if y <= 0.0 => 0.0,
                Some((Function::LeakyRelu(slope), y)) if y <= 0.0 => f64::from(slope),
                Some((Function::Sigmoid, y)) => y * (1.0 - y),
                Some((Function::Clip(least, most), y)) if y <= least.into() || y >= most.into() => {
                    0.0
                }
                Some((Function::Tanh, y)) => 1.0 - y * y,
                _ => 1.0,
            };
        }
        values
    }

    /// The state after `calls`, on each instruction set. Each call is a step of the optimizer.
    fn run(&self, calls: &[Call]) -> Vec<Self> {
        self.run_with(calls, Plan::new)
    }

    fn run_with(&self, calls: &[Call], plan: impl Fn(Machine, &Call) -> Plan) -> Vec<Self> {
        let agreed = |devices: &[Cpu; 3]| {
            let [one, two, three] = devices.each_ref().map(|cpu| self.run_on(cpu, calls, &plan));
            let state = |rig: &Self| {
                let parameters = rig.parameters.iter().map(|parameter| &parameter.1);
                rig.buffers.iter().chain(parameters).map(|values| bits(values)).collect::<Vec<_>>()
            };
            assert!(
                state(&one) == state(&two) && state(&one) == state(&three),
                "threads change {calls:?}"
            );
            one
        };
        DEVICES.with(|devices| devices.iter().map(agreed).collect())
    }

    /// Buffers lie unaligned between NaNs, and scratch memory starts as NaN too.
    fn run_on(&self, cpu: &Cpu, calls: &[Call], plan: &impl Fn(Machine, &Call) -> Plan) -> Self {
        const GAP: [f32; 17] = [f32::NAN; 17];
        let (mut scratch, mut places) = (GAP.to_vec(), Vec::new());
        for values in &self.buffers {
            places.push(Place { space: Space::Scratch, offset: scratch.len(), len: values.len() });
            scratch.extend(values.iter().chain(&GAP));
        }
        let (mut arena, mut stored) = (Vec::new(), Vec::new());
        for (parameter, values) in &self.parameters {
            let place = Stored::new(
                cpu.machine.isa,
                parameter,
                self.optimizer.moments(0).len(),
                false,
                arena.len(),
            );
            arena.resize(place.all().end, 0.0);
            place.write(&mut arena, 0, values);
            stored.push(place);
        }
        for (step, call) in (1..).zip(calls) {
            let plan = plan(cpu.machine, call);
            let mut common = vec![f32::NAN; plan.needs(call).common];
            let mut locals = vec![f32::NAN; plan.needs(call).local * cpu.machine.threads];
            let arenas = Arenas {
                parameters: &mut arena,
                constant: &mut [],
                saved: &mut [],
                scratch: &mut scratch,
            };
            let context = Context {
                team: &Team::new(cpu.machine.isa, &cpu.pool, &mut locals),
                memory: &Memory::new(&places, &stored, arenas, Ports::default()),
                updates: &[Update::new(self.optimizer.formula(0), &self.optimizer, 0, step)],
            };
            context.run(call, &plan, &mut common).unwrap();
        }
        let mut after = self.clone();
        for (values, place) in after.buffers.iter_mut().zip(&places) {
            values.copy_from_slice(&scratch[place.range()]);
            let gap = &scratch[place.range().end..][..GAP.len()];
            assert_eq!(bits(gap), bits(&GAP), "{calls:?} wrote past a buffer");
        }
        for ((_, values), place) in after.parameters.iter_mut().zip(&stored) {
            *values = place.read(&arena, 0);
        }
        after
    }

    /// What one plain step at a rate of 1 leaves of a parameter.
    fn stepped(&self, parameter: ParameterId, gradient: &[f64]) -> Vec<f64> {
        self.values(parameter).iter().zip(gradient).map(|(&w, g)| f64::from(w) - g).collect()
    }
}
