//! A program in a GPU's memory, with its phases captured as graphs.

use std::collections::HashMap;
use std::rc::Rc;

use super::calls::Calls;
use super::cudnn::Chosen;
use super::driver::{Context, Event, Graph, Stream};
use super::memory::{Pinned, Shared};
use super::storage::{Layout, Storage, reorder};
use super::{Cuda, Gpu, arguments};
use crate::device::{Executor, Ports};
use crate::error::Result;
use crate::model::{Groups, Optimizer};
use crate::program::{Call, ParameterId, Phase, Program, Space, StateSlots};

/// Each lane is a set of messages, so that one can travel while a phase works on another.
/// A graph holds addresses, so each phase has one for each slot and lane.
pub struct Resident {
    graphs: HashMap<(Phase, usize, usize), Graph>,
    /// For [`Executor::run`], which makes them when it first needs them.
    staging: HashMap<Space, Pinned>,
    /// For [`Executor::run_timed`], likewise.
    timers: HashMap<(Phase, usize), Timer>,
    convolutions: Chosen,
    storage: Storage,
    chosen: StateSlots,
    pub program: Program,
    gpu: Rc<Gpu>,
}

/// A phase on lane 0 with an event before each step and after the last, and one more ahead of
/// those, which shows what an event itself costs.
struct Timer {
    /// If the phase runs as one.
    graph: Option<Graph>,
    marks: Vec<Event>,
}

/// The messages that a phase reads, and the one that it writes.
fn messages(phase: Phase) -> (&'static [Space], Option<Space>) {
    match phase {
        Phase::Prepare => (&[], None),
        Phase::Forward | Phase::Infer => (&[Space::Input], Some(Space::Output)),
        Phase::Loss => (&[Space::Target, Space::Output], Some(Space::Output)),
        Phase::Backward => (&[Space::OutputGradient], Some(Space::InputGradient)),
    }
}

impl Resident {
    pub(super) fn new(cuda: &Cuda, program: &Program, lanes: usize) -> Result<Self> {
        let (Cuda { gpu, graphs }, room) = (cuda, cuda.room_for_workspace(program)?);
        let mut convolutions = Chosen::new();
        let layout = Layout::new(program, |shape, pass| {
            let chosen = gpu.convolutions.choose(shape, pass, program.precision, room)?;
            Ok(convolutions.entry((*shape, pass)).or_insert(chosen).workspace())
        })?;
        let mut this = Self {
            graphs: HashMap::new(),
            staging: HashMap::new(),
            timers: HashMap::new(),
            convolutions,
            storage: Storage::new(&gpu.stream, program, layout, lanes)?,
            chosen: StateSlots::default(),
            program: program.clone(),
            gpu: gpu.clone(),
        };
        // Libraries load and allocate on a first call, which a capture forbids and which a waiting
        // transfer would block. No parameter is written yet, and what this leaves is wiped.
        Phase::ALL.into_iter().try_for_each(|phase| this.launch(phase, 0, 0, None))?;
        gpu.stream.zero(this.storage.block.span)?;
        for phase in Phase::ALL {
            // A user's own function runs on the host, which a graph cannot wait for.
            let waits =
                program.steps(phase).iter().any(|step| matches!(step.call, Call::Custom { .. }));
            if !graphs || waits || phase == Phase::Prepare || program.steps(phase).is_empty() {
                continue;
            }
            for (slot, lane) in
                (0..program.slots).flat_map(|slot| (0..lanes).map(move |lane| (slot, lane)))
            {
                let graph = gpu.stream.capture(|| this.enqueue(phase, slot, lane, |_| Ok(())))?;
                this.graphs.insert((phase, slot, lane), graph);
            }
        }
        program
            .optimizer
            .map_or(Ok(()), |optimizer| this.set_optimizer(0, &optimizer, &program.groups))?;
        Ok(this)
    }

    pub fn context(&self) -> &Rc<Context> {
        &self.gpu.stream.context
    }

    /// The stream that the phases run on.
    pub fn stream(&self) -> &Stream {
        &self.gpu.stream
    }

    pub fn message(&self, space: Space, lane: usize) -> &Shared {
        self.storage.message(space, lane)
    }

