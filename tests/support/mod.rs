//! What the tests share. They use the product as users do: through its programs and its API.

// Each test program uses only a part.
#![allow(dead_code)]

pub mod client_loss;
pub mod data;
pub mod golden;
pub mod process;
pub mod sabotage;
pub mod server;
pub mod typed;

/// Says so past the test harness, which hides what passing tests print.
pub fn skip(reason: &str) {
    use std::io::Write;
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    let _ = writeln!(std::io::stderr(), "skipped {test}: {reason}");
}
