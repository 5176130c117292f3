//! A network with its loss: what all of its stages agree on.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::analysis::{Analysis, varying};
use super::{Dims, Form, Layout, Program, Trailer, stage, state};
use crate::error::{Result, invalid};
use crate::model::loss::{Feed, FittedLoss, FittedTarget};
use crate::model::{Feedback, Learning, Network, Parameter, Precision, ValueId};
use crate::ops::Op;
use crate::tensor::{DType, ValueType};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct StageSpec {
    pub layers: Range<usize>,
    /// How many stages its gradients come back through. See [`Compiler::stages`].
    pub later_stages: usize,
}

impl StageSpec {
    /// The stages that hold `balance[h]` layers each, in a network without stops.
    pub fn all(balance: &[usize]) -> Vec<Self> {
        let mut end = 0;
        let stage = |(index, count): (usize, &usize)| {
            end += count;
            Self { layers: end - count..end, later_stages: balance.len() - 1 - index }
        };
        balance.iter().enumerate().map(stage).collect()
    }
}

/// The range in which a tensor of a sample must lie, as a layer takes it for indexes.
#[derive(Debug, Clone)]
pub struct Bound {
    pub tensor: Feed,
    pub range: Range<i64>,
    /// Its kind and its name.
    pub layer: (&'static str, String),
}

/// A network, and how it learns, checked to fit each other.
#[derive(Debug, Clone)]
pub struct Compiler {
    pub network: Network,
    pub learning: Option<Learning>,
    pub precision: Precision,
    /// None in inference, and if the client computes the loss.
    pub loss: Option<FittedLoss>,
    pub bounds: Vec<Bound>,
    pub(super) analysis: Analysis,
    pub(super) loss_analysis: Option<Analysis>,
    target: Layout,
    /// How many slots of state each stage keeps; 0 for a network without state.
    pub state_slots: usize,
    /// For a cut just before each layer: what forbids it.
    spanning: Vec<Option<Tie>>,
    pub(super) stops: Vec<Option<usize>>,
}

/// What keeps layers on one stage.
#[derive(Debug, Clone, Copy)]
enum Tie {
    /// One that changes, by its place in the table.
    Parameter(usize),
    State(Feedback),
}

impl Compiler {
    pub fn new(network: Network, learning: Option<Learning>) -> Result<Self> {
        let (inputs, outputs) = (network.input_types(), &network.model.outputs);
        let varies = varying(&network, vec![false; inputs.len()]);
        let loss =
            learning.as_ref().map(|learning| learning.loss.fit(&network)).transpose()?.flatten();
        let loss_analysis = loss.as_ref().map(|loss| {
            let varies = |feed: &Feed| matches!(*feed, Feed::Output(i) if varies[outputs[i].0]);
            Analysis::of_loss(&loss.network, loss.feeds.iter().map(varies).collect(), outputs.len())
        });
        let (scored, target) = match (&learning, loss.as_ref().zip(loss_analysis.as_ref())) {
            (None, _) => (Vec::new(), Layout::default()),
            (Some(_), None) => (vec![outputs[0]], Layout::of([client_gradient(&network)?], false)),
            (Some(_), Some((loss, analysis))) => {
                let scored = (0..outputs.len()).filter(|&i| analysis.has_gradient(ValueId(i)));
                let given = &loss.network.input_types()[outputs.len()..];
                (scored.map(|i| outputs[i]).collect(), Layout::of(given, false))
            }
        };
        if learning.is_some() {
            check_batch_statistics(&network)?;
        }
        let analyse = |order: fn(&[usize]) -> Form| {
            let form = |input: &ValueType| match input.dtype {
                DType::I64 => Form::row_major(&input.shape),
                _ => order(&input.shape),
            };
            Analysis::new(&network, inputs.iter().map(form).collect(), &varies, &scored, 0)
        };
        // Pictures suit the first, and sequences mostly the second.
        let analyses = [Form::channels_last, Form::row_major].map(analyse);
        let analysis = analyses
            .into_iter()
            .min_by_key(|analysis| analysis.rearranged(&network))
            .expect("there are two");
        let mut bounds = bounds_of(&network, Feed::Input);
        bounds.extend(loss.iter().flat_map(|loss| bounds_of(&loss.network, |i| loss.feeds[i])));
        let spanning = vec![None; network.layer_count()];
        let state_slots = state::slot_count(&network)?;
        let mut this = Self {
            network,
            learning,
            precision: Precision::F32,
            loss,
            bounds,
            analysis,
            loss_analysis,
            target,
            state_slots,
            spanning,
            stops: Vec::new(),
        };
        for (place, parameter) in this.network.parameters.iter().enumerate().rev() {
            if let (true, [first, .., last]) = (this.changes(parameter), &parameter.users[..]) {
                this.spanning[first + 1..=*last].fill(Some(Tie::Parameter(place)));
            }
        }
        for &feedback in &this.network.model.feedback {
            this.spanning[feedback.layers(&this.network.model)][1..]
                .fill(Some(Tie::State(feedback)));
        }
        this.stops = this.find_stops(&varies);
        Ok(this)
    }

