//! A window of the last rows, in which gaps are filled or their rows dropped.

use std::collections::VecDeque;

use crate::stream::Gaps;

pub struct RowWindow {
    rows: usize,
    gaps: Gaps,
    /// Row by row, the oldest first. NaN only in a column that has had no reading yet.
    values: VecDeque<f32>,
    /// Each column's last reading.
    last: Vec<f32>,
    /// The rows that gave no sample because of a gap.
    pub skipped: u64,
}

impl RowWindow {
    pub fn new(rows: usize, columns: usize, gaps: Gaps) -> Self {
        Self { rows, gaps, values: VecDeque::new(), last: vec![f32::NAN; columns], skipped: 0 }
    }

    /// Whether one more row fills it.
    pub fn is_nearly_full(&self) -> bool {
        self.values.len() >= (self.rows - 1) * self.last.len()
    }

    /// Takes a row with NaN for its gaps. Gives the window, row by row, if that is now whole.
    pub fn push(&mut self, row: &[f32]) -> Option<&[f32]> {
        let columns = row.len();
        if self.gaps == Gaps::Skip && row.iter().any(|value| value.is_nan()) {
            self.skipped += 1;
            return None;
        }
        if self.values.len() == self.rows * columns {
            self.values.drain(..columns);
        }
        for (column, &value) in row.iter().enumerate().filter(|(_, value)| !value.is_nan()) {
            // The gaps before a column's first reading take that one: no sample has shown them yet.
            if std::mem::replace(&mut self.last[column], value).is_nan() {
                self.values.iter_mut().skip(column).step_by(columns).for_each(|gap| *gap = value);
            }
        }
        self.values.extend(&self.last);
        if self.values.len() < self.rows * columns {
            return None;
        }
        if self.last.iter().any(|value| value.is_nan()) {
            self.skipped += 1;
            return None;
        }
        Some(self.values.make_contiguous())
    }
}
