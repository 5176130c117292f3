//! PARTIME runs a neural network on a live stream and keeps learning while it answers.
//!
//! Call [`init`] first in `main`. Then open or build a [`Model`], start a [`Pipeline`], send it
//! samples and receive results, all as [`candle`] tensors. `examples/` has whole programs.

#![deny(missing_docs)]

mod api;
mod atomic_file;
mod balance;
#[doc(hidden)]
pub mod cli;
mod client;
mod connections;
mod console;
mod coordinator;
mod dashboard;
mod device;
mod doctor;
mod error;
mod forecast;
mod handover;
mod host;
mod link;
mod logs;
mod mean;
mod model;
mod net;
mod ops;
mod pace;
mod program;
mod proto;
mod runner;
mod runtime;
mod signals;
mod stream;
mod sync;
mod tensor;
#[cfg(test)]
mod testing;
mod text_file;
mod worker;

pub use api::{
    Error, Gradients, Layer, LayerFunction, Loss, Model, Optimizer, Output, PendingScore, Pipeline,
    PipelineBuilder, Precision, Result, init,
};
pub use candle_core as candle;
