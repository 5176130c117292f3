//! An `.npy` array of shape `[N, ...]`, read as N samples.

use super::bytes::Bytes;
use super::{Content, Record, Source};
use crate::error::Result;
use crate::stream::npy_header::Header;
use crate::stream::options::sample_values;
use crate::tensor::Tensor;

/// How much of an array in Fortran order is gathered at once. Small in tests, to cross blocks.
const BLOCK_BYTES: usize = if cfg!(test) { 200 } else { 64 << 20 };

pub struct Npy {
    bytes: Bytes,
    header: Header,
    /// Of one sample, as a batch of one.
    shape: Vec<usize>,
    values: usize,
    next: usize,
    buffer: Vec<u8>,
    /// Fortran order only: some consecutive samples, interleaved as they are in the file.
    block: Vec<u8>,
}

impl Npy {
    pub fn open(mut bytes: Bytes) -> Result<Self> {
        let mut header = Header::read(&mut bytes.reader).map_err(|e| bytes.error(e))?;
        let Some((&count, sample_shape)) = header.shape.split_first() else {
            return Err(bytes.error("holds a single number; samples need the shape [N, ...]"));
        };
        let values = sample_values(sample_shape).map_err(|e| bytes.error(e))?;
        let shape = [&[1], sample_shape].concat();
        header.fortran_order &= values > 1;
        if header.fortran_order && !bytes.is_live {
            bytes.as_file(header.data_offset)?;
        }

        let needed =
            header.data_offset as u128 + count as u128 * (values * header.element_bytes) as u128;
        match bytes.length.map(u128::from) {
            Some(length) if length != needed => {
                let fault = if length < needed { "is truncated" } else { "has data past its end" };
                return Err(bytes.error(format!(
                    "{fault}: the shape {:?} takes {needed} bytes, but the file has {length}; \
                     save the array again",
                    header.shape
                )));
            }
            None if header.fortran_order => {
                return Err(bytes.error(
                    "is in Fortran order, which cannot be read from a pipe; give it as a file",
                ));
            }
            _ => {}
        }
        Ok(Self { bytes, header, shape, values, next: 0, buffer: Vec::new(), block: Vec::new() })
    }

    pub fn rows(&self) -> u64 {
        self.header.shape[0] as u64
    }

    pub fn shape(&self) -> &[usize] {
        &self.shape
    }

    pub fn read_row(&mut self) -> Result<Option<Tensor>> {
        if self.next == self.header.shape[0] {
            return Ok(None);
        }
        if self.header.fortran_order {
            self.gather()?;
        } else if !self.bytes.fill(&mut self.buffer, self.values * self.header.element_bytes)? {
            let (whole, rows) = (self.next, self.rows());
            return Err(self.bytes.error(format!("is truncated after {whole} of {rows} samples")));
        }
        self.next += 1;
        let is_last = self.next == self.header.shape[0] && !self.header.fortran_order;
        if is_last && !self.bytes.is_live && self.bytes.fill(&mut Vec::new(), 1)? {
            return Err(self.bytes.error("has data past its end; save the array again"));
        }
        let mut data = Vec::with_capacity(self.values);
        (self.header.decode)(&self.buffer, &mut data);
        Ok(Some(Tensor::new(self.shape.clone(), data)))
    }

    /// Puts the next sample of an array in Fortran order into the buffer, in row-major order. The
    /// file holds one run of N elements for each place in a sample.
    fn gather(&mut self) -> Result<()> {
        let (count, width) = (self.header.shape[0], self.header.element_bytes);
        let full_block = (BLOCK_BYTES / (self.values * width)).max(1);
        let row = self.next % full_block;
        let run_bytes = full_block.min(count - (self.next - row)) * width;
        if row == 0 {
            self.block.resize(self.values * run_bytes, 0);
            for (place, run) in self.block.chunks_exact_mut(run_bytes).enumerate() {
                let offset = ((place * count + self.next) * width) as u64;
                self.bytes.read_at(run, self.header.data_offset + offset)?;
            }
        }
        self.buffer.clear();
        for index in 0..self.values {
            let reverse = |(rest, place), size: &usize| (rest / size, place * size + rest % size);
            let (_, place) = self.shape.iter().rev().fold((index, 0), reverse);
            self.buffer.extend_from_slice(&self.block[place * run_bytes + row * width..][..width]);
        }
        Ok(())
    }
}

impl Source for Npy {
    fn read(&mut self) -> Result<Option<Record>> {
        let Some(mut input) = self.read_row()? else { return Ok(None) };
        // A lone number is one feature: no layer takes an input without dimensions.
        if input.shape.len() == 1 {
            input.shape.push(1);
        }
        Ok(Some(input.into()))
    }

    fn count(&self) -> Option<u64> {
        Some(self.rows())
    }

    fn content(&self) -> Content<'_> {
        Content::Arrays { shape: &self.shape }
    }
}
