//! What keeps learning sound: the guard judges samples, and the watchdog losses.

pub mod guard;
pub mod watchdog;
