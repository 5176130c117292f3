//! Runs small networks that between them use every kernel, on a GPU and on the CPU, and compares.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::device::{Device, Executor, Ports};
use crate::error::Result;
use crate::model::{
    GradientRule, Learning, Model, Network, Optimizer, OptimizerKind, Precision, Role,
};
use crate::ops::FusedLoss;
use crate::program::{Compiler, ParameterId, Phase, Program, Space, StageSpec, Trailer};
use crate::tensor::{DType, Data};

pub struct Case {
    pub name: &'static str,
    /// With the batch.
    input: &'static [usize],
    /// As in a model file.
    layers: &'static str,
    /// As in a model file too. A list of layers may read the targets `class` and `values`.
    loss: &'static str,
    optimizer: OptimizerKind,
    momentum: f64,
}

/// Sizes are odd, and span several blocks and tiles.
pub const CASES: [Case; 20] = [
    Case {
        name: "convolutions, mse, sgd",
        input: &[3, 3, 19, 23],
        layers: r#"
            { type = "conv", channels = 8, kernel = 5, padding = 2 }, { type = "relu" },
            { type = "conv", channels = 5, kernel = [3, 2], stride = [2, 1], padding = [1, 0] },
            { type = "leaky_relu" },
            { type = "conv", channels = 36, kernel = 3, dilation = 2, padding = 1, bias = false },
            { type = "tanh" }, { type = "conv", channels = 3, kernel = 1, stride = 2 },"#,
        loss: "'mse'",
        optimizer: OptimizerKind::Sgd,
        momentum: 0.0,
    },
    Case {
        name: "batch norm, add, concat, l1, momentum",
        input: &[3, 2, 13, 17],
        layers: r#"
            { type = "conv", name = "a", channels = 12, kernel = 3, padding = 1 },
            { type = "batch_norm" }, { type = "relu", name = "b" },
            { type = "conv", channels = 12, kernel = 1 }, { type = "batch_norm", frozen = true },
            { type = "add", from = "b" }, { type = "sigmoid", name = "c" },
            { type = "concat", from = ["c", "a", "b"] }, { type = "batch_norm" },
            { type = "conv", channels = 3, kernel = 1 }, { type = "batch_norm" },"#,
        loss: "'l1'",
        optimizer: OptimizerKind::Sgd,
        momentum: 0.9,
    },
    Case {
        name: "pools, linear, cross-entropy, adam",
        input: &[3, 2, 21, 18],
        layers: r#"
            { type = "conv", channels = 5, kernel = 3 }, { type = "relu" },
            { type = "max_pool", kernel = 3, stride = 2, padding = 1 },
            { type = "avg_pool", kernel = [2, 3], stride = [2, 1], padding = [0, 1] },
            { type = "flatten" }, { type = "linear", features = 20 }, { type = "tanh" },
            { type = "linear", features = 301 },"#,
        loss: "'cross-entropy'",
        optimizer: OptimizerKind::Adam,
        momentum: 0.9,
    },
    Case {
        name: "global pools, bce, adamw",
        input: &[3, 1, 14, 15],
        layers: r#"
            { type = "conv", name = "a", channels = 35, kernel = 3 },
            { type = "global_max_pool", name = "b" }, { type = "global_avg_pool", from = "a" },
            { type = "add", from = "b" }, { type = "flatten" }, { type = "linear", features = 3 },
            { type = "sigmoid" },"#,
        loss: "'bce'",
        optimizer: OptimizerKind::AdamW,
        momentum: 0.9,
    },
    Case {
        name: "groups, transposition, norms, resampling",
        input: &[3, 4, 13, 12],
        layers: r#"
            { type = "conv", channels = 12, kernel = 3, groups = 2 }, { type = "clip", min = -0.5, max = 1 },
            { type = "conv", channels = 12, kernel = 3, stride = 2, padding = 1, groups = 12 },
            { type = "group_norm", groups = 3 }, { type = "silu" },
            { type = "conv_transpose", channels = 6, kernel = 3, stride = 2, output_padding = 1, groups = 3 },
            { type = "instance_norm", affine = true }, { type = "hard_swish" },
            { type = "avg_pool", kernel = 3, stride = 2, padding = 1, ceil_mode = true, count_include_pad = false },
            { type = "max_pool", kernel = 2, ceil_mode = true }, { type = "resize", scale = 1.5, mode = "bilinear" },
            { type = "pad", padding = 1, mode = "reflect" }, { type = "dropout", p = 0.3 },"#,
        loss: "'mse'",
        optimizer: OptimizerKind::Sgd,
        momentum: 0.9,
    },
    Case {
        name: "sequences, attention, broadcasts",
        input: &[3, 5, 23],
        layers: r#"
            { type = "conv", channels = 6, kernel = 3, name = "a" }, { type = "permute", dims = [0, 2, 1] },
            { type = "layer_norm" }, { type = "linear", features = 6, name = "b" },
            { type = "matmul", from = "a" }, { type = "softmax", dim = -1 }, { type = "matmul", from = "b", name = "c" },
            { type = "parameter", shape = [6], values = 1 }, { type = "mul", from = "c", name = "d" },
            { type = "mean", dims = [1], keepdim = true }, { type = "sub", from = "d" },
            { type = "slice", start = 2, step = 3 }, { type = "log_softmax" },"#,
        loss: "'mse'",
        optimizer: OptimizerKind::Adam,
        momentum: 0.9,
    },
    Case {
        name: "matmul over heads, with a shared factor",
        input: &[3, 2, 19, 7],
        layers: r#"
            { type = "parameter", shape = [7, 5], values = 1, name = "v" }, { type = "matmul", from = ["input", "v"], name = "a" },
            { type = "permute", dims = [0, 1, 3, 2], name = "b" }, { type = "matmul", from = ["a", "b"] },
            { type = "softmax", dim = -1 }, { type = "matmul", from = "a", name = "c" },
            { type = "parameter", shape = [2, 5, 4], values = 1, name = "w" }, { type = "matmul", from = ["c", "w"] },"#,
        loss: "'mse'",
        optimizer: OptimizerKind::Sgd,
        momentum: 0.0,
    },
    Case {
        // Its values are large enough that a wrong maximum overflows.
        name: "long softmax and norms",
        input: &[3, 3, 2777],
        layers: r#"
            { type = "layer_norm", dims = 2 }, { type = "scale", factor = 60, name = "a" },
            { type = "log_softmax", dim = -1, name = "b" }, { type = "reshape", from = "a", shape = [2777, 3] },
            { type = "log_softmax", dim = 1 }, { type = "reshape", shape = [3, 2777] },
            { type = "add", from = "b" }, { type = "layer_norm", affine = false },"#,
        loss: "'mse'",
        optimizer: OptimizerKind::Sgd,
        momentum: 0.0,
    },
    Case {
        name: "functions",
        input: &[3, 37],
        layers: r#"
            { type = "linear", features = 50 }, { type = "scale", factor = 4, name = "a" }, { type = "gelu" },
            { type = "add", from = "a" }, { type = "gelu", approximate = "tanh" }, { type = "sub", from = "a" },
            { type = "elu" }, { type = "erf" }, { type = "exp", name = "b" },
            { type = "hard_sigmoid", from = "a" }, { type = "div", from = "b" }, { type = "softplus" },
            { type = "pow", exponent = 1.5 }, { type = "log" }, { type = "abs" },"#,
        loss: "'mse'",
        optimizer: OptimizerKind::Sgd,
        momentum: 0.0,
    },
    Case {
        name: "cross-entropy for each pixel",
        input: &[3, 2, 7, 9],
        layers: r#"{ type = "conv", channels = 4, kernel = 1 }, { type = "conv", channels = 11, kernel = 1 },"#,
        loss: "'cross-entropy'",
        optimizer: OptimizerKind::Adam,
        momentum: 0.9,
    },
    Case {
        name: "mean-square",
        input: &[3, 2, 9, 11],
        layers: r#"{ type = "conv", channels = 3, kernel = 3 }, { type = "sigmoid" },"#,
        loss: "'mean-square'",
        optimizer: OptimizerKind::Sgd,
        momentum: 0.0,
    },
    Case {
        name: "flow",
        input: &[3, 4, 11, 13],
        layers: r#"{ type = "conv", channels = 4, kernel = 1 }, { type = "conv", channels = 2, kernel = 3, padding = 1 },"#,
        loss: "'flow:lambda=0.5'",
        optimizer: OptimizerKind::Sgd,
        momentum: 0.0,
    },
    Case {
        name: "shared weights, a loss of several terms",
        input: &[3, 4, 9, 7],
        layers: r#"
            { type = "conv", name = "c", channels = 4, kernel = 3 }, { type = "batch_norm", name = "n", frozen = "bias" },
            { type = "conv_transpose", channels = 4, kernel = 3, share = "c" }, { type = "batch_norm", share = "n" },
            { type = "linear", name = "l", features = 11, frozen = "weight" }, { type = "tanh" },
            { type = "linear", name = "y", features = 7, share = "l.weight", transposed = true },
            { type = "parameter", shape = [4, 4, 3, 3], share = "c.weight" }, { type = "slice", dim = 2, end = 1 },
            { type = "sum", dims = [0, 3] }, { type = "reshape", shape = [1, 1] }, { type = "mul", from = "y" },"#,
        loss: r#"[{ type = "cross_entropy", from = ["output", "class"] }, { type = "mse", from = ["output", "values"], weight = 0.3 }]"#,
        optimizer: OptimizerKind::Adam,
        momentum: 0.9,
    },
    Case {
        name: "whole numbers, embeddings, gathers, choices",
        input: &[3, 6, 50],
        layers: r#"
            { type = "scale", factor = 2.9, shift = 3 }, { type = "cast", name = "i", dtype = "int64" },
            { type = "embedding", rows = 6, features = 5, padding_idx = 2 }, { type = "mean", name = "e", dims = [3] },
            { type = "gather", name = "g", from = "i" }, { type = "scatter_add", name = "s", from = ["e", "i", "g"] },
            { type = "mul", from = ["i", "i"] }, { type = "cast", name = "b", dtype = "uint8" },
            { type = "le", name = "low", from = ["b", "i"] }, { type = "where", name = "w", from = ["s", "g"] },
            { type = "where", from = ["low", "i", "b"] }, { type = "gather", indexes = [5, 4, 3, 2, 1, 0] },
            { type = "gt", from = "input" }, { type = "mul", from = "w" },"#,
        loss: "'mse'",
        optimizer: OptimizerKind::Sgd,
        momentum: 0.9,
    },
    Case {
        name: "indexes out of range",
        input: &[3, 300],
        layers: r#"{ type = "scale", factor = 9 }, { type = "cast", dtype = "int64" }, { type = "embedding", rows = 7, features = 2 },"#,
        loss: "'mse'",
        optimizer: OptimizerKind::Sgd,
        momentum: 0.0,
    },
    Case {
        name: "noise, peaks, scatters, waves",
        input: &[3, 6, 50],
        layers: r#"
            { type = "linear", name = "a", features = 50 }, { type = "randn_like" }, { type = "mul", from = "a" },
            { type = "sin", name = "b" }, { type = "rand_like" }, { type = "log1p" }, { type = "add", from = "b" },
            { type = "cos" }, { type = "expm1" }, { type = "atan", name = "c" },
            { type = "scale", name = "s", from = "input", factor = 2.4, shift = 2.5 }, { type = "round" },
            { type = "cast", name = "i", dtype = "int64" }, { type = "scatter", name = "d", from = ["a", "i", "c"] },
            { type = "scatter", name = "e", from = ["d", "i", "b"], reduce = "amax" },
            { type = "scatter", name = "f", from = ["e", "i", "a"], reduce = "amin" },
            { type = "floor", from = "s" }, { type = "cast", dtype = "int64" }, { type = "scatter", from = ["i", "i"] },
            { type = "quotient", from = "i" }, { type = "mul", name = "g", from = "f" },
            { type = "amax", name = "h", from = "c", dims = [1], keepdim = true },
            { type = "amin", from = "a", dims = [2], keepdim = true }, { type = "add", from = "h" },
            { type = "add", name = "k", from = "g" }, { type = "sign", from = "input" }, { type = "mul", from = "k" },"#,
        loss: "'mse'",
        optimizer: OptimizerKind::Sgd,
        momentum: 0.0,
    },
    Case {
        name: "graphs",
        input: &[3, 2, 300],
        layers: r#"
            { type = "scale", factor = 10, shift = 9 }, { type = "floor" }, { type = "cast", name = "e", dtype = "int64" },
            { type = "reshape", from = "input", shape = [20, 30] }, { type = "linear", name = "x", features = 7 },
            { type = "edge_source", name = "s", from = "e" }, { type = "edge_target", from = ["x", "e"] },
            { type = "mul", from = "s" }, { type = "edge_softmax", from = "e", nodes = 20 },
            { type = "mul", name = "m", from = "s" }, { type = "aggregate", name = "a", from = "e", nodes = 20 },
            { type = "aggregate", name = "b", from = ["m", "e"], nodes = 20, reduce = "mean" },
            { type = "aggregate", name = "c", from = ["s", "e"], nodes = 20, reduce = "max" },
            { type = "concat", from = ["a", "b", "c"] },"#,
        loss: "'mse'",
        optimizer: OptimizerKind::Sgd,
        momentum: 0.0,
    },
    Case {
        name: "linear, one sample",
        input: &[1, 37],
        layers: r#"{ type = "linear", features = 300 }, { type = "relu" }, { type = "linear", features = 1 },"#,
        loss: "'mse'",
        optimizer: OptimizerKind::Adam,
        momentum: 0.9,
    },
    Case {
        name: "recurrent layers",
        input: &[3, 5, 7],
        layers: r#"
            { type = "lstm", name = "a", features = 45, bidirectional = true },
            { type = "gru", name = "b", from = ["a", "a.2"], features = 90 },
            { type = "lstm", from = ["b", "b.1", "a.1"], features = 90, bias = false },
            { type = "rnn", features = 9, layers = 2 }, { type = "rnn", features = 4, nonlinearity = "relu", carry = true },
            { type = "flatten" }, { type = "lru", units = 5 },"#,
        loss: "'mse'",
        optimizer: OptimizerKind::Sgd,
        momentum: 0.9,
    },
    Case {
        name: "fused activations",
        input: &[3, 4, 9, 11],
        layers: r#"
            { type = "conv", channels = 12, kernel = 1, frozen = true }, { type = "hard_swish" },
            { type = "conv", channels = 12, kernel = 3, groups = 12, frozen = true }, { type = "silu" },
            { type = "group_norm", groups = 3, frozen = true }, { type = "gelu" },
            { type = "linear", name = "a", features = 6, frozen = true }, { type = "parameter", shape = [6], values = 1, frozen = true },
            { type = "mul", from = "a" }, { type = "gelu", approximate = "tanh" },
            { type = "batch_norm" }, { type = "silu" }, { type = "batch_norm", running_statistics = true }, { type = "gelu" },
            { type = "flatten" }, { type = "linear", features = 6 }, { type = "group_norm", groups = 2 },"#,
        loss: "'mse'",
        optimizer: OptimizerKind::Sgd,
        momentum: 0.0,
    },
];