    /// Waits for the GPU, like the [`Executor`]'s reads and writes.
    pub fn read_message(&self, space: Space, lane: usize) -> Result<Vec<f32>> {
        let (message, mut values) = (self.message(space, lane), Vec::new());
        Shared::in_turn(&[message], self.stream(), || {
            self.stream().read(message.span()).map(|read| values = read)
        })?;
        Ok(values)
    }

    pub fn write_message(&self, space: Space, lane: usize, values: &[f32]) -> Result<()> {
        let message = self.message(space, lane);
        Shared::in_turn(&[message], self.stream(), || self.stream().write(values, message.span()))
    }

    /// Starts a phase in its turn on the lane's messages. `marks` are recorded just before and after it.
    pub fn launch(
        &self,
        phase: Phase,
        slot: usize,
        lane: usize,
        marks: Option<&[Event; 2]>,
    ) -> Result<()> {
        let mark = |index: usize| marks.map_or(Ok(()), |marks| self.stream().record(&marks[index]));
        let carries =
            matches!(phase, Phase::Forward | Phase::Infer) && !self.program.states.is_empty();
        let StateSlots { read, write } = self.chosen;
        let own = |space| self.storage.space(space, 0, 0);
        let kept = |slot: u32| self.storage.state_slots(slot as usize..slot as usize + 1);
        self.in_turn(phase, lane, || {
            mark(0)?;
            if carries {
                self.stream().copy(kept(read), own(Space::State))?;
            }
            match self.graphs.get(&(phase, slot, lane)) {
                Some(graph) => self.stream().replay(graph)?,
                None => self.enqueue(phase, slot, lane, |_| Ok(()))?,
            }
            if carries {
                self.stream().copy(own(Space::NextState), kept(write))?;
            }
            mark(1)
        })
    }

    fn in_turn(&self, phase: Phase, lane: usize, work: impl FnOnce() -> Result<()>) -> Result<()> {
        let (read, written) = messages(phase);
        // A phase has two messages, or none.
        let both = read
            .first()
            .zip(written)
            .map(|(&read, written)| [read, written].map(|space| self.message(space, lane)));
        Shared::in_turn(both.as_ref().map_or(&[], |both| both), &self.gpu.stream, work)
    }

    /// `mark` is called before each step and after the last, with the number of steps so far.
    fn enqueue(
        &self,
        phase: Phase,
        slot: usize,
        lane: usize,
        mark: impl Fn(usize) -> Result<()>,
    ) -> Result<()> {
        let calls = Calls {
            gpu: &self.gpu,
            program: &self.program,
            convolutions: &self.convolutions,
            storage: &self.storage,
            slot,
            lane,
        };
        let steps = self.program.steps(phase);
        if let Some(optimizer) =
            self.program.optimizer.filter(|_| phase == Phase::Backward && !steps.is_empty())
        {
            calls.begin_step(&optimizer)?;
        }
        for (done, step) in steps.iter().enumerate() {
            mark(done)?;
            calls.enqueue(&step.call)?;
        }
        mark(steps.len())
    }

    fn timer(&self, phase: Phase, slot: usize) -> Result<Timer> {
        let (stream, count) = (self.stream(), self.program.steps(phase).len() + 2);
        let marks = (0..count).map(|_| Event::timed(self.context())).collect::<Result<Vec<_>>>()?;
        let capture =
            || stream.capture(|| self.enqueue_marked(phase, slot, &marks, Stream::record_in_graph));
        let graph = self.graphs.contains_key(&(phase, slot, 0)).then(capture).transpose()?;
        Ok(Timer { graph, marks })
    }

    fn enqueue_marked(
        &self,
        phase: Phase,
        slot: usize,
        marks: &[Event],
        record: fn(&Stream, &Event) -> Result<()>,
    ) -> Result<()> {
        self.enqueue(phase, slot, 0, |done| {
            let first = if done == 0 { 0 } else { done + 1 };
            marks[first..=done + 1].iter().try_for_each(|mark| record(self.stream(), mark))
        })
    }

