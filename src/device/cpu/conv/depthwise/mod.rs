//! Convolutions in which each channel sees only itself. They go a panel of channels at a time, so
//! that the lines under the kernel stay in the first-level cache.

mod line;

use std::ops::Range;

pub use line::Picture;
use line::{BLOCK, Line, Work};

use super::{Machine, Pass, PassData, learn_from_parts};
use crate::device::cpu::parameters::{Panel, Panels};
use crate::device::cpu::sink::Sink;
use crate::device::cpu::team::{Needs, Shared, Team, piece, pieces};
use crate::program::{ConvShape, Dims};

/// The most pixels of a line that are computed at once, and the fewest that are then put.
const ROWS: usize = 4 * BLOCK;
/// About how many values of the source a band of lines has, so that it stays in the cache between panels.
const BAND: usize = 64 << 10;
/// The most partial gradients. Shapes alone decide their number, so threads change no bit.
const PARTS: usize = 16;

/// The pixels of the result that meet the same taps. A forward pass has one; the input's gradient
/// has one for each phase of the stride.
#[derive(Debug)]
pub struct Phase {
    /// Its pixels in a picture of the result: how many, from where, and how far apart.
    size: [usize; 2],
    first: [usize; 2],
    step: [usize; 2],
    /// How far the source moves from one to the next.
    stride: [usize; 2],
    /// For each row of the kernel: how far down the source it reads, and its first tap.
    lines: Vec<(isize, usize)>,
    /// The same across, for each run of `reach` neighbouring inputs, whose taps are `tap_step` apart.
    columns: Vec<(isize, usize)>,
    reach: usize,
    tap_step: isize,
    /// Of the whole kernel.
    taps: usize,
    /// The first line of the source below those that its first line reads.
    lead: usize,
}

impl Phase {
    /// `meets` says where in the source a tap of an axis reads, if it does.
    fn new(
        shape: &ConvShape,
        [size, first, step, stride]: [[usize; 2]; 4],
        meets: impl Fn(usize, isize) -> Option<isize>,
    ) -> Self {
        let window = shape.window;
        let [lines, mut columns] = [0, 1].map(|axis| {
            let shift =
                |tap| (tap * window.dilation[axis]) as isize - window.padding[axis] as isize;
            let number = |tap| if axis == 0 { tap * window.kernel[1] } else { tap };
            let mut taps: Vec<_> = (0..window.kernel[axis])
                .filter_map(|tap| Some((meets(axis, shift(tap))?, number(tap))))
                .collect();
            taps.sort_unstable();
            taps
        });
        let (mut reach, mut tap_step) = (1, 0);
        if Line::has_kernel(columns.len(), stride[1]) && columns[1].0 == columns[0].0 + 1 {
            (reach, tap_step) = (columns.len(), columns[1].1 as isize - columns[0].1 as isize);
            columns.truncate(1);
        }
        let lead = lines.last().map_or(0, |last| (last.0 + 1).max(0) as usize);
        Self {
            size,
            first,
            step,
            stride,
            lines,
            columns,
            reach,
            tap_step,
            taps: window.taps(),
            lead,
        }
    }

    fn forward(shape: &ConvShape) -> Self {
        let size = [shape.output.height, shape.output.width];
        Self::new(shape, [size, [0; 2], [1; 2], shape.window.stride], |_, shift| Some(shift))
    }

    fn backward(shape: &ConvShape) -> Vec<Self> {
        let (stride, whole) = (shape.window.stride, [shape.input.height, shape.input.width]);
        let phase = |first: [usize; 2]| {
            let size = [0, 1].map(|axis| (whole[axis] - first[axis]).div_ceil(stride[axis]));
            Self::new(shape, [size, first, stride, [1; 2]], |axis, shift| {
                let (distance, stride) = (first[axis] as isize - shift, stride[axis] as isize);
                (distance % stride == 0).then_some(distance / stride)
            })
        };
        let [down, across] = [0, 1].map(|axis| stride[axis].min(whole[axis]));
        (0..down * across).map(|index| phase([index / across, index % across])).collect()
    }
}

#[derive(Debug)]
pub struct Depthwise {
    machine: Machine,
    pub shape: ConvShape,
    weights: Panels,
    /// The source and the result of `phases`.
    ends: [Dims; 2],
    phases: Vec<Phase>,
    gradient: Option<Phase>,
}

impl Depthwise {
    pub fn new(machine: Machine, shape: &ConvShape, pass: Pass) -> Self {
        let (ends, phases) = match pass {
            Pass::Forward => ([shape.input, shape.output], vec![Phase::forward(shape)]),
            Pass::Backward { .. } => ([shape.output, shape.input], Phase::backward(shape)),
        };
        let gradient = pass.learns().then(|| Phase::forward(shape));
        Self { machine, shape: *shape, weights: machine.panels(shape), ends, phases, gradient }
    }

