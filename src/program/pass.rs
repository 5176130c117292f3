//! The walk through some layers, forward and backward, and what an operator may ask of it.

mod fusion;

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use super::analysis::Analysis;
use super::draft::Draft;
use super::{BufferId, Call, Epilogue, Form, Gate, Output, ParameterId, Phase, Source, View};
use crate::model::{Layer, Network, Role, ValueId};
use crate::ops::Op;
use crate::tensor::DType;

/// Which network a pass goes through.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Part {
    Stage {
        learning: bool,
    },
    /// Both its passes run in [`Phase::Loss`], and count as the work of the network's last layer.
    Loss {
        last_layer: usize,
    },
}

pub struct Pass<'a> {
    pub(super) draft: &'a mut Draft,
    network: &'a Network,
    analysis: &'a Analysis,
    part: Part,
    layers: Range<usize>,
    /// The layer at hand.
    pub(super) layer: usize,
    pub(super) phase: Phase,
    /// Where [`Call::CheckIndexes`] reports.
    pub(super) trailer: Option<BufferId>,
    pub(super) values: HashMap<ValueId, BufferId>,
    /// The sum of the contributions so far.
    pub(super) gradients: HashMap<ValueId, BufferId>,
    /// The gradient of the loss by itself.
    pub(super) one: Option<BufferId>,
    /// By layer and input: what the layer read, which may be a rearranged copy.
    operands: HashMap<(usize, usize), BufferId>,
    notes: HashMap<(usize, &'static str), View>,
    /// How many contributions each value's gradient still awaits.
    pending: HashMap<ValueId, usize>,
    /// Outputs of functions whose derivative another layer's kernel applies.
    gated: HashSet<ValueId>,
}

impl<'a> Pass<'a> {
    pub(super) fn new(
        draft: &'a mut Draft,
        (network, analysis): (&'a Network, &'a Analysis),
        part: Part,
        layers: Range<usize>,
    ) -> Self {
        let phase = if let Part::Loss { .. } = part { Phase::Loss } else { Phase::Forward };
        let (values, gradients, operands, notes, pending, gated) = Default::default();
        let (layer, trailer, one) = (layers.start, None, None);
        Self {
            draft,
            network,
            analysis,
            part,
            layers,
            layer,
            phase,
            trailer,
            values,
            gradients,
            one,
            operands,
            notes,
            pending,
            gated,
        }
    }

    pub(super) fn forward(&mut self) {
        self.layer = self.layers.start;
        while self.layer < self.layers.end {
            self.run_layer();
            self.layer += 1;
        }
        self.layer -= 1;
    }

    /// Does nothing for one that fusing has run ahead of its turn.
    fn run_layer(&mut self) {
        if self.values.contains_key(&self.current().first_output) {
            return;
        }
        for (index, &input) in self.current().inputs.iter().enumerate() {
            let operand = self.shaped(&self.view(input), &self.operand_form(index));
            self.operands.insert((self.layer, index), operand.buffer);
        }
        self.check_indexes();
        // Fusing moves on to the last layer that was taken in.
        let results = self.current().op.forward(self);
        self.values.extend(self.current().outputs().zip(results.iter().map(|y| y.buffer)));
    }

    pub(super) fn backward(&mut self) {
        let (network, analysis) = (self.network, self.analysis);
        let layers =
            self.layers.clone().rev().filter(|&layer| analysis.has_backward(network, layer));
        let inputs = layers.clone().flat_map(|layer| &network.model.layers[layer].inputs);
        for &input in inputs.filter(|&&input| analysis.has_gradient(input)) {
            *self.pending.entry(input).or_default() += 1;
        }
        for layer in layers {
            self.layer = layer;
            self.current().op.backward(self);
        }
        assert!(self.pending.values().all(|&count| count == 0), "an operator left out a gradient");
    }

    fn check_indexes(&mut self) {
        let Some(rule) = &self.analysis.checks[self.layer] else { return };
        let indexes = self.cast(&self.input(rule.operand), DType::I64).buffer;
        let first = if let Part::Loss { last_layer } = self.part { last_layer + 1 } else { 0 };
        let trailer = self.trailer.expect("a message has a trailer after a check");
        let fault = (first + self.layer + 1) as u32;
        self.emit(Call::CheckIndexes { indexes, range: rule.range.clone(), fault, trailer });
    }

