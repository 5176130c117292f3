//! Times each layer on this worker's device.
//!
//! The network is run in pieces: small enough for any device, and large enough that weights and
//! activations leave the caches between their uses, as they will in a stage.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::time::{Duration, Instant};

use super::StageState;
use crate::device::{Device, Ports};
use crate::error::Result;
use crate::model::Layer;
use crate::program::{Compiler, Phase, Program, Space, StageSpec};

/// Parameters and outputs in a piece.
const PIECE_VALUES: usize = 40 << 20;
const PHASES: [Phase; 3] = [Phase::Forward, Phase::Loss, Phase::Backward];

/// Seconds per sample. A layer that is fused into another costs nothing by itself.
pub fn layer_seconds(device: &dyn Device, compiler: &Compiler) -> Result<Vec<f64>> {
    let count = compiler.network.layer_count();
    let whole = compiler.compile(&StageSpec { layers: 0..count, later_stages: 0 });
    let working: HashSet<(Phase, usize)> =
        steps(&whole).filter_map(|(phase, layer)| Some((phase, layer?))).collect();
    let mut seconds = vec![0.0; count];
    let mut timed: Vec<(Program, Vec<f64>)> = Vec::new();
    let (mut elapsed, mut typical) = (0.0, 0.0);
    for layers in pieces(compiler, &working) {
        let program = compiler.compile(&StageSpec { layers, later_stages: 0 });
        let times = match timed.iter().find(|(other, _)| same_work(other, &program)) {
            Some((_, times)) => times.clone(),
            None => {
                let (medians, mean_pass) = time_steps(device, compiler, &program)?;
                elapsed += mean_pass;
                typical += medians.iter().sum::<f64>();
                medians
            }
        };
        for ((phase, layer), time) in steps(&program).zip(&times) {
            // The other steps exist only because the piece was cut out.
            if let Some(layer) = layer.filter(|&layer| working.contains(&(phase, layer))) {
                seconds[layer] += time;
            }
        }
        timed.push((program, times));
    }
    // A step's median hides the turns that other processes take on this device.
    let slowdown = if typical > 0.0 { elapsed / typical } else { 1.0 };
    Ok(pool_twins(compiler, &seconds).iter().map(|seconds| seconds * slowdown).collect())
}

fn steps(program: &Program) -> impl Iterator<Item = (Phase, Option<usize>)> {
    PHASES
        .into_iter()
        .flat_map(|phase| program.steps(phase).iter().map(move |step| (phase, step.layer)))
}

fn same_work(a: &Program, b: &Program) -> bool {
    let same_calls =
        |phase| a.steps(phase).iter().map(|s| &s.call).eq(b.steps(phase).iter().map(|s| &s.call));
    a.buffers == b.buffers && PHASES.into_iter().all(same_calls)
}

/// No piece ends inside a fused group.
fn pieces(compiler: &Compiler, working: &HashSet<(Phase, usize)>) -> Vec<Range<usize>> {
    let network = &compiler.network;
    let (mut pieces, mut start, mut values) = (Vec::new(), 0, 0);
    for layer in 0..network.layer_count() {
        if values >= PIECE_VALUES && working.contains(&(Phase::Forward, layer)) {
            pieces.push(start..layer);
            (start, values) = (layer, 0);
        }
        values += network.len_of(network.model.output_of(layer));
        values += network.parameters(layer).iter().map(|p| p.len()).sum::<usize>();
    }
    pieces.push(start..network.layer_count());
    pieces
}

/// The median time of each of the program's [`steps`], and the mean time of them all.
fn time_steps(
    device: &dyn Device,
    compiler: &Compiler,
    program: &Program,
) -> Result<(Vec<f64>, f64)> {
    let mut executor = device.load(program)?;
    StageState::default().write_parameters(&mut *executor, program, &compiler.network.model, 0)?;
    let message = |space: Space| -> Vec<f32> {
        (0..program.space_len(space)).map(|i| 0.1 + (i % 97) as f32 / 128.0).collect()
    };
    let [input, target, output_gradient] =
        [Space::Input, Space::Target, Space::OutputGradient].map(message);
    let [mut output, mut input_gradient] = [Space::Output, Space::InputGradient].map(message);
    let mut pass = || -> Result<Vec<f64>> {
        let mut times = Vec::new();
        for phase in PHASES.into_iter().filter(|&phase| !program.steps(phase).is_empty()) {
            let (output, input_gradient) = (&mut output[..], &mut input_gradient[..]);
            let ports = Ports {
                input: &input,
                output,
                target: &target,
                output_gradient: &output_gradient,
                input_gradient,
            };
            let first = times.len();
            times.resize(first + program.steps(phase).len(), 0.0);
            executor.run_timed(phase, 0, ports, &mut times[first..])?;
        }
        Ok(times)
    };
    let warm_up = pass()?;
    let (start, mut passes) = (Instant::now(), vec![pass()?]);
    let budget = |passes: usize| Duration::from_millis(if passes < 3 { 2000 } else { 150 });
    while passes.len() < 1000 && start.elapsed() < budget(passes.len()) {
        passes.push(pass()?);
    }
    let medians =
        (0..warm_up.len()).map(|step| median(passes.iter().map(|pass| pass[step]).collect()));
    Ok((medians.collect(), passes.iter().flatten().sum::<f64>() / passes.len() as f64))
}

/// Gives layers that do the same work the same time, so that noise moves the cuts less.
fn pool_twins(compiler: &Compiler, seconds: &[f64]) -> Vec<f64> {
    let layers = &compiler.network.model.layers;
    let work = |index: usize| {
        let around = &layers[index.saturating_sub(1)..layers.len().min(index + 3)];
        let shapes =
            |layer: &Layer| layer.inputs.iter().map(|&v| compiler.network.shape(v)).collect();
        let around: Vec<(_, _, Vec<_>)> =
            around.iter().map(|l| (&l.op, l.frozen, shapes(l))).collect();
        format!("{around:?} {}", layers[index].inputs.iter().any(|&v| compiler.has_gradient(v)))
    };
    let mut twins: HashMap<String, Vec<usize>> = HashMap::new();
    (0..layers.len()).for_each(|index| twins.entry(work(index)).or_default().push(index));
    let mut pooled = seconds.to_vec();
    for group in twins.values() {
        let time = median(group.iter().map(|&index| seconds[index]).collect());
        group.iter().for_each(|&index| pooled[index] = time);
    }
    pooled
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0
}
