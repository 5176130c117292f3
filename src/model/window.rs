//! The sliding window of a convolution or a pool.

use serde::{Deserialize, Serialize};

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
