//! A program being built, and how it joins the messages at its ends.

use std::collections::HashMap;
use std::ops::Range;

use super::buffers::Buffers;
use super::{
    BufferId, Call, Compiler, Dims, Layout, NormParameters, ParameterId, Phase, Program, Space,
    StageParameter, StageSpec, Step,
};
use crate::model::{Loss, ValueId};

/// Which way a transposition goes.
#[derive(Clone, Copy)]
pub enum Order {
    ChannelsFirst,
    ChannelsLast,
}

pub struct Draft<'a> {
    pub compiler: &'a Compiler,
    pub layers: Range<usize>,
    pub buffers: Buffers,
    pub values: HashMap<ValueId, BufferId>,
    /// The sum of the contributions so far.
    pub gradients: HashMap<ValueId, BufferId>,
    /// By layer: a batch norm's statistics, a max pool's winners.
    pub notes: HashMap<usize, BufferId>,
    phases: [Vec<Step>; Phase::ALL.len()],
    parameters: Vec<StageParameter>,
    /// By layer: its parameters' indexes.
    owned: HashMap<usize, Range<usize>>,
    saved_inputs: HashMap<BufferId, BufferId>,
}

impl<'a> Draft<'a> {
    pub fn compile(compiler: &'a Compiler, stage: &StageSpec) -> Program {
        let mut draft = Self::new(compiler, stage.layers.clone());
        draft.receive_inputs();
        draft.forward();
        let outputs = draft.outputs();
        if let Some(learning) = compiler.learning {
            draft.receive_gradients(learning.loss);
            draft.backward();
            draft.send_gradients();
        }
        let layout = Layout::crossing(&compiler.network, stage.layers.end);
        for (buffer, part) in outputs.into_iter().zip(layout.parts) {
            draft.send(Phase::Forward, buffer, Space::Output, part);
        }
        draft.phases[Phase::Infer as usize] =
            inference_steps(&draft.phases[Phase::Forward as usize]);
        let saved_by_layer = draft.buffers.saved_by_layer();
        let (buffers, mut space_lens) = draft.buffers.finish();
        space_lens[Space::Output as usize] = layout.len;
        Program {
            phases: draft.phases,
            space_lens,
            saved_by_layer,
            buffers,
            parameters: draft.parameters,
            slots: 1 + compiler.learning.map_or(0, |l| l.gradients.delay(stage.later_stages)),
            optimizer: compiler.learning.map(|learning| learning.optimizer),
        }
    }

    fn new(compiler: &'a Compiler, layers: Range<usize>) -> Self {
        let (mut parameters, mut owned) = (Vec::new(), HashMap::new());
        for layer in layers.clone() {
            let first = parameters.len();
            parameters.extend(compiler.network.parameters(layer).into_iter().map(|parameter| {
                let learned = compiler.learns(layer) && !parameter.is_statistic();
                StageParameter { parameter, layer, learned }
            }));
            owned.insert(layer, first..parameters.len());
        }
        Self {
            compiler,
            layers,
            buffers: Buffers::default(),
            values: HashMap::new(),
            gradients: HashMap::new(),
            notes: HashMap::new(),
            phases: Default::default(),
            parameters,
            owned,
            saved_inputs: HashMap::new(),
        }
    }

    pub fn emit(&mut self, phase: Phase, layer: Option<usize>, call: Call) {
        self.phases[phase as usize].push(Step { call, layer });
        self.buffers.next_step(layer);
    }

    pub fn weight_and_bias(&self, layer: usize) -> (ParameterId, Option<ParameterId>) {
        let owned = &self.owned[&layer];
        (ParameterId(owned.start), owned.clone().nth(1).map(ParameterId))
    }

    pub fn norm_parameters(&self, layer: usize) -> NormParameters {
        let [weight, bias, running_mean, running_variance] =
            [0, 1, 2, 3].map(|i| ParameterId(self.owned[&layer].start + i));
        NormParameters { weight, bias, running_mean, running_variance }
    }

    /// Keeps a buffer of the forward pass for the backward pass, and says where it will be.
    pub fn save(&mut self, buffer: BufferId) -> BufferId {
        let place = self.buffers.place(buffer);
        match place.space {
            Space::Scratch => self.buffers.relocate(buffer, Space::Saved, 0),
            // The message is gone by then.
            Space::Input => {
                if !self.saved_inputs.contains_key(&buffer) {
                    let copy = self.buffers.at(Space::Saved, 0..place.len);
                    self.phases[Phase::Forward as usize]
                        .push(Step { call: Call::Copy { x: buffer, y: copy }, layer: None });
                    self.saved_inputs.insert(buffer, copy);
                }
                return self.saved_inputs[&buffer];
            }
            _ => {}
        }
        buffer
    }

