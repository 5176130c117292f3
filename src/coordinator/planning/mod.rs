//! Choosing the cuts, at the start and while running.

mod auto_rebalance;
pub mod planner;
