//! The sliding window of a convolution or a pool.

use serde::{Deserialize, Serialize};

use crate::model::{Keys, Parsed};

/// For a stride, a padding, a dilation and a convolution's kernel.
pub const MAX_WINDOW: usize = 4096;

/// Each pair is `[vertical, horizontal]`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Window {
    pub kernel: [usize; 2],
    pub stride: [usize; 2],
    pub padding: [usize; 2],
    pub dilation: [usize; 2],
}

impl Window {
    pub const POINT: Self = Self::square(1, 1, 0);

    pub const fn square(kernel: usize, stride: usize, padding: usize) -> Self {
        Self { kernel: [kernel; 2], stride: [stride; 2], padding: [padding; 2], dilation: [1; 2] }
    }

    /// A pool's stride defaults to its kernel.
    pub fn read(keys: &Keys, pool: bool) -> Parsed<Self> {
        let Some(kernel) = keys.pair("kernel", 1)? else {
            return keys.refuse("kernel", "this layer needs `kernel`, such as 3 or [3, 5]");
        };
        let stride = keys.pair("stride", 1)?.unwrap_or(if pool { kernel } else { [1; 2] });
        let dilation = keys.pair("dilation", 1)?.unwrap_or([1; 2]);
        let padding = if keys.text("padding").is_ok_and(|text| text.as_deref() == Some("same")) {
            let reach = [0, 1].map(|axis| (kernel[axis] - 1) * dilation[axis]);
            if reach.iter().any(|r| r % 2 == 1) {
                return keys.refuse(
                    "padding",
                    "\"same\" needs an odd kernel; give the padding as a number",
                );
            }
            reach.map(|r| r / 2)
        } else {
            keys.pair("padding", 0)?.unwrap_or([0; 2])
        };
        Ok(Self { kernel, stride, padding, dilation })
    }

    pub fn taps(&self) -> usize {
        self.kernel[0] * self.kernel[1]
    }

    /// The output's size along `axis`, if the window fits at all.
    pub fn output_size(&self, axis: usize, input: usize) -> Option<usize> {
        let span = (self.kernel[axis] - 1) * self.dilation[axis] + 1;
        Some((input + 2 * self.padding[axis]).checked_sub(span)? / self.stride[axis] + 1)
    }

    /// With a last window that may hang over the edge, as PyTorch's `ceil_mode` has it.
    pub fn ceiled_size(&self, axis: usize, input: usize) -> Option<usize> {
        let size = self.output_size(axis, input + self.stride[axis] - 1)?;
        Some(size - usize::from((size - 1) * self.stride[axis] >= input + self.padding[axis]))
    }

    /// The smallest input that gives `output`, if there is one.
    pub fn input_size(&self, axis: usize, output: usize) -> Option<usize> {
        let reach = (self.kernel[axis] - 1) * self.dilation[axis];
        ((output - 1) * self.stride[axis] + reach + 1).checked_sub(2 * self.padding[axis])
    }

    /// As it acts on a tensor of this rank. A sequence is a picture of one line.
    pub fn for_rank(mut self, rank: usize) -> Self {
        if rank < 4 {
            (self.kernel[0], self.stride[0], self.padding[0], self.dilation[0]) = (1, 1, 0, 1);
        }
        self
    }
}

/// The height and the width.
pub fn extent(x: &[usize]) -> Result<[usize; 2], String> {
    match *x {
        [_, _, length] => Ok([1, length]),
        [_, _, height, width] => Ok([height, width]),
        _ => Err(format!(
            "it needs [batch, channels, height, width] or [batch, channels, length], but gets {x:?}"
        )),
    }
}

/// The shape that a window leaves, given the `size` that it leaves along an axis.
pub fn slide(
    x: &[usize],
    channels: usize,
    window: Window,
    size: impl Fn(&Window, usize, usize) -> Option<usize>,
) -> Result<Vec<usize>, String> {
    let ([height, width], window) = (extent(x)?, window.for_rank(x.len()));
    match (size(&window, 0, height), size(&window, 1, width)) {
        (Some(h), Some(w)) => Ok([&[x[0], channels], &[h, w][4 - x.len()..]].concat()),
        _ => Err(format!(
            "its {}x{} kernel does not fit its {width}x{height} input; use larger samples or add padding",
            window.kernel[1], window.kernel[0]
        )),
    }
}
