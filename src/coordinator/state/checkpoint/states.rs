//! The streams' states. Each is one tensor, with a row for each slot that the manifest's streams and
//! waiting samples name, and [`SLOTS`] lists the rows' slots.

use super::in_flight::Tensors;
use crate::coordinator::state::snapshot::Progress;
use crate::host::format_bytes;
use crate::program::{Compiler, slot_bytes};
use crate::tensor::{AnyTensor, Data};
use crate::worker::Carried;

const SLOTS: &str = ":slots";

pub fn stack(carried: &Carried, compiler: &Compiler) -> Tensors {
    let rows = carried.slots.len();
    let states = compiler.network.states.iter().filter_map(|state| {
        let data = Data::F32(carried.values.get(&state.name)?.0.to_vec());
        Some((state.name.clone(), AnyTensor { shape: [&[rows], &state.shape[..]].concat(), data }))
    });
    let slots = Data::I64(carried.slots.iter().map(|&slot| slot.into()).collect());
    states.chain([(SLOTS.into(), AnyTensor { shape: vec![rows], data: slots })]).collect()
}

/// A state that does not fit starts again. Fails if there is no room for the slots.
pub fn unstack(
    mut tensors: Tensors,
    progress: &Progress,
    compiler: &Compiler,
) -> Result<Carried, String> {
    let slots: Vec<u32> = match tensors.remove(SLOTS).map(|slots| slots.data) {
        Some(Data::I64(slots)) => slots.into_iter().map(|slot| slot as u32).collect(),
        _ => Vec::new(),
    };
    let mut stored = Carried { slots, ..Carried::default() };
    for state in compiler.network.states.iter().filter(|_| !stored.slots.is_empty()) {
        let shape = [&[stored.slots.len()], &state.shape[..]].concat();
        match tensors.remove(&state.name).filter(|tensor| tensor.shape == shape) {
            Some(own) => {
                drop(stored.values.insert(state.name.clone(), own.into_reals().data.into()))
            }
            None => tracing::warn!(
                "the checkpoint has no state {:?} of the shape {:?}, so that starts again",
                state.name,
                state.shape
            ),
        }
    }
    let carried = stored.only(&progress.live_slots());
    match carried.slots.last().map(|&last| u64::from(last) + 1) {
        Some(needed) if (1..needed).contains(&(compiler.state_slots as u64)) => Err(format!(
            "holds states that need {}; raise --state-memory to that",
            format_bytes(needed * slot_bytes(&compiler.network))
        )),
        _ => Ok(carried),
    }
}
