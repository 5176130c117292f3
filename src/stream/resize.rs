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

enum Columns {
    Unchanged,
    /// Chroma at half the width of the output: the common case, worth a loop that vectorises.
    Doubled {
        width: usize,
    },
    Any(Vec<Taps>),
}

impl Columns {
    fn append(&self, line: &[f32], out: &mut Vec<f32>) {
        match self {
            Self::Unchanged => out.extend_from_slice(line),
            Self::Doubled { width } => {
                let start = out.len();
                out.resize(start + width, line[line.len() - 1]);
                out[start] = line[0];
                let between = out[start + 1..].as_chunks_mut().0;
                for ((pair, left), right) in between.iter_mut().zip(line).zip(&line[1..]) {
                    *pair = [0.75 * left + 0.25 * right, 0.25 * left + 0.75 * right];
                }
            }
            Self::Any(columns) => out.extend(columns.iter().map(|taps| {
                taps.weights.iter().zip(&line[taps.first..]).map(|(w, v)| w * v).sum::<f32>()
            })),
        }
    }
}

pub struct Resizer {
    from_width: usize,
    columns: Columns,
    rows: Vec<Taps>,
}

impl Resizer {
    pub fn new(from: Size, to: Size) -> Self {
        Self::subsampled(from, [1, 1], to)
    }

    /// For a plane with one value for every `across` by `down` pixels of a picture of size `from`.
    pub fn subsampled(from: Size, [across, down]: [usize; 2], to: Size) -> Self {
        let from_width = from.width.div_ceil(across);
        let columns = match across {
            1 if from.width == to.width => Columns::Unchanged,
            2 if from.width == to.width => Columns::Doubled { width: to.width },
            _ => Columns::Any(axis(from_width, from.width as f64 / across as f64, to.width)),
        };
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
            self.columns.append(&line, out);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chroma_lies_between_its_pixels_at_odd_and_even_widths() {
        for (width, plane, expected) in [
            (1, &[4u8][..], &[4.0][..]),
            (5, &[0, 4, 12], &[0.0, 1.0, 3.0, 6.0, 10.0]),
            (6, &[0, 4, 12], &[0.0, 1.0, 3.0, 6.0, 10.0, 12.0]),
        ] {
            let (row, column) = (Size { width, height: 1 }, Size { width: 1, height: width });
            for size in [row, column] {
                let mut out = Vec::new();
                Resizer::subsampled(size, [2, 2], size).append(plane, &mut out);
                assert_eq!(out, expected, "{size}");
            }
        }
    }
}
