//! The coordinator: it starts and watches the workers, feeds them samples from any number of
//! streams, and keeps what a failure would otherwise lose.
//!
//! One task, the `supervisor`, owns all of this. Everybody else holds a [`Pipeline`].

mod checkpoint;
mod client_loss;
mod crew;
mod describe;
mod door;
mod drift;
mod gpu_links;
mod intake;
mod journal;
mod launch;
mod listener;
mod member;
mod pipeline;
mod planner;
mod service;
mod settings;
mod smoothness;
mod snapshot;
mod streams;
mod supervisor;
mod teaching;
mod totals;

pub use client_loss::GradientSlot;
pub use crew::{JOIN_VARIABLE, TICKET_VARIABLE};
pub use listener::{Access, Listener};
pub use pipeline::{Pipeline, State};
pub use planner::Plan;
pub use settings::{Settings, Workers};
pub use streams::{Outcome, StreamSettings};
pub use totals::{Glimpse, Totals};
