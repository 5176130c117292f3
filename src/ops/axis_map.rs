//! Linear maps along one axis, in which each output is a weighted sum of a few inputs.

use serde::{Deserialize, Serialize};

use super::Window;

/// For the table of one map.
pub const MAX_TAPS: usize = 1 << 24;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum AxisMap {
    /// As in Python. The step is not 0.
    Slice {
        start: i64,
        end: i64,
        step: i64,
    },
    /// Negative indexes count from the end.
    Gather(Vec<i64>),
    /// Negative amounts crop.
    Pad {
        before: i32,
        after: i32,
        border: Border,
    },
    Resize {
        to: Target,
        interpolation: Interpolation,
        alignment: Alignment,
    },
    /// Along the horizontal of the window.
    Average {
        window: Window,
        ceil: bool,
        count_padding: bool,
    },
    /// The means of so many bins, as in PyTorch's adaptive pools.
    Bins(usize),
    /// Each tap is an output, an input and a weight, in the order of the outputs.
    Listed {
        size: usize,
        taps: Vec<(usize, usize, f32)>,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Border {
    Zeros,
    Reflect,
    Replicate,
    Circular,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Target {
    Size(usize),
    Scale(f32),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Interpolation {
    Linear,
    Floor,
    Ceil,
    RoundDown,
    RoundUp,
}

/// Where an output lies among the inputs. The names are ONNX's.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Alignment {
    HalfPixel,
    PyTorchHalfPixel,
    Corners,
    Asymmetric,
}

impl AxisMap {
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Slice { .. } => "slice",
            Self::Gather(_) => "gather",
            Self::Pad { .. } => "pad",
            Self::Resize { .. } => "resize",
            Self::Average { .. } | Self::Bins(_) => "avg_pool",
            Self::Listed { .. } => "resample",
        }
    }

    /// Whether each output is one input, or zero.
    pub fn only_picks(&self) -> bool {
        matches!(self, Self::Slice { .. } | Self::Gather(_) | Self::Pad { .. })
    }

    /// The size that it makes of `input`.
    pub fn size(&self, input: usize) -> Result<usize, String> {
        let (size, taps) = match *self {
            Self::Slice { start, end, step } => (slice(start, end, step, input).1, 1),
            Self::Gather(ref indexes) => {
                if let Some(index) =
                    indexes.iter().find(|&&i| i < -(input as i64) || i >= input as i64)
                {
                    return Err(format!("the index {index} lies outside a size of {input}"));
                }
                (indexes.len(), 1)
            }
            Self::Pad { before, after, border } => {
                if border == Border::Reflect && i64::from(before.max(after)) >= input as i64 {
                    return Err(format!("a size of {input} is too small to reflect that far"));
                }
                ((input as i64 + i64::from(before) + i64::from(after)).max(0) as usize, 1)
            }
            Self::Bins(size) => (size, input.div_ceil(size) + 1),
            Self::Resize { to: Target::Size(size), .. } => (size, 2),
            Self::Resize { to: Target::Scale(scale), .. } => ((input as f32 * scale) as usize, 2),
            Self::Listed { size, .. } => (size, 1),
            Self::Average { window, ceil, .. } => {
                let size = if ceil { Window::ceiled_size } else { Window::output_size };
                (size(&window, 1, input).unwrap_or(0), window.kernel[1])
            }
        };
        if size.saturating_mul(taps).max(input) > MAX_TAPS {
            return Err(format!(
                "going from a size of {input} to {size} is past the limit of {MAX_TAPS} terms along one dimension"
            ));
        }
        Ok(size)
    }

    /// Calls `tap(output, input, weight)` in the order of the outputs. `size` has taken `input`.
    pub fn for_each_tap(&self, input: usize, mut tap: impl FnMut(usize, usize, f32)) {
        if let Self::Listed { taps, .. } = self {
            return taps.iter().for_each(|&(to, from, weight)| tap(to, from, weight));
        }
        let (size, len) = (self.size(input).unwrap_or(0), input as i64);
        for output in 0..size {
            let mut copy = |from: i64| tap(output, from as usize, 1.0);
            match *self {
                Self::Slice { start, end, step } => {
                    copy(slice(start, end, step, input).0 + output as i64 * step)
                }
                Self::Gather(ref indexes) => copy(indexes[output].rem_euclid(len)),
                Self::Pad { before, border, .. } => {
                    match (output as i64 - i64::from(before), border) {
                        (from, _) if (0..len).contains(&from) => copy(from),
                        (_, Border::Zeros) => {}
                        (from, Border::Reflect) => copy(len - 1 - (len - 1 - from.abs()).abs()),
                        (from, Border::Replicate) => copy(from.clamp(0, len - 1)),
                        (from, Border::Circular) => copy(from.rem_euclid(len)),
                    }
                }
                Self::Resize { to, interpolation, alignment } => {
                    let place =
                        alignment.place(output, [input, size], to).clamp(0.0, (len - 1) as f64);
                    match interpolation {
                        Interpolation::Floor => copy(place.floor() as i64),
                        Interpolation::Ceil => copy(place.ceil() as i64),
                        Interpolation::RoundDown => copy((place - 0.5).ceil() as i64),
                        Interpolation::RoundUp => copy((place + 0.5).floor() as i64),
                        Interpolation::Linear => {
                            tap(output, place as usize, 1.0 - place.fract() as f32);
                            tap(output, place.ceil() as usize, place.fract() as f32);
                        }
                    }
                }
                Self::Listed { .. } => {}
                Self::Bins(_) => {
                    let bin = output * input / size..((output + 1) * input).div_ceil(size);
                    bin.clone().for_each(|from| tap(output, from, 1.0 / bin.len() as f32));
                }
                Self::Average { window, count_padding, .. } => {
                    let (start, padding) = (output * window.stride[1], window.padding[1]);
                    let end = (start + window.kernel[1]).min(input + 2 * padding);
                    let inside =
                        start.saturating_sub(padding)..end.saturating_sub(padding).min(input);
                    let count = if count_padding { end - start } else { inside.len() };
                    inside.for_each(|from| tap(output, from, 1.0 / count as f32));
                }
            }
        }
    }

    /// Where its outputs start, if they are a run of the inputs.
    pub fn run_start(&self, input: usize) -> Option<usize> {
        let Self::Slice { start, end, step: 1 } = *self else { return None };
        Some(slice(start, end, 1, input).0 as usize)
    }
}

/// The first index, and how many there are.
fn slice(start: i64, end: i64, step: i64, input: usize) -> (i64, usize) {
    let (len, back) = (input as i64, i64::from(step < 0));
    let bound = |index: i64| if index < 0 { index + len } else { index }.clamp(-back, len - back);
    let (start, end) = (bound(start), bound(end));
    let distance = ((end - start) * step.signum()).max(0);
    (start, distance.unsigned_abs().div_ceil(step.unsigned_abs()) as usize)
}

impl Alignment {
    pub fn place(self, output: usize, [inputs, outputs]: [usize; 2], to: Target) -> f64 {
        let (output, inputs, outputs) = (output as f64, inputs as f64, outputs as f64);
        // Multiplying first keeps a whole result whole.
        let back = |place: f64| match to {
            Target::Size(_) => place * inputs / outputs,
            Target::Scale(scale) => place / f64::from(scale),
        };
        match self {
            Self::PyTorchHalfPixel | Self::Corners if outputs == 1.0 => 0.0,
            Self::HalfPixel | Self::PyTorchHalfPixel => back(output + 0.5) - 0.5,
            Self::Corners => output * (inputs - 1.0) / (outputs - 1.0),
            Self::Asymmetric => back(output),
        }
    }
}
