//! Drives a stream through a pipeline: feeding it, and recording, scoring or timing its results.

pub mod feeder;
pub mod forecast;
pub mod messages;
pub mod record;
pub mod recorder;
pub mod result_files;
pub mod result_log;
pub mod score;
pub mod source_thread;
pub mod summary;
pub mod throughput;
pub mod trace;
