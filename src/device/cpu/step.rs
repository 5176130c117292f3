//! From each kind of call to its kernel: what it plans ahead, what it needs, and how it runs.

use std::ops::Range;

use super::conv::{Algorithm, Convolution, Learning, Pass, Weights};
use super::matmul::MatMul;
use super::memory::Memory;
use super::optimizer::{Learner, Update};
use super::sink::{Destination, Finish};
use super::team::{Needs, Shared, Team};
use super::{
    Machine, combine, function, gather, group_norm, loss, norm, pooling, recurrent, reorder,
    softmax, sums, wholes,
};
use crate::error::Result;
use crate::ops::{FusedLoss, custom};
use crate::program::{
    BufferId, Call, ConvShape, Dims, Epilogue, NormParameters, Output, ParameterId, Source,
};

/// What is worked out for a call when the program is loaded.
#[derive(Debug)]
pub enum Plan {
    /// With the room for its transformed weights, if it keeps those.
    Convolution(Box<Convolution>, Option<Range<usize>>),
    Product(Box<MatMul>),
    /// The call says everything.
    Plain(Needs),
}

impl Plan {
    pub fn new(machine: Machine, call: &Call) -> Self {
        Self::choosing(machine, call, Algorithm::choose)
    }

    pub fn choosing(
        machine: Machine,
        call: &Call,
        choose: impl Fn(Machine, &ConvShape, Pass) -> Algorithm,
    ) -> Self {
        let convolution = |shape, pass| {
            let plan = Convolution::new(machine, shape, pass, choose(machine, shape, pass));
            Self::Convolution(Box::new(plan), None)
        };
        match call {
            Call::Conv { shape, .. } => convolution(shape, Pass::Forward),
            Call::ConvBackward { x: None, dx: None, .. } => Self::Plain(Needs::default()),
            Call::ConvBackward { shape, x, dx, .. } => {
                convolution(shape, Pass::Backward { wants_dx: dx.is_some(), learns: x.is_some() })
            }
            Call::NormStatistics { dims, x: Some(_), .. } | Call::NormBackward { dims, .. } => {
                Self::Plain(norm::needs(*dims))
            }
            Call::Normalise { grouping, .. } | Call::NormaliseBackward { grouping, .. } => {
                Self::Plain(group_norm::needs(grouping))
            }
            Call::Combine { combination, .. } => MatMul::new(machine, combination)
                .map_or(Self::Plain(Needs::default()), |plan| Self::Product(Box::new(plan))),
            Call::MaxPool { shape, .. } | Call::AveragePool { shape, .. } => {
                Self::Plain(pooling::needs(shape))
            }
            Call::Recur { scan, .. } => Self::Plain(recurrent::forward_needs(machine.isa, scan)),
            Call::RecurBackward { scan, .. } => {
                Self::Plain(recurrent::backward_needs(machine.isa, scan))
            }
            Call::Loss { dims, .. } => Self::Plain(loss::needs(*dims)),
            _ => Self::Plain(Needs::default()),
        }
    }

    pub fn needs(&self, call: &Call) -> Needs {
        let own = match self {
            Self::Convolution(plan, _) => plan.needs(),
            Self::Product(plan) => plan.needs(),
            Self::Plain(needs) => *needs,
        };
        match call {
            Call::ConvBackward { shape, bias: Some(_), .. } => {
                own.max(sums::needs(shape.output, 1))
            }
            _ => own,
        }
    }
}

/// All that one step may use.
pub struct Context<'a> {
    pub team: &'a Team<'a>,
    pub memory: &'a Memory<'a>,
    /// In the backward phase, one for each group of parameters.
    pub updates: &'a [Update],
}

