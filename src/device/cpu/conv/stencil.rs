//! Which values of a padded picture each pixel of a convolution's result reads.

use crate::device::cpu::gemm::{Run, pair_columns};
use crate::device::cpu::team::{GRAIN, Team};
use crate::program::{ConvShape, Dims};

/// A picture with a border of zeros.
#[derive(Debug, Clone, Copy)]
pub struct Padding {
    inner: Dims,
    outer: Dims,
    before: [usize; 2],
    /// The picture's own channels, if it is rounded to pairs on the way.
    pub unpaired: Option<usize>,
}

impl Padding {
    fn new(inner: Dims, before: [usize; 2], after: [usize; 2]) -> Self {
        let (height, width) =
            (before[0] + inner.height + after[0], before[1] + inner.width + after[1]);
        Self { inner, outer: Dims { height, width, ..inner }, before, unpaired: None }
    }

    pub fn len(&self) -> usize {
        if self.inner == self.outer && self.unpaired.is_none() { 0 } else { self.outer.len() }
    }

    pub fn apply<'a>(&self, team: &Team, x: &'a [f32], scratch: &'a mut [f32]) -> &'a [f32] {
        let (isa, Self { inner, outer, before, unpaired }) = (team.isa, *self);
        if self.len() == 0 {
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
                let len = inner.width * unpaired.unwrap_or(inner.channels);
                let from = &x[(number / outer.height * inner.height + y) * len..][..len];
                left.fill(0.0);
                match unpaired {
                    None => middle.copy_from_slice(from),
                    Some(even) if even % 2 == 0 => {
                        pair_columns(isa, [1, len], (from, 0), None, (middle, 0))
                    }
                    Some(odd) => pair_columns(
                        isa,
                        [inner.width, odd],
                        (from, odd),
                        None,
                        (middle, inner.channels),
                    ),
                }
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

    /// The offsets of its points from `first` on, with so many in each picture.
    fn list(&self, [height, width]: [usize; 2], first: usize, mut offsets: &mut [usize]) {
        let (mut line, mut x, step) =
            (first / width, first % width, self.step[1] * self.dims.channels);
        while !offsets.is_empty() {
            let start = self.offset(line / height, line % height, x);
            let (these, rest) = offsets.split_at_mut(offsets.len().min(width - x));
            (0..).zip(these).for_each(|(index, offset)| *offset = start + index * step);
            (line, x, offsets) = (line + 1, 0, rest);
        }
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
}

impl Pixels {
    fn new(size: [usize; 2], source: Lattice, result: Lattice, runs: Vec<Run>) -> Self {
        Self { size, source, result, runs }
    }

    pub fn count(&self) -> usize {
        self.result.dims.batch * self.size[0] * self.size[1]
    }

    /// Where the pixels from `first` on start in the source.
    pub fn list_starts(&self, first: usize, starts: &mut [usize]) {
        self.source.list(self.size, first, starts);
    }

    /// The same in the result.
    pub fn list_pixels(&self, first: usize, pixels: &mut [usize]) {
        self.result.list(self.size, first, pixels);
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
