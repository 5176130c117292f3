//! Two steps that run as one, where the program [allows](Step::joins_next) it.

use super::conv::Convolution;
use super::sink::{Destination, Finish};
use super::step::{Context, Plan};
use super::team::Needs;
use crate::program::{Call, Step};

/// How the first of two steps runs within the second.
#[derive(Debug, Clone, Copy)]
pub struct Joined {
    pub needs: Needs,
    /// About how much of their time is the first's. A cut may fall between them.
    pub share: f64,
}

impl Joined {
    /// Changes the plans to suit, if the kernels can be joined.
    pub fn new(steps: [&Step; 2], plans: &mut [Plan; 2]) -> Option<Self> {
        match (steps.map(|step| &step.call), plans) {
            _ if !steps[0].joins_next => None,
            ([Call::Combine { .. }, _], [_, Plan::Convolution(plan, _)]) => {
                plan.allow_scale().then(|| Self { needs: plan.needs(), share: 0.0 })
            }
            (
                [Call::Conv { shape, y, .. }, Call::Conv { shape: next, .. }],
                [Plan::Convolution(first, _), Plan::Convolution(second, _)],
            ) if Finish::is_local(&y.epilogue) => {
                // Finishing a value costs about as much as ten multiplications.
                let [own, other] = [shape, next].map(|shape| {
                    (shape.output.len()
                        * (10 + shape.window.taps() * shape.input.channels / shape.groups))
                        as f64
                });
                Some(Self {
                    needs: first.allow_running_into(second)?,
                    share: own / (own + 1.5 * other),
                })
            }
            _ => None,
        }
    }
}

impl Context<'_> {
    pub fn run_joined(&self, calls: [&Call; 2], plans: [&Plan; 2], common: &mut [f32]) {
        let (second, weights, finish) = self.forward(calls[1], plans[1]);
        let &Call::Conv { shape, y, .. } = calls[1] else { unreachable!("`forward` took it") };
        let y = Destination {
            values: self.memory.write(y.buffer),
            channels: shape.output.channels,
            finish,
        };
        match *calls[0] {
            Call::Combine { ref combination, a, b: Some(b), .. } => {
                let operands = if combination.scaled_operand(shape.input) == Some(0) {
                    [a, b]
                } else {
                    [b, a]
                };
                second.run_scaled(self.team, operands.map(|id| self.memory.read(id)), weights, y);
            }
            Call::Conv { x, .. } => {
                let (first, own, finish) = self.forward(calls[0], plans[0]);
                first.run_into(
                    second,
                    (self.team, common),
                    self.memory.read(x),
                    [own, weights],
                    finish,
                    y,
                );
            }
            _ => unreachable!("no others are joined"),
        }
    }

    /// A convolution's plan, its weights as that takes them, and its finish.
    fn forward<'a>(
        &'a self,
        call: &Call,
        plan: &'a Plan,
    ) -> (&'a Convolution, &'a [f32], Finish<'a>) {
        let (&Call::Conv { weight, bias, y, .. }, Plan::Convolution(plan, room)) = (call, plan)
        else {
            unreachable!("a plan is made from its call")
        };
        let weights = room.as_ref().map_or_else(
            || self.memory.parameter(weight),
            |room| self.memory.prepared_values(room),
        );
        (
            plan,
            weights,
            Finish {
                bias: bias.map(|bias| self.memory.parameter(bias)),
                ..self.finish(y.epilogue)
            },
        )
    }
}
