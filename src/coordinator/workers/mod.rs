//! The workers as the coordinator sees them: joining, control streams, and running stages.

pub mod control;
pub mod ends;
pub mod gpu_links;
pub mod group;
pub mod joining;
pub mod stages;
pub mod window;
