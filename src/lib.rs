//! PARTIME runs a neural network on a live stream and keeps learning while it answers.

mod atomic_file;
mod device;
mod error;
mod model;
mod program;
mod stream;
mod tensor;
