//! Local learning: the cuts that no gradient needs to cross.
//!
//! In a model that stops the gradient, a cut is a *stop* if the layers before it get their
//! gradients only from outputs before it, by terms of the loss that need no later output. The stage
//! before a stop takes the targets and computes those terms, as the last stage does the whole loss.

use super::analysis::{Analysis, varying};
use super::{Compiler, StageSpec};
use crate::model::loss::Feed;
use crate::model::{Network, ValueId};
use crate::ops::{Cast, Op};

impl Compiler {
    /// For a cut just before each layer: if it is a stop, how many scored outputs come before it.
    pub(super) fn find_stops(&self, varies: &[bool]) -> Vec<Option<usize>> {
        let (network, model) = (&self.network, &self.network.model);
        let mut stops = vec![None; network.layer_count()];
        let stopping = model.layers.iter().filter(|layer| layer.op == Op::Cast(Cast::StopGradient));
        let has_stop = stopping.into_iter().any(|layer| varies[layer.inputs[0].0]);
        let Some(analysis) = self.loss_analysis.as_ref().filter(|_| has_stop) else { return stops };
        let scored = (0..).map(ValueId).zip(&model.outputs);
        let scored = scored.filter(|&(feed, _)| analysis.has_gradient(feed));
        let mut made: Vec<usize> = scored.filter_map(|(_, &value)| model.producer(value)).collect();
        made.sort_unstable();
        // Going back: the first layer that one of those passed sends a gradient to.
        let (mut reach, mut known) = (usize::MAX, None);
        for cut in (1..network.layer_count()).rev() {
            if self.analysis.has_backward(network, cut) {
                let wanted = model.layers[cut].inputs.iter().filter(|&&v| self.has_gradient(v));
                reach = wanted.filter_map(|&value| model.producer(value)).fold(reach, usize::min);
            }
            let before = made.partition_point(|&layer| layer < cut);
            if reach >= cut && (1..made.len()).contains(&before) && self.can_cut_before(cut) {
                let outputs = model.outputs.iter().filter(|&&v| v < model.output_of(cut)).count();
                known.take_if(|(own, _)| *own != outputs);
                let &mut (_, has_share) =
                    known.get_or_insert_with(|| (outputs, self.loss_before(cut).is_some()));
                stops[cut] = has_share.then_some(before);
            }
        }
        stops
    }

    /// The terms of the loss for the outputs that are made before `cut`.
    pub(super) fn loss_before(&self, cut: usize) -> Option<(Network, Analysis)> {
        let (loss, model) = (self.loss.as_ref()?, &self.network.model);
        let outputs = loss.feeds.iter().map(|feed| match *feed {
            Feed::Output(index) => Some(model.outputs[index]),
            _ => None,
        });
        let absent: Vec<bool> = outputs.clone().map(|v| v >= Some(model.output_of(cut))).collect();
        let moving: Vec<bool> = outputs
            .map(|own| own.is_some_and(|v| v < model.output_of(cut) && self.has_gradient(v)))
            .collect();
        let share = loss.network.without(&absent, &varying(&loss.network, moving.clone()))?;
        let mut analysis = Analysis::of_loss(&share, moving, model.outputs.len());
        // The last stage reports an index out of range, which no kernel follows.
        analysis.checks.fill(None);
        Some((share, analysis))
    }

    /// Cuts that end the same block have the same number.
    pub fn stop_before(&self, layer: usize) -> Option<usize> {
        *self.stops.get(layer)?
    }

    /// Whether a stage that ends before `layer` takes the targets.
    pub fn scores_before(&self, layer: usize) -> bool {
        self.learning.is_some()
            && (layer == self.network.layer_count() || self.stop_before(layer).is_some())
    }

    /// The stages that hold `balance[h]` layers each, with no gradient from beyond a stop.
    pub fn stages(&self, balance: &[usize]) -> Vec<StageSpec> {
        let (mut stages, mut later) = (StageSpec::all(balance), 0);
        for stage in stages.iter_mut().rev() {
            stage.later_stages =
                if self.stop_before(stage.layers.end).is_some() { 0 } else { later };
            later = stage.later_stages + 1;
        }
        stages
    }
}
