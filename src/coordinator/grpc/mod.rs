//! The client API over gRPC, and the port that serves it.

pub mod access;
mod describe;
mod gradient_stream;
pub mod listener;
pub mod parent_stream;
mod service;
mod stream_messages;
