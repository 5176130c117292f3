//! A direct convolution and the depthwise one after it, as one. The wide picture between them never
//! exists: a few lines of a panel of it at a time go round in the cache.

use std::ops::Range;

use super::Machine;
use super::depthwise::{Depthwise, Picture};
use super::direct::{Direct, MAX_ROWS, Rows};
use crate::device::cpu::sink::{Finish, Sink};
use crate::device::cpu::team::{Needs, Team, piece, pieces};

/// About how many pixels the first convolution makes at once.
const PIXELS: usize = 196;

pub struct Widened<'a> {
    pub machine: Machine,
    pub first: &'a Direct,
    pub second: &'a Depthwise,
}

impl Widened<'_> {
    /// How many lines of the result are made at once.
    fn step(&self) -> usize {
        let shape = &self.second.shape;
        (PIXELS / (shape.input.width * shape.window.stride[0])).max(1)
    }

    /// The lines of the wide picture that some lines of the result read.
    fn needed(&self, lines: &Range<usize>) -> Range<usize> {
        let (window, height) = (self.second.shape.window, self.second.shape.input.height);
        let end =
            (lines.end - 1) * window.stride[0] + (window.kernel[0] - 1) * window.dilation[0] + 1;
        let [start, end] = [lines.start * window.stride[0], end]
            .map(|line| line.saturating_sub(window.padding[0]).min(height));
        start..end
    }

    /// How many lines are kept. It is a power of two.
    fn kept(&self) -> usize {
        let (window, height) = (self.second.shape.window, self.second.shape.input.height);
        let reach =
            (self.step() - 1) * window.stride[0] + (window.kernel[0] - 1) * window.dilation[0] + 1;
        reach.min(height).next_power_of_two()
    }

    fn ring_len(&self) -> usize {
        self.kept() * self.second.shape.input.width * self.machine.isa.panel()
    }

    pub fn needs(&self) -> Needs {
        let local = self.ring_len() + self.first.product_len().max(self.second.needs().local);
        Needs { local, ..self.first.needs() }
    }

    /// `finish` is the first's, and [is local](Finish::is_local).
    pub fn run(
        &self,
        team: &Team,
        common: &mut [f32],
        x: &[f32],
        weights: [&[f32]; 2],
        finish: Finish,
        sink: &Sink,
    ) {
        let (source, shape) = (self.first.source(team, x, common), &self.second.shape);
        let (layout, wide, height) = (self.machine.panels(shape), shape.input, shape.output.height);
        let (panels, wrap) = (layout.count(), self.kept() - 1);
        let size = height.div_ceil(self.machine.tasks().div_ceil(panels * wide.batch));
        let (bands, following) = (height.div_ceil(size), team.following);
        team.each(wide.batch * bands * panels, |index, local| {
            let (number, panel) = (index / panels / bands, layout.panel(index % panels));
            let ((ring, local), mut made) = (local.split_at_mut(self.ring_len()), 0);
            let (mut starts, mut pixels) = ([0; MAX_ROWS], [0; MAX_ROWS]);
            for lines in pieces(piece(index / panels % bands, size, height), self.step()) {
                let (needed, apart) =
                    (self.needed(&lines), Sink::apart(ring, panel.columns.clone(), finish));
                for part in
                    pieces(needed.start.max(made) * wide.width..needed.end * wide.width, MAX_ROWS)
                {
                    let (starts, pixels) = (&mut starts[..part.len()], &mut pixels[..part.len()]);
                    self.first.list_starts(number * wide.height * wide.width + part.start, starts);
                    let (around, mut place) =
                        ((wrap + 1) * wide.width, part.start % ((wrap + 1) * wide.width));
                    for pixel in &mut *pixels {
                        *pixel = place * panel.width;
                        place = if place + 1 == around { 0 } else { place + 1 };
                    }
                    // SAFETY: the ring is this thread's own.
                    unsafe {
                        self.first.run_panel(
                            &Rows { source, starts, pixels },
                            (weights[0], index % panels),
                            &apart,
                            local,
                            following,
                        )
                    }
                }
                made = needed.end;
                let picture = Picture {
                    values: ring,
                    size: [wide.height, wide.width],
                    pixel: panel.width,
                    wrap,
                };
                // SAFETY: each task has its own lines or its own panel.
                unsafe {
                    self.second.slide(picture, (number, lines), (weights[1], &panel), sink, local)
                }
            }
        });
    }
}
