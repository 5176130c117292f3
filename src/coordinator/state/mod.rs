//! What outlives a failure: snapshots, the journal of what came after, and checkpoints.

pub mod checkpoint;
pub mod journal;
pub mod slots;
pub mod snapshot;
