//! Bilinear, antialiased resizing of planes.
//!
//! The `image` crate's resize works on interleaved pixels and works its weights out at every call.
//! Here they are kept for a whole video, and the larger pass runs on whole rows, which vectorises.

use super::Size;

/// One output value: a weighted sum of the input values from `first` on.
struct Taps {
    first: usize,
    weights: Vec<f32>,
}

/// Maps the stretch `0..extent` of an axis of `from` values onto `to` values.
fn axis(from: usize, extent: f64, to: usize) -> Vec<Taps> {
    let step = extent / to as f64;
    let reach = step.max(1.0);
    let taps = |index: usize| {
        let centre = (index as f64 + 0.5) * step - 0.5;
        let first = ((centre - reach).floor() + 1.0) as usize;
        let end = ((centre + reach).ceil() as usize).min(from);
        let weight = |i: usize| 1.0 - (i as f64 - centre).abs() / reach;
        let total: f64 = (first..end).map(weight).sum();
        Taps { first, weights: (first..end).map(|i| (weight(i) / total) as f32).collect() }
    };
    (0..to).map(taps).collect()
}

pub struct Resizer {
    from_width: usize,
    /// `None` where the width stays.
    columns: Option<Vec<Taps>>,
    rows: Vec<Taps>,
}

impl Resizer {
    pub fn new(from: Size, to: Size) -> Self {
        Self::subsampled(from, [1, 1], to)
    }

    /// For a plane with one value for every `across` by `down` pixels of a picture of size `from`.
    pub fn subsampled(from: Size, [across, down]: [usize; 2], to: Size) -> Self {
        let from_width = from.width.div_ceil(across);
        let columns = (across != 1 || from.width != to.width)
            .then(|| axis(from_width, from.width as f64 / across as f64, to.width));
        let rows = axis(from.height.div_ceil(down), from.height as f64 / down as f64, to.height);
        Self { from_width, columns, rows }
    }

    /// Appends the resized `plane` to `out`.
    pub fn append<T: Copy + Into<f32>>(&self, plane: &[T], out: &mut Vec<f32>) {
        let mut line = vec![0.0; self.from_width];
        for taps in &self.rows {
            line.fill(0.0);
            let rows = plane[taps.first * self.from_width..].chunks_exact(self.from_width);
            for (row, weight) in rows.zip(&taps.weights) {
                for (sum, &value) in line.iter_mut().zip(row) {
                    *sum += weight * value.into();
                }
            }
            match &self.columns {
                None => out.extend_from_slice(&line),
                Some(columns) => out.extend(columns.iter().map(|taps| {
                    taps.weights.iter().zip(&line[taps.first..]).map(|(w, v)| w * v).sum::<f32>()
                })),
            }
        }
    }
}
