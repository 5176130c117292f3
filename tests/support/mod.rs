//! What the tests share. They use the product as users do: through its programs and its API.

// Each test program uses only a part.
#![allow(dead_code)]

pub mod data;
pub mod golden;
pub mod process;
pub mod sabotage;
pub mod server;

/// Says so past the test harness, which hides what passing tests print.
pub fn skipped(what_and_why: &str) {
    use std::io::Write;
    let _ = writeln!(std::io::stderr(), "skipped {what_and_why}");
}
