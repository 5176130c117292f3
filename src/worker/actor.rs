//! The learning rule: what a stage does with each message, whatever its device and links.

use std::convert::Infallible;

use super::Carried;
use super::meter::Meter;
use super::schedule::Schedule;
use super::state::{Floats, InFlight, StageState};
use crate::device::Executor;
use crate::error::{Error, Result};
use crate::link::{Depth, Header, Marker};
use crate::program::{Phase, Program, StateSlots, Trailer};

/// A stage's device together with its links. Calls may return before their work is done, as long
/// as it happens in their order.
pub trait Engine {
    /// Sleeps until the previous stage announces a sample or a marker.
    fn receive(&mut self) -> Result<Header>;

    /// Runs a forward phase on the announced sample.
    fn forward(&mut self, phase: Phase, slot: usize) -> Result<()>;

    /// Takes the sample's target and returns what its result says of it.
    fn loss(&mut self, slot: usize) -> Result<Trailer>;

    /// Waits for the client's gradient of the output just sent, and says whether there was one.
    /// Last stage only.
    fn receive_client_gradient(&mut self, slot: usize) -> Result<bool>;

    /// Passes on the forward pass's output, or a marker.
    fn send(&mut self, header: Header) -> Result<()>;

    /// Takes the next stage's oldest unused gradient, and says whether there was one.
    fn receive_gradient(&mut self) -> Result<bool>;

    fn backward(&mut self, slot: usize) -> Result<()>;

    /// Passes back the backward pass's gradient, or the word that there is none.
    fn send_gradient(&mut self, present: bool) -> Result<()>;

    /// Passes back a gradient from a snapshot, or none. Called twice before the first sample.
    fn resend_gradient(&mut self, gradient: Option<&[f32]>) -> Result<()>;

    /// The last two gradients passed back, oldest first.
    fn sent_gradients(&mut self) -> Result<[Option<Floats>; 2]>;

    fn executor(&mut self) -> &mut dyn Executor;
}

/// Where a stage's gradients come from.
#[derive(Clone, Copy)]
pub enum Source {
    NextStage,
    /// Its share of the loss. The next stage's messages are then empty.
    Stop,
    Loss,
    Client,
}

pub struct Actor {
    engine: Box<dyn Engine>,
    program: Program,
    source: Source,
    schedule: Schedule,
    steps: u64,
    /// The first slot of state past all that have been written.
    states_end: u32,
}

impl Actor {
    /// The executor already holds the parameters of `state`.
    pub fn new(
        mut engine: Box<dyn Engine>,
        program: Program,
        source: Source,
        state: &StageState,
    ) -> Result<Self> {
        let (steps, in_flight) = (state.steps(), &state.in_flight);
        let schedule = Schedule { slots: program.slots, ticks: in_flight.ticks };
        for (slot, values) in schedule.waiting_slots().zip(&in_flight.saved) {
            engine.executor().write_slot(slot, &values.0)?;
        }
        if let Some(optimizer) = program.optimizer {
            engine.executor().set_optimizer(steps, &optimizer, &program.groups)?;
            // These two, "none" in a fresh pipeline, are what makes every gradient two samples late.
            for gradient in &in_flight.gradients {
                engine.resend_gradient(gradient.as_ref().map(|values| &values.0[..]))?;
            }
        }
        Ok(Self { engine, program, source, schedule, steps, states_end: state.carried.end() })
    }

    pub fn run(
        &mut self,
        meter: &Meter,
        mut deposit: impl FnMut(StageState),
    ) -> Result<Infallible> {
        loop {
            match self.engine.receive()? {
                Header::Sample { learn, scored, state, followed } => {
                    self.sample(learn, scored, state, followed)?;
                    meter.count_sample(self.steps);
                }
                Header::Marker(marker) => {
                    self.engine.send(Header::Marker(marker))?;
                    match marker {
                        Marker::Snapshot(depth) => deposit(self.snapshot(depth)?),
                        Marker::Option(option, value) => self.set_option(option, value)?,
                    }
                }
                other => {
                    return Err(Error::System(format!(
                        "a link brought {other:?} instead of a sample"
                    )));
                }
            }
        }
    }

    fn sample(
        &mut self,
        learn: bool,
        scored: bool,
        state: StateSlots,
        followed: bool,
    ) -> Result<()> {
        self.engine.executor().choose_state(state);
        self.states_end = self.states_end.max(state.write + 1);
        let slot = self.schedule.forward_slot();
        self.engine
            .forward(if learn { Phase::Forward } else { self.program.inference_phase() }, slot)?;
        let has_gradient = match self.source {
            Source::NextStage => {
                self.engine.send(Header::Sample { learn, scored, state, followed })?;
                learn && self.engine.receive_gradient()?
            }
            Source::Stop => {
                let trailer = (learn && scored).then(|| self.engine.loss(slot)).transpose()?;
                self.engine.send(Header::Sample { learn, scored, state, followed })?;
                if learn {
                    self.engine.receive_gradient()?;
                }
                self.is_sound(trailer)
            }
            Source::Loss => {
                let trailer = scored.then(|| self.engine.loss(slot)).transpose()?;
                self.engine.send(Header::Output { scored, followed })?;
                self.is_sound(trailer)
            }
            Source::Client => {
                // The next output waits for the answer to this one.
                self.engine
                    .send(Header::Output { scored: false, followed: followed && !scored })?;
                scored && self.engine.receive_client_gradient(slot)?
            }
        };
        if learn {
            if has_gradient {
                self.engine.backward(self.schedule.backward_slot())?;
                self.steps += 1;
            }
            self.engine.send_gradient(has_gradient)?;
            self.schedule.ticks += 1;
        }
        Ok(())
    }

    fn is_sound(&self, trailer: Option<Trailer>) -> bool {
        trailer.is_some_and(|trailer| !self.program.reports_faults || trailer.fault == 0)
    }

    fn set_option(&mut self, option: usize, value: f64) -> Result<()> {
        let Some(optimizer) = &mut self.program.optimizer else { return Ok(()) };
        self.program.groups.set(optimizer, option, value)?;
        self.engine.executor().set_optimizer(self.steps, optimizer, &self.program.groups)
    }

    fn snapshot(&mut self, depth: Depth) -> Result<StageState> {
        let mut state =
            StageState::read_parameters(self.engine.executor(), &self.program, self.steps, depth)?;
        if depth == Depth::Whole {
            let slots = self.schedule.waiting_slots();
            let saved = slots
                .map(|slot| self.engine.executor().read_slot(slot).map(Floats::from))
                .collect::<Result<_>>()?;
            state.in_flight = InFlight {
                ticks: self.schedule.ticks,
                saved,
                gradients: self.engine.sent_gradients()?,
            };
            state.carried = Carried::read(self.engine.executor(), &self.program, self.states_end)?;
        }
        Ok(state)
    }
}
