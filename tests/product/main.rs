//! The product as users meet it: real processes, files and gRPC. One program, so that it is built once.

mod access;
mod api;
mod bad_input;
mod bursts;
mod checkpoints;
mod client_loss;
mod commands;
mod control;
mod eval;
mod fixture;
mod forecast;
mod hosts;
mod inputs;
mod late_targets;
mod learning_rule;
mod limits;
mod processes;
mod recovery;
mod result_lines;
mod soundness;
mod stored_checkpoints;
#[path = "../support/mod.rs"]
mod support;
