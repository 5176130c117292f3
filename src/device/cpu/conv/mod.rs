//! Convolutions and linear layers: the choice of an algorithm for each shape, and its passes.

mod depthwise;
mod direct;
mod few_pixels;
mod grouped;
mod operand;
mod stencil;
mod weight_gradient;
mod widened;
mod winograd;

use depthwise::Depthwise;
use direct::{Direct, Reading};
use few_pixels::FewPixels;
use grouped::Grouped;
use weight_gradient::WeightGradient;
use widened::Widened;
pub use winograd::Order;
use winograd::Winograd;

use super::Machine;
use super::gemm::Factors;
use super::optimizer::Learner;
use super::parameters::Panels;
use super::sink::{Destination, Finish, Sink};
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
    pub fn tasks(self) -> usize {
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
    /// Direct, in `bf16`. Weights that never change are rounded once.
    Rounded {
        prepared: bool,
    },
    Winograd(Order),
}

impl Algorithm {
    /// By a count of cycles, never by timing, so that every run rounds alike.
    pub fn choose(machine: Machine, shape: &ConvShape, pass: Pass) -> Self {
        Self::cheapest(machine, shape, pass, false)
    }

    /// For the forward pass of a layer that does not learn.
    pub fn choose_for_fixed(machine: Machine, shape: &ConvShape, pass: Pass) -> Self {
        match Self::cheapest(machine, shape, pass, true) {
            Self::Winograd(_) if Winograd::is_worth_preparing(machine, shape) => {
                Self::Winograd(Order::Prepared)
            }
            other => other,
        }
    }

    /// Winograd's algorithm stays in `f32`: its transforms would magnify the rounding.
    fn cheapest(machine: Machine, shape: &ConvShape, pass: Pass, prepared: bool) -> Self {
        let weights = (shape.window.taps() * shape.input.channels * shape.output.channels) as f64;
        let direct = |factors: Factors| {
            let product = |from: Dims, to: Dims| {
                let vectors = to.channels.div_ceil(machine.isa.lanes());
                let rounding = 0.1 * (from.len() as f64 + f64::from(!prepared) * weights);
                (to.pixels() * shape.window.taps() * factors.words(from.channels)) as f64
                    * (0.55 * vectors as f64 + 0.1)
                    + f64::from(factors == Factors::Pairs) * rounding
            };
            let (forward, backward) =
                (product(shape.input, shape.output), product(shape.output, shape.input));
            match pass {
                Pass::Forward => forward,
                Pass::Backward { wants_dx, learns } => {
                    f64::from(wants_dx) * backward + f64::from(learns) * 1.2 * forward
                }
            }
        };
        let winograd = Winograd::suits(shape).then(|| Winograd::estimate(machine, shape, pass));
        let others = [
            machine.rounds.then(|| (Self::Rounded { prepared }, direct(Factors::Pairs))),
            winograd.map(|(order, cycles)| (Self::Winograd(order), cycles)),
        ];
        let cheaper =
            |best: (Self, f64), other: (Self, f64)| if other.1 < best.1 { other } else { best };
        others.into_iter().flatten().fold((Self::Direct, direct(Factors::Single)), cheaper).0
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
    FewPixels(FewPixels),
    Grouped(Box<Grouped>),
}

/// One pass of one convolution, planned.
#[derive(Debug)]
pub struct Convolution {
    machine: Machine,
    kernels: Kernels,
    output: Dims,
}

impl Convolution {
    pub fn new(machine: Machine, shape: &ConvShape, pass: Pass, algorithm: Algorithm) -> Self {
        let kernels = match algorithm {
            _ if shape.is_depthwise() => Kernels::Depthwise(Depthwise::new(machine, shape, pass)),
            _ if shape.groups > 1 => Kernels::Grouped(Box::new(Grouped::new(machine, shape, pass))),
            Algorithm::Direct if pass != Pass::Forward && FewPixels::suits(shape) => {
                Kernels::FewPixels(FewPixels::new(machine, shape))
            }
            Algorithm::Winograd(order) => {
                Kernels::Winograd(Winograd::new(machine, shape, pass, order))
            }
            _ => {
                let factors =
                    if algorithm == Algorithm::Direct { Factors::Single } else { Factors::Pairs };
                let options =
                    [pass != Pass::Forward, algorithm == Algorithm::Rounded { prepared: true }];
                Kernels::Direct(
                    pass.makes_picture().then(|| Direct::new(machine, shape, factors, options)),
                    pass.learns().then(|| WeightGradient::new(machine, shape, factors)),
                )
            }
        };
        Self { machine, kernels, output: shape.output }
    }

