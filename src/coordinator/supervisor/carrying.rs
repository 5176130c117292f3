//! Which state each sample reads and writes, in a network that carries some.

use std::sync::Arc;

use super::Supervisor;
use crate::coordinator::streams::Standing;
use crate::coordinator::streams::intake::Admitted;
use crate::coordinator::streams::registry::Registration;
use crate::error::{Error, Result};
use crate::host::format_bytes;
use crate::program::{Compiler, StateSlots, slot_bytes};

impl Supervisor {
    /// Comes before a sample changes anything.
    pub(super) fn find_state(
        &mut self,
        owner: &Arc<Registration>,
        compiler: &Compiler,
    ) -> Result<()> {
        if compiler.state_slots == 0 || self.progress.slots.turn_to(owner, compiler.state_slots) {
            return Ok(());
        }
        Err(Error::OutOfMemory(format!(
            "the states of the open streams, of {} each, leave no room for another; close one, or raise --state-memory",
            format_bytes(slot_bytes(&compiler.network))
        )))
    }

    /// For a sample of the stream whose state was just found, once the guard has had its say.
    pub(super) fn choose_slots(
        &mut self,
        sample: &Admitted,
        standing: &mut Standing,
        compiler: &Compiler,
    ) -> StateSlots {
        if compiler.state_slots == 0 {
            return StateSlots::default();
        }
        let table = &mut self.progress.slots;
        if sample.resets_state {
            table.reset();
        }
        if self.settings.guard && table.is_spike(sample.peaks().input) {
            (standing.counts, standing.outlier, standing.stray_input) = (false, true, true);
        }
        if standing.stray_input {
            return table.read_only();
        }
        let (slots, expired) = self.progress.advance_state(compiler.state_slots);
        if expired > 0 {
            // Samples wait on most streams, and few of those ever send a late target.
            let matters = self.scorer.is_some() || self.totals().targets_missed > 0;
            let first = matters && !std::mem::replace(&mut self.lacked_state_memory, true);
            self.show_waiting(expired);
            if first {
                tracing::warn!(
                    "the samples that wait for their targets have filled the room for states, so the oldest expire; raise --state-memory"
                );
            }
        }
        slots
    }
}