    /// Brings a tensor that is in the other order into `order`.
    pub fn reorder(
        &mut self,
        phase: Phase,
        layer: usize,
        x: BufferId,
        dims: Dims,
        order: Order,
    ) -> BufferId {
        let (area, channels) = (dims.height * dims.width, dims.channels);
        if area == 1 || channels == 1 {
            return x;
        }
        let (rows, columns) = match order {
            Order::ChannelsFirst => (area, channels),
            Order::ChannelsLast => (channels, area),
        };
        let (x, y) = (self.buffers.touch(x), self.buffers.fresh(dims.len()));
        self.emit(phase, Some(layer), Call::Transpose { batch: dims.batch, rows, columns, x, y });
        y
    }

    fn is_last(&self) -> bool {
        self.layers.end == self.compiler.network.layer_count()
    }

    fn receive_inputs(&mut self) {
        let (network, start) = (&self.compiler.network, self.layers.start);
        for (value, part) in
            network.crossing(start).into_iter().zip(Layout::crossing(network, start).parts)
        {
            let mut buffer = self.buffers.at(Space::Input, part);
            if start == 0 {
                buffer = self.reorder(
                    Phase::Forward,
                    0,
                    buffer,
                    self.compiler.dims(value),
                    Order::ChannelsLast,
                );
            }
            self.values.insert(value, buffer);
        }
    }

    /// The buffers that make up the outgoing message.
    fn outputs(&mut self) -> Vec<BufferId> {
        let values = self.compiler.network.crossing(self.layers.end);
        let output = |value: ValueId| {
            let (buffer, dims) = (self.values[&value], self.compiler.dims(value));
            if self.is_last() {
                self.reorder(
                    Phase::Forward,
                    self.layers.end - 1,
                    buffer,
                    dims,
                    Order::ChannelsFirst,
                )
            } else {
                buffer
            }
        };
        values.into_iter().map(output).collect()
    }

    fn receive_gradients(&mut self, loss: Loss) {
        let (compiler, end) = (self.compiler, self.layers.end);
        if !self.is_last() {
            for (value, part) in compiler
                .crossing_gradients(end)
                .into_iter()
                .zip(compiler.gradient_layout(end).parts)
            {
                self.gradients.insert(value, self.buffers.at(Space::OutputGradient, part));
            }
            return;
        }
        let scored = compiler.network.model.outputs[0];
        let dims = compiler.dims(scored);
        let parts = &compiler.target_layout().parts;
        let results = Layout::crossing(&compiler.network, end).parts;
        let gradient = self.buffers.fresh(dims.len());
        let target = parts.get(1).map(|part| self.buffers.at(Space::Target, part.clone()));
        let call = match (loss, target) {
            (Loss::Client, Some(x)) => Call::Copy { x, y: gradient },
            _ => Call::Loss {
                loss,
                dims,
                output: self.buffers.at(Space::Output, results[0].clone()),
                target,
                row_weights: self.buffers.at(Space::Target, parts[0].clone()),
                value: self.buffers.at(Space::Output, results[results.len() - 1].clone()),
                gradient,
            },
        };
        self.emit(Phase::Loss, Some(end - 1), call);
        if compiler.has_gradient[scored.0] {
            let gradient =
                self.reorder(Phase::Backward, end - 1, gradient, dims, Order::ChannelsLast);
            self.gradients.insert(scored, gradient);
        }
    }

    fn send_gradients(&mut self) {
        let (compiler, start) = (self.compiler, self.layers.start);
        for (value, part) in compiler
            .crossing_gradients(start)
            .into_iter()
            .zip(compiler.gradient_layout(start).parts)
        {
            self.send(Phase::Backward, self.gradients[&value], Space::InputGradient, part);
        }
    }

    /// Has `buffer` written straight into the message if nothing ties it elsewhere; else copies it.
    fn send(&mut self, phase: Phase, buffer: BufferId, space: Space, part: Range<usize>) {
        if self.buffers.place(buffer).space == Space::Scratch && !self.is_loss_gradient(buffer) {
            self.buffers.relocate(buffer, space, part.start);
        } else {
            let call =
                Call::Copy { x: self.buffers.touch(buffer), y: self.buffers.at(space, part) };
            self.emit(phase, None, call);
        }
    }

    /// The loss runs before there is a message for gradients to be written into.
    fn is_loss_gradient(&self, buffer: BufferId) -> bool {
        let steps = &self.phases[Phase::Loss as usize];
        steps
            .iter()
            .any(|step| matches!(step.call, Call::Loss { gradient: y, .. } | Call::Copy { y, .. } if y == buffer))
    }
}

/// The forward pass with running statistics in place of the batch's, if that changes it.
fn inference_steps(forward: &[Step]) -> Vec<Step> {
    let mut steps = forward.to_vec();
    for step in &mut steps {
        if let Call::NormStatistics { x, .. } = &mut step.call {
            *x = None;
        }
    }
    if steps == forward { Vec::new() } else { steps }
}
