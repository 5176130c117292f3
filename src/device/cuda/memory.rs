//! Memory on a GPU, and the pinned host memory through which it is reached.

use std::ops::Range;
use std::rc::Rc;

use super::api::{Address, call, output};
use super::driver::{Context, Event, Stream};
use crate::error::Result;

/// Some `f32` values in a GPU's memory. The default is empty, and a null pointer to a kernel.
#[derive(Debug, Clone, Copy, Default)]
pub struct Span {
    pub(super) address: Address,
    pub len: usize,
}

impl Span {
    pub fn bytes(&self) -> usize {
        4 * self.len
    }

    pub fn slice(&self, range: Range<usize>) -> Self {
        assert!(range.start <= range.end && range.end <= self.len, "{range:?} is outside {self:?}");
        Self { address: self.address + 4 * range.start as Address, len: range.len() }
    }
}

/// Aligned to 256 bytes.
pub struct Memory {
    context: Rc<Context>,
    pub span: Span,
}

impl Memory {
    /// Zeroed by `stream`.
    pub fn new(stream: &Stream, len: usize) -> Result<Self> {
        let context = stream.context.clone();
        let address = match len {
            0 => 0,
            // SAFETY: it writes one address.
            _ => output(|address| unsafe { call!(cuMemAlloc_v2(address, 4 * len)) })?,
        };
        let memory = Self { context, span: Span { address, len } };
        stream.zero(memory.span)?;
        Ok(memory)
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        if self.span.len > 0 {
            // SAFETY: the allocation is ours, and the driver waits for work in flight.
            self.context.release(|| unsafe { call!(cuMemFree_v2(self.span.address)) });
        }
    }
}

/// A message on a GPU, which several streams take turns to use.
pub struct Shared {
    memory: Memory,
    last_use: Event,
}

impl Shared {
    pub fn new(stream: &Stream, len: usize) -> Result<Self> {
        let shared =
            Self { memory: Memory::new(stream, len)?, last_use: Event::new(&stream.context)? };
        stream.record(&shared.last_use)?;
        Ok(shared)
    }

    /// For work that runs within [`in_turn`](Self::in_turn).
    pub fn span(&self) -> Span {
        self.memory.span
    }

    /// Orders what `work` puts on `stream` after all earlier uses of `messages`, and before all later ones.
    pub fn in_turn(
        messages: &[&Self],
        stream: &Stream,
        work: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let used = || messages.iter().filter(|message| message.span().len > 0);
        used().try_for_each(|message| stream.wait(&message.last_use))?;
        work()?;
        used().try_for_each(|message| stream.record(&message.last_use))
    }
}

/// Page-locked host memory, which a GPU copies from and to while it computes.
pub struct Pinned {
    context: Rc<Context>,
    values: *mut f32,
    len: usize,
    /// Marks the last copy.
    pub copied: Event,
}

impl Pinned {
    pub fn new(context: &Rc<Context>, len: usize) -> Result<Self> {
        let copied = Event::new(context)?;
        // SAFETY: the allocation has room for `len` values. It is never empty, which the driver refuses.
        let values = unsafe {
            let values =
                output(|pointer| call!(cuMemHostAlloc(pointer, 4 * len.max(1), 0)))?.cast::<f32>();
            values.write_bytes(0, len);
            values
        };
        Ok(Self { context: context.clone(), values, len, copied })
    }

    /// Waits for the last copy.
    pub fn values(&mut self) -> Result<&mut [f32]> {
        self.copied.synchronize()?;
        // SAFETY: the memory is ours and initialised. No copy is in flight, and none starts during the borrow.
        Ok(unsafe { std::slice::from_raw_parts_mut(self.values, self.len) })
    }

    pub fn upload(&mut self, stream: &Stream, to: &Shared) -> Result<()> {
        self.upload_first(self.len, stream, to)
    }

    /// Leaves the rest of the message as it is.
    pub fn upload_first(&mut self, len: usize, stream: &Stream, to: &Shared) -> Result<()> {
        assert_eq!(to.span().len, self.len);
        let values = self.values.cast();
        // SAFETY: the span has our length, and `copy` keeps the host away until it is over.
        self.copy(stream, to, |span| unsafe {
            call!(cuMemcpyHtoDAsync_v2(
                span.address,
                values,
                span.slice(0..len).bytes(),
                stream.handle
            ))
        })
    }

    /// Of a longer message it takes the end.
    pub fn download(&mut self, stream: &Stream, from: &Shared) -> Result<()> {
        let values = self.values.cast();
        // SAFETY: the span has our length, and `copy` keeps the host away until it is over.
        self.copy(stream, from, |span| unsafe {
            call!(cuMemcpyDtoHAsync_v2(values, span.address, span.bytes(), stream.handle))
        })
    }

    fn copy(
        &mut self,
        stream: &Stream,
        message: &Shared,
        copy: impl FnOnce(Span) -> Result<()>,
    ) -> Result<()> {
        let len = message.span().len;
        let span = message.span().slice(len - self.len..len);
        if self.len == 0 {
            return Ok(());
        }
        Shared::in_turn(&[message], stream, || copy(span))?;
        stream.record(&self.copied)
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        self.context.release(|| {
            self.copied.synchronize()?;
            // SAFETY: the allocation is ours, and no copy is in flight.
            unsafe { call!(cuMemFreeHost(self.values.cast())) }
        });
    }
}
