//! Forecasts of a table beside what then came, and the plot of them.

mod plot;

use std::collections::VecDeque;
use std::sync::Arc;

/// A track spans at least so many rows, and so many forecasts.
const LEAST_SPAN: (usize, usize) = (300, 6);
/// It keeps no more columns than this, nor more rows.
const MOST: (usize, usize) = (32, 4096);

/// How a table's next rows lie in a target, and in the output that forecasts them.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct ForecastLayout {
    pub columns: Vec<String>,
    /// `[columns, rows]` rather than `[rows, columns]`.
    pub columns_first: bool,
}

impl ForecastLayout {
    /// Among `len` values.
    pub fn place(&self, row: usize, column: usize, len: usize) -> usize {
        let columns = self.columns.len();
        if self.columns_first { column * (len / columns) + row } else { row * columns + column }
    }
}

#[derive(Debug, Clone)]
struct Point {
    /// Counted like the samples: that of the sample whose last row it is.
    row: u64,
    /// It is the first of its forecast.
    starts: bool,
    /// For each column, the forecast and what came.
    values: Vec<[f32; 2]>,
}

/// The newest forecasts that follow each other without overlap.
#[derive(Debug, Clone, Default)]
pub struct Track {
    layout: Arc<ForecastLayout>,
    horizon: usize,
    points: VecDeque<Point>,
}

impl Track {
    pub fn add(
        &mut self,
        layout: &Arc<ForecastLayout>,
        sample: u64,
        forecast: &[f32],
        came: &[f32],
    ) {
        let (columns, len) = (layout.columns.len(), came.len());
        if columns == 0 || forecast.len() != len || !len.is_multiple_of(columns) {
            return;
        }
        let horizon = len / columns;
        if !Arc::ptr_eq(layout, &self.layout) {
            *self = Self { layout: layout.clone(), horizon, points: VecDeque::new() };
        }
        if self.points.back().is_some_and(|last| last.row > sample) {
            return;
        }
        for row in 0..horizon {
            let places = (0..columns.min(MOST.0)).map(|column| layout.place(row, column, len));
            let values = places.map(|place| [forecast[place], came[place]]).collect();
            self.points.push_back(Point { row: sample + 1 + row as u64, starts: row == 0, values });
        }
        let span = LEAST_SPAN.0.max(LEAST_SPAN.1 * horizon).min(MOST.1) as u64;
        while self
            .points
            .pop_front_if(|first| first.row + span <= sample + horizon as u64)
            .is_some()
        {}
    }
}
