//! How parameters and their moments lie in memory.

use std::ops::Range;

use super::simd::Isa;
use super::team::piece;
use crate::model::{Parameter, Role};
use crate::program::ALIGNMENT;

/// A kernel as a matrix with a row for each tap and input channel, and a column for each output
/// channel. It is cut into panels of columns, each stored row by row and padded to whole vectors.
#[derive(Debug, Clone, Copy)]
pub struct Panels {
    pub taps: usize,
    pub inputs: usize,
    pub outputs: usize,
    isa: Isa,
}

/// One of the [`Panels`].
#[derive(Debug, Clone)]
pub struct Panel {
    pub columns: Range<usize>,
    /// The length of a row, padding included.
    pub width: usize,
    offset: usize,
}

impl Panel {
    pub fn rows(&self, rows: Range<usize>) -> Range<usize> {
        self.offset + rows.start * self.width..self.offset + rows.end * self.width
    }
}

impl Panels {
    pub fn new(isa: Isa, taps: usize, inputs: usize, outputs: usize) -> Self {
        Self { taps, inputs, outputs, isa }
    }

    /// With inputs and outputs exchanged.
    pub fn transposed(&self) -> Self {
        Self { inputs: self.outputs, outputs: self.inputs, ..*self }
    }

    pub fn rows(&self) -> usize {
        self.taps * self.inputs
    }

    /// The outputs, with padding.
    pub fn width(&self) -> usize {
        self.outputs.next_multiple_of(self.isa.lanes())
    }

    pub fn len(&self) -> usize {
        self.rows() * self.width()
    }

    pub fn count(&self) -> usize {
        self.outputs.div_ceil(self.isa.panel())
    }

    pub fn panel(&self, index: usize) -> Panel {
        let columns = piece(index, self.isa.panel(), self.outputs);
        let width = columns.len().next_multiple_of(self.isa.lanes());
        Panel { offset: columns.start * self.rows(), columns, width }
    }

    /// Where a column starts, and how far apart its rows are.
    #[inline(always)]
    pub fn column(&self, column: usize) -> (usize, usize) {
        let (panel, lanes) = (self.isa.panel(), self.isa.lanes());
        // Both are powers of two.
        let first = column & !(panel - 1);
        (
            first * self.rows() + column - first,
            panel.min((self.outputs - first + lanes - 1) & !(lanes - 1)),
        )
    }

    /// How many columns, from this one on, a whole panel still has.
    pub fn rest_of_panel(&self, column: usize) -> usize {
        self.isa.panel() - column % self.isa.panel()
    }

    /// Calls `pair(index in PyTorch's layout, index here)` for every weight.
    fn for_each_index(&self, mut pair: impl FnMut(usize, usize)) {
        for panel in (0..self.count()).map(|index| self.panel(index)) {
            for input in 0..self.inputs {
                for tap in 0..self.taps {
                    let row = tap * self.inputs + input;
                    for (output, here) in panel.columns.clone().zip(panel.rows(row..row + 1)) {
                        pair((output * self.inputs + input) * self.taps + tap, here);
                    }
                }
            }
        }
    }
}

/// A parameter's place. Copy 0 holds the values, and the others follow in the same layout.
#[derive(Debug, Clone)]
pub struct Stored {
    offset: usize,
    pub copies: usize,
    /// The number of values in PyTorch's layout.
    pub len: usize,
    panels: Option<Panels>,
    /// Whether the last copy is a sum of gradients.
    pub collects: bool,
    /// Which of a step's updates is its own.
    pub group: usize,
}

impl Stored {
    pub fn new(
        isa: Isa,
        parameter: &Parameter,
        moments: usize,
        collects: bool,
        offset: usize,
    ) -> Self {
        let panels = (parameter.role == Role::Kernel).then(|| {
            let [inputs, taps] = parameter.kernel_sizes();
            Panels::new(isa, taps, inputs, parameter.shape[0])
        });
        Self {
            offset,
            copies: 1 + moments + usize::from(collects),
            len: parameter.len(),
            panels,
            collects,
            group: 0,
        }
    }

    /// A kernel without moments, at the start of its own memory.
    pub fn alone(panels: Panels) -> Self {
        Self {
            offset: 0,
            copies: 1,
            len: panels.rows() * panels.outputs,
            panels: Some(panels),
            collects: false,
            group: 0,
        }
    }

    fn padded_len(&self) -> usize {
        self.panels.map_or(self.len, |panels| panels.len())
    }

    /// From one copy to the next. The extra lines keep the copies out of each other's cache sets.
    pub fn stride(&self) -> usize {
        self.padded_len().next_multiple_of(ALIGNMENT) + self.panels.map_or(0, |_| 21 * ALIGNMENT)
    }

    pub fn copy(&self, copy: usize) -> Range<usize> {
        let start = self.offset + copy * self.stride();
        start..start + self.padded_len()
    }

    pub fn all(&self) -> Range<usize> {
        self.offset..self.offset + self.copies * self.stride()
    }

    /// Fills a copy from `values` in PyTorch's layout.
    pub fn write(&self, arena: &mut [f32], copy: usize, values: &[f32]) {
        let stored = &mut arena[self.copy(copy)];
        match self.panels {
            Some(panels) => panels.for_each_index(|theirs, ours| stored[ours] = values[theirs]),
            None => stored.copy_from_slice(values),
        }
    }

    pub fn is_kernel(&self) -> bool {
        self.panels.is_some()
    }

    /// From one copy to PyTorch's layout.
    pub fn unpack(&self, stored: &[f32], values: &mut [f32]) {
        match self.panels {
            Some(panels) => panels.for_each_index(|theirs, ours| values[theirs] = stored[ours]),
            None => values.copy_from_slice(stored),
        }
    }

    /// A copy in PyTorch's layout.
    pub fn read(&self, arena: &[f32], copy: usize) -> Vec<f32> {
        let mut values = vec![0.0; self.len];
        self.unpack(&arena[self.copy(copy)], &mut values);
        values
    }

    /// Adds a kernel's gradient in PyTorch's layout to the sum that ends `all` its copies.
    pub fn collect(&self, all: &mut [f32], gradient: &[f32]) {
        let panels = self.panels.filter(|_| self.collects).expect("such a kernel collects");
        let sums = &mut all[(self.copies - 1) * self.stride()..];
        panels.for_each_index(|theirs, ours| sums[ours] += gradient[theirs]);
    }
}