    pub fn with_precision(self, precision: Precision) -> Self {
        Self { precision, ..self }
    }

    pub fn compile(&self, stage: &StageSpec) -> Program {
        stage::compile(self, stage)
    }

    /// What a sample must bring to be learned from.
    pub fn targets(&self) -> &[FittedTarget] {
        self.loss.as_ref().map_or(&[], |loss| &loss.targets)
    }

    /// The message that brings a stage all of the loss's inputs but the outputs, or else
    /// the client's gradient. Empty in inference.
    pub fn target_layout(&self) -> &Layout {
        &self.target
    }

    /// The values that cross a cut just before `layer`. A [`Trailer`] follows them after the last
    /// layer, and after any that checks indexes.
    pub fn crossing_layout(&self, layer: usize) -> Layout {
        let has_trailer = layer == self.network.layer_count() || self.checks_before(layer);
        Layout::of(
            self.network.crossing(layer).iter().map(|&v| self.network.type_of(v)),
            has_trailer,
        )
    }

    /// The message that carries gradients back over a cut just before `layer`.
    pub fn gradient_layout(&self, layer: usize) -> Layout {
        Layout::of(self.crossing_gradients(layer).iter().map(|&v| self.network.type_of(v)), false)
    }

    pub fn crossing_gradients(&self, layer: usize) -> Vec<ValueId> {
        let returns = |&value: &ValueId| {
            self.stop_before(layer).is_none() && self.analysis.has_gradient_from(value, layer)
        };
        self.network.crossing(layer).into_iter().filter(returns).collect()
    }

    pub fn has_gradient(&self, value: ValueId) -> bool {
        self.analysis.has_gradient(value)
    }

    /// How a value, and its gradient, lie between stages.
    pub fn form(&self, value: ValueId) -> &Form {
        self.analysis.form(value)
    }

    /// Whether the optimizer updates it.
    pub fn learns(&self, parameter: &Parameter) -> bool {
        let has_backward = |&layer: &usize| self.analysis.has_backward(&self.network, layer);
        parameter.can_learn() && parameter.users.iter().any(has_backward)
    }

    pub(super) fn changes(&self, parameter: &Parameter) -> bool {
        self.learns(parameter) || (self.learning.is_some() && parameter.forward_moves > 0)
    }

    pub fn can_cut_before(&self, layer: usize) -> bool {
        self.spanning.get(layer).is_none_or(Option::is_none)
    }

    /// Refuses cuts between the uses of a parameter that changes, and within a state's loop.
    pub fn check_balance(&self, balance: &[usize]) -> Result<()> {
        let spanned =
            |stage: &StageSpec| Some((stage.layers.start, self.spanning[stage.layers.start]?));
        if let Some((cut, tie)) = StageSpec::all(balance).iter().find_map(spanned) {
            let other = if let Tie::Parameter(_) = tie { ", or freeze it" } else { "" };
            invalid!(
                "the balance cuts before layer {cut}, but {}; move the cut{other}",
                self.span(tie)
            );
        }
        Ok(())
    }

