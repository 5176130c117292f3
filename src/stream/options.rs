//! What a user asks of a stream, and the limits on it.

use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use super::Faults;
use crate::error::{Result, invalid};
use crate::model::Input;
use crate::tensor::element_count;

/// 1 GiB of `f32`: enough for a pair of 8K frames.
pub const MAX_SAMPLE_VALUES: usize = 1 << 28;
pub const MAX_WINDOW_BYTES: usize = 1 << 31;
pub const MAX_WINDOW_ROWS: usize = 1 << 16;
const MAX_SIDE: usize = 1 << 15;
const MIN_FPS: f64 = 0.001;

/// The number of values in one sample of this shape, or what is wrong with the shape.
pub fn sample_values(shape: &[usize]) -> Result<usize, String> {
    match element_count(shape) {
        Some(0) => Err(format!("a sample of shape {shape:?} holds no values")),
        Some(count) if count <= MAX_SAMPLE_VALUES => Ok(count),
        _ => Err(format!(
            "a sample of shape {shape:?} is past the limit of {MAX_SAMPLE_VALUES} values"
        )),
    }
}

/// Of a picture, in pixels.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Size {
    pub width: usize,
    pub height: usize,
}

impl Size {
    pub fn pixels(self) -> usize {
        self.width * self.height
    }

    /// The size, if an RGB picture of it is within the limits.
    pub(super) fn checked(self) -> Result<Self, String> {
        if ![self.width, self.height].iter().all(|side| (1..=MAX_SIDE).contains(side)) {
            return Err(format!("the sides of a picture must be 1 to {MAX_SIDE}, not {self}"));
        }
        sample_values(&[3, self.height, self.width]).map(|_| self)
    }
}

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.split_once(['x', 'X'])
            .and_then(|(w, h)| Some(Self { width: w.parse().ok()?, height: h.parse().ok()? }))
            .ok_or("expected WIDTHxHEIGHT, such as 320x240")?
            .checked()
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}x{}", self.width, self.height)
    }
}

/// What becomes of a row that lacks a reading.
#[derive(Clone, Copy, Debug, Default, PartialEq, clap::ValueEnum)]
pub enum Gaps {
    /// Take the column's last reading
    #[default]
    Hold,
    /// Drop the row
    Skip,
    /// End the run
    Error,
}

#[derive(Clone, Debug, Default)]
pub struct StreamOptions {
    /// What the model takes, which decides the form of the samples.
    pub model_inputs: Vec<Input>,
    /// One source for each of those.
    pub inputs: Vec<PathBuf>,
    /// One source for each of the loss's.
    pub targets: Vec<PathBuf>,
    /// Lists with commas: none, one for all tables, or one for each.
    pub columns: Vec<String>,
    /// A list for each target that a table holds.
    pub target_columns: Vec<String>,
    /// Whether the tables have a header: unsaid, one answer for all, or one for each of the
    /// `inputs` and then of the `targets`.
    pub headers: Vec<bool>,
    /// Of a table, in one sample.
    pub rows: Option<usize>,
    /// The one input is a table whatever the model takes, and its samples are `[1, rows, columns]`.
    pub any_table: bool,
    /// The default input columns, for a table that has them all.
    pub known_columns: Vec<String>,
    /// The target columns stay among the default input columns.
    pub targets_are_inputs: bool,
    /// If empty, the labels' own names in sorted order.
    pub classes: Vec<String>,
    /// None, one list for all inputs, or one for each.
    pub mean: Vec<Vec<f32>>,
    pub deviation: Vec<Vec<f32>>,
    pub size: Option<Size>,
    /// Each pass stops after this many samples.
    pub frames: Option<u64>,
    /// The source is opened again for each pass.
    pub epochs: u64,
    pub window: Option<usize>,
    pub fps: Option<f64>,
    pub gaps: Gaps,
    /// The input is a file that is read as it grows.
    pub follow: bool,
    /// How long a camera may stay away.
    pub patience: Duration,
    /// PEM that is trusted in place of the system's authorities.
    pub camera_certificate: Option<PathBuf>,
    /// Where the stream counts what it got past.
    pub faults: Faults,
}

impl StreamOptions {
    /// One pass at full speed, with nothing chosen.
    pub fn new(model_inputs: Vec<Input>, inputs: Vec<PathBuf>) -> Self {
        Self { model_inputs, inputs, epochs: 1, ..Self::default() }
    }

    /// Whether nothing has to stay in step with the input's rows.
    pub(super) fn has_one_source(&self) -> bool {
        self.inputs.len() == 1 && self.targets.is_empty()
    }

    /// Of the source that messages call `name`.
    pub(super) fn has_header(&self, name: &Path) -> Option<bool> {
        let place =
            |name: &Path| self.inputs.iter().chain(&self.targets).position(|path| path == name);
        let place =
            place(name).or_else(|| place(Path::new("-"))).filter(|_| self.headers.len() > 1);
        self.headers.get(place.unwrap_or(0)).copied()
    }

    pub(super) fn check(&self) -> Result<()> {
        if self.headers.len() > 1 && self.headers.len() != self.inputs.len() + self.targets.len() {
            invalid!("give --header once, or once for each --input and then for each --targets");
        }
        if self.follow && !self.has_one_source() {
            invalid!("--follow reads one table; give one --input, and its --target-columns");
        }
        let (given, wanted) = (self.inputs.len(), self.model_inputs.len());
        if given != wanted {
            invalid!("give one --input for each of the model's inputs: {wanted}, not {given}");
        }
        if self.inputs.iter().chain(&self.targets).filter(|path| path.as_os_str() == "-").count()
            > 1
        {
            invalid!(
                "only one --input or --targets can be standard input; give the others as files"
            );
        }
        if self.target_columns.len() > self.targets.len().max(1) {
            invalid!(
                "give --target-columns once for each --targets, which may name the input's table again"
            );
        }
        for (flag, lists) in [("--mean", &self.mean), ("--std", &self.deviation)] {
            if lists.len() > 1 && lists.len() != wanted {
                invalid!(
                    "give {flag} once, with commas between its values, or once for each --input"
                );
            }
        }
        if !self.deviation.iter().flatten().all(|&deviation| deviation > 0.0) {
            invalid!("--std must be above 0; give 1 for a channel that never changes");
        }
        if self.rows == Some(0) {
            invalid!("--rows must be at least 1");
        }
        let mut seen = std::collections::HashSet::new();
        if let Some(name) = self.classes.iter().find(|&name| name.is_empty() || !seen.insert(name))
        {
            invalid!("--classes needs names that differ and are not empty; change {name:?}");
        }
        if self.epochs == 0 {
            invalid!("--epochs must be at least 1");
        }
        if self.frames == Some(0) {
            invalid!("--frames must be at least 1");
        }
        if self.window.is_some_and(|rows| !(1..=MAX_WINDOW_ROWS).contains(&rows)) {
            invalid!("--window must be 1 to {MAX_WINDOW_ROWS}");
        }
        if self.fps.is_some_and(|fps| !(MIN_FPS..f64::INFINITY).contains(&fps)) {
            invalid!("--fps must be a finite number, at least {MIN_FPS}");
        }
        if let Some(Err(problem)) = self.size.map(Size::checked) {
            invalid!("--size: {problem}");
        }
        Ok(())
    }
}
