//! Choosing the cuts, at the start and while running.

pub mod algorithms;
mod auto_rebalance;
pub mod planner;
