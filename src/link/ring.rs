//! Slots of `f32` values in memory that two processes map.

use std::os::fd::OwnedFd;

use memmap2::{MmapOptions, MmapRaw};
use rustix::fs::{MemfdFlags, ftruncate, memfd_create};

use crate::error::{Error, Result};

pub struct Ring {
    map: MmapRaw,
    len: usize,
    depth: usize,
}

impl Ring {
    fn bytes(len: usize, depth: usize) -> usize {
        (4 * len * depth).max(1)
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
