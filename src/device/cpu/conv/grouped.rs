//! A grouped convolution, as ordinary ones. Narrow groups are bundled until they fill a vector,
//! with zeros for the weights between them.

use std::ops::Range;

use super::{Algorithm, Convolution, Learning, Machine, Pass, PassData, Weights};
use crate::device::cpu::optimizer::Learner;
use crate::device::cpu::parameters::{Panels, Stored};
use crate::device::cpu::reorder::copy_channels;
use crate::device::cpu::sink::{Destination, Finish};
use crate::device::cpu::team::{Needs, Team};
use crate::program::{ALIGNMENT, ConvShape, Dims};

#[derive(Debug)]
pub struct Grouped {
    bundles: usize,
    /// The source, the result and the input of one bundle.
    parts: [Dims; 3],
    stored: Panels,
    dense: Panels,
    dense_place: Stored,
    picture: Option<Convolution>,
    gradient: Option<Convolution>,
}

impl Grouped {
    pub fn new(machine: Machine, shape: &ConvShape, pass: Pass) -> Self {
        let fills = |&bundles: &usize| {
            shape.groups.is_multiple_of(bundles)
                && shape.output.channels / bundles >= machine.isa.lanes()
        };
        let bundles = (1..=shape.groups).rev().find(fills).unwrap_or(1);
        let [input, output] = [shape.input, shape.output]
            .map(|dims| Dims { channels: dims.channels / bundles, ..dims });
        let part = ConvShape { input, output, groups: 1, ..*shape };
        let plan =
            |pass| Convolution::new(machine, &part, pass, Algorithm::choose(machine, &part, pass));
        let (parts, picture) = match pass {
            Pass::Forward => ([input, output, input], pass),
            _ => ([output, input, input], Pass::Backward { wants_dx: true, learns: false }),
        };
        Self {
            bundles,
            parts,
            stored: machine.panels(shape),
            dense: machine.panels(&part),
            dense_place: Stored::alone(machine.panels(&part)),
            picture: pass.makes_picture().then(|| plan(picture)),
            gradient: pass.learns().then(|| plan(Pass::Backward { wants_dx: false, learns: true })),
        }
    }

    /// Of a bundle's source, result, input and weights, and of the whole result and gradient.
    fn lens(&self) -> [usize; 6] {
        let [source, result, input] = self.parts.map(|dims| dims.len());
        let learning = usize::from(self.gradient.is_some());
        [
            source,
            result,
            learning * input,
            self.dense_place.stride(),
            self.bundles * result,
            learning * self.stored.len(),
        ]
        .map(|len| len.next_multiple_of(ALIGNMENT))
    }

    pub fn needs(&self) -> Needs {
        let inner = self
            .picture
            .iter()
            .chain(&self.gradient)
            .map(Convolution::needs)
            .fold(Needs::default(), Needs::max);
        Needs { common: inner.common + self.lens().iter().sum::<usize>(), ..inner }
    }

    pub fn run(&self, team: &Team, mut common: &mut [f32], data: &mut PassData) {
        let [source, result, input, dense, whole, gradient] =
            self.lens().map(|len| common.split_off_mut(..len).expect("`needs` counts every part"));
        let [source_dims, result_dims, input_dims] = self.parts;
        let (source, result) = (&mut source[..source_dims.len()], &mut result[..result_dims.len()]);
        let whole = &mut whole[..self.bundles * result.len()];
        gradient.fill(0.0);
        for bundle in 0..self.bundles {
            let take = |dims: Dims, from: &[f32], to: &mut [f32]| {
                copy_channels(
                    team,
                    [dims.pixels(), dims.channels],
                    (from, bundle * dims.channels),
                    (to, 0),
                )
            };
            take(source_dims, data.source, source);
            if let Some(picture) = &self.picture {
                let (weights, channels) = (data.weights.values(), result_dims.channels);
                dense.fill(0.0);
                self.for_each_run(bundle, |own, wide| dense[wide].copy_from_slice(&weights[own]));
                let destination =
                    Destination { values: result, channels, finish: Finish::default() };
                picture.run(team, common, source, Weights::Fixed(dense), Some(destination));
                copy_channels(
                    team,
                    [result_dims.pixels(), channels],
                    (result, 0),
                    (whole, bundle * channels),
                );
            }
            if let (Some(plan), Some(learning)) = (&self.gradient, data.weights.learning()) {
                let x = &mut input[..input_dims.len()];
                take(input_dims, learning.x, x);
                let weight = Learner::collecting(team.isa, dense, &self.dense_place);
                plan.run(
                    team,
                    common,
                    source,
                    Weights::Learning(Learning { x, weight, bias: None }),
                    None,
                );
                self.for_each_run(bundle, |own, wide| gradient[own].copy_from_slice(&dense[wide]));
            }
        }
        if let Some(sink) = data.sink {
            sink.put_all(team, &*whole);
        }
        if let Some(learning) = data.weights.learning() {
            learning.weight.learn(&gradient[..self.stored.len()]);
        }
    }

    /// Calls `pair(stored, dense)` for each run of a bundle's weights that is contiguous in both.
    fn for_each_run(&self, bundle: usize, mut pair: impl FnMut(Range<usize>, Range<usize>)) {
        let Self { stored, dense, .. } = self;
        let (width, mut column) = (dense.outputs / (dense.inputs / stored.inputs), 0);
        while column < dense.outputs {
            let (group, own_column) = (column / width, bundle * dense.outputs + column);
            let len = ((group + 1) * width - column)
                .min(stored.rest_of_panel(own_column))
                .min(dense.rest_of_panel(column));
            let ((own, own_row), (wide, wide_row)) =
                (stored.column(own_column), dense.column(column));
            for tap in 0..stored.taps {
                for input in 0..stored.inputs {
                    let own = own + (tap * stored.inputs + input) * own_row;
                    let wide =
                        wide + (tap * dense.inputs + group * stored.inputs + input) * wide_row;
                    pair(own..own + len, wide..wide + len);
                }
            }
            column += len;
        }
    }
}
