//! Where each tensor stands in a message between processes.

use std::ops::Range;

use super::ALIGNMENT;
use crate::tensor::{Data, ValueType};

/// Counted in words of four bytes. Each tensor has its own type, and is packed.
#[derive(Debug, Clone, Default)]
pub struct Layout {
    pub parts: Vec<Range<usize>>,
    /// Where the [`Trailer`] starts, if there is one.
    pub trailer: Option<usize>,
    pub len: usize,
}

impl Layout {
    pub(super) fn of<'a>(
        values: impl IntoIterator<Item = &'a ValueType>,
        has_trailer: bool,
    ) -> Self {
        let mut layout = Self::default();
        for value in values {
            let len = (value.len() * value.dtype.bytes()).div_ceil(4);
            layout.parts.push(layout.len..layout.len + len);
            layout.len += len.next_multiple_of(ALIGNMENT);
        }
        layout.trailer = has_trailer.then_some(layout.len);
        layout.len += usize::from(has_trailer) * ALIGNMENT;
        layout
    }

    pub fn write(&self, message: &mut [f32], part: usize, data: &Data) {
        let (bytes, data): (&mut [u8], &[u8]) =
            (bytemuck::cast_slice_mut(&mut message[self.parts[part].clone()]), data.as_ref());
        bytes[..data.len()].copy_from_slice(data);
    }

    pub fn read(&self, message: &[f32], part: usize, value: &ValueType) -> Data {
        let bytes: &[u8] = bytemuck::cast_slice(&message[self.parts[part].clone()]);
        Data::from_bytes(value.dtype, &bytes[..value.len() * value.dtype.bytes()])
    }
}

/// What a message says of its sample. It fills the start of the message's last [`ALIGNMENT`] words.
#[repr(C)]
#[derive(Debug, Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
pub struct Trailer {
    /// After the last stage, for a sample that is scored.
    pub loss: f32,
    /// 0, or 1 more than the first layer that met an index out of range. A loss's layers count on
    /// from the network's.
    pub fault: u32,
    pub index: i64,
}

impl Trailer {
    pub const LEN: usize = size_of::<Self>() / 4;

    pub fn of(message: &[f32]) -> Self {
        let words = &message[message.len() - ALIGNMENT..][..Self::LEN];
        bytemuck::pod_read_unaligned(bytemuck::cast_slice(words))
    }

    pub fn faulty_layer(self) -> Option<usize> {
        (self.fault as usize).checked_sub(1)
    }
}