    pub fn needs(&self) -> Needs {
        match &self.kernels {
            Kernels::Winograd(winograd) => winograd.needs(),
            Kernels::Depthwise(plan) => plan.needs(),
            Kernels::Grouped(plan) => plan.needs(),
            Kernels::FewPixels(plan) => plan.needs(),
            Kernels::Direct(picture, gradient) => {
                let (picture, gradient) =
                    (picture.iter().map(Direct::needs), gradient.iter().map(WeightGradient::needs));
                picture.chain(gradient).fold(Needs::default(), Needs::max)
            }
        }
    }

    /// The room that it needs for [`Weights::Prepared`], if it takes those.
    pub fn prepared_len(&self) -> Option<usize> {
        match &self.kernels {
            Kernels::Winograd(Winograd::Tiled(plan)) => plan.prepared_len(),
            Kernels::Direct(Some(plan), _) => plan.weights.prepared_len(),
            _ => None,
        }
    }

    pub fn prepare(&self, team: &Team, weights: &[f32], prepared: &mut [f32]) {
        match &self.kernels {
            Kernels::Winograd(Winograd::Tiled(plan)) => plan.transform(team, weights, prepared),
            Kernels::Direct(Some(plan), _) => plan.weights.prepare(team, weights, prepared),
            _ => {}
        }
    }

    /// Readies a pointwise forward pass for [`run_scaled`](Self::run_scaled), if it can take that.
    pub fn allow_scale(&mut self) -> bool {
        let Kernels::Direct(Some(plan), _) = &mut self.kernels else { return false };
        plan.reading = Reading::ByTask;
        true
    }

    /// Of `x` with each channel of each picture multiplied by its `scale`.
    pub fn run_scaled(
        &self,
        team: &Team,
        [x, scale]: [&[f32]; 2],
        weights: &[f32],
        y: Destination,
    ) {
        let Kernels::Direct(Some(plan), _) = &self.kernels else {
            unreachable!("it allowed a scale")
        };
        y.fill(team, |sink| plan.run(team, &mut [], (x, Some(scale)), weights, sink));
    }

    /// Readies a forward pass for [`run_into`](Self::run_into), if it can, and says what that needs.
    pub fn allow_running_into(&mut self, next: &Self) -> Option<Needs> {
        self.widened(next)?;
        if let Kernels::Direct(Some(plan), _) = &mut self.kernels {
            plan.reading = Reading::Whole;
        }
        Some(self.widened(next)?.needs())
    }

    /// Runs this convolution, with its `finish`, and the depthwise one after it.
    pub fn run_into(
        &self,
        next: &Self,
        (team, common): (&Team, &mut [f32]),
        x: &[f32],
        weights: [&[f32]; 2],
        finish: Finish,
        y: Destination,
    ) {
        let both = self.widened(next).expect("it allowed that");
        y.fill(team, |sink| both.run(team, common, x, weights, finish, sink));
    }

    fn widened<'a>(&'a self, next: &'a Self) -> Option<Widened<'a>> {
        match (&self.kernels, &next.kernels) {
            (Kernels::Direct(Some(first), _), Kernels::Depthwise(second)) => {
                Some(Widened { machine: self.machine, first, second })
            }
            _ => None,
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
            Kernels::Winograd(winograd) => {
                winograd.run(team, common, &mut data);
                data.sink.inspect(|sink| sink.apply_curve_to_all(team));
            }
            Kernels::Depthwise(plan) => plan.run(team, common, &mut data),
            Kernels::Grouped(plan) => plan.run(team, common, &mut data),
            Kernels::FewPixels(plan) => plan.run(team, &mut data),
            Kernels::Direct(picture, gradient) => {
                if let (Some(picture), Some(sink)) = (picture, data.sink) {
                    picture.run(team, common, (data.source, None), data.weights.values(), sink);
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
