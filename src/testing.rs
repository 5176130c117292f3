//! What the library's own tests share.

use std::io::Write;

/// Says so past the test harness, which hides what passing tests print.
pub fn skip(reason: &str) {
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    let _ = writeln!(std::io::stderr(), "skipped {test}: {reason}");
}
