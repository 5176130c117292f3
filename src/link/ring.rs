//! Memory that two processes map: slots of `f32` values, their headers, and how far each end is.

use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use memmap2::{MmapOptions, MmapRaw};
use rustix::fs::{MemfdFlags, ftruncate, memfd_create};

use super::Header;
use crate::error::{Error, Result};

/// On cache lines of its own, so that writing it does not slow down the readers of another.
#[repr(C, align(128))]
pub struct Apart(AtomicUsize);

impl std::ops::Deref for Apart {
    type Target = AtomicUsize;

    fn deref(&self) -> &AtomicUsize {
        &self.0
    }
}

/// What one end tells the other.
#[repr(C)]
pub struct Tally {
    /// The messages that it has sent, or released.
    pub count: Apart,
    pub asleep: Apart,
}

type HeaderCell = [AtomicU64; Header::BYTES / 8];

pub struct Ring {
    map: MmapRaw,
    len: usize,
    depth: usize,
}

impl Ring {
    /// Where the tallies and the headers start, after the slots.
    fn offsets(len: usize, depth: usize) -> [usize; 2] {
        let tallies = (4 * len * depth).next_multiple_of(align_of::<Tally>());
        [tallies, tallies + 2 * size_of::<Tally>()]
    }

    fn bytes(len: usize, depth: usize) -> usize {
        Self::offsets(len, depth)[1] + depth * size_of::<HeaderCell>()
    }

    /// The memory goes when the last process that holds it does.
    pub fn allocate(len: usize, depth: usize) -> Result<OwnedFd> {
        memfd_create("partime-link", MemfdFlags::CLOEXEC)
            .and_then(|memory| ftruncate(&memory, Self::bytes(len, depth) as u64).map(|()| memory))
            .map_err(|e| Error::system("create shared memory for a link", e))
    }

    pub fn map(memory: &OwnedFd, len: usize, depth: usize) -> Result<Self> {
        let map = MmapOptions::new()
            .map_raw(memory)
            .map_err(|e| Error::system("map a link's memory", e))?;
        if map.len() != Self::bytes(len, depth) {
            return Err(Error::System("the two ends of a link disagree about its size".into()));
        }
        Ok(Self { map, len, depth })
    }

    pub fn depth(&self) -> usize {
        self.depth
    }

    /// The sender's and the receiver's.
    pub fn tallies(&self) -> &[Tally; 2] {
        let start = self.map.as_ptr().wrapping_add(Self::offsets(self.len, self.depth)[0]);
        // SAFETY: `map` checked the size, the offset is aligned, and both ends use only atomics here.
        unsafe { &*start.cast() }
    }

    fn header_cell(&self, message: usize) -> &HeaderCell {
        let start = self.map.as_ptr().wrapping_add(Self::offsets(self.len, self.depth)[1]);
        // SAFETY: as in `tallies`, for `depth` cells.
        unsafe { &*start.cast::<HeaderCell>().add(message % self.depth) }
    }

    pub fn header(&self, message: usize) -> [u8; Header::BYTES] {
        bytemuck::cast(self.header_cell(message).each_ref().map(|word| word.load(Relaxed)))
    }

    pub fn write_header(&self, message: usize, bytes: [u8; Header::BYTES]) {
        let words: [u64; Header::BYTES / 8] = bytemuck::cast(bytes);
        for (cell, word) in self.header_cell(message).iter().zip(words) {
            cell.store(word, Relaxed);
        }
    }

    fn start(&self, message: usize) -> *mut f32 {
        self.map.as_mut_ptr().cast::<f32>().wrapping_add(message % self.depth * self.len)
    }

    /// # Safety
    /// The other process must not write this message's slot while the slice lives.
    pub unsafe fn slot(&self, message: usize) -> &[f32] {
        // SAFETY: `map` checked that `depth` slots fit the page-aligned mapping; any bits are an f32.
        unsafe { std::slice::from_raw_parts(self.start(message), self.len) }
    }

    /// # Safety
    /// The other process must not touch this message's slot while the slice lives.
    pub unsafe fn slot_mut(&mut self, message: usize) -> &mut [f32] {
        // SAFETY: as in `slot`, and `&mut self` excludes other slices in this process.
        unsafe { std::slice::from_raw_parts_mut(self.start(message), self.len) }
    }
}