    /// Brings a phase's messages to lane 0, lets `work` start it, and fetches what it writes.
    fn through_host(
        &mut self,
        phase: Phase,
        ports: Ports,
        work: impl FnOnce(&Self) -> Result<()>,
    ) -> Result<()> {
        let (read, written) = messages(phase);
        let program = &self.program;
        let used =
            |space: &Space| program.space_len(*space) > 0 && !program.steps(phase).is_empty();
        let (read, written) = (read.iter().copied().filter(used), written.filter(used));
        for space in read.clone().chain(written) {
            if !self.staging.contains_key(&space) {
                self.staging.insert(
                    space,
                    Pinned::new(&self.gpu.stream.context, program.space_len(space))?,
                );
            }
        }
        for space in read {
            let pinned = self.staging.get_mut(&space).expect("made above");
            pinned.values()?.copy_from_slice(match space {
                Space::Input => ports.input,
                Space::Target => ports.target,
                Space::Output => ports.output,
                _ => ports.output_gradient,
            });
            pinned.upload(&self.gpu.stream, self.storage.message(space, 0))?;
        }
        work(self)?;
        if let Some(space) = written {
            let pinned = self.staging.get_mut(&space).expect("made above");
            pinned.download(&self.gpu.stream, self.storage.message(space, 0))?;
            let port = if space == Space::Output { ports.output } else { ports.input_gradient };
            port.copy_from_slice(pinned.values()?);
        }
        self.gpu.stream.synchronize()
    }
}

impl Executor for Resident {
    fn write_parameter(&mut self, id: ParameterId, copy: usize, values: &[f32]) -> Result<()> {
        let values = reorder(&self.program.parameters[id.0].parameter, values, true);
        self.gpu.stream.write(&values, self.storage.parameter(id, copy))
    }

    fn read_parameter(&mut self, id: ParameterId, copy: usize) -> Result<Vec<f32>> {
        let values = self.gpu.stream.read(self.storage.parameter(id, copy))?;
        Ok(reorder(&self.program.parameters[id.0].parameter, &values, false))
    }

    fn write_slot(&mut self, slot: usize, values: &[f32]) -> Result<()> {
        self.gpu.stream.write(values, self.storage.space(Space::Saved, slot, 0))
    }

    fn read_slot(&mut self, slot: usize) -> Result<Vec<f32>> {
        self.gpu.stream.read(self.storage.space(Space::Saved, slot, 0))
    }

    fn choose_state(&mut self, slots: StateSlots) {
        self.chosen = slots;
    }

    fn write_states(&mut self, values: &[f32]) -> Result<()> {
        let count = values.len() / self.program.space_len(Space::State);
        self.gpu.stream.write(values, self.storage.state_slots(0..count))
    }

    fn read_states(&mut self, count: usize) -> Result<Vec<f32>> {
        self.gpu.stream.read(self.storage.state_slots(0..count))
    }

    fn set_optimizer(&mut self, steps: u64, optimizer: &Optimizer, groups: &Groups) -> Result<()> {
        let clock = |own| arguments::clock(steps, &own, self.program.compensated_delay);
        self.gpu.stream.write(
            &groups.optimizers(optimizer).flat_map(clock).collect::<Vec<_>>(),
            self.storage.at(&self.storage.layout.clock),
        )
    }

    fn run(&mut self, phase: Phase, slot: usize, ports: Ports) -> Result<()> {
        self.through_host(phase, ports, |this| this.launch(phase, slot, 0, None))
    }

    fn run_timed(
        &mut self,
        phase: Phase,
        slot: usize,
        ports: Ports,
        seconds: &mut [f64],
    ) -> Result<()> {
        if !self.timers.contains_key(&(phase, slot)) {
            self.timers.insert((phase, slot), self.timer(phase, slot)?);
        }
        self.through_host(phase, ports, |this| {
            this.in_turn(phase, 0, || match &this.timers[&(phase, slot)] {
                Timer { graph: Some(graph), .. } => this.stream().replay(graph),
                Timer { marks, .. } => this.enqueue_marked(phase, slot, marks, Stream::record),
            })
        })?;
        let marks = &self.timers[&(phase, slot)].marks;
        let cost_of_a_mark = marks[1].seconds_since(&marks[0])?;
        for (seconds, pair) in seconds.iter_mut().zip(marks[1..].windows(2)) {
            let marked = pair[1].seconds_since(&pair[0])?;
            *seconds = (marked - cost_of_a_mark).max(marked / 2.0);
        }
        Ok(())
    }
}