    fn current(&self) -> &'a Layer {
        &self.network.model.layers[self.layer]
    }

    fn view_of(&self, value: ValueId, buffer: BufferId) -> View {
        View {
            buffer,
            form: self.analysis.form(value).clone(),
            dtype: self.network.type_of(value).dtype,
        }
    }

    pub(super) fn view(&self, value: ValueId) -> View {
        self.view_of(value, self.values[&value])
    }

    pub fn emit(&mut self, call: Call) {
        self.emit_in(self.phase, call);
    }

    pub(super) fn emit_in(&mut self, phase: Phase, call: Call) {
        let layer = if let Part::Loss { last_layer } = self.part { last_layer } else { self.layer };
        self.draft.emit(phase, Some(layer), call);
    }
}

/// For both passes.
impl Pass<'_> {
    pub fn is_learning(&self) -> bool {
        self.part != Part::Stage { learning: false }
    }

    pub fn has_backward(&self) -> bool {
        self.analysis.has_backward(self.network, self.layer)
    }

    /// Of the first output.
    pub fn form(&self) -> Form {
        self.analysis.form(self.current().first_output).clone()
    }

    /// Of the outputs.
    pub fn dtype(&self) -> DType {
        self.network.type_of(self.current().first_output).dtype
    }

    pub fn input_count(&self) -> usize {
        self.current().inputs.len()
    }

    pub fn input_dtype(&self, index: usize) -> DType {
        self.network.type_of(self.current().inputs[index]).dtype
    }

    /// In which the layer reads an input.
    pub fn operand_form(&self, index: usize) -> Form {
        let inputs: Vec<_> = self.current().inputs.iter().map(|&v| self.analysis.form(v)).collect();
        self.current().op.operand_form(index, &inputs)
    }

    fn reads_in_place(&self, index: usize) -> bool {
        self.operand_form(index).lies_like(self.analysis.form(self.current().inputs[index]))
    }

    /// One of the layer's own, in the order of their declarations.
    pub fn parameter(&self, index: usize) -> ParameterId {
        self.draft.parameter_ids[&self.network.uses(self.layer)[index]]
    }

    pub fn learns(&self, parameter: usize) -> bool {
        self.draft.parameters[self.parameter(parameter).0].learned
    }

    /// Whether a parameter is the same for every sample.
    pub fn is_fixed(&self, parameter: usize) -> bool {
        !self.draft.parameters[self.parameter(parameter).0].changes
    }

    /// A copy of today's values of a parameter, row-major.
    pub fn load(&mut self, index: usize, form: Form) -> View {
        self.copy_of(self.parameter(index), form)
    }

    fn copy_of(&mut self, parameter: ParameterId, form: Form) -> View {
        let call = |y| Call::Load { parameter, y };
        if self.draft.parameters[parameter.0].changes {
            self.call(form, call)
        } else {
            self.prepare(form, call)
        }
    }

    /// Like [`load`](Self::load), with no copy if the device stores it row-major.
    pub fn source(&mut self, index: usize, form: Form) -> Source {
        match self.draft.parameters[self.parameter(index).0].parameter.role {
            Role::Kernel => Source::Buffer(self.load(index, form).buffer),
            _ => Source::Parameter(self.parameter(index)),
        }
    }
}

/// For the forward pass.
impl Pass<'_> {
    /// In its [`operand_form`](Self::operand_form).
    pub fn input(&self, index: usize) -> View {
        let buffer = self.operands[&(self.layer, index)];
        View { buffer, form: self.operand_form(index), dtype: self.input_dtype(index) }
    }

    pub fn inputs(&self) -> Vec<View> {
        (0..self.input_count()).map(|index| self.input(index)).collect()
    }

    /// Leaves a value for the backward pass to ask for. Checkpoints store it under this name, so a
    /// name keeps its meaning for good.
    pub fn note(&mut self, name: &'static str, view: &View) {
        self.notes.insert((self.layer, name), view.clone());
    }
}