    pub fn needs(&self) -> Needs {
        let common = self.gradient.as_ref().map_or(0, |_| PARTS * self.weights.len());
        Needs { common, local: 2 * ROWS * self.machine.isa.panel() }
    }

    /// A panel of one picture of a tensor.
    fn picture<'a>(tensor: &'a [f32], dims: Dims, number: usize, panel: &Panel) -> Picture<'a> {
        let values =
            &tensor[number * dims.height * dims.width * dims.channels + panel.columns.start..];
        Picture { values, size: [dims.height, dims.width], pixel: dims.channels, wrap: usize::MAX }
    }

    pub fn run(&self, team: &Team, common: &mut [f32], data: &mut PassData) {
        let (x, panels) = (data.source, self.weights.count());
        if let Some(sink) = data.sink {
            let (weights, [source, _], height) =
                (data.weights.values(), self.ends, self.phases[0].size[0]);
            let largest = self.shape.input.len() / source.batch;
            let bands =
                largest.div_ceil(BAND).max(self.machine.tasks().div_ceil(panels * source.batch));
            let size = height.div_ceil(bands);
            let bands = height.div_ceil(size);
            team.each(source.batch * bands * panels, |index, local| {
                let (number, lines) =
                    (index / panels / bands, piece(index / panels % bands, size, height));
                let panel = self.weights.panel(index % panels);
                let picture = Self::picture(x, source, number, &panel);
                // SAFETY: each task has its own lines or its own panel.
                unsafe { self.slide(picture, (number, lines), (weights, &panel), sink, local) }
            });
        }
        if let (Some(phase), Some(learning)) = (&self.gradient, data.weights.learning()) {
            let (lines, len) = (self.shape.output.batch * phase.size[0], self.weights.len());
            let size = lines.div_ceil(self.shape.input.len().div_ceil(BAND).min(PARTS));
            let parts = &mut common[..lines.div_ceil(size) * len];
            let (shared, input) = (Shared::new(parts), learning.x);
            team.each(lines.div_ceil(size) * panels, |index, _| {
                let panel = self.weights.panel(index % panels);
                // SAFETY: each task has its own panel of its own part.
                let gradient =
                    unsafe { shared.skip(index / panels * len).part(panel.rows(0..phase.taps)) };
                gradient.fill(0.0);
                for line in piece(index / panels, size, lines) {
                    let (Dims { height, width, channels, .. }, first) =
                        (self.shape.output, panel.columns.start);
                    let source = Self::picture(input, self.shape.input, line / height, &panel);
                    let dy = &x[line * width * channels + first..];
                    let wishes =
                        ([Some(dy.as_ptr().wrapping_add(width * channels)), None, None], channels);
                    let line = Line {
                        phase,
                        source,
                        y: line % height,
                        xs: 0..width,
                        channels: panel.columns.len(),
                        wishes,
                    };
                    line.run(self.machine.isa, Work::Correlate { dy, gradient });
                }
            });
            learn_from_parts(team, parts, len, &learning.weight);
        }
    }

    /// Puts a panel of some lines of each phase of the picture with this number.
    ///
    /// # Safety
    /// No other thread puts the same.
    pub unsafe fn slide(
        &self,
        source: Picture,
        (number, lines): (usize, Range<usize>),
        (weights, panel): (&[f32], &Panel),
        sink: &Sink,
        sums: &mut [f32],
    ) {
        let (isa, result, weights) =
            (self.machine.isa, self.ends[1], &weights[panel.rows(0..self.weights.taps)]);
        let (mut pixels, mut count) = ([0; 2 * ROWS], 0);
        // SAFETY: passed on to the caller.
        let put = |sums: &[f32], pixels: &[usize]| unsafe {
            sink.put_block(isa, (sums, panel.width), pixels, panel.columns.clone())
        };
        for y in lines {
            for phase in self.phases.iter().filter(|phase| y < phase.size[0]) {
                let line = (number * result.height + phase.first[0] + y * phase.step[0])
                    * result.width
                    + phase.first[1];
                let step = phase.step[1] * result.channels;
                for xs in pieces(0..phase.size[1], ROWS) {
                    let first = line * result.channels + xs.start * step;
                    let wishes = (
                        sink.tensors()
                            .map(|tensor| Some(tensor?.wrapping_add(first + panel.columns.start))),
                        step,
                    );
                    let line = Line {
                        phase,
                        source,
                        y,
                        xs: xs.clone(),
                        channels: panel.columns.len(),
                        wishes,
                    };
                    line.run(isa, Work::Slide { weights, sums: &mut sums[count * panel.width..] });
                    (0..xs.len()).for_each(|index| pixels[count + index] = first + index * step);
                    count += xs.len();
                    if count >= ROWS - 4 {
                        put(sums, &pixels[..std::mem::take(&mut count)]);
                    }
                }
            }
        }
        put(sums, &pixels[..count]);
    }
}
