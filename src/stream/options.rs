//! What a user asks of a stream, and the limits on it.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use crate::error::{Result, invalid};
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

#[derive(Clone, Debug)]
pub struct StreamOptions {
    pub input: PathBuf,
    pub targets: Option<PathBuf>,
    pub size: Option<Size>,
    /// Each pass stops after this many samples.
    pub frames: Option<u64>,
    /// The source is opened again for each pass.
    pub epochs: u64,
    pub window: Option<usize>,
    pub fps: Option<f64>,
    /// What the model takes. Pictures come as 1 (grey), 3 (RGB, the default) or 6 (pairs).
    pub channels: Option<usize>,
}

impl StreamOptions {
    pub(super) fn check(&self) -> Result<()> {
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
