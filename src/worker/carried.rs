//! The states that streams have left in a pipeline's slots, by name, so that they fit any cuts.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::Floats;
use crate::device::Executor;
use crate::error::Result;
use crate::model::State;
use crate::program::{Program, Space, StateSlots};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Carried {
    /// Rising.
    pub slots: Vec<u32>,
    /// For each state: its values in each of those slots in turn, in PyTorch's layout. One that
    /// is missing has its initial values in all of them.
    pub values: BTreeMap<String, Floats>,
}

impl Carried {
    /// With every state as at a stream's start.
    pub fn initial(slots: BTreeSet<u32>) -> Self {
        Self { slots: slots.into_iter().collect(), values: BTreeMap::new() }
    }

    /// With just these slots. If it lacks any, every state starts again.
    pub fn only(&self, slots: &BTreeSet<u32>) -> Self {
        let rows = slots.iter().map(|slot| self.slots.binary_search(slot).ok());
        let mut kept = Self::initial(slots.clone());
        let Some(rows) = rows.collect::<Option<Vec<_>>>().filter(|rows| !rows.is_empty()) else {
            return kept;
        };
        for (name, Floats(all)) in &self.values {
            let len = all.len() / self.slots.len();
            let own: Vec<&[f32]> = rows.iter().map(|row| &all[row * len..][..len]).collect();
            kept.values.insert(name.clone(), own.concat().into());
        }
        kept
    }

    /// Takes in another stage's.
    pub fn join(&mut self, other: Self) {
        if !other.values.is_empty() {
            self.slots = other.slots;
            self.values.extend(other.values);
        }
    }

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
            let State { name, start, .. } = &part.state;
            let mut stored =
                self.values.get(name).into_iter().flat_map(|all| all.0.chunks(part.words.len()));
            for &slot in self.slots.iter().chain([&StateSlots::INITIAL]) {
                let (own, values) =
                    (&mut pool[slot as usize * len..], stored.next().unwrap_or(start));
                own[part.words.clone()]
                    .iter_mut()
                    .zip(values.iter().cycle())
                    .for_each(|(own, value)| *own = *value);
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