/// For [`Precision::Bf16`]. It is smooth, so that rounding moves no value far.
pub const ROUNDED: Case = Case {
    name: "bf16",
    input: &[3, 3, 9, 7],
    layers: r#"
        { type = "conv", channels = 8, kernel = 3, padding = 1 }, { type = "tanh" },
        { type = "conv", channels = 16, kernel = 3, stride = 2 }, { type = "tanh" },
        { type = "flatten" }, { type = "linear", features = 8 },"#,
    loss: "'mse'",
    optimizer: OptimizerKind::Sgd,
    momentum: 0.9,
};

const STEPS: usize = 3;

/// Every output, loss, parameter and moment of a case, after a few steps of learning.
pub struct Trace(pub Vec<Vec<f32>>);

impl Trace {
    /// The largest difference, relative to the largest value of its tensor; infinite for a NaN.
    pub fn distance(&self, reference: &Self) -> f32 {
        let mut worst = if self.0.len() == reference.0.len() { 0.0 } else { f32::INFINITY };
        for (found, expected) in self.0.iter().zip(&reference.0) {
            // Gradients that are zero but for rounding have no scale of their own.
            let scale = expected.iter().fold(1e-2, |scale, value| value.abs().max(scale));
            for gap in found.iter().zip(expected).map(|(a, b)| (a - b).abs() / scale) {
                worst = if gap.is_nan() { f32::INFINITY } else { worst.max(gap) };
            }
        }
        worst
    }
}

