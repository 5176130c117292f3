//! Small model files on the CPU, against plain arithmetic and finite differences.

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

#[test]
fn a_shared_weight_learns_by_the_sum_of_its_gradients() {
    assert_gradients(&sequence(
        "[5]",
        "{ type = 'linear', name = 'in', features = 19 }, { type = 'tanh' },
         { type = 'linear', features = 5, share = 'in.weight', transposed = true }, { type = 'tanh' },
         { type = 'linear', features = 19, share = 'in' }",
    ));
    assert_gradients(&sequence(
        "[2, 4, 3]",
        "{ type = 'conv', name = 'c', channels = 2, kernel = 3, padding = 1 }, { type = 'tanh' },
         { type = 'batch_norm', name = 'n' }, { type = 'conv_transpose', channels = 2, kernel = 3, share = 'c' },
         { type = 'tanh' }, { type = 'batch_norm', share = 'n' }, { type = 'group_norm', groups = 1, share = 'n' },
         { type = 'tanh', name = 't' }, { type = 'parameter', shape = [2, 2, 3, 3], share = 'c.weight' },
         { type = 'mean', dims = [0, 1, 2, 3] }, { type = 'mul', from = 't' }",
    ));
}

#[test]
fn an_embedding_learns_alone_and_tied_to_a_linear_layer() {
    for head in ["", ", { type = 'linear', features = 3, share = 'table.weight' }"] {
        assert_gradients(&format!(
            "inputs = [{{ name = 'ids', shape = [4], dtype = 'int64' }}]\nloss = 'mse'
             layers = [{{ type = 'embedding', name = 'table', rows = 3, features = 5 }}, {{ type = 'tanh' }}{head}]"
        ));
    }
}

