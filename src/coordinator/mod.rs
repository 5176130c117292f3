//! The coordinator: it starts and watches the workers, feeds them samples from any number of
//! streams, and keeps what a failure would otherwise lose.
//!
//! One task, the `supervisor`, owns all of this. Everybody else holds a [`Pipeline`].

mod grpc;
mod health;
mod pipeline;
mod planning;
mod settings;
mod state;
mod streams;
mod supervisor;
mod totals;
mod workers;

pub use grpc::access::Access;
pub use grpc::listener::Listener;
pub use grpc::parent_stream::ParentStream;
pub use pipeline::{Pipeline, State};
pub use planning::planner::Plan;
pub use settings::{Settings, Workers};
pub use state::checkpoint::stored_notes;
pub use streams::client_loss::GradientSlot;
pub use streams::{LateTargets, Outcome, StreamSettings, TargetFate};
pub use totals::{RecentSample, Totals};
