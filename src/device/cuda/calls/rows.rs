//! Softmax, and the norms that take each sample's own statistics.

use super::{Calls, n};
use crate::device::cuda::arguments::{Columns, Function, Groups, Runs, grid};
use crate::device::cuda::memory::Span;
use crate::error::Result;
use crate::program::{BufferId, Grouping, Output};

impl Calls<'_> {
    pub(super) fn softmax(&self, width: usize, log: bool, [x, dy, y]: [Span; 3]) -> Result<()> {
        let ((runs, blocks), log) = (Runs::new(y.len / width, width), u32::from(log));
        match dy.len {
            0 => launch!(self, c"softmax", blocks, runs, log, x, y),
            _ => launch!(self, c"softmax_backward", blocks, runs, log, x, dy, y),
        }
    }

    pub(super) fn normalise(
        &self,
        grouping: Grouping,
        epsilon: f32,
        [x, weight, bias, inverse, kept]: [Span; 5],
        y: Output,
    ) -> Result<()> {
        let (parts, table, (runs, blocks)) = self.group_table(grouping);
        if let Some(columns) = Columns::of_samples(grouping) {
            let [first, _] = columns.launches();
            launch!(self, c"spread_parts", first.1, first.0, parts, x)?;
        }
        let means = self.gradient(inverse.len);
        launch!(self, c"group_statistics", blocks, runs, table, parts, x, epsilon, means, inverse)?;
        let (table, epilogue, y) = (
            Groups::new(grouping, grouping.pixels),
            self.epilogue(None, y.epilogue),
            self.buffer(y.buffer),
        );
        launch!(
            self,
            c"normalise",
            grid(y.len),
            n(y.len),
            table,
            x,
            means,
            inverse,
            weight,
            bias,
            kept,
            epilogue,
            y
        )
    }

    pub(super) fn normalise_backward(
        &self,
        grouping: Grouping,
        [weight, normal, dy]: [Span; 3],
        dx: Option<(Output, BufferId)>,
        sums: Option<[BufferId; 2]>,
    ) -> Result<()> {
        let reduce = |columns: Columns| {
            let (parts, [first, _]) = self.reduction(columns);
            launch!(
                self,
                c"norm_gradient_parts",
                first.1,
                first.0,
                parts,
                normal,
                Span::default(),
                Function::from(None),
                dy
            )
        };
        if let Some((Output { epilogue, buffer }, inverse)) = dx {
            let (parts, table, (runs, blocks)) = self.group_table(grouping);
            Columns::of_samples(grouping).map_or(Ok(()), reduce)?;
            let (inverse, dx) = (self.buffer(inverse), self.buffer(buffer));
            let sums = self.gradient(2 * inverse.len);
            launch!(
                self,
                c"group_gradients",
                blocks,
                runs,
                table,
                parts,
                normal,
                dy,
                weight,
                sums
            )?;
            let (table, epilogue) =
                (Groups::new(grouping, grouping.pixels), self.epilogue(None, epilogue));
            launch!(
                self,
                c"normalise_backward",
                grid(dx.len),
                n(dx.len),
                table,
                normal,
                dy,
                weight,
                sums,
                inverse,
                epilogue,
                dx
            )?;
        }
        let Some([of_weight, of_bias]) = sums.map(|both| both.map(|id| self.buffer(id))) else {
            return Ok(());
        };
        let columns = Columns::over_batch(grouping.dims());
        reduce(columns)?;
        let (parts, [_, second]) = self.reduction(columns);
        launch!(self, c"norm_gradient", second.1, second.0, parts, of_weight, of_bias)
    }

    /// The parts that each sample's pixels are first reduced to, if there are several; the table of
    /// those, or of the tensor; and the runs that reduce its groups.
    fn group_table(&self, grouping: Grouping) -> (Span, Groups, (Runs, [usize; 2])) {
        let columns = Columns::of_samples(grouping);
        let (parts, lines) = columns.map_or((Span::default(), 1), |columns| {
            (self.parts(columns.parts_len()), columns.parts())
        });
        (
            parts,
            Groups::new(grouping, lines),
            Runs::new(grouping.samples * grouping.groups, lines * grouping.width),
        )
    }
}
