//! One stage's program: its layers' two passes, the loss, and the messages at its ends.

use std::ops::Range;

use super::draft::Draft;
use super::pass::{Part, Pass};
use super::{
    BufferId, Call, Combiner, Compiler, Form, ParameterId, Phase, Program, Space, StageSpec, Step,
    Trailer, View, state,
};
use crate::model::{Groups, ValueId};
use crate::tensor::{DType, Data};

pub fn compile(compiler: &Compiler, stage: &StageSpec) -> Program {
    let (network, Range { start, end }) = (&compiler.network, stage.layers.clone());
    let (learning, is_last) = (compiler.learning.as_ref(), end == network.layer_count());
    let (incoming, outgoing) = (compiler.crossing_layout(start), compiler.crossing_layout(end));
    let scores = compiler.scores_before(end);
    let mut draft = Draft::new(compiler, stage);
    let state_len;
    (draft.states, state_len) = state::parts(network, start..end);
    let part = Part::Stage { learning: learning.is_some() };
    let mut pass = Pass::new(&mut draft, (network, &compiler.analysis), part, start..end);

    let reports_faults =
        if is_last { compiler.checks_indexes() } else { compiler.checks_before(end) };
    if let Some(offset) = outgoing.trailer.filter(|_| reports_faults) {
        let mut trailer =
            |space, offset| pass.draft.buffers.at(space, offset..offset + Trailer::LEN);
        let (y, x) =
            (trailer(Space::Output, offset), incoming.trailer.map(|at| trailer(Space::Input, at)));
        pass.draft.emit(Phase::Forward, None, x.map_or(Call::Zero { y }, |x| Call::Copy { x, y }));
        pass.trailer = Some(y);
    }
    // Users' tensors are row-major. Between stages, each value lies in its own form.
    let form = |value, is_outside| match is_outside {
        true => Form::row_major(network.shape(value)),
        false => compiler.form(value).clone(),
    };
    for (value, part) in network.crossing(start).into_iter().zip(incoming.parts) {
        let given =
            pass.receive(Space::Input, part, form(value, start == 0), network.type_of(value).dtype);
        let own = pass.shaped(&given, compiler.form(value));
        pass.values.insert(value, own.buffer);
    }
    pass.forward();
    pass.feed_back(network, start..end);
    let output = |value| {
        let laid_out = pass.shaped(&pass.view(value), &form(value, is_last));
        pass.packed(&laid_out)
    };
    let outputs: Vec<BufferId> = network.crossing(end).into_iter().map(output).collect();

    if learning.is_some() {
        let of_loss = if scores { loss_gradients(compiler, &mut pass, end) } else { Vec::new() };
        pass.phase = Phase::Backward;
        backward(compiler, &mut pass, stage, &of_loss);
    }
    for (buffer, part) in outputs.into_iter().zip(outgoing.parts) {
        send(&mut draft, Phase::Forward, buffer, (Space::Output, part), true);
    }
    draft.join_steps();
    draft.phases[Phase::Infer as usize] = inference_steps(&draft.phases[Phase::Forward as usize]);
    let saved_by_layer = draft.buffers.saved_by_layer();
    let (buffers, mut space_lens) = draft.buffers.finish();
    space_lens[Space::State as usize] = state_len;
    space_lens[Space::NextState as usize] = state_len;
    space_lens[Space::Input as usize] = incoming.len;
    space_lens[Space::Output as usize] = outgoing.len;
    space_lens[Space::Target as usize] = if scores { compiler.target_layout().len } else { 0 };
    Program {
        phases: draft.phases,
        space_lens,
        buffers,
        parameters: draft.parameters,
        slots: 1 + learning.map_or(0, |learning| learning.gradients.delay(stage.later_stages)),
        saved: draft.saved,
        states: draft.states,
        state_slots: compiler.state_slots,
        saved_by_layer,
        optimizer: learning.map(|learning| learning.optimizer),
        groups: learning.map_or_else(Groups::default, |learning| {
            Groups::new(&compiler.network.model, &learning.optimizer)
        }),
        precision: compiler.precision,
        compensated_delay: learning
            .map_or(0, |learning| learning.gradients.compensated_delay(stage.later_stages)),
        reports_faults,
    }
}

