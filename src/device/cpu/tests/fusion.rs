//! Layers that run as one give the bits that they give with a cut after each.

use super::*;
use crate::device::Executor;
use crate::device::cpu::executor::{Blueprint, CpuExecutor};
use crate::model::{Model, Network};
use crate::program::{Compiler, Phase, Program, StageSpec};

fn infer(
    cpu: &Cpu,
    rounds: bool,
    compiler: &Compiler,
    balance: &[usize],
) -> (Vec<f32>, Vec<Program>) {
    let programs: Vec<Program> =
        StageSpec::all(balance).iter().map(|stage| compiler.compile(stage)).collect();
    let mut message = Rig::new(1).noise(programs[0].space_len(Space::Input), -1.0, 1.0);
    for program in &programs {
        let blueprint = Blueprint::new(Machine { rounds, ..cpu.machine }, program);
        let mut executor = CpuExecutor::new(program, blueprint, cpu.pool.clone()).unwrap();
        for (id, owned) in program.parameters.iter().enumerate() {
            let low = if owned.parameter.role == Role::RunningVariance { 0.1 } else { -0.4 };
            let values = Rig::new(owned.layer as u64).noise(owned.parameter.len(), low, 0.4);
            executor.write_parameter(ParameterId(id), 0, &values).unwrap();
        }
        let mut output = vec![0.0; program.space_len(Space::Output)];
        for phase in [Phase::Prepare, Phase::Forward] {
            executor
                .run(phase, 0, Ports { input: &message, output: &mut output, ..Ports::default() })
                .unwrap();
        }
        message = output;
    }
    message.truncate(compiler.network.output_types()[0].len());
    (message, programs)
}

/// Returns the steps of the whole network.
fn check(input: [usize; 4], layers: &str) -> Vec<crate::program::Step> {
    let model =
        Model::parse("m", &format!("input = {:?}\nlayers = [{layers}]", &input[1..])).unwrap();
    let compiler = Compiler::new(Network::new(model, &[input.to_vec()]).unwrap(), None).unwrap();
    let count = compiler.network.layer_count();
    DEVICES.with(|devices| {
        let mut steps = Vec::new();
        for [one, _, three] in devices {
            let [exact, rounded] = [false, true].map(|rounds| {
                let ((whole, programs), (apart, _)) = (
                    infer(three, rounds, &compiler, &[count]),
                    infer(one, rounds, &compiler, &vec![1; count]),
                );
                assert!(
                    bits(&whole) == bits(&apart)
                        && bits(&whole) == bits(&infer(one, rounds, &compiler, &[count]).0),
                    "{input:?}: {layers}"
                );
                steps = programs[0].steps(Phase::Forward).to_vec();
                whole
            });
            assert_close(&rounded, &wide(&exact), 0.03, layers);
            assert_ne!(rounded, exact, "nothing was rounded in {layers}");
        }
        steps
    })
}

#[test]
fn inverted_residual_blocks() {
    let rng = &mut ChaCha8Rng::seed_from_u64(1);
    for (index, activation) in
        (0..12).zip(["silu", "hard_swish", "relu", "gelu", "tanh"].iter().cycle())
    {
        let (wide, kernel, stride) =
            ([24, 72, 33][index % 3], [3, 5, 7, 2][index % 4], 1 + index / 6);
        let (first, dilation) = (
            if index % 5 == 1 { "3, stride = 2, padding = 1" } else { "1" },
            1 + usize::from(index == 4),
        );
        let input =
            [1 + index % 2, 16 + index % 3, rng.random_range(9..30), rng.random_range(9..45)];
        let steps = check(
            input,
            &format!(
                "{{ type = 'conv', channels = {wide}, kernel = {first} }}, {{ type = 'batch_norm' }}, {{ type = '{activation}' }},
                 {{ type = 'conv', channels = {wide}, groups = {wide}, kernel = {kernel}, stride = {stride}, padding = {}, dilation = {dilation} }},
                 {{ type = '{activation}', name = 'wide' }}, {{ type = 'global_avg_pool' }},
                 {{ type = 'conv', channels = {wide}, kernel = 1 }}, {{ type = 'sigmoid', name = 'share' }},
                 {{ type = 'mul', from = {} }}, {{ type = 'conv', channels = 24, kernel = 1 }}",
                kernel / 2,
                ["['wide', 'share']", "['share', 'wide']"][index / 2 % 2],
            ),
        );
        assert_eq!(steps.iter().filter(|step| step.joins_next).count(), 2);
    }
}

#[test]
fn a_block_with_permutations_and_a_scale_for_each_channel() {
    let steps = check(
        [2, 20, 6, 7],
        "{ type = 'conv', name = 'x', channels = 20, kernel = 3, padding = 1, groups = 20 },
         { type = 'permute', dims = [0, 2, 3, 1] }, { type = 'layer_norm' }, { type = 'linear', features = 40 }, { type = 'gelu' },
         { type = 'linear', features = 20 }, { type = 'permute', name = 'y', dims = [0, 3, 1, 2] },
         { type = 'parameter', shape = [20, 1, 1], values = 1 }, { type = 'mul', from = 'y' }, { type = 'add', from = 'x' }",
    );
    // The four kernels, and the two transpositions at the ends.
    assert_eq!(steps.len(), 6, "{steps:#?}");
}

#[test]
fn attention_reads_its_heads_in_place() {
    let steps = check(
        [2, 1, 40, 64],
        "{ type = 'linear', features = 64 }, { type = 'reshape', shape = [40, 2, 32] }, { type = 'permute', name = 'q', dims = [0, 2, 1, 3] },
         { type = 'permute', name = 'k', dims = [0, 1, 3, 2] }, { type = 'matmul', from = ['q', 'k'] },
         { type = 'scale', factor = 0.02 }, { type = 'softmax', name = 's', dim = -1 }, { type = 'matmul', from = ['s', 'q'] }",
    );
    assert_eq!(steps.len(), 5, "{steps:#?}");
}
