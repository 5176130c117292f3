//! A recurrent layer's steps through time: for each, one product and one kernel for the gates.

use super::{Calls, n};
use crate::device::cuda::arguments::grid;
use crate::device::cuda::memory::Span;
use crate::error::Result;
use crate::program::product::{Launch, Matrix, Product};
use crate::program::{ParameterId, Scan};

/// Laid out like `Cells` in `recurrent.cu`.
fn cells(&Scan { cell, batch, units, .. }: &Scan) -> [u32; 5] {
    [cell as usize, batch, units, cell.gates(), cell.kept()].map(n)
}

/// One step of a sequence.
fn at(scan: &Scan, step: usize, sequence: Span) -> Span {
    let len = sequence.len / scan.steps;
    sequence.slice(step * len..(step + 1) * len)
}

/// From the state to the gates, or else added to the state's gradient from theirs.
fn product(scan: &Scan, forward: bool) -> Product {
    let (units, width) = (scan.units, scan.width());
    let (rows, depth) = if forward { (width, units) } else { (units, width) };
    let matrix = |(turned, leading)| Matrix { turned, leading, step: 0 };
    Product {
        swapped: false,
        sizes: [rows, scan.batch, depth],
        batch: 1,
        matrices: [(forward, units), (false, depth), (false, rows)].map(matrix),
        scale: 1.0,
        launches: vec![Launch { starts: [0; 3], adds: !forward }],
    }
}

impl Calls<'_> {
    pub(super) fn recur(
        &self,
        scan: &Scan,
        bias: Option<ParameterId>,
        [x, y]: [Span; 2],
    ) -> Result<()> {
        let [h, earlier, kept] = [scan.h, scan.earlier, scan.kept].map(|id| self.buffer(id));
        let (c, bias) = (self.optional(scan.c), bias.map(|id| self.values(id)).unwrap_or_default());
        let (product, sums) = (product(scan, true), self.gradient(scan.batch * scan.width()));
        scan.order().try_for_each(|step| {
            self.gpu.products.multiply(
                &product,
                [self.values(scan.weight), h, sums],
                self.program.precision,
            )?;
            let [x, earlier, kept, y] = [x, earlier, kept, y].map(|all| at(scan, step, all));
            launch!(self, c"recur", grid(h.len), cells(scan), x, sums, bias, h, c, earlier, kept, y)
        })
    }

    /// `ds` may be empty.
    pub(super) fn recur_backward(
        &self,
        scan: &Scan,
        to_start: bool,
        [dy, dx, ds]: [Span; 3],
    ) -> Result<()> {
        let [dh, earlier, kept] = [scan.h, scan.earlier, scan.kept].map(|id| self.buffer(id));
        let (dc, product, cells) = (self.optional(scan.c), product(scan, false), cells(scan));
        let ds = if ds.len == 0 { dx } else { ds };
        for (turn, step) in scan.order().rev().enumerate() {
            let [earlier, kept, dy, dx, ds] =
                [earlier, kept, dy, dx, ds].map(|all| at(scan, step, all));
            let blocks = grid(dh.len);
            launch!(self, c"recur_backward", blocks, cells, earlier, kept, dy, dh, dc, dx, ds)?;
            if to_start || turn + 1 < scan.steps {
                self.gpu.products.multiply(
                    &product,
                    [self.values(scan.weight), ds, dh],
                    self.program.precision,
                )?;
            }
        }
        Ok(())
    }
}