impl Case {
    pub fn trace(&self, device: &dyn Device, precision: Precision) -> Result<Trace> {
        let mut text = format!(
            "input = {:?}\nlayers = [{}]\nloss = {}",
            &self.input[1..],
            self.layers,
            self.loss
        );
        if self.loss.starts_with('[') {
            text += "\ntargets = [{ name = 'class', classes_of = 'output' }, { name = 'values', like = 'output' }]";
        }
        let network = Network::new(Model::parse(self.name, &text)?, &[self.input.to_vec()])?;
        // Every other case updates as a late stage would, and every third clips.
        let place = CASES.iter().position(|case| case.name == self.name).unwrap_or(0);
        let optimizer = Optimizer {
            learning_rate: 0.01,
            momentum: self.momentum,
            // Adam's usual epsilon would turn the rounding of a zero gradient into a whole step.
            epsilon: 0.1,
            weight_decay: 0.1,
            clip_grad_norm: if place % 3 == 2 { 0.05 } else { 0.0 },
            ..Optimizer::new(self.optimizer)
        };
        let stage = StageSpec { layers: 0..network.layer_count(), later_stages: 0 };
        let learning = |loss| Learning { loss, optimizer, gradients: GradientRule::Matched };
        let learning = network.model.default_loss.clone().map(learning);
        let compiler = Compiler::new(network, learning)?.with_precision(precision);
        let mut program = compiler.compile(&stage);
        program.compensated_delay = 4 * (place % 2);
        self.learn(&compiler, &program, &mut *device.load(&program)?)
    }

