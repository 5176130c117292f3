//! Which values of a padded picture each pixel of a convolution's result reads.

use crate::device::cpu::gemm::{Row, Run};
use crate::device::cpu::team::{GRAIN, Team};
use crate::program::{ConvShape, Dims};

/// A picture with a border of zeros.
#[derive(Debug, Clone, Copy)]
pub struct Padding {
    inner: Dims,
    outer: Dims,
    before: [usize; 2],
}

impl Padding {
    fn new(inner: Dims, before: [usize; 2], after: [usize; 2]) -> Self {
        let (height, width) =
            (before[0] + inner.height + after[0], before[1] + inner.width + after[1]);
        Self { inner, outer: Dims { height, width, ..inner }, before }
    }

    pub fn len(&self) -> usize {
        if self.inner == self.outer { 0 } else { self.outer.len() }
    }

    pub fn apply<'a>(&self, team: &Team, x: &'a [f32], scratch: &'a mut [f32]) -> &'a [f32] {
        let Self { inner, outer, before } = *self;
        if inner == outer {
            return x;
        }
        let (line, inner_line) = (outer.width * outer.channels, inner.width * inner.channels);
        let (padded, lines) = (&mut scratch[..outer.len()], GRAIN.div_ceil(line));
        team.chunks(padded, lines * line, |index, chunk, _| {
            for (number, to) in (index * lines..).zip(chunk.chunks_mut(line)) {
                let y = (number % outer.height).wrapping_sub(before[0]);
                if y >= inner.height {
                    to.fill(0.0);
                    continue;
                }
                let (left, rest) = to.split_at_mut(before[1] * inner.channels);
                let (middle, right) = rest.split_at_mut(inner_line);
                let from = (number / outer.height * inner.height + y) * inner_line;
                left.fill(0.0);
                middle.copy_from_slice(&x[from..from + inner_line]);
                right.fill(0.0);
            }
        });
        padded
    }
}

/// Every `step`th pixel of a tensor along each axis, from `first` on.
#[derive(Debug, Clone, Copy)]
struct Lattice {
    dims: Dims,
    first: [usize; 2],
    step: [usize; 2],
}

impl Lattice {
    fn offset(&self, picture: usize, y: usize, x: usize) -> usize {
        let (y, x) = (self.first[0] + y * self.step[0], self.first[1] + x * self.step[1]);
        ((picture * self.dims.height + y) * self.dims.width + x) * self.dims.channels
    }
}

/// The pixels of the result that meet the same taps.
#[derive(Debug)]
pub struct Pixels {
    size: [usize; 2],
    source: Lattice,
    result: Lattice,
    /// Of whole pixels of the source.
    pub runs: Vec<Run>,
    /// The number of each run's first tap.
    pub first_taps: Vec<usize>,
}

impl Pixels {
    fn new(size: [usize; 2], source: Lattice, result: Lattice, runs: Vec<Run>) -> Self {
        let first_taps = runs.iter().map(|run| run.weight_row / source.dims.channels).collect();
        Self { size, source, result, runs, first_taps }
    }

    pub fn count(&self) -> usize {
        self.result.dims.batch * self.size[0] * self.size[1]
    }

    pub fn list_rows(&self, first: usize, rows: &mut [Row]) {
        let [height, width] = self.size;
        let (mut line, mut x, mut rows) = (first / width, first % width, rows.iter_mut());
        while rows.len() > 0 {
            let (picture, y) = (line / height, line % height);
            for (x, row) in (x..width).zip(&mut rows) {
                let (source, pixel) =
                    (self.source.offset(picture, y, x), self.result.offset(picture, y, x));
                *row = Row { source, pixel };
            }
            (line, x) = (line + 1, 0);
        }
    }
}

#[derive(Debug)]
pub struct Stencil {
    pub padding: Padding,
    pub passes: Vec<Pixels>,
}

impl Stencil {
    pub fn forward(shape: &ConvShape) -> Self {
        let ConvShape { input, output, window, .. } = *shape;
        let padding = Padding::new(input, window.padding, window.padding);
        // Without dilation, a whole row of the kernel is contiguous.
        let joined = if window.dilation[1] == 1 { window.kernel[1] } else { 1 };
        let taps = Lattice { dims: padding.outer, first: [0; 2], step: window.dilation };
        let run = |tap: usize| Run {
            offset: taps.offset(0, tap / window.kernel[1], tap % window.kernel[1]),
            len: joined * input.channels,
            weight_row: tap * input.channels,
        };
        let pass = Pixels::new(
            [output.height, output.width],
            Lattice { step: window.stride, ..taps },
            Lattice { dims: output, first: [0; 2], step: [1; 2] },
            (0..window.taps()).step_by(joined).map(run).collect(),
        );
        Self { padding, passes: vec![pass] }
    }

    /// Makes the input's gradient from the output's, in one pass for each phase of the stride.
    pub fn backward(shape: &ConvShape) -> Self {
        let ConvShape { input, output, window, .. } = *shape;
        let (inputs, outputs) = ([input.height, input.width], [output.height, output.width]);
        let reach = |axis: usize| (window.kernel[axis] - 1) * window.dilation[axis];
        let before = [0, 1].map(|a| reach(a).saturating_sub(window.padding[a]) / window.stride[a]);
        let after = [0, 1].map(|a| {
            ((inputs[a] - 1 + window.padding[a]) / window.stride[a] + 1).saturating_sub(outputs[a])
        });
        let padding = Padding::new(output, before, after);
        let source = Lattice { dims: padding.outer, first: [0; 2], step: [1; 2] };
        // The padded output from which a tap reaches the first input of a phase, if it does.
        let origin = |axis: usize, phase: usize, tap: usize| {
            let stride = window.stride[axis];
            (before[axis] * stride + phase + window.padding[axis])
                .checked_sub(tap * window.dilation[axis])
                .filter(|distance| distance.is_multiple_of(stride))
                .map(|distance| distance / stride)
        };
        let mut passes = Vec::new();
        for y in 0..window.stride[0].min(input.height) {
            for x in 0..window.stride[1].min(input.width) {
                let run = |tap: usize| {
                    let (ky, kx) = (tap / window.kernel[1], tap % window.kernel[1]);
                    let offset = source.offset(0, origin(0, y, ky)?, origin(1, x, kx)?);
                    Some(Run { offset, len: output.channels, weight_row: tap * output.channels })
                };
                let first = [y, x];
                let size = [0, 1].map(|a| (inputs[a] - first[a]).div_ceil(window.stride[a]));
                let result = Lattice { dims: input, first, step: window.stride };
                passes.push(Pixels::new(
                    size,
                    source,
                    result,
                    (0..window.taps()).filter_map(run).collect(),
                ));
            }
        }
        Self { padding, passes }
    }
}
