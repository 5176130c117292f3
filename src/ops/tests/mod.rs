//! Small model files on the CPU, against plain arithmetic and finite differences.

mod graphs;
mod layers;
mod losses;
mod refusals;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::device::cpu::Cpu;
use crate::device::{Device, Executor, Ports};
use crate::error::Result;
use crate::model::loss::Feed;
use crate::model::{GradientRule, Learning, Model, Network, Optimizer, OptimizerKind};
use crate::program::{Compiler, ParameterId, Phase, Program, StageSpec, Trailer};
use crate::tensor::{DType, Data, ValueType};

const BATCH: usize = 2;

fn compiler(text: &str) -> Result<Compiler> {
    let model = Model::parse("m", text)?;
    let optimizer = Optimizer { learning_rate: 1.0, ..Optimizer::new(OptimizerKind::Sgd) };
    let learning = |loss| Learning { loss, optimizer, gradients: GradientRule::Matched };
    let (shapes, learning) = (model.input_shapes(BATCH), model.default_loss.clone().map(learning));
    Compiler::new(Network::new(model, &shapes)?, learning)
}

/// A whole network as one stage, with one sample.
struct Stage {
    compiler: Compiler,
    program: Program,
    executor: Box<dyn Executor>,
    input: Vec<f32>,
    target: Vec<f32>,
    output: Vec<f32>,
}

impl Stage {
    /// Inputs that are not `given` are random, with whole numbers below 3, as are the targets.
    fn new(text: &str, given: &[Data]) -> Self {
        let (compiler, mut random) = (compiler(text).unwrap(), ChaCha8Rng::seed_from_u64(1));
        let (network, count) = (&compiler.network, compiler.network.layer_count());
        let mut draw = |value: &ValueType| {
            let end = if value.dtype == DType::Bool { 2 } else { 3 };
            match value.dtype {
                DType::F32 => {
                    Data::F32((0..value.len()).map(|_| random.random_range(0.05..0.95)).collect())
                }
                whole => Data::I64((0..value.len()).map(|_| random.random_range(0..end)).collect())
                    .converted(whole)
                    .unwrap(),
            }
        };
        let inputs: Vec<Data> = given
            .iter()
            .cloned()
            .chain(network.input_types()[given.len()..].iter().map(&mut draw))
            .collect();
        let layouts = [
            compiler.crossing_layout(0),
            compiler.target_layout().clone(),
            compiler.crossing_layout(count),
        ];
        let [mut input, mut target, output] =
            layouts.each_ref().map(|layout| vec![0.0; layout.len]);
        (0..).zip(&inputs).for_each(|(part, data)| layouts[0].write(&mut input, part, data));
        let feeds =
            compiler.loss.iter().flat_map(|loss| loss.feeds.iter().zip(loss.network.input_types()));
        for (part, (feed, value)) in feeds.skip(network.model.outputs.len()).enumerate() {
            layouts[1].write(
                &mut target,
                part,
                &match *feed {
                    Feed::RowWeights => Data::F32(vec![0.25, 0.75]),
                    Feed::Input(index) => inputs[index].clone(),
                    _ => draw(value),
                },
            );
        }
        let program = compiler.compile(&StageSpec { layers: 0..count, later_stages: 0 });
        let mut executor = Cpu::new(&[]).unwrap().load(&program).unwrap();
        for (id, owned) in program.parameters.iter().enumerate() {
            let noise = draw(&ValueType::real(&owned.parameter.shape));
            let seeded =
                network.seeded(&owned.parameter, 1).into_iter().zip(noise.reals().to_vec());
            let values: Vec<f32> = seeded.map(|(value, noise)| 0.5 * value + 0.2 * noise).collect();
            executor.write_parameter(ParameterId(id), 0, &values).unwrap();
        }
        Self { compiler, program, executor, input, target, output }
    }

    fn run(&mut self, phases: &[Phase]) -> Trailer {
        for &phase in [Phase::Prepare].iter().chain(phases) {
            let (input, target) = (&self.input, &self.target);
            let ports = Ports { input, target, output: &mut self.output, ..Ports::default() };
            self.executor.run(phase, 0, ports).unwrap();
        }
        Trailer::of(&self.output)
    }

    fn outputs(&mut self) -> Vec<Data> {
        self.run(&[Phase::Forward]);
        let network = &self.compiler.network;
        let layout = self.compiler.crossing_layout(network.layer_count());
        (0..)
            .zip(network.output_types())
            .map(|(part, value)| layout.read(&self.output, part, &value))
            .collect()
    }

    fn weights(&mut self) -> Vec<Vec<f32>> {
        let ids = (0..self.program.parameters.len()).map(ParameterId);
        ids.map(|id| self.executor.read_parameter(id, 0).unwrap()).collect()
    }

    fn set(&mut self, weights: &[Vec<f32>]) {
        for (id, values) in weights.iter().enumerate() {
            self.executor.write_parameter(ParameterId(id), 0, values).unwrap();
        }
    }

    /// By name: what one step at a rate of 1 takes from each parameter. Nothing changes.
    fn gradients(&mut self) -> Vec<(String, Vec<f32>)> {
        let before = self.weights();
        self.run(&[Phase::Forward, Phase::Loss, Phase::Backward]);
        let after = self.weights();
        self.set(&before);
        let steps = before
            .iter()
            .zip(after)
            .map(|(old, new)| old.iter().zip(new).map(|(a, b)| a - b).collect());
        self.program
            .parameters
            .iter()
            .map(|owned| owned.parameter.name.clone())
            .zip(steps)
            .collect()
    }

    fn slope(&mut self, parameter: usize, index: usize) -> f32 {
        const NUDGE: f32 = 0.004;
        let before = self.weights();
        let [up, down] = [NUDGE, -NUDGE].map(|nudge| {
            let mut weights = before.clone();
            weights[parameter][index] += nudge;
            self.set(&weights);
            self.run(&[Phase::Forward, Phase::Loss]).loss
        });
        self.set(&before);
        (up - down) / (2.0 * NUDGE)
    }
}

/// Each parameter that may learn does so by the slope of the loss, and no other moves.
#[track_caller]
fn assert_gradients(text: &str) {
    let mut stage = Stage::new(text, &[]);
    // A sum that was not cleared would show the second time.
    stage.gradients();
    for (parameter, (name, found)) in stage.gradients().into_iter().enumerate() {
        let own = stage.program.parameters[parameter].parameter.clone();
        if !own.can_learn() {
            assert!(
                own.role.is_statistic() || found.iter().all(|&step| step == 0.0),
                "{name} is frozen"
            );
            continue;
        }
        let slopes: Vec<f32> =
            (0..found.len()).map(|index| stage.slope(parameter, index)).collect();
        let largest = slopes.iter().fold(0.0, |most, slope| slope.abs().max(most));
        let close = found.iter().zip(&slopes).all(|(a, b)| (a - b).abs() <= 0.01 * largest + 1e-4);
        assert!(close && largest > 1e-3, "{name}: {found:?}, not {slopes:?}");
    }
}

fn sequence(input: &str, layers: &str) -> String {
    format!("input = {input}\nloss = 'mse'\nlayers = [{layers}]")
}
