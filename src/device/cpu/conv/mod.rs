//! Convolutions and linear layers: the choice of an algorithm for each shape, and its passes.

mod depthwise;
mod direct;
mod grouped;
mod stencil;
mod weight_gradient;
mod winograd;

use depthwise::Depthwise;
use direct::Direct;
use grouped::Grouped;
use weight_gradient::WeightGradient;
pub use winograd::Order;
use winograd::Winograd;

use super::Machine;
use super::optimizer::Learner;
use super::parameters::Panels;
use super::sink::{Destination, Sink};
use super::sums::{self, add_to};
use super::team::{Needs, Team, piece};
use crate::program::{ConvShape, Dims};

impl Machine {
    fn panels(self, shape: &ConvShape) -> Panels {
        Panels::new(
            self.isa,
            shape.window.taps(),
            shape.input.channels / shape.groups,
            shape.output.channels,
        )
    }

    /// How many tasks keep every thread busy to the end.
    fn tasks(self) -> usize {
        if self.threads == 1 { 1 } else { 4 * self.threads }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Pass {
    Forward,
    Backward { wants_dx: bool, learns: bool },
}

impl Pass {
    fn makes_picture(self) -> bool {
        !matches!(self, Self::Backward { wants_dx: false, .. })
    }

    fn learns(self) -> bool {
        matches!(self, Self::Backward { learns: true, .. })
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Algorithm {
    Direct,
    Winograd(Order),
}

impl Algorithm {
    /// By a count of cycles, never by timing, so that every run rounds alike.
    pub fn choose(machine: Machine, shape: &ConvShape, pass: Pass) -> Self {
        if !Winograd::suits(shape) {
            return Self::Direct;
        }
        let product = |from: Dims, to: Dims| {
            let vectors = to.channels.div_ceil(machine.isa.lanes());
            (to.pixels() * shape.window.taps() * from.channels) as f64
                * (0.55 * vectors as f64 + 0.1)
        };
        let (forward, backward) =
            (product(shape.input, shape.output), product(shape.output, shape.input));
        let direct = match pass {
            Pass::Forward => forward,
            Pass::Backward { wants_dx, learns } => {
                f64::from(wants_dx) * backward + f64::from(learns) * 1.2 * forward
            }
        };
        let (order, cycles) = Winograd::estimate(machine, shape, pass);
        if cycles < direct { Self::Winograd(order) } else { Self::Direct }
    }

    /// For the forward pass of a layer that does not learn.
    pub fn choose_for_fixed(machine: Machine, shape: &ConvShape, pass: Pass) -> Self {
        match Self::choose(machine, shape, pass) {
            Self::Winograd(_) if Winograd::is_worth_preparing(machine, shape) => {
                Self::Winograd(Order::Prepared)
            }
            other => other,
        }
    }
}

/// The input that the forward pass had, and what learns from it.
pub struct Learning<'a> {
    pub x: &'a [f32],
    pub weight: Learner<'a>,
    pub bias: Option<Learner<'a>>,
}

pub enum Weights<'a> {
    Fixed(&'a [f32]),
    /// As [`Convolution::prepare`] left them.
    Prepared(&'a mut [f32]),
    Learning(Learning<'a>),
}

impl<'a> Weights<'a> {
    fn values(&mut self) -> &[f32] {
        match self {
            Self::Fixed(values) => values,
            Self::Prepared(values) => values,
            Self::Learning(learning) => learning.weight.values(),
        }
    }

    fn learning(&mut self) -> Option<&mut Learning<'a>> {
        match self {
            Self::Fixed(_) | Self::Prepared(_) => None,
            Self::Learning(learning) => Some(learning),
        }
    }
}

/// The operands of a pass. The source is the input, or the output's gradient.
pub struct PassData<'a, 'b> {
    source: &'a [f32],
    weights: Weights<'b>,
    sink: Option<&'a Sink<'a>>,
}

#[derive(Debug)]
enum Kernels {
    Direct(Option<Direct>, Option<WeightGradient>),
    Winograd(Winograd),
    Depthwise(Depthwise),
    Grouped(Box<Grouped>),
}

/// One pass of one convolution, planned.
#[derive(Debug)]
pub struct Convolution {
    kernels: Kernels,
    output: Dims,
}

impl Convolution {
    pub fn new(machine: Machine, shape: &ConvShape, pass: Pass, algorithm: Algorithm) -> Self {
        let kernels = match (algorithm, pass) {
            _ if Depthwise::suits(shape) => {
                Kernels::Depthwise(Depthwise::new(machine, shape, pass))
            }
            _ if shape.groups > 1 => Kernels::Grouped(Box::new(Grouped::new(machine, shape, pass))),
            (Algorithm::Winograd(order), _) => {
                Kernels::Winograd(Winograd::new(machine, shape, pass, order))
            }
            (Algorithm::Direct, Pass::Forward) => {
                Kernels::Direct(Some(Direct::new(machine, shape, false)), None)
            }
            (Algorithm::Direct, Pass::Backward { wants_dx, learns }) => Kernels::Direct(
                wants_dx.then(|| Direct::new(machine, shape, true)),
                learns.then(|| WeightGradient::new(machine, shape)),
            ),
        };
        Self { kernels, output: shape.output }
    }

    pub fn needs(&self) -> Needs {
        match &self.kernels {
            Kernels::Winograd(winograd) => winograd.needs(),
            Kernels::Depthwise(plan) => plan.needs(),
            Kernels::Grouped(plan) => plan.needs(),
            Kernels::Direct(picture, gradient) => {
                let (picture, gradient) =
                    (picture.iter().map(Direct::needs), gradient.iter().map(WeightGradient::needs));
                picture.chain(gradient).fold(Needs::default(), Needs::max)
            }
        }
    }

    /// The room that it needs for [`Weights::Prepared`], if it takes those.
    pub fn prepared_len(&self) -> Option<usize> {
        if let Kernels::Winograd(Winograd::Tiled(plan)) = &self.kernels {
            plan.prepared_len()
        } else {
            None
        }
    }

    pub fn prepare(&self, team: &Team, weights: &[f32], prepared: &mut [f32]) {
        if let Kernels::Winograd(Winograd::Tiled(plan)) = &self.kernels {
            plan.transform(team, weights, prepared);
        }
    }

    pub fn run(
        &self,
        team: &Team,
        common: &mut [f32],
        source: &[f32],
        weights: Weights,
        result: Option<Destination>,
    ) {
        match result {
            Some(result) => result.fill(team, |sink| {
                self.perform(team, common, PassData { source, weights, sink: Some(sink) })
            }),
            None => self.perform(team, common, PassData { source, weights, sink: None }),
        }
    }

    fn perform(&self, team: &Team, common: &mut [f32], mut data: PassData) {
        match &self.kernels {
            Kernels::Winograd(winograd) => winograd.run(team, common, &mut data),
            Kernels::Depthwise(plan) => plan.run(team, common, &mut data),
            Kernels::Grouped(plan) => plan.run(team, common, &mut data),
            Kernels::Direct(picture, gradient) => {
                if let (Some(picture), Some(sink)) = (picture, data.sink) {
                    picture.run(team, common, data.source, data.weights.values(), sink);
                }
                if let (Some(gradient), Some(learning)) = (gradient, data.weights.learning()) {
                    gradient.run(team, common, learning.x, data.source, &learning.weight);
                }
            }
        }
        if let Some(Learning { bias: Some(bias), .. }) = data.weights.learning() {
            bias.learn(sums::of_channels(team, common, self.output, data.source));
        }
    }
}

/// Learns from the sum, in order, of the gradients of `len` values that `parts` holds.
fn learn_from_parts(team: &Team, parts: &mut [f32], len: usize, learner: &Learner) {
    const SIZE: usize = 2048;
    let (isa, (total, others)) = (team.isa, parts.split_at_mut(len));
    team.chunks(total, SIZE, |index, total, _| {
        let range = piece(index, SIZE, len);
        isa.vectorise(
            #[inline(always)]
            || {
                for part in others.chunks(len) {
                    add_to(total, &part[range.clone()]);
                }
            },
        );
        // SAFETY: each task has its own piece.
        unsafe { learner.learn_part(range.start, total) }
    });
}