/// For the backward pass.
impl Pass<'_> {
    /// The gradient of the only output.
    pub fn dy(&self) -> View {
        let output = self.current().first_output;
        self.view_of(output, self.gradients[&output])
    }

    /// Of one of several outputs; zeros if it has none.
    pub fn gradient(&mut self, output: usize) -> View {
        let value = ValueId(self.current().first_output.0 + output);
        match self.gradients.get(&value) {
            Some(&buffer) => self.view_of(value, buffer),
            None => self.zeros(self.analysis.form(value).clone()),
        }
    }

    /// Whether the layer's output is the loss, so that its gradient is 1.
    pub fn is_whole_loss(&self) -> bool {
        self.one == Some(self.dy().buffer)
    }

    /// Whether another layer's kernel applies this one's derivative.
    pub fn is_gated(&self) -> bool {
        self.gated.contains(&self.current().first_output)
    }

    pub fn wants(&self, input: usize) -> bool {
        self.analysis.has_gradient(self.current().inputs[input])
    }

    fn save(&mut self, name: String, view: View) -> View {
        if let Part::Loss { .. } = self.part { view } else { self.draft.save(name, view) }
    }

    fn saved_value(&mut self, value: ValueId) -> View {
        self.save(self.network.model.value_name(value), self.view(value))
    }

    pub fn saved_output(&mut self) -> View {
        self.saved_value(self.current().first_output)
    }

    /// An input as the forward pass read it. A parameter is read anew, as the rule has it.
    pub fn saved(&mut self, index: usize) -> View {
        let value = self.current().inputs[index];
        if let Some((layer, Op::Weight(_))) = self.maker(value) {
            let parameter = self.draft.parameter_ids[&self.network.uses(layer)[0]];
            let today = self.copy_of(parameter, self.analysis.form(value).clone());
            return self.shaped(&today, &self.operand_form(index));
        }
        self.save(self.network.model.value_name(value), self.input(index))
    }

    pub fn noted(&mut self, name: &'static str) -> View {
        let view = self.notes[&(self.layer, name)].clone();
        self.save(format!("{}:{name}", self.current().name), view)
    }

    /// `gradient` is row-major.
    pub fn learn(&mut self, parameter: usize, gradient: &View) {
        self.emit(Call::Learn { parameter: self.parameter(parameter), gradient: gradient.buffer });
    }

    /// `dx` lies as the layer read that input. The first contribution to a gradient needs no copy.
    pub fn pass_back(&mut self, index: usize, dx: &View) {
        if !self.wants(index) {
            return;
        }
        let (value, read) = (self.current().inputs[index], dx.seen_as(self.operand_form(index)));
        let own = self.shaped(&read, self.analysis.form(value));
        if self.gradients.contains_key(&value) {
            let y = self.contribution(value);
            self.emit(Call::Map { dims: own.form.rows(), x: own.buffer, y });
        } else {
            self.arrives(value);
            self.gradients.insert(value, own.buffer);
        }
    }

    /// Passes back `gradient(index)` for each input that wants one.
    pub fn pass_back_each(&mut self, gradient: impl Fn(&mut Self, usize) -> View) {
        for index in 0..self.input_count() {
            if self.wants(index) {
                let dx = gradient(self, index);
                self.pass_back(index, &dx);
            }
        }
    }

    /// Emits a call that writes the first input's gradient, if that is wanted. Where it can, its
    /// epilogue adds the earlier contributions and applies the derivative of the layer before.
    pub fn pass_back_fused(&mut self, call: impl FnOnce(Option<Output>) -> Call) {
        if self.wants(0) && !self.reads_in_place(0) {
            let dx = self.call(self.operand_form(0), |dx| call(Some(Output::plain(dx))));
            return self.pass_back(0, &dx);
        }
        let dx = self.wants(0).then(|| self.contribution(self.current().inputs[0]));
        self.emit(call(dx));
    }

    /// The layer of this pass that makes `value`.
    fn maker(&self, value: ValueId) -> Option<(usize, &Op)> {
        let model = &self.network.model;
        let layer = model.producer(value).filter(|layer| self.layers.contains(layer))?;
        Some((layer, &model.layers[layer].op))
    }

    /// Counts a contribution to `value`'s gradient, and says whether it is the last.
    fn arrives(&mut self, value: ValueId) -> bool {
        let pending = self.pending.entry(value).or_default();
        *pending -= 1;
        *pending == 0
    }

    /// Where the step being built puts its contribution to `value`'s gradient.
    fn contribution(&mut self, value: ValueId) -> Output {
        let gate = match (self.arrives(value), self.maker(value)) {
            (true, Some((_, &Op::Function(activation)))) if activation.fits_epilogue() => {
                self.gated.insert(value);
                Some(Gate { activation, y: self.saved_value(value).buffer })
            }
            _ => None,
        };
        let buffer = self.fresh(self.analysis.form(value).clone()).buffer;
        let addend = self.gradients.insert(value, buffer);
        Output { epilogue: Epilogue { addend, gate, ..Epilogue::default() }, buffer }
    }
}
