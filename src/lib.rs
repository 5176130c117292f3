//! PARTIME runs a neural network on a live stream and keeps learning while it answers.

mod atomic_file;
mod error;
mod stream;
mod tensor;
