//! A worker process: it owns one device and one stage, and follows the learning rule.
//!
//! The control plane (`control`) runs on tokio and hands commands to one compute thread (`compute`),
//! which is the only one to touch the device and the links.

mod actor;
mod carried;
mod compute;
mod control;
mod gpu;
mod host;
mod meter;
pub mod process;
mod profile;
pub mod protocol;
mod schedule;
mod spin;
mod state;
pub mod wire;

pub use carried::Carried;
pub use control::Invitation;
pub use meter::{Activity, Span, StageStatus};
pub use state::{Floats, InFlight, ParameterState, StageState};
