//! Drives a stream through a pipeline: feeding it, and recording, scoring or timing its results.

pub mod feeder;
pub mod recorder;
pub mod result_log;
pub mod score;
pub mod source_thread;
pub mod throughput;
pub mod trace;
