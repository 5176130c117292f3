//! The states that streams have left in a pipeline's slots, by name, so that they fit any cuts.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Floats;
use crate::device::Executor;
use crate::error::Result;
use crate::program::{Program, Space, StateSlots};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Carried {
    /// Rising.
    pub slots: Vec<u32>,
    /// For each state: its values in each of those slots in turn, in PyTorch's layout.
    pub values: BTreeMap<String, Floats>,
}

impl Carried {
    /// The first slot past those that it holds.
    pub(super) fn end(&self) -> u32 {
        self.slots.last().map_or(StateSlots::FIRST_FREE, |last| last + 1)
    }

    /// Also fills the slot that streams start from.
    pub(super) fn write(&self, executor: &mut dyn Executor, program: &Program) -> Result<()> {
        let len = program.space_len(Space::State);
        if len == 0 {
            return Ok(());
        }
        let mut pool = vec![0.0; self.end() as usize * len];
        for part in &program.states {
            let initial = pool[StateSlots::INITIAL as usize * len..][part.words.clone()].iter_mut();
            initial.zip(part.state.start.iter().cycle()).for_each(|(own, start)| *own = *start);
            let stored = self.values.get(&part.state.name).into_iter();
            for (&slot, values) in
                self.slots.iter().zip(stored.flat_map(|all| all.0.chunks(part.words.len())))
            {
                pool[slot as usize * len..][part.words.clone()].copy_from_slice(values);
            }
        }
        executor.write_states(&pool)
    }

    /// Of the slots before `end`.
    pub(super) fn read(executor: &mut dyn Executor, program: &Program, end: u32) -> Result<Self> {
        let len = program.space_len(Space::State);
        if len == 0 {
            return Ok(Self::default());
        }
        let pool = executor.read_states(end as usize)?;
        let slots = pool[StateSlots::FIRST_FREE as usize * len..].chunks(len);
        let values = program.states.iter().map(|part| {
            let rows: Vec<&[f32]> = slots.clone().map(|slot| &slot[part.words.clone()]).collect();
            (part.state.name.clone(), rows.concat().into())
        });
        Ok(Self { slots: (StateSlots::FIRST_FREE..end).collect(), values: values.collect() })
    }
}
