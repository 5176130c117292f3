//! Times each layer on this worker's device.
//!
//! The network is run in pieces: small enough for any device, and large enough that weights and
//! activations leave the caches between their uses, as they will in a stage. As many pieces as
//! memory allows take turns, so that a device whose speed drifts slows them all alike.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::time::{Duration, Instant};

use super::StageState;
use crate::device::{Device, Executor, Ports};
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
    let compile = |layers| compiler.compile(&StageSpec { layers, later_stages: 0 });
    let programs: Vec<Program> = pieces(compiler, &working).into_iter().map(compile).collect();
    let first_alike = |program| programs.iter().position(|other| same_work(other, program));
    let alike: Vec<usize> = programs.iter().filter_map(first_alike).collect();

    // Other workers time the same pieces at the same moment, in the same host's memory.
    let room = device.free_memory()?.map_or(crate::host::free_memory() / 32, |free| free / 4);
    let (mut timed, mut group, mut used) = (HashMap::new(), Vec::new(), 0);
    for (index, program) in programs.iter().enumerate().filter(|&(index, _)| alike[index] == index)
    {
        let bytes = device.bytes_needed(program)?;
        if used + bytes > room {
            timed.extend(time_in_turn(std::mem::take(&mut group))?);
            used = 0;
        }
        group.push((index, Piece::load(device, compiler, program)?));
        used += bytes;
    }
    timed.extend(time_in_turn(group)?);

    let (mut seconds, mut elapsed, mut usual) = (vec![0.0; count], 0.0, 0.0);
    for (program, first) in programs.iter().zip(alike) {
        for ((phase, layer), times) in steps(program).zip(&timed[&first]) {
            // The other steps exist only because the piece was cut out.
            if let Some(layer) = layer.filter(|&layer| working.contains(&(phase, layer))) {
                seconds[layer] += typical(times.clone());
                usual += typical(times.clone());
                elapsed += times.iter().sum::<f64>() / times.len() as f64;
            }
        }
    }
    // A typical time hides the turns that other processes take on this device.
    let slowdown = if usual > 0.0 { elapsed / usual } else { 1.0 };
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
        values += network.type_of(network.model.output_of(layer)).len();
        values += network.parameters_of(layer).map(|p| p.len()).sum::<usize>();
    }
    pieces.push(start..network.layer_count());
    pieces
}

struct Piece<'a> {
    program: &'a Program,
    executor: Box<dyn Executor>,
    /// Made-up values for each of [`Ports`].
    messages: [Vec<f32>; 5],
}

impl<'a> Piece<'a> {
    fn load(device: &dyn Device, compiler: &Compiler, program: &'a Program) -> Result<Self> {
        let mut executor = device.load(program)?;
        StageState::default().write_parameters(&mut *executor, program, &compiler.network, 0)?;
        let spaces = [
            Space::Input,
            Space::Output,
            Space::Target,
            Space::OutputGradient,
            Space::InputGradient,
        ];
        let message =
            |space| (0..program.space_len(space)).map(|i| 0.1 + (i % 97) as f32 / 128.0).collect();
        let mut piece = Self { program, executor, messages: spaces.map(message) };
        piece.pass()?;
        Ok(piece)
    }

    /// The time of each of the program's [`steps`].
    fn pass(&mut self) -> Result<Vec<f64>> {
        let mut times = Vec::new();
        for phase in PHASES.into_iter().filter(|&phase| !self.program.steps(phase).is_empty()) {
            let [input, output, target, output_gradient, input_gradient] = &mut self.messages;
            let (ports, first) =
                (Ports { input, output, target, output_gradient, input_gradient }, times.len());
            times.resize(first + self.program.steps(phase).len(), 0.0);
            self.executor.run_timed(phase, 0, ports, &mut times[first..])?;
        }
        Ok(times)
    }
}

/// For each piece, with its number: all the times of each step.
fn time_in_turn(mut group: Vec<(usize, Piece)>) -> Result<Vec<(usize, Vec<Vec<f64>>)>> {
    let blank =
        |(index, piece): &(usize, Piece)| (*index, vec![Vec::new(); steps(piece.program).count()]);
    let (mut timed, start): (Vec<_>, _) = (group.iter().map(blank).collect(), Instant::now());
    for rounds in 1..=1000 {
        for ((_, piece), (_, steps)) in group.iter_mut().zip(&mut timed) {
            steps.iter_mut().zip(piece.pass()?).for_each(|(times, time)| times.push(time));
        }
        let enough = match rounds {
            ..3 => 3000,
            3..10 => 1500,
            _ => 150,
        };
        if start.elapsed() >= Duration::from_millis(enough) {
            break;
        }
    }
    Ok(timed)
}

/// Gives layers that do the same work the same time, so that noise moves the cuts less.
fn pool_twins(compiler: &Compiler, seconds: &[f64]) -> Vec<f64> {
    let layers = &compiler.network.model.layers;
    let work = |index: usize| {
        let around = &layers[index.saturating_sub(1)..layers.len().min(index + 3)];
        let shapes =
            |layer: &Layer| layer.inputs.iter().map(|&v| compiler.network.shape(v)).collect();
        let frozen = |layer: &Layer| {
            layer
                .parameters
                .iter()
                .map(|name| compiler.network.model.frozen.contains(name))
                .collect()
        };
        let around: Vec<(_, Vec<_>, Vec<_>)> =
            around.iter().map(|l| (&l.op, frozen(l), shapes(l))).collect();
        format!("{around:?} {}", layers[index].inputs.iter().any(|&v| compiler.has_gradient(v)))
    };
    let mut twins: HashMap<String, Vec<usize>> = HashMap::new();
    (0..layers.len()).for_each(|index| twins.entry(work(index)).or_default().push(index));
    let mut pooled = seconds.to_vec();
    for group in twins.values() {
        let time = typical(group.iter().map(|&index| seconds[index]).collect());
        group.iter().for_each(|&index| pooled[index] = time);
    }
    pooled
}

/// The mean without the slowest quarter. Unlike a median, it does not jump between two speeds.
fn typical(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values.truncate(values.len() - (values.len() + 1) / 4);
    values.iter().sum::<f64>() / values.len() as f64
}
