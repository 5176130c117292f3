//! Results go to standard output; progress and logs go to standard error.

use std::io::{IsTerminal, Write};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use indicatif::{MultiProgress, ProgressBar, ProgressStyle};

/// Keeps log lines from tearing the progress line.
static TERMINAL: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

/// Unlike `println!`, these do not panic when the reader has gone.
pub fn to_stdout(text: &str) {
    let _ = TERMINAL.suspend(|| writeln!(std::io::stdout(), "{text}"));
}

pub fn to_stderr(text: &str) {
    let _ = TERMINAL.suspend(|| writeln!(std::io::stderr(), "{}", printable(text)));
}

pub fn json(value: &serde_json::Value) {
    to_stdout(&value.to_string());
}

/// Users' text must not steer the terminal.
pub fn printable(text: &str) -> String {
    text.chars()
        .flat_map(
            |c| if c.is_control() && c != '\n' { c.escape_default().collect() } else { vec![c] },
        )
        .collect()
}

/// Aligned columns. `left` lists those that hold text; the others hold numbers.
pub fn table(
    header: &[&str],
    rows: impl IntoIterator<Item = Vec<String>>,
    left: &[usize],
) -> String {
    let cells =
        |row: Vec<String>| row.iter().map(|cell| printable(cell).replace('\n', "\\n")).collect();
    let rows: Vec<Vec<String>> = [header.iter().map(|&title| title.into()).collect()]
        .into_iter()
        .chain(rows)
        .map(cells)
        .collect();
    let widths: Vec<usize> = (0..header.len())
        .map(|c| rows.iter().map(|row| row[c].chars().count()).max().unwrap_or(0))
        .collect();
    let line = |row: &Vec<String>| {
        let cell = |(c, (text, &width)): (usize, (&String, &usize))| {
            if left.contains(&c) { format!("{text:<width$}") } else { format!("{text:>width$}") }
        };
        row.iter()
            .zip(&widths)
            .enumerate()
            .map(cell)
            .collect::<Vec<_>>()
            .join("  ")
            .trim_end()
            .to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

pub fn milliseconds(seconds: f64) -> String {
    format!("{:.2}", 1e3 * seconds)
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

    pub fn advance(&mut self, loss: Option<f32>) {
        self.bar.inc(1);
        self.frames += 1;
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

#[derive(Debug, Clone, Copy, Default)]
pub struct Mean {
    sum: f64,
    count: u64,
}

impl Mean {
    pub fn add(&mut self, value: Option<f32>) {
        if let Some(value) = value {
            (self.sum, self.count) = (self.sum + f64::from(value), self.count + 1);
        }
    }

    pub fn get(&self) -> Option<f64> {
        (self.count > 0).then(|| self.sum / self.count as f64)
    }
}
