//! CIFAR-10's binary files: records of a class byte and three planes of 32x32 bytes.

use super::bytes::Bytes;
use super::{Record, Source};
use crate::error::Result;
use crate::stream::{Size, picture};
use crate::tensor::Tensor;

const SIZE: Size = Size { width: 32, height: 32 };
const RECORD_BYTES: usize = 1 + 3 * SIZE.width * SIZE.height;
const CLASSES: u8 = 10;

pub struct Cifar {
    bytes: Bytes,
    size: Option<Size>,
    buffer: Vec<u8>,
}

impl Cifar {
    pub fn open(bytes: Bytes, size: Option<Size>) -> Result<Self> {
        if let Some(length) = bytes.length.filter(|length| length % RECORD_BYTES as u64 != 0) {
            return Err(bytes.error(format!(
                "is truncated, or not CIFAR-10: {length} bytes are not a whole number of \
                 {RECORD_BYTES}-byte records"
            )));
        }
        Ok(Self { bytes, size, buffer: Vec::new() })
    }
}

impl Source for Cifar {
    fn read(&mut self) -> Result<Option<Record>> {
        let whole = self.bytes.fill(&mut self.buffer, RECORD_BYTES)?;
        let Some((&class, planes)) = self.buffer.split_first() else { return Ok(None) };
        if !whole {
            return Err(self.bytes.error("is truncated: it ends inside a record"));
        }
        if class >= CLASSES {
            return Err(self.bytes.error(format!("is not CIFAR-10: it has the class {class}")));
        }
        let planes = planes.iter().map(|&value| f32::from(value) / 255.0).collect();
        let input = picture::resized(picture::from_planes(planes, SIZE), self.size);
        Ok(Some(Record { target: Some(Tensor::filled(vec![1], class.into())), ..input.into() }))
    }

    fn count(&self) -> Option<u64> {
        self.bytes.length.map(|length| length / RECORD_BYTES as u64)
    }

    fn target_shape(&self) -> Option<Vec<usize>> {
        Some(vec![1])
    }
}
