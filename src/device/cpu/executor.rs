//! A program with its plans and its memory.

use std::collections::HashMap;
use std::ops::Range;
use std::rc::Rc;
use std::time::Instant;

use super::Machine;
use super::conv::Algorithm;
use super::gemm::Ahead;
use super::joined::Joined;
use super::memory::{Arenas, Block, Memory, available_bytes};
use super::optimizer::Update;
use super::parameters::Stored;
use super::pool::Pool;
use super::step::{Context, Plan};
use super::team::{Needs, Team};
use crate::device::{Executor, Ports};
use crate::error::{Error, Result, invalid};
use crate::model::{Groups, Optimizer};
use crate::program::{Call, ParameterId, Phase, Program, Space, StateSlots, Step};

/// All that is decided before any memory is taken.
pub struct Blueprint {
    machine: Machine,
    plans: [Vec<Plan>; Phase::ALL.len()],
    /// For each step that runs within the next.
    joined: [Vec<Option<Joined>>; Phase::ALL.len()],
    /// For each step: the start of the next convolution's weights, among the parameters.
    following: [Vec<Range<usize>>; Phase::ALL.len()],
    stored: Vec<Stored>,
    /// The weights that are transformed ahead, each with a step that reads that transform.
    prepared: Vec<(ParameterId, Phase, usize)>,
    /// Of the parameters, constants, saved slots, scratch buffers, and common and local scratch.
    lens: [usize; 6],
    /// Of all slots of state.
    states_len: usize,
}

impl Blueprint {
    pub fn new(machine: Machine, program: &Program) -> Self {
        let plan = |Step { call, .. }: &Step| match call {
            Call::Conv { weight, .. } if !program.parameters[weight.0].learned => {
                Plan::choosing(machine, call, Algorithm::choose_for_fixed)
            }
            _ => Plan::new(machine, call),
        };
        let mut plans =
            Phase::ALL.map(|phase| program.steps(phase).iter().map(plan).collect::<Vec<_>>());
        let joined = Phase::ALL.map(|phase| {
            let (steps, plans) = (program.steps(phase), &mut plans[phase as usize]);
            let join = |index: usize| {
                Joined::new(
                    steps[index..].first_chunk()?.each_ref(),
                    plans[index..].first_chunk_mut()?,
                )
            };
            (0..steps.len()).map(join).collect::<Vec<_>>()
        });
        let steps = Phase::ALL.iter().flat_map(|&phase| program.steps(phase));
        let needs = steps.zip(plans.iter().flatten()).map(|(step, plan)| plan.needs(&step.call));
        let needs = needs
            .chain(joined.iter().flatten().flatten().map(|joined| joined.needs))
            .fold(Needs::default(), Needs::max);
        let (mut stored, mut end) = (Vec::new(), 0);
        for parameter in &program.parameters {
            let mut place = Stored::new(
                machine.isa,
                &parameter.parameter,
                program.moments(parameter),
                parameter.collects,
                end,
            );
            place.group = parameter.group;
            end = place.all().end;
            stored.push(place);
        }
        // A shared weight may need another transform for each shape that it meets.
        let (mut rooms, mut prepared) = (HashMap::new(), Vec::new());
        for (phase, plans) in Phase::ALL.into_iter().zip(&mut plans) {
            for (index, (step, plan)) in program.steps(phase).iter().zip(plans).enumerate() {
                if let (&Call::Conv { shape, weight, .. }, Plan::Convolution(plan, room)) =
                    (&step.call, plan)
                    && let Some(len) = plan.prepared_len()
                {
                    let new = || {
                        prepared.push((weight, phase, index));
                        end += len;
                        end - len..end
                    };
                    *room = Some(rooms.entry((weight, shape)).or_insert_with(new).clone());
                }
            }
        }
        let following = Phase::ALL
            .map(|phase| following(program.steps(phase), &plans[phase as usize], &stored));
        let lens = [
            end,
            program.space_len(Space::Constant),
            program.slots.saturating_mul(program.space_len(Space::Saved)),
            program.space_len(Space::Scratch),
            needs.common,
            machine.threads * needs.local,
        ];
        let states_len = program.state_slots * program.space_len(Space::State);
        Self { machine, plans, joined, following, stored, prepared, lens, states_len }
    }

