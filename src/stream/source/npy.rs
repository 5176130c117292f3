//! An `.npy` array of shape `[N, ...]`, read as N samples. More arrays may follow it.

use std::io::{self, BufRead, Read};

use super::bytes::{Bytes, cannot_read};
use super::{Content, Record, Source};
use crate::error::Result;
use crate::stream::extension;
use crate::stream::npy_header::{self, Header};
use crate::stream::options::sample_values;
use crate::tensor::Tensor;

/// How much of an array in Fortran order is gathered at once. Small in tests, to cross blocks.
const BLOCK_BYTES: usize = if cfg!(test) { 200 } else { 64 << 20 };

/// One of the arrays, which are all of samples of one shape.
struct Array {
    header: Header,
    /// Where its elements start and end in the file.
    start: u64,
    end: u128,
}

impl Array {
    /// `offset` is that of the `reader`, and `first` the shape of the first array's samples.
    fn read(reader: &mut impl Read, offset: u64, first: Option<&[usize]>) -> Result<Self, String> {
        let mut magic = Vec::new();
        reader
            .take(npy_header::MAGIC.len() as u64)
            .read_to_end(&mut magic)
            .map_err(|e| e.to_string())?;
        if first.is_some() && magic != npy_header::MAGIC {
            return Err("has data past its end that are no array; save it again".into());
        }
        let mut header = Header::read(&mut magic.chain(reader))?;
        let Some((&count, shape)) = header.shape.split_first() else {
            return Err("holds a single number; samples need the shape [N, ...]".into());
        };
        if let Some(first) = first.filter(|&first| first != shape) {
            return Err(format!(
                "holds an array of shape {:?} after samples of shape {first:?}; save each as [N, ...], with x[None] for one sample",
                header.shape
            ));
        }
        let values = sample_values(shape)?;
        header.fortran_order &= values > 1;
        let start = offset + header.data_offset;
        let end = u128::from(start) + count as u128 * (values * header.element_bytes) as u128;
        Ok(Self { header, start, end })
    }

    fn rows(&self) -> usize {
        self.header.shape[0]
    }

    fn is_one_block(&self) -> bool {
        self.end - u128::from(self.start) <= BLOCK_BYTES as u128
    }
}

/// Reads a file from an offset, and leaves its own reader where it is.
struct Ahead<'a>(&'a Bytes, u64);

impl Read for Ahead<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = (self.0.length.unwrap_or(0) - self.1).min(buffer.len() as u64);
        self.0.read_at(&mut buffer[..count as usize], self.1).map_err(io::Error::other)?;
        self.1 += count;
        Ok(count as usize)
    }
}

pub struct Npy {
    bytes: Bytes,
    array: Array,
    /// Of one sample, as a batch of one.
    shape: Vec<usize>,
    values: usize,
    /// In the present array.
    next: usize,
    /// In the arrays before it.
    earlier: u64,
    count: Option<u64>,
    buffer: Vec<u8>,
    /// Fortran order only: some consecutive samples, interleaved as they are in the file.
    block: Vec<u8>,
}

impl Npy {
    pub fn open(mut bytes: Bytes) -> Result<Self> {
        let array = Array::read(&mut bytes.reader, 0, None).map_err(|e| bytes.error(e))?;
        let shape = [&[1], &array.header.shape[1..]].concat();
        let (values, buffer, block) = (shape.iter().product(), Vec::new(), Vec::new());
        let mut npy =
            Self { bytes, array, shape, values, next: 0, earlier: 0, count: None, buffer, block };
        npy.prepare()?;
        Ok(npy)
    }

    /// For an array whose header has just been read.
    fn prepare(&mut self) -> Result<()> {
        if self.array.header.fortran_order && !self.array.is_one_block() {
            if self.bytes.is_live {
                return Err(self.bytes.error(
                    "is in Fortran order, and past the limit of 64 MiB for that on a pipe; give it as a file",
                ));
            }
            self.bytes.as_file(self.array.start)?;
        }
        match self.bytes.length {
            Some(length) if self.count.is_none() => self.count = Some(self.count_rows(length)?),
            // An archive has one array in each of its files.
            None if extension(&self.bytes.name) == "npz" => self.count = Some(self.rows_so_far()),
            _ => {}
        }
        Ok(())
    }