/// Emits [`Phase::Loss`], and returns the gradients of the network's outputs before `end`.
fn loss_gradients(compiler: &Compiler, stage: &mut Pass, end: usize) -> Vec<(ValueId, View)> {
    let (network, targets) = (&compiler.network, &compiler.target_layout().parts);
    let outputs = &network.model.outputs;
    let (Some(loss), Some(analysis)) = (&compiler.loss, &compiler.loss_analysis) else {
        let form = Form::row_major(network.shape(outputs[0]));
        stage.phase = Phase::Loss;
        let x = stage.receive(Space::Target, targets[0].clone(), form.clone(), DType::F32).buffer;
        return vec![(outputs[0], stage.call(form, |y| Call::Copy { x, y }))];
    };
    let is_last = end == network.layer_count();
    let share = (!is_last).then(|| compiler.loss_before(end).expect("a stop has its share"));
    let (graph, analysis) =
        share.as_ref().map_or((&loss.network, analysis), |own| (&own.0, &own.1));
    let (crossing, results) = (network.crossing(end), compiler.crossing_layout(end));
    let (part, trailer) = (Part::Loss { last_layer: stage.layer }, stage.trailer);
    let mut pass = Pass::new(stage.draft, (graph, analysis), part, 0..graph.layer_count());
    pass.trailer = trailer;
    for value in (0..graph.input_types().len()).map(ValueId).filter(|&v| analysis.readers(v) > 0) {
        let own = analysis.form(value);
        let (space, part, form) = match outputs.get(value.0) {
            None => (Space::Target, &targets[value.0 - outputs.len()], own),
            Some(_) if is_last => (Space::Output, &results.parts[value.0], own),
            Some(&output) => {
                let place = crossing.binary_search(&output).expect("outputs go on to the end");
                (Space::Output, &results.parts[place], compiler.form(output))
            }
        };
        let given = pass.receive(space, part.clone(), form.clone(), graph.type_of(value).dtype);
        let given = pass.shaped(&given, own);
        pass.values.insert(value, given.buffer);
    }
    let total = graph.model.outputs[0];
    if graph.layer_count() > 0 {
        pass.forward();
    }
    if let (Some(offset), Some(shown)) = (results.trailer, graph.model.outputs.get(1)) {
        send(
            pass.draft,
            Phase::Loss,
            pass.values[shown],
            (Space::Output, offset..offset + 1),
            true,
        );
    }
    let one = pass.constant(&Data::F32(vec![1.0]), &[]).buffer;
    pass.one = Some(one);
    pass.gradients.insert(total, one);
    pass.backward();
    let gradient = |(index, &output): (usize, &ValueId)| {
        let buffer = *pass.gradients.get(&ValueId(index))?;
        Some((
            output,
            View { buffer, form: Form::row_major(network.shape(output)), dtype: DType::F32 },
        ))
    };
    outputs.iter().enumerate().filter_map(gradient).collect()
}

fn backward(compiler: &Compiler, pass: &mut Pass, stage: &StageSpec, of_loss: &[(ValueId, View)]) {
    let gradients_at = |layer| {
        compiler.crossing_gradients(layer).into_iter().zip(compiler.gradient_layout(layer).parts)
    };
    for (value, gradient) in of_loss.iter().filter(|(value, _)| compiler.has_gradient(*value)) {
        let mut own = pass.shaped(gradient, compiler.form(*value));
        // One value may stand for several outputs.
        if let Some(&buffer) = pass.gradients.get(value) {
            own = pass.zip(Combiner::Add, &own, &View { buffer, ..own.clone() });
        }
        pass.gradients.insert(*value, own.buffer);
    }
    if stage.layers.end < compiler.network.layer_count() {
        for (value, part) in gradients_at(stage.layers.end) {
            let buffer = pass.draft.buffers.at(Space::OutputGradient, part);
            pass.gradients.insert(value, buffer);
        }
    }
    pass.backward();
    for (value, part) in gradients_at(stage.layers.start) {
        // The loss runs before there is a message for gradients to be written into.
        let buffer = pass.gradients[&value];
        let movable = of_loss.iter().all(|(_, gradient)| gradient.buffer != buffer);
        send(pass.draft, Phase::Backward, buffer, (Space::InputGradient, part), movable);
    }
    let owned = pass.draft.parameters.iter().enumerate().filter(|(_, owned)| owned.collects);
    let parameters: Vec<ParameterId> = owned.map(|(index, _)| ParameterId(index)).collect();
    if let Some(first) = parameters.first()
        && compiler.learning.as_ref().is_some_and(|learning| learning.optimizer.clips())
    {
        let layer = pass.draft.parameters[first.0].layer;
        pass.draft.emit(Phase::Backward, Some(layer), Call::Clip { parameters });
    }
    for index in 0..pass.draft.parameters.len() {
        let owned = &pass.draft.parameters[index];
        if owned.collects {
            pass.draft.emit(
                Phase::Backward,
                Some(owned.layer),
                Call::Update { parameter: ParameterId(index) },
            );
        }
    }
}

/// Has `buffer` written straight into a message if nothing ties it elsewhere; else copies it.
fn send(
    draft: &mut Draft,
    phase: Phase,
    buffer: BufferId,
    (space, part): (Space, Range<usize>),
    movable: bool,
) {
    if movable && draft.buffers.place(buffer).space == Space::Scratch {
        draft.buffers.relocate(buffer, space, part.start);
    } else {
        let y = draft.buffers.at(space, part);
        draft.emit(phase, None, Call::Copy { x: buffer, y });
    }
}

/// The forward pass with running statistics and without dropout, if that changes it.
fn inference_steps(forward: &[Step]) -> Vec<Step> {
    let mut steps = forward.to_vec();
    steps.retain(|step| !matches!(step.call, Call::Store { .. }));
    for step in &mut steps {
        match &mut step.call {
            Call::NormStatistics { x, .. } => *x = None,
            Call::Mask { state, .. } => *state = None,
            Call::Noise { state, inference_state, .. } => *state = *inference_state,
            _ => {}
        }
    }
    if steps == forward { Vec::new() } else { steps }
}