    pub fn bytes(&self) -> u64 {
        let lens = self.lens.iter().chain([&self.states_len]);
        lens.fold(0u64, |sum, &len| sum.saturating_add(len as u64)).saturating_mul(4)
    }
}

fn following(steps: &[Step], plans: &[Plan], stored: &[Stored]) -> Vec<Range<usize>> {
    /// More would push the step's own data out of the cache.
    const MOST: usize = 32 << 10;
    let (mut all, mut next) = (vec![0..0; steps.len()], 0..0);
    for ((step, plan), own) in steps.iter().zip(plans).zip(&mut all).rev() {
        *own = next.start..next.end.min(next.start + MOST);
        if let (Call::Conv { shape, weight, .. }, Plan::Convolution(_, room)) = (&step.call, plan)
            && !shape.is_depthwise()
        {
            next = room.clone().unwrap_or_else(|| stored[weight.0].copy(0));
        }
    }
    all
}

pub struct CpuExecutor {
    program: Program,
    blueprint: Blueprint,
    pool: Rc<Pool>,
    block: Block,
    states: Block,
    chosen: StateSlots,
    /// How many steps the optimizer has taken.
    steps: u64,
    /// The last step's, for each group of parameters.
    updates: Vec<Update>,
}

impl CpuExecutor {
    pub fn new(program: &Program, blueprint: Blueprint, pool: Rc<Pool>) -> Result<Self> {
        let (needed, available) = (blueprint.bytes(), available_bytes().unwrap_or(1 << 47));
        if needed > available {
            let (needed, available) = (needed >> 20, available >> 20);
            return Err(Error::OutOfMemory(format!(
                "a stage needs {needed} MiB of memory, but only {available} MiB are free"
            )));
        }
        let block = Block::new(blueprint.lens.iter().sum())?;
        let (states, chosen) = (Block::reserved(blueprint.states_len)?, StateSlots::default());
        Ok(Self {
            program: program.clone(),
            blueprint,
            pool,
            block,
            states,
            chosen,
            steps: 0,
            updates: Vec::with_capacity(program.groups.count()),
        })
    }

    fn stored(&self, id: ParameterId, copy: usize) -> Result<&Stored> {
        match self.blueprint.stored.get(id.0) {
            Some(stored) if copy < stored.copies => Ok(stored),
            _ => invalid!("the stage keeps no copy {copy} of parameter {}", id.0),
        }
    }

    fn slot(&mut self, slot: usize) -> Result<&mut [f32]> {
        if slot >= self.program.slots {
            invalid!(
                "the stage has {} slots of activations, so none is number {slot}",
                self.program.slots
            );
        }
        let ([parameters, constant, ..], len) =
            (self.blueprint.lens, self.program.space_len(Space::Saved));
        Ok(&mut self.block[parameters + constant + slot * len..][..len])
    }