    /// Visits each header, so that a file that is not whole is refused at once.
    fn count_rows(&self, length: u64) -> Result<u64> {
        let (mut count, mut later) = (self.rows_so_far(), None);
        loop {
            let &Array { ref header, end, .. } = later.as_ref().unwrap_or(&self.array);
            if end == length.into() {
                return Ok(count);
            } else if end > length.into() {
                return Err(self.bytes.error(format!(
                    "is truncated: the shape {:?} takes {end} bytes, but the file has {length}; \
                     save the array again",
                    header.shape
                )));
            }
            let (end, first) = (end as u64, Some(&self.shape[1..]));
            let next = Array::read(&mut Ahead(&self.bytes, end), end, first);
            let next = later.insert(next.map_err(|e| self.bytes.error(e))?);
            count = count.saturating_add(next.rows() as u64);
        }
    }

    /// Those of the arrays whose headers have been read.
    pub fn rows_so_far(&self) -> u64 {
        self.earlier.saturating_add(self.array.rows() as u64)
    }

    pub fn shape(&self) -> &[usize] {
        &self.shape
    }

    /// False at the end of the input.
    fn next_array(&mut self) -> Result<bool> {
        let (Array { header, start, end }, name) = (&self.array, &self.bytes.name);
        if self.bytes.length.map(u128::from) == Some(*end) {
            return Ok(false);
        }
        if header.fortran_order && !self.array.is_one_block() {
            let mut gathered = self.bytes.reader.by_ref().take(*end as u64 - start);
            io::copy(&mut gathered, &mut io::sink()).map_err(|e| cannot_read(name, e))?;
        }
        if self.bytes.reader.fill_buf().map_err(|e| cannot_read(name, e))?.is_empty() {
            return Ok(false);
        }
        let array = Array::read(&mut self.bytes.reader, *end as u64, Some(&self.shape[1..]));
        (self.earlier, self.next) = (self.rows_so_far(), 0);
        self.array = array.map_err(|e| self.bytes.error(e))?;
        self.prepare().map(|()| true)
    }

    pub fn read_row(&mut self) -> Result<Option<Tensor>> {
        while self.next == self.array.rows() {
            if !self.next_array()? {
                return Ok(None);
            }
        }
        let sample_bytes = self.values * self.array.header.element_bytes;
        // The bytes grow by doubling, and the values are copied on their way to the pipeline.
        let needed = 2 * sample_bytes as u64 + 8 * self.values as u64;
        if self.earlier == 0 && self.next == 0 && needed > crate::host::free_memory() {
            let shape = &self.shape[1..];
            return Err(self.bytes.error(format!(
                "has samples of shape {shape:?}, which are too large for the free memory"
            )));
        }
        let is_whole = match self.array.header.fortran_order {
            true => self.gather()?,
            false => self.bytes.fill(&mut self.buffer, sample_bytes)?,
        };
        if !is_whole {
            let (whole, rows) = (self.earlier + self.next as u64, self.rows_so_far());
            return Err(self.bytes.error(format!("is truncated after {whole} of {rows} samples")));
        }
        self.next += 1;
        let mut data = Vec::with_capacity(self.values);
        (self.array.header.decode)(&self.buffer, &mut data);
        Ok(Some(Tensor::new(self.shape.clone(), data)))
    }

    /// Puts the next sample of an array in Fortran order into the buffer, in row-major order. The
    /// file holds one run of N elements for each place in a sample. False if it is not all there.
    fn gather(&mut self) -> Result<bool> {
        let (count, width) = (self.array.rows(), self.array.header.element_bytes);
        let full_block = (BLOCK_BYTES / (self.values * width)).max(1);
        let row = self.next % full_block;
        let run_bytes = full_block.min(count - (self.next - row)) * width;
        if row == 0 && self.array.is_one_block() {
            if !self.bytes.fill(&mut self.block, self.values * run_bytes)? {
                return Ok(false);
            }
        } else if row == 0 {
            self.block.resize(self.values * run_bytes, 0);
            for (place, run) in self.block.chunks_exact_mut(run_bytes).enumerate() {
                let offset = ((place * count + self.next) * width) as u64;
                self.bytes.read_at(run, self.array.start + offset)?;
            }
        }
        self.buffer.clear();
        for index in 0..self.values {
            let reverse = |(rest, place), size: &usize| (rest / size, place * size + rest % size);
            let (_, place) = self.shape.iter().rev().fold((index, 0), reverse);
            self.buffer.extend_from_slice(&self.block[place * run_bytes + row * width..][..width]);
        }
        Ok(true)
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
        self.count
    }

    fn content(&self) -> Content<'_> {
        Content::Arrays { shape: &self.shape }
    }
}
