//! Combinations: as matrix products, as reductions that threads share, or value by value.

use super::{Calls, n};
use crate::device::cuda::arguments::{Combining, Terms, grid};
use crate::device::cuda::memory::Span;
use crate::error::Result;
use crate::program::{Axis, Combination};

impl Calls<'_> {
    pub(super) fn combine(
        &self,
        combination: &Combination,
        a: Span,
        b: Span,
        y: Span,
    ) -> Result<()> {
        let terms = Terms::new(combination, a.address, b.address);
        let (outputs, count) = (n(y.len), n(Axis::count(&combination.summed)));
        match Combining::of(combination) {
            Combining::Product(product) => {
                self.gpu.products.multiply(&product, [a, b, y], self.program.precision)
            }
            Combining::Alone => launch!(self, c"combine", grid(y.len), outputs, count, terms, y),
            Combining::Rows { width } => {
                launch!(
                    self,
                    c"combine_rows",
                    grid(y.len * width),
                    outputs,
                    count,
                    n(width),
                    terms,
                    y
                )
            }
            Combining::Columns(columns) => {
                let (parts, [first, second]) = self.reduction(columns);
                launch!(self, c"combine_parts", first.1, first.0, parts, terms)?;
                launch!(self, c"combine_total", second.1, second.0, parts, terms, y)
            }
        }
    }
}