impl Context<'_> {
    /// Only a user's own function can fail.
    pub fn run(&self, call: &Call, plan: &Plan, common: &mut [f32]) -> Result<()> {
        let (team, memory) = (self.team, self.memory);
        let (read, write) = (|id| memory.read(id), |id| memory.write(id));
        match *call {
            Call::Copy { x, y } => reorder::copy(team, read(x), write(y)),
            Call::Zero { y } => write(y).fill(0.0),
            Call::Convert { from, to, len, x, y } => {
                wholes::convert(team, [from, to], len, read(x), write(y))
            }
            Call::Transpose { batch, rows, columns, x, y } => {
                reorder::transpose(team, [batch, rows, columns], read(x), write(y));
            }
            Call::CopyChannels { pixels, count, x, x_first, y, y_first } => {
                reorder::copy_channels(
                    team,
                    [pixels, count],
                    (read(x), x_first),
                    (write(y), y_first),
                );
            }
            Call::Constant { ref values, y } => write(y).copy_from_slice(values),
            Call::Load { parameter, y } if memory.stored(parameter).is_kernel() => {
                memory.stored(parameter).unpack(memory.parameter(parameter), write(y))
            }
            Call::Load { parameter, y } => {
                reorder::copy(team, memory.parameter(parameter), write(y))
            }
            Call::Store { parameter, x } => {
                memory.parameter_mut(parameter).0[..read(x).len()].copy_from_slice(read(x))
            }
            Call::Learn { parameter, gradient } if memory.stored(parameter).is_kernel() => {
                let (all, stored) = memory.parameter_mut(parameter);
                stored.collect(all, read(gradient));
            }
            Call::Learn { parameter, gradient } => self.learner(parameter).learn(read(gradient)),
            Call::Clip { ref parameters } => self.updates[0].clip(team, memory, parameters),
            Call::Update { parameter } => Learner::apply_collected(
                team,
                self.update(parameter),
                memory.parameter_mut(parameter),
            ),
            Call::Combine { ref combination, a, b, y } => match (plan, b.map(read)) {
                (Plan::Product(plan), Some(b)) => plan.run(team, [read(a), b], write(y)),
                (_, b) => combine::run(team, combination, read(a), b, write(y)),
            },
            Call::CombineWholes { ref combination, a, b, y } => {
                wholes::combine(team, combination, read(a), b.map(read), write(y))
            }
            Call::Gather { lookup, indexes, x, y } => {
                gather::gather(team, &lookup, read(indexes), self.source(x), write(y));
            }
            Call::Scatter { merge, lookup, indexes, x, y } => {
                gather::scatter(team, merge, &lookup, read(indexes), read(x), write(y))
            }
            Call::CheckIndexes { indexes, ref range, fault, trailer } => {
                wholes::check(read(indexes), range, fault, write(trailer))
            }
            Call::Function { function, x, dy, y } => {
                function::apply(team, function, read(x), dy.map(read), write(y))
            }
            Call::Resample { inputs, outputs, inner, table, x, y } => {
                reorder::resample(team, [inputs, outputs, inner], read(table), read(x), write(y));
            }
            Call::Mask { state: None, y, .. } => write(y).fill(1.0),
            Call::Mask { rate, state: Some(state), y } => {
                function::mask(team, rate, memory.parameter_mut(state).0, write(y))
            }
            Call::Noise { normal, state, y, .. } => {
                function::noise(team, normal, memory.parameter_mut(state).0, write(y))
            }
            Call::Custom { ref function, ref operands, dy, ref results } => {
                let operands =
                    operands.iter().map(|(x, shape)| (read(*x).to_vec(), &shape[..])).collect();
                let (dy, results) =
                    (dy.map(|dy| read(dy).to_vec()), results.iter().map(|&y| write(y)));
                let results: Vec<_> = results.collect();
                let values =
                    custom::evaluate(function, operands, dy, results.iter().map(|y| y.len()))?;
                results.into_iter().zip(values).for_each(|(y, values)| y.copy_from_slice(&values));
            }
            Call::Map { dims, x, y } => self.destination(y, dims).map(team, read(x)),
            Call::Conv { shape, x, weight, bias, y } => {
                let mut y = self.destination(y, shape.output);
                y.finish.bias = bias.map(|bias| memory.parameter(bias));
                let Plan::Convolution(plan, room) = plan else {
                    unreachable!("a plan is made from its call")
                };
                let weights = match room {
                    Some(room) => Weights::Prepared(memory.prepared(room)),
                    None => Weights::Fixed(memory.parameter(weight)),
                };
                plan.run(team, common, read(x), weights, Some(y));
            }
            Call::ConvBackward { shape, x, weight, bias, dy, dx } => {
                let weights = match x {
                    None => Weights::Fixed(memory.parameter(weight)),
                    Some(x) => Weights::Learning(Learning {
                        x: read(x),
                        weight: self.learner(weight),
                        bias: bias.map(|bias| self.learner(bias)),
                    }),
                };
                let dx = dx.map(|dx| self.destination(dx, shape.input));
                if let Plan::Convolution(plan, _) = plan {
                    plan.run(team, common, read(dy), weights, dx);
                }
                if let (None, Some(bias)) = (x, bias) {
                    self.learner(bias).learn(sums::of_channels(
                        team,
                        common,
                        shape.output,
                        read(dy),
                    ));
                }
            }
            Call::Recur { ref scan, bias, x, y } => {
                let bias = bias.map(|bias| memory.parameter(bias));
                recurrent::forward((team, memory), common, scan, bias, read(x), write(y));
            }
            Call::RecurBackward { ref scan, to_start, dy, dx, ds } => {
                let gates = [write(dx), ds.map(write).unwrap_or_default()];
                recurrent::backward((team, memory), common, scan, to_start, read(dy), gates);
            }
            Call::NormStatistics { dims, x, parameters, epsilon, momentum, statistics } => {
                let statistics = write(statistics);
                self.mean_and_variance(dims, x, parameters, momentum, common, statistics);
                let [weight, bias] =
                    [parameters.weight, parameters.bias].map(|id| memory.parameter(id));
                norm::complete(statistics, weight, bias, epsilon);
            }
            Call::NormBackward {
                dims,
                x,
                parameters,
                statistics,
                batch_statistics,
                learn,
                activation,
                dy,
                dx,
            } => {
                let NormParameters { weight, bias, .. } = parameters;
                let affine = match learn[0] {
                    true => norm::Weight::Learning(self.learner(weight)),
                    false => norm::Weight::Frozen(memory.parameter(weight)),
                };
                let affine = (affine, learn[1].then(|| self.learner(bias)));
                let (x, statistics, dy) = (x.map(read), read(statistics), read(dy));
                let backward =
                    norm::Backward { dims, x, statistics, batch_statistics, activation, dy };
                backward.run(team, common, affine, dx.map(|dx| self.destination(dx, dims)));
            }
            Call::Normalise { grouping, epsilon, x, weight, bias, inverse, normalised, y } => {
                let [weight, bias] = [weight, bias].map(|row| row.map(|row| self.source(row)));
                let normalised = normalised.map(|kept| Shared::new(write(kept)));
                let norm =
                    group_norm::Forward { grouping, epsilon, x: read(x), weight, bias, normalised };
                norm.run(team, common, write(inverse), self.destination(y, grouping.dims()));
            }
            Call::NormaliseBackward { grouping, weight, normalised, dy, dx, sums } => {
                let (weight, inverse) =
                    (weight.map(|row| self.source(row)), dx.map_or(&[][..], |dx| read(dx.1)));
                let norm = group_norm::Backward {
                    grouping,
                    weight,
                    inverse,
                    normalised: read(normalised),
                    dy: read(dy),
                };
                let dx = dx.map(|dx| self.destination(dx.0, grouping.dims()));
                norm.run(team, common, dx, sums.map(|both| both.map(write)));
            }
            Call::Softmax { width, log, x, dy, y } => {
                softmax::run(team, (width, log), read(x), dy.map(read), write(y))
            }
            Call::MaxPool { shape, x, y, winners } => {
                pooling::max(team, &shape, read(x), write(y), winners.map(write));
            }
            Call::MaxPoolBackward { shape, winners, dy, dx } => {
                pooling::backward(team, &shape, Some(read(winners)), read(dy), write(dx));
            }
            Call::AveragePool { shape, x, y } => pooling::average(team, &shape, read(x), write(y)),
            Call::AveragePoolBackward { shape, dy, dx } => {
                pooling::backward(team, &shape, None, read(dy), write(dx));
            }
            Call::Loss { loss, dims, output, classes, target, row_weights, value, gradient } => {
                let (output, row_weights) = (read(output), read(row_weights));
                let target = target.map(read).unwrap_or_default();
                let classes = classes.map(read).filter(|classes| {
                    target.is_empty() || wholes::at(classes, 0) != FusedLoss::NO_CLASSES
                });
                let evaluation =
                    loss::Evaluation { loss, dims, output, classes, target, row_weights };
                write(value)[0] = evaluation.run(team, common, write(gradient));
            }
        }
        Ok(())
    }

    fn source(&self, source: Source) -> &[f32] {
        match source {
            Source::Buffer(buffer) => self.memory.read(buffer),
            Source::Parameter(parameter) => self.memory.parameter(parameter),
        }
    }

    pub fn destination(&self, Output { epilogue, buffer }: Output, dims: Dims) -> Destination<'_> {
        Destination {
            values: self.memory.write(buffer),
            channels: dims.channels,
            finish: self.finish(epilogue),
        }
    }

    pub fn finish(&self, epilogue: Epilogue) -> Finish<'_> {
        Finish {
            bias: None,
            norm: epilogue.norm.map(|statistics| {
                let [.., scale, shift] = norm::rows(self.memory.read(statistics));
                [scale, shift]
            }),
            addend: epilogue.addend.map(|addend| self.memory.read(addend)),
            activation: epilogue.activation,
            gate: epilogue.gate.map(|gate| (gate.activation, self.memory.read(gate.y))),
        }
    }

    fn update(&self, parameter: ParameterId) -> Update {
        self.updates[self.memory.stored(parameter).group]
    }

    fn learner(&self, parameter: ParameterId) -> Learner<'_> {
        Learner::new(self.team.isa, self.update(parameter), self.memory.parameter_mut(parameter))
    }

    /// Fills the first two rows of `statistics`.
    fn mean_and_variance(
        &self,
        dims: Dims,
        x: Option<BufferId>,
        parameters: NormParameters,
        momentum: f32,
        common: &mut [f32],
        statistics: &mut [f32],
    ) {
        let (mean, variance) = statistics[..2 * dims.channels].split_at_mut(dims.channels);
        let Some(x) = x else {
            mean.copy_from_slice(self.memory.parameter(parameters.running_mean));
            return variance.copy_from_slice(self.memory.parameter(parameters.running_variance));
        };
        norm::measure(self.team, common, dims, self.memory.read(x), [mean, variance]);
        let unbias = dims.pixels() as f32 / (dims.pixels() - 1) as f32;
        let running = |id| self.memory.parameter_mut(id).0;
        norm::follow(running(parameters.running_mean), mean, 1.0, momentum);
        norm::follow(running(parameters.running_variance), variance, unbias, momentum);
    }
}