    /// Calls `done(index)` after each step.
    fn execute(
        &mut self,
        phase: Phase,
        slot: usize,
        ports: Ports,
        mut done: impl FnMut(usize),
    ) -> Result<()> {
        let Self { program, blueprint, .. } = self;
        let mut rest = &mut self.block[..];
        let [parameters, constant, saved, scratch, common, locals] =
            blueprint.lens.map(|len| rest.split_off_mut(..len).unwrap_or_default());
        let slot_len = program.space_len(Space::Saved);
        let saved = saved.get_mut(slot * slot_len..(slot + 1) * slot_len).unwrap_or_default();
        let weights = parameters.as_ptr();
        let arenas = Arenas { parameters, constant, saved, scratch };
        let (len, StateSlots { read, write }) = (program.space_len(Space::State), self.chosen);
        let slots = [read, write].map(|slot| slot as usize * len..(slot as usize + 1) * len);
        let [state, next] =
            self.states.get_disjoint_mut(slots).map_err(|e| Error::system("find a state", e))?;
        let mut memory =
            Memory::new(&program.buffers, &blueprint.stored, arenas, ports).with_state(state, next);
        let mut team = Team::new(blueprint.machine.isa, &self.pool, locals);

        if phase == Phase::Prepare {
            for &(weight, phase, index) in &blueprint.prepared {
                if let Plan::Convolution(plan, Some(room)) = &blueprint.plans[phase as usize][index]
                {
                    plan.prepare(&team, memory.parameter(weight), memory.prepared(room));
                }
                memory.end_loans();
            }
        }
        let learns = phase == Phase::Backward;
        self.steps += u64::from(learns);
        self.updates.clear();
        if let Some(optimizer) = program.optimizer.filter(|_| learns) {
            let (delay, step) = (program.compensated_delay, self.steps);
            let update = |own| Update::new(optimizer.formula(delay), &own, delay, step);
            self.updates.extend(program.groups.optimizers(&optimizer).map(update));
        }
        let updates = &self.updates;
        let (steps, plans, joined) = (
            program.steps(phase),
            &blueprint.plans[phase as usize],
            &blueprint.joined[phase as usize],
        );
        for index in (0..steps.len()).filter(|&index| joined[index].is_none()) {
            let following = &blueprint.following[phase as usize][index];
            team.following =
                Ahead::strided(weights.wrapping_add(following.start), following.len(), 1, 0);
            let context = Context { team: &team, memory: &memory, updates };
            match index.checked_sub(1).filter(|&before| joined[before].is_some()) {
                Some(before) => context.run_joined(
                    [&steps[before].call, &steps[index].call],
                    [&plans[before], &plans[index]],
                    common,
                ),
                None => context.run(&steps[index].call, &plans[index], common)?,
            }
            memory.end_loans();
            done(index);
        }
        Ok(())
    }
}

impl Executor for CpuExecutor {
    fn write_parameter(&mut self, id: ParameterId, copy: usize, values: &[f32]) -> Result<()> {
        let stored = self.stored(id, copy)?.clone();
        if values.len() != stored.len {
            let name = &self.program.parameters[id.0].parameter.name;
            invalid!("{name} needs {} values, not {}", stored.len, values.len());
        }
        stored.write(&mut self.block, copy, values);
        Ok(())
    }

    fn read_parameter(&mut self, id: ParameterId, copy: usize) -> Result<Vec<f32>> {
        Ok(self.stored(id, copy)?.read(&self.block, copy))
    }

    fn write_slot(&mut self, slot: usize, values: &[f32]) -> Result<()> {
        let slot = self.slot(slot)?;
        if values.len() != slot.len() {
            invalid!("a slot of activations needs {} values, not {}", slot.len(), values.len());
        }
        slot.copy_from_slice(values);
        Ok(())
    }

    fn read_slot(&mut self, slot: usize) -> Result<Vec<f32>> {
        Ok(self.slot(slot)?.to_vec())
    }

    fn choose_state(&mut self, slots: StateSlots) {
        self.chosen = slots;
    }

    fn write_states(&mut self, values: &[f32]) -> Result<()> {
        self.states[..values.len()].copy_from_slice(values);
        Ok(())
    }

    fn read_states(&mut self, count: usize) -> Result<Vec<f32>> {
        Ok(self.states[..count * self.program.space_len(Space::State)].to_vec())
    }

    fn set_optimizer(&mut self, steps: u64, optimizer: &Optimizer, groups: &Groups) -> Result<()> {
        (self.steps, self.program.optimizer) = (steps, Some(*optimizer));
        self.program.groups.clone_from(groups);
        Ok(())
    }

    fn run(&mut self, phase: Phase, slot: usize, ports: Ports) -> Result<()> {
        self.execute(phase, slot, ports, |_| {})
    }

    fn run_timed(
        &mut self,
        phase: Phase,
        slot: usize,
        ports: Ports,
        seconds: &mut [f64],
    ) -> Result<()> {
        let mut start = Instant::now();
        self.execute(phase, slot, ports, |index| {
            let now = Instant::now();
            seconds[index] = (now - std::mem::replace(&mut start, now)).as_secs_f64();
        })?;
        for (index, joined) in self.blueprint.joined[phase as usize].iter().enumerate() {
            if let Some(Joined { share, .. }) = joined {
                seconds[index] = share * seconds[index + 1];
                seconds[index + 1] -= seconds[index];
            }
        }
        Ok(())
    }
}
