//! A program being built.

use std::collections::HashMap;

use super::buffers::Buffers;
use super::{
    BufferId, Call, Compiler, ParameterId, Phase, SavedValue, Space, StageParameter, StageSpec,
    StatePart, Step, View,
};

#[derive(Default)]
pub struct Draft {
    pub buffers: Buffers,
    pub phases: [Vec<Step>; Phase::ALL.len()],
    pub parameters: Vec<StageParameter>,
    /// By place in the network's table.
    pub parameter_ids: HashMap<usize, ParameterId>,
    pub saved: Vec<SavedValue>,
    pub states: Vec<StatePart>,
    /// The copy of each part of the incoming message or the state that is saved.
    saved_inputs: HashMap<BufferId, BufferId>,
}

impl Draft {
    pub fn new(compiler: &Compiler, stage: &StageSpec) -> Self {
        let mut draft = Self::default();
        let clips = compiler.learning.as_ref().is_some_and(|learning| learning.optimizer.clips());
        for layer in stage.layers.clone() {
            for &place in compiler.network.uses(layer) {
                draft.parameter_ids.entry(place).or_insert_with(|| {
                    let parameter = compiler.network.parameters[place].clone();
                    let (learned, changes) =
                        (compiler.learns(&parameter), compiler.changes(&parameter));
                    let collects = learned && (clips || parameter.users.len() > 1);
                    draft.parameters.push(StageParameter {
                        group: compiler.network.model.group_of(&parameter.name),
                        parameter,
                        layer,
                        learned,
                        collects,
                        changes,
                    });
                    ParameterId(draft.parameters.len() - 1)
                });
            }
        }
        draft
    }

    pub fn emit(&mut self, phase: Phase, layer: Option<usize>, call: Call) {
        call.buffers().into_iter().for_each(|buffer| self.buffers.touch(buffer));
        self.phases[phase as usize].push(Step::new(call, layer));
        self.buffers.next_step(layer);
    }

    /// Marks the pairs of forward steps that are worth [joining](Step::joins_next): a convolution
    /// and a depthwise one, or a scale for each channel and a pointwise convolution.
    pub fn join_steps(&mut self) {
        let mut uses: HashMap<BufferId, usize> = HashMap::new();
        for buffer in self.phases.iter().flatten().flat_map(|step| step.call.buffers()) {
            *uses.entry(buffer).or_default() += 1;
        }
        let steps = &mut self.phases[Phase::Forward as usize];
        for index in 1..steps.len() {
            let Call::Conv { shape, x, .. } = steps[index].call else { continue };
            // A step joins one neighbour at most, and the later pair saves more.
            let first = &mut steps[index - 1];
            let suits = match &first.call {
                Call::Conv { shape: own, y, .. } => {
                    y.buffer == x
                        && own.groups == 1
                        && own.output == shape.input
                        && shape.is_depthwise()
                }
                Call::Combine { combination, y, .. } => {
                    *y == x
                        && shape.is_pointwise()
                        && combination.scaled_operand(shape.input).is_some()
                }
                _ => false,
            };
            if suits && uses[&x] == 2 && self.buffers.place(x).space == Space::Scratch {
                first.joins_next = true;
                first
                    .call
                    .buffers()
                    .into_iter()
                    .for_each(|buffer| self.buffers.keep_as_long(buffer, x));
                steps[index.saturating_sub(2)].joins_next &= index < 2;
            }
        }
    }

    /// Keeps a value of the forward pass for the backward pass, and says where it will be.
    pub fn save(&mut self, name: String, mut view: View) -> View {
        let place = self.buffers.place(view.buffer);
        match place.space {
            Space::Constant => return view,
            Space::Scratch => self.buffers.relocate(view.buffer, Space::Saved, 0),
            // These are gone by then.
            Space::Input | Space::State => {
                view.buffer = *self.saved_inputs.entry(view.buffer).or_insert_with(|| {
                    let call = |y| Call::Copy { x: view.buffer, y };
                    let copy = self.buffers.at(Space::Saved, 0..place.len);
                    self.phases[Phase::Forward as usize].push(Step::new(call(copy), None));
                    copy
                });
            }
            _ => {}
        }
        self.saved.push(SavedValue { name, view: view.clone() });
        view
    }
}
