//! What the tests share. They use the product as users do: through its programs and its API.

// Each test program uses only a part.
#![allow(dead_code)]

pub mod data;
pub mod golden;
pub mod process;
pub mod server;
