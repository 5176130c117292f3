//! Results go to standard output; progress and logs go to standard error.

use std::io::{IsTerminal, Write};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use indicatif::{MultiProgress, ProgressBar, ProgressStyle};

use crate::mean::Mean;

/// Keeps log lines from tearing the progress line.
static TERMINAL: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

/// Unlike `println!`, these do not panic when the reader has gone.
pub fn to_stdout(text: &str) {
    let _ = TERMINAL.suspend(|| writeln!(std::io::stdout(), "{text}"));
}

pub fn to_stderr(text: &str) {
    let _ = TERMINAL.suspend(|| writeln!(std::io::stderr(), "{}", printable(text)));
}

/// For other writers to the terminal.
pub fn beside_progress<T>(write: impl FnOnce() -> T) -> T {
    TERMINAL.suspend(write)
}

/// Users' text must not steer the terminal.
pub fn printable(text: &str) -> String {
    text.chars()
        .flat_map(
            |c| if c.is_control() && c != '\n' { c.escape_default().collect() } else { vec![c] },
        )
        .collect()
}

pub fn commas(numbers: &[impl ToString]) -> String {
    numbers.iter().map(ToString::to_string).collect::<Vec<_>>().join(",")
}

/// Frames per second and the loss: a live line on a terminal, a line now and then in a log.
pub struct Progress {
    bar: ProgressBar,
    every: Duration,
    since: Instant,
    frames: u64,
    losses: Mean,
}

impl Progress {
    pub fn new(total: Option<u64>) -> Self {
        let template = if total.is_some() {
            "{bar:24} {pos}/{len} frames  {msg}"
        } else {
            "{pos} frames  {msg}"
        };
        let shown = std::io::stderr().is_terminal() && crate::logs::format() == "text";
        let bar = if shown {
            TERMINAL.add(total.map_or_else(ProgressBar::no_length, ProgressBar::new))
        } else {
            ProgressBar::hidden()
        };
        bar.set_style(
            ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar()),
        );
        let every = Duration::from_millis(if shown { 500 } else { 5000 });
        Self { bar, every, since: Instant::now(), frames: 0, losses: Mean::default() }
    }

    pub fn start_at(&mut self, position: u64) {
        self.bar.set_position(position);
        self.since = Instant::now();
    }

    pub fn advance(&mut self, frames: u64, loss: Option<f32>) {
        self.bar.inc(frames);
        self.frames += frames;
        self.losses.add(loss);
        let elapsed = self.since.elapsed();
        if elapsed >= self.every {
            let loss =
                self.losses.get().map(|loss| format!("  loss {loss:.5}")).unwrap_or_default();
            let message =
                format!("{:.1} frames/s{loss}", self.frames as f64 / elapsed.as_secs_f64());
            if self.bar.is_hidden() {
                tracing::info!("{} frames  {message}", self.bar.position());
            }
            self.bar.set_message(message);
            (self.since, self.frames, self.losses) = (Instant::now(), 0, Mean::default());
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