    /// Refuses more stages than shared parameters and states leave room for.
    pub fn check_stages(&self, stages: usize) -> Result<()> {
        let most = self.spanning.iter().filter(|tie| tie.is_none()).count();
        if let Some(&tie) = self.spanning.iter().flatten().next().filter(|_| stages > most) {
            invalid!(
                "{stages} workers are too many, since {}; use --workers {most} or fewer",
                self.span(tie)
            );
        }
        Ok(())
    }

    fn span(&self, tie: Tie) -> String {
        let place = match tie {
            Tie::Parameter(place) => place,
            Tie::State(feedback) => {
                let model = &self.network.model;
                let ((first, last), name) =
                    (feedback.layers(model).into_inner(), &model.layers[feedback.layer].name);
                return format!(
                    "layers {first} to {last} read and write the state {name:?} and must stay on one stage"
                );
            }
        };
        let Parameter { name, users, .. } = &self.network.parameters[place];
        let (first, last) = (users[0], users[users.len() - 1]);
        format!(
            "layers {first} to {last} share {name:?} and must stay on one stage while it learns"
        )
    }

    pub(super) fn checks_before(&self, layer: usize) -> bool {
        self.analysis.checks[..layer].iter().any(Option::is_some)
    }

    /// Whether the network or its loss has indexes that only running it can check.
    pub(super) fn checks_indexes(&self) -> bool {
        self.loss_analysis
            .iter()
            .chain([&self.analysis])
            .flat_map(|analysis| &analysis.checks)
            .any(Option::is_some)
    }

    /// Why the sample has no result, if a computed index was out of range.
    pub fn fault(&self, trailer: Trailer) -> Option<String> {
        let faulty = trailer.faulty_layer().filter(|_| self.checks_indexes());
        let (mut network, mut layer) = (&self.network, faulty?);
        if layer >= network.layer_count() {
            (network, layer) = (&self.loss.as_ref()?.network, layer - network.layer_count());
        }
        let (Range { start, end }, layer) =
            (network.index_rule(layer)?.range, &network.model.layers[layer]);
        Some(format!(
            "the {} {:?} got the index {}, but takes {start} to {}; check the inputs that it is computed from",
            layer.op.kind(),
            layer.name,
            trailer.index,
            end - 1
        ))
    }
}

fn bounds_of(network: &Network, feed: impl Fn(usize) -> Feed) -> Vec<Bound> {
    let bound = |index: usize| {
        let (rule, layer) = (network.index_rule(index)?, &network.model.layers[index]);
        Some(Bound {
            tensor: feed(rule.input?),
            range: rule.range,
            layer: (layer.op.kind(), layer.name.clone()),
        })
    };
    (0..network.layer_count()).filter_map(bound).collect()
}

fn client_gradient(network: &Network) -> Result<&ValueType> {
    let output = network.type_of(network.model.outputs[0]);
    if output.dtype != DType::F32 {
        invalid!(
            "--loss client needs a first output of float32, not {}; put another first",
            output.dtype
        );
    }
    Ok(output)
}

fn check_batch_statistics(network: &Network) -> Result<()> {
    for layer in &network.model.layers {
        let Op::BatchNorm(norm) = layer.op else { continue };
        let shape = network.shape(layer.inputs[0]);
        if norm.batch_statistics && Dims::of(shape).pixels() == 1 {
            invalid!(
                "the batch norm {:?} gets one value per channel ({shape:?}), too few for statistics; use --window or larger samples, or freeze it (frozen = true in a model file, norm=frozen for a resnet, eval mode in PyTorch)",
                layer.name
            );
        }
    }
    Ok(())
}
