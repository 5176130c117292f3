//! PARTIME runs a neural network on a live stream and keeps learning while it answers.

mod atomic_file;
mod balance;
#[doc(hidden)]
pub mod cli;
mod client;
mod coordinator;
mod dashboard;
mod device;
mod error;
mod host;
mod link;
mod logs;
mod model;
mod net;
mod program;
mod proto;
mod stream;
mod tensor;
mod text_file;
mod worker;
