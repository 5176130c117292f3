//! The replay window: a batch in which sample k overwrites row k mod W.
//!
//! Rows never shift. A gradient reaches an early stage some samples late, and must find the other
//! rows where they were.

use super::options::MAX_WINDOW_BYTES;
use crate::error::{Result, invalid};
use crate::tensor::{RealSample, Tensor};

pub struct Window {
    inputs: Vec<Tensor>,
    targets: Vec<Tensor>,
    /// For each row, whether it takes part in the loss.
    counted: Vec<bool>,
    next_row: usize,
}

impl Window {
    /// Every row starts as `first`: zeros would skew the statistics of batch normalisation.
    pub fn new(rows: usize, first: &[Tensor], target_shapes: &[Vec<usize>]) -> Result<Self> {
        let target_values: usize =
            target_shapes.iter().map(|shape| shape.iter().product::<usize>()).sum();
        let input_values: usize = first.iter().map(|input| input.data.len()).sum();
        let most = MAX_WINDOW_BYTES / size_of::<f32>() / (input_values + target_values);
        if rows > most {
            invalid!(
                "--window {rows} is past the limit of {} GiB with samples of shape {:?}; \
                 use at most --window {most}, or smaller samples",
                MAX_WINDOW_BYTES >> 30,
                &first[0].shape[1..]
            );
        }
        let batch = |shape: &[usize]| [&[rows], &shape[1..]].concat();
        Ok(Self {
            inputs: first
                .iter()
                .map(|t| Tensor::new(batch(&t.shape), t.data.repeat(rows)))
                .collect(),
            targets: target_shapes.iter().map(|shape| Tensor::filled(batch(shape), 0.0)).collect(),
            counted: vec![false; rows],
            next_row: 0,
        })
    }

    /// The batch with `record` in it, and the row that it took.
    pub fn push(&mut self, record: &RealSample) -> (RealSample, usize) {
        let (row, rows) = (self.next_row, self.counted.len());
        self.next_row = (row + 1) % rows;
        for (batch, input) in self.inputs.iter_mut().zip(&record.inputs) {
            row_mut(batch, row).copy_from_slice(&input.data);
        }
        for (index, batch) in self.targets.iter_mut().enumerate() {
            match record.targets.get(index) {
                Some(target) => row_mut(batch, row).copy_from_slice(&target.data),
                None => row_mut(batch, row).fill(0.0),
            }
        }
        self.counted[row] = record.targets.len() == self.targets.len();
        let sample = RealSample {
            inputs: self.inputs.clone(),
            targets: self.targets[..record.targets.len()].to_vec(),
            ignored_rows: (0..rows).filter(|&row| !self.counted[row]).collect(),
            resets_state: false,
        };
        (sample, row)
    }
}

fn row_mut(batch: &mut Tensor, row: usize) -> &mut [f32] {
    let values = batch.data.len() / batch.shape[0];
    &mut batch.data[row * values..][..values]
}