    fn learn(
        &self,
        compiler: &Compiler,
        program: &Program,
        executor: &mut dyn Executor,
    ) -> Result<Trace> {
        let mut random = ChaCha8Rng::seed_from_u64(1);
        let mut draw = |len, low: f32, high: f32| -> Vec<f32> {
            (0..len).map(|_| random.random_range(low..high)).collect()
        };
        for (id, parameter) in program.parameters.iter().map(|p| &p.parameter).enumerate() {
            let reach = (3.0 * parameter.shape[0] as f32 / parameter.len() as f32).sqrt();
            let (low, high) = match parameter.role {
                Role::NormScale | Role::RunningVariance => (0.5, 1.5),
                Role::Kernel => (-reach, reach),
                Role::RandomState => (0.0, 1000.0),
                _ => (-0.5, 0.5),
            };
            executor.write_parameter(ParameterId(id), 0, &draw(parameter.len(), low, high))?;
        }
        if !program.states.is_empty() {
            executor.write_states(&draw(program.space_len(Space::State), -1.0, 1.0))?;
        }
        executor.run(Phase::Prepare, 0, Ports::default())?;
        let mut trace = Vec::new();
        for step in 0..=STEPS {
            let input = &draw(program.space_len(Space::Input), -1.0, 1.0);
            let mut target = draw(program.space_len(Space::Target), 0.0, 1.0);
            let row_weights: &[f32] = if self.input[0] == 1 { &[1.0] } else { &[0.25, 0.0, 0.75] };
            target[..row_weights.len()].copy_from_slice(row_weights);
            if let Some(classes) =
                compiler.targets().first().filter(|t| t.value.dtype == DType::I64)
            {
                let end = compiler.network.output_shapes()[0][1] as f32;
                let mut numbers: Vec<i64> =
                    draw(classes.value.len(), 0.0, end).iter().map(|&n| n as i64).collect();
                if step == 2 && compiler.bounds.iter().any(|bound| bound.layer.0 == "cross_entropy")
                {
                    numbers.iter_mut().step_by(4).for_each(|void| *void = -100);
                }
                // Cross-entropy by its name takes turns with probabilities.
                if step % 2 == 1 && compiler.targets().len() == 1 {
                    numbers[0] = FusedLoss::NO_CLASSES;
                }
                compiler.target_layout().write(&mut target, 1, &Data::I64(numbers));
            }
            let mut output = vec![0.0; program.space_len(Space::Output)];
            let learning = [Phase::Forward, Phase::Loss, Phase::Backward];
            let inference = [program.inference_phase(), Phase::Loss];
            for &phase in if step < STEPS { &learning[..] } else { &inference } {
                executor.run(
                    phase,
                    0,
                    Ports { input, target: &target, output: &mut output, ..Ports::default() },
                )?;
            }
            let Trailer { loss, fault, index } = Trailer::of(&output);
            trace.push(output[..compiler.network.output_types()[0].len()].to_vec());
            trace.push(vec![loss]);
            trace.extend(program.reports_faults.then(|| vec![fault as f32, index as f32]));
            if step == 1 {
                // A graph must see the change.
                let changed = program.optimizer.map(|own| Optimizer {
                    learning_rate: 0.02,
                    weight_decay: 0.2,
                    ..own
                });
                changed.map_or(Ok(()), |changed| {
                    executor.set_optimizer(5, &changed, &program.groups)
                })?;
            }
        }
        for (id, parameter) in program.parameters.iter().enumerate() {
            for copy in 0..=program.moments(parameter) {
                trace.push(executor.read_parameter(ParameterId(id), copy)?);
            }
        }
        Ok(Trace(trace))
    }
}
