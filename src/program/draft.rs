//! A program being built, and how it joins the messages at its ends.

use std::collections::HashMap;
use std::ops::Range;

use super::algebra::{Steps, View};
use super::buffers::Buffers;
use super::form::Form;
use super::{
    BufferId, Call, Compiler, Layout, NormParameters, ParameterId, Phase, Program, Space,
    StageParameter, StageSpec, Step,
};
use crate::model::{Loss, ValueId};

pub struct Draft<'a> {
    pub compiler: &'a Compiler,
    pub layers: Range<usize>,
    pub buffers: Buffers,
    pub values: HashMap<ValueId, BufferId>,
    /// The sum of the contributions so far.
    pub gradients: HashMap<ValueId, BufferId>,
    /// By layer and input: what the layer read, which may be a rearranged copy.
    pub operands: HashMap<(usize, usize), BufferId>,
    /// By layer: what else its backward pass needs, such as a norm's statistics.
    pub notes: HashMap<usize, Vec<View>>,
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
            operands: HashMap::new(),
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

    pub fn steps(&mut self, phase: Phase, layer: usize) -> Steps<'_, 'a> {
        Steps { draft: self, phase, layer }
    }

    pub fn view(&self, value: ValueId) -> View {
        View { buffer: self.values[&value], form: self.compiler.form(value).clone() }
    }

    pub fn parameter(&self, layer: usize, index: usize) -> ParameterId {
        ParameterId(self.owned[&layer].start + index)
    }

    pub fn weight_and_bias(&self, layer: usize) -> (ParameterId, Option<ParameterId>) {
        let owned = &self.owned[&layer];
        (ParameterId(owned.start), owned.clone().nth(1).map(ParameterId))
    }

    pub fn norm_parameters(&self, layer: usize) -> NormParameters {
        let [weight, bias, running_mean, running_variance] =
            [0, 1, 2, 3].map(|i| self.parameter(layer, i));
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

    /// Brings a value, or its gradient, from PyTorch's order into its own.
    fn take_in(
        &mut self,
        phase: Phase,
        layer: usize,
        buffer: BufferId,
        value: ValueId,
    ) -> BufferId {
        let form = self.compiler.form(value);
        self.steps(phase, layer)
            .shaped(&View { buffer, form: Form::row_major(&form.shape) }, form)
            .buffer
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
                buffer = self.take_in(Phase::Forward, 0, buffer, value);
            }
            self.values.insert(value, buffer);
        }
    }

    /// The buffers that make up the outgoing message.
    fn outputs(&mut self) -> Vec<BufferId> {
        let values = self.compiler.network.crossing(self.layers.end);
        let output = |value: ValueId| {
            let (view, last) = (self.view(value), self.layers.end - 1);
            let form =
                if self.is_last() { Form::row_major(&view.form.shape) } else { view.form.clone() };
            self.steps(Phase::Forward, last).shaped(&view, &form).buffer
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
            let gradient = self.take_in(Phase::Backward, end - 1, gradient, scored);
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

/// The forward pass with running statistics and without dropout, if that changes it.
fn inference_steps(forward: &[Step]) -> Vec<Step> {
    let mut steps = forward.to_vec();
    for step in &mut steps {
        match &mut step.call {
            Call::NormStatistics { x, .. } => *x = None,
            Call::Mask { state, .. } => *state = None,
            _ => {}
        }
    }
    if steps == forward { Vec::new() } else { steps }
}