#[test]
fn recurrent_layers_pass_gradients_through_their_steps_and_states() {
    for (kind, first) in [("rnn'", "'a.1'"), ("gru'", "'a.1'"), ("lstm'", "'a.2', 'a.1'")] {
        assert_gradients(&sequence(
            "[3, 2]",
            &format!(
                "{{ type = '{kind}, name = 'a', features = 2, bidirectional = true, init = 'he' }},
                 {{ type = '{kind}, name = 'b', from = ['a', {first}], features = 2, bidirectional = true, init = 'he', frozen = 'weight_hh_l0' }},
                 {{ type = '{kind}, from = ['b.1', {first}], features = 4, bias = false, init = 'he' }},
                 {{ type = 'scale', factor = 5 }}"
            ),
        ));
    }
}

#[test]
fn a_weight_and_its_bias_freeze_apart() {
    for part in ["weight", "bias"] {
        let layers = [
            "conv', channels = 3, kernel = 2",
            "batch_norm'",
            "conv_transpose', channels = 2, kernel = 2",
            "layer_norm'",
            "linear', features = 2",
        ];
        let layers = layers
            .map(|layer| format!("{{ type = '{layer}, frozen = '{part}' }}, {{ type = 'tanh' }}"));
        assert_gradients(&sequence("[2, 4, 3]", &layers.join(",")));
    }
}

#[test]
fn gathers_scatters_choices_and_splits_pass_their_gradients() {
    assert_gradients(
        "inputs = [{ name = 'x', shape = [3, 4] }, { name = 'at', shape = [5, 4], dtype = 'int64' },
                   { name = 'mask', shape = [1, 4], dtype = 'bool' }, { name = 'row', shape = [], dtype = 'uint8' }]
         loss = 'l1'
         layers = [
           { type = 'linear', name = 'a', from = 'x', features = 4 },
           { type = 'gather', from = 'at' }, { type = 'linear', name = 'b', features = 4 },
           { type = 'scatter_add', name = 'c', from = ['a', 'at', 'b'] },
           { type = 'index_select', from = 'row' }, { type = 'tanh', name = 'd' },
           { type = 'index_add', name = 'e', from = ['c', 'row', 'd'] },
           { type = 'where', from = ['mask', 'e', 'a'] },
           { type = 'split', name = 's', dim = 2, sizes = [1, 2, 1] },
           { type = 'mul', from = ['s.0', 's.1'] }, { type = 'scale', shift = 9 }]",
    );
}

#[test]
fn the_larger_or_the_smaller_input_gets_the_gradient() {
    assert_gradients(&sequence(
        "[2, 3]",
        "{ type = 'linear', name = 'a', features = 3 }, { type = 'parameter', shape = [3], values = [-9, 0.5, 0.4] },
         { type = 'maximum', name = 'm', from = 'a' }, { type = 'scale', from = 'a', factor = -2, shift = 2 }, { type = 'minimum', from = 'm' },
         { type = 'identity', name = 'same' }, { type = 'maximum', from = 'same' }",
    ));
}

#[test]
fn peaks_and_scatters_pass_their_gradients() {
    assert_gradients(
        "inputs = [{ name = 'x', shape = [3, 4] }, { name = 'at', shape = [3, 4], dtype = 'int64' }]
         loss = 'mse'
         layers = [
           { type = 'linear', from = 'x', features = 4 }, { type = 'scale', name = 'a', factor = 3 }, { type = 'cos', name = 'b' },
           { type = 'scatter', name = 'c', from = ['a', 'at', 'b'], reduce = 'amax' },
           { type = 'amin', name = 'd', dims = [1], keepdim = true }, { type = 'slice', name = 'row', from = 'at', end = 1 },
           { type = 'scatter', from = ['b', 'row', 'd'] }, { type = 'amax', dims = [-1] }]",
    );
}

#[test]
fn a_peak_keeps_a_nan() {
    let text = "input = [2]\nlayers = [{ type = 'amin', dims = [1] }]";
    let outputs = Stage::new(text, &[Data::F32(vec![1.0, f32::NAN, 2.0, -3.0])]).outputs();
    assert!(outputs[0].reals()[0].is_nan() && outputs[0].reals()[1] == -3.0);
}

#[test]
fn inference_leaves_the_noise_of_learning_alone() {
    let text = sequence("[50]", "{ type = 'rand_like' }, { type = 'linear', features = 2 }");
    let [alone, mixed] = [0, 3].map(|between| {
        let mut stage = Stage::new(&text, &[]);
        let mut inferred = Vec::new();
        for _ in 0..between {
            stage.run(&[stage.program.inference_phase()]);
            assert!(!inferred.contains(&stage.output));
            inferred.push(stage.output.clone());
        }
        stage.outputs()
    });
    assert_eq!(alone, mixed);
}

const GRAPH: &str = "inputs = [{ name = 'x', shape = [5, 3] }, { name = 'edges', shape = [2, 12], dtype = 'int64' }]";

#[test]
fn messages_pass_their_gradients() {
    for reduce in ["sum", "mean", "max"] {
        assert_gradients(&format!(
            "{GRAPH}\nloss = 'mse'
             layers = [{{ type = 'linear', name = 'h', from = 'x', features = 2 }},
               {{ type = 'edge_source', name = 'from', from = 'edges' }}, {{ type = 'edge_target', from = ['h', 'edges'] }},
               {{ type = 'mul', from = 'from' }}, {{ type = 'edge_softmax', from = 'edges', nodes = 5 }},
               {{ type = 'mul', from = 'from' }}, {{ type = 'aggregate', from = 'edges', nodes = 5, reduce = '{reduce}' }}]"
        ));
    }
}

#[test]
fn random_graphs_with_padding_match_plain_loops() {
    let text = format!(
        "{GRAPH}\noutputs = ['sum', 'mean', 'max', 'shares']
         layers = [{{ type = 'edge_source', name = 'm', from = ['x', 'edges'] }},
           {{ type = 'aggregate', name = 'sum', from = ['m', 'edges'], nodes = 5 }},
           {{ type = 'aggregate', name = 'mean', from = ['m', 'edges'], nodes = 5, reduce = 'mean' }},
           {{ type = 'aggregate', name = 'max', from = ['m', 'edges'], nodes = 5, reduce = 'max' }},
           {{ type = 'edge_softmax', name = 'shares', from = ['m', 'edges'], nodes = 5 }}]"
    );
    for seed in 0..30 {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let x: Vec<f32> = (0..BATCH * 15).map(|_| random.random_range(-200.0..200.0)).collect();
        let edges: Vec<i64> = (0..BATCH * 24).map(|_| random.random_range(-1..5)).collect();
        let mut expected = [15, 15, 15, 36].map(|len| vec![0.0; BATCH * len]);
        for place in 0..BATCH * 15 {
            let (row, node, feature) = (place / 15, place / 3 % 5, place % 3);
            let (sources, targets) = edges[row * 24..][..24].split_at(12);
            let own = (0..12).filter(|&edge| targets[edge] == node as i64 && sources[edge] >= 0);
            let message = |edge: usize| x[row * 15 + sources[edge] as usize * 3 + feature];
            let Some(max) = own.clone().map(message).reduce(f32::max) else { continue };
            let sum: f32 = own.clone().map(message).sum();
            let total: f32 = own.clone().map(|edge| (message(edge) - max).exp()).sum();
            for (found, value) in
                expected.iter_mut().zip([sum, sum / own.clone().count() as f32, max])
            {
                found[place] = value;
            }
            for edge in own {
                expected[3][(row * 12 + edge) * 3 + feature] = (message(edge) - max).exp() / total;
            }
        }
        let outputs = Stage::new(&text, &[Data::F32(x), Data::I64(edges)]).outputs();
        for (found, expected) in outputs.iter().zip(&expected) {
            let close = found.reals().iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-4);
            assert!(close, "{found:?}, not {expected:?}");
        }
    }
}

#[test]
fn a_loss_weighs_several_outputs_targets_and_inputs() {
    assert_gradients(
        "input = [3]
         outputs = ['a', 'b', 'p', 'a']
         targets = [{ name = 'values', like = 'a' }, { name = 'class', classes_of = 'b' }, { name = 'odds', shape = [3] }]
         layers = [{ type = 'linear', name = 'a', features = 3 }, { type = 'linear', name = 'b', features = 3 },
                   { type = 'sigmoid', name = 'p' }]
         loss = [
           { type = 'mse', from = ['a', 'values'], weight = 2 }, { type = 'cross_entropy', from = ['b', 'class'], weight = 0.5 },
           { type = 'bce', from = ['p', 'odds'] }, { type = 'cross_entropy', from = ['a', 'odds'] },
           { type = 'mse', from = ['a', 'b'] }, { type = 'cross_entropy', from = ['a', 'p'] },
           { type = 'sigmoid', from = 'a' }, { type = 'bce', from = 'p' },
           { type = 'sub', from = ['b', 'input'] }, { type = 'pow', weight = 0.3 }]",
    );
}

#[test]
fn a_fused_loss_equals_its_graph() {
    for term in ["mse", "bce", "cross_entropy"] {
        // A target that comes from an output could have a gradient, which only the graph gives.
        let [fused, graph] = ["input", "same"].map(|target| {
            let text = format!(
                "input = [3, 2]\noutputs = ['y', 'same']\nloss = [{{ type = '{term}', from = ['y', '{target}'] }}]
                 layers = [{{ type = 'identity', name = 'same' }}, {{ type = 'linear', features = 2 }}, {{ type = 'sigmoid', name = 'y' }}]"
            );
            let mut stage = Stage::new(&text, &[]);
            let steps = stage.program.steps(Phase::Loss);
            assert_eq!(steps.len() == 1, target == "input", "{term}");
            let loss = stage.run(&[Phase::Forward, Phase::Loss]).loss;
            [vec![loss], stage.gradients().remove(0).1].concat()
        });
        assert!(
            fused.iter().zip(&graph).all(|(a, b)| (a - b).abs() < 1e-6),
            "{term}: {fused:?} {graph:?}"
        );
    }
}

#[test]
fn nothing_is_learned_through_a_stop_or_for_the_padding() {
    let text = "inputs = [{ name = 'ids', shape = [2], dtype = 'int64' }]\nloss = 'mse'
        layers = [{ type = 'embedding', name = 'seen', rows = 3, features = 1, padding_idx = 1 },
                  { type = 'embedding', name = 'hidden', from = 'ids', rows = 3, features = 1 },
                  { type = 'stop_gradient' }, { type = 'add', from = 'seen' }]";
    let gradients = Stage::new(text, &[Data::I64(vec![0, 1, 2, 1])]).gradients();
    let moved =
        |index: usize| gradients[index].1.iter().map(|&step| step != 0.0).collect::<Vec<_>>();
    assert_eq!([moved(0), moved(1)], [[true, false, true], [false; 3]]);
}

#[test]
fn whole_numbers_stay_exact() {
    const BIG: i64 = (1 << 53) + 1;
    let text = "inputs = [{ name = 'n', shape = [2, 2], dtype = 'int64' }, { name = 'b', shape = [2, 2], dtype = 'uint8' },
                          { name = 'x', shape = [2, 2] }]
        outputs = ['sum', 'odd', 'chosen', 'padded', 'cut', 'byte', 'joined']
        layers = [
          { type = 'add', name = 'sum', from = ['n', 'b'] },
          { type = 'constant', name = 'big', shape = [1], values = 9007199254740993, dtype = 'int64' },
          { type = 'eq', name = 'odd', from = ['n', 'big'] },
          { type = 'permute', name = 'turned', from = 'n', dims = [0, 2, 1] },
          { type = 'where', name = 'chosen', from = ['odd', 'b', 'turned'] },
          { type = 'pad', from = 'n', padding = 1 }, { type = 'slice', name = 'padded', dim = 2, step = 2 },
          { type = 'cast', name = 'cut', from = 'x', dtype = 'int64' },
          { type = 'cast', name = 'byte', from = 'n', dtype = 'uint8' },
          { type = 'gt', from = ['x', 'b'] }, { type = 'concat', name = 'joined', from = 'b', dim = 0 }]";
    let n = Data::I64(vec![BIG, BIG - 1, -1, 300, 4, 5, 6, 7]);
    let x = Data::F32(vec![1.9, -1.9, 0.0, 255.5, 4.0, 0.0, 0.0, 0.0]);
    let outputs = Stage::new(text, &[n, Data::U8(vec![1, 2, 3, 255, 4, 0, 0, 0]), x]).outputs();
    let expected = [
        Data::I64(vec![BIG + 1, BIG + 1, 2, 555, 8, 5, 6, 7]),
        Data::Bool(vec![1, 0, 0, 0, 0, 0, 0, 0]),
        Data::I64(vec![1, -1, BIG - 1, 300, 4, 6, 5, 7]),
        Data::I64(vec![0, BIG - 1, 0, 300, 0, 5, 0, 7]),
        Data::I64(vec![1, -1, 0, 255, 4, 0, 0, 0]),
        Data::U8(vec![1, 0, 255, 44, 4, 5, 6, 7]),
        Data::U8(vec![1, 0, 0, 1, 0, 0, 0, 0, 1, 2, 3, 255, 4, 0, 0, 0]),
    ];
    assert_eq!(outputs, expected);
}

#[test]
fn a_computed_index_out_of_range_is_reported() {
    let text = "input = [1]\nlayers = [{ type = 'cast', dtype = 'int64' }, { type = 'embedding', name = 'bins', rows = 3, features = 2 }]";
    let fault = |value| {
        let mut stage = Stage::new(text, &[Data::F32(vec![1.0, value])]);
        let trailer = stage.run(&[Phase::Forward]);
        stage.compiler.fault(trailer)
    };
    assert_eq!(fault(2.9), None);
    for (value, index) in [(3.0, "3"), (-1.0, "-1"), (1e30, "-9223372036854775808")] {
        let expected = format!("the embedding \"bins\" got the index {index}, but takes 0 to 2");
        assert!(fault(value).unwrap().starts_with(&expected));
    }
}

#[test]
fn a_cut_between_the_uses_of_a_weight_needs_it_frozen() {
    let text = |frozen: bool| {
        let layers = format!(
            "{{ type = 'relu' }}, {{ type = 'linear', name = 'a', features = 2, frozen = {frozen} }}, {{ type = 'linear', features = 2, share = 'a.weight' }}"
        );
        compiler(&sequence("[2]", &layers)).unwrap()
    };
    assert!(
        text(true).check_balance(&[2, 1]).is_ok() && text(false).check_balance(&[1, 2]).is_ok()
    );
    for refusal in [text(false).check_balance(&[2, 1]), text(false).check_stages(3)] {
        assert!(refusal.unwrap_err().to_string().contains("layers 1 to 2 share \"a.weight\""));
    }
    assert_eq!([false, true].map(|learns| text(false).network.model.useful_stages(learns)), [2, 1]);
}

#[test]
fn mistakes_name_their_remedy() {
    let bytes = "inputs = [{ name = 'b', shape = [2], dtype = 'uint8' }]\nlayers = ";
    let linear = "input = [2]\nlayers = [{ type = 'linear', name = 'y', features = 3 }]\n";
    for (text, words) in [
        (format!("{bytes}[{{ type = 'relu' }}]"), "cast that first"),
        (format!("{bytes}[{{ type = 'add', from = 'b' }}]"), "wrap round"),
        (sequence("[2]", "{ type = 'embedding', rows = 2, features = 2 }"), "dtype int64"),
        (
            sequence(
                "[2]",
                "{ type = 'linear', name = 'a', features = 3 }, { type = 'linear', features = 2, share = 'a' }",
            ),
            "transposed = true",
        ),
        (
            sequence("[2]", "{ type = 'linear', features = 2, share = 'nobody' }"),
            "no earlier layer has",
        ),
        (format!("{linear}loss = [{{ type = 'mse', from = ['y', 'input'] }}]"), "does not fit"),
        (
            format!("{linear}loss = [{{ type = 'abs', from = 'inputs' }}]"),
            "is no output, input, target",
        ),
        (format!("{linear}loss = [{{ type = 'abs', from = 'input' }}]"), "depends on no output"),
        (
            format!("{linear}loss = [{{ type = 'linear', from = 'y', features = 1 }}]"),
            "keeps no parameters",
        ),
        (
            format!(
                "{linear}loss = [{{ type = 'abs', from = 'y' }}]\ntargets = [{{ name = 't', like = 'y' }}]"
            ),
            "no layer reads the target",
        ),
    ] {
        let message = compiler(&text).unwrap_err().to_string();
        assert!(message.contains(words), "{message}");
    }
}
