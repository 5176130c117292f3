//! What a kernel works with: an instruction set, threads, and scratch memory for each thread.

use std::marker::PhantomData;
use std::ops::Range;

use super::gemm::Ahead;
use super::pool::Pool;
use super::simd::Isa;
use crate::program::ALIGNMENT;

/// About how many values make an element-wise task worth handing to another thread.
pub const GRAIN: usize = 1 << 14;

/// The scratch memory that a kernel needs, in values.
#[derive(Debug, Clone, Copy, Default)]
pub struct Needs {
    pub common: usize,
    /// For each thread.
    pub local: usize,
}

impl Needs {
    pub fn common(common: usize) -> Self {
        Self { common, local: 0 }
    }

    /// Enough for either, in whole cache lines.
    pub fn max(self, other: Self) -> Self {
        Self {
            common: self.common.max(other.common).next_multiple_of(ALIGNMENT),
            local: self.local.max(other.local).next_multiple_of(ALIGNMENT),
        }
    }
}

/// A mutable slice of which tasks on several threads take separate parts.
#[derive(Clone, Copy)]
pub struct Shared<'a> {
    start: *mut f32,
    len: usize,
    borrow: PhantomData<&'a mut [f32]>,
}

// SAFETY: all access is through unsafe code that keeps the threads' parts separate.
unsafe impl Sync for Shared<'_> {}

impl<'a> Shared<'a> {
    pub fn new(values: &'a mut [f32]) -> Self {
        Self { start: values.as_mut_ptr(), len: values.len(), borrow: PhantomData }
    }

    pub fn len(self) -> usize {
        self.len
    }

    pub fn as_ptr(self) -> *mut f32 {
        self.start
    }

    /// The values from `offset` on.
    #[inline(always)]
    pub fn skip(self, offset: usize) -> Self {
        assert!(offset <= self.len);
        Self { start: self.start.wrapping_add(offset), len: self.len - offset, ..self }
    }

    pub fn narrowed(self, range: Range<usize>) -> Self {
        assert!(range.start <= range.end && range.end <= self.len);
        Self { len: range.len(), ..self.skip(range.start) }
    }

    /// # Safety
    /// Nothing else touches `range` while the result is in use.
    pub unsafe fn part(self, range: Range<usize>) -> &'a mut [f32] {
        assert!(range.start <= range.end && range.end <= self.len);
        // SAFETY: the range was just checked, and the caller has it to itself.
        unsafe { std::slice::from_raw_parts_mut(self.start.add(range.start), range.len()) }
    }
}

/// Values that are only read here, but that may also be [`Shared`].
#[derive(Clone, Copy)]
pub struct View<'a>(Shared<'a>);

impl<'a> View<'a> {
    pub fn new(values: &'a [f32]) -> Self {
        Self(Shared { start: values.as_ptr().cast_mut(), len: values.len(), borrow: PhantomData })
    }

    pub fn of(shared: Shared<'a>) -> Self {
        Self(shared)
    }

    pub fn len(self) -> usize {
        self.0.len
    }

    pub fn as_ptr(self) -> *const f32 {
        self.0.start
    }
}

/// The `index`th piece of `0..len`, cut into pieces of `size`.
pub fn piece(index: usize, size: usize, len: usize) -> Range<usize> {
    index * size..len.min((index + 1) * size)
}

pub fn pieces(range: Range<usize>, size: usize) -> impl Iterator<Item = Range<usize>> + Clone {
    let end = range.end;
    range.step_by(size).map(move |start| start..end.min(start + size))
}

/// Cuts `range` at the multiples of `size`.
pub fn aligned_pieces(range: Range<usize>, size: usize) -> impl Iterator<Item = Range<usize>> {
    pieces(range.start / size * size..range.end, size)
        .map(move |piece| piece.start.max(range.start)..piece.end)
}

/// Whether `reach` values from each of `starts` lie within `len`. Unlike a maximum, this vectorises everywhere.
pub fn all_fit(starts: &[usize], reach: usize, len: usize) -> bool {
    let last = len.wrapping_sub(reach);
    starts.iter().fold(last, |signs, &start| signs | start | last.wrapping_sub(start)) as isize >= 0
}

/// The size of the fewest even pieces of `len` that have about `limit` at most, in whole `unit`s.
pub fn even_size(len: usize, limit: usize, unit: usize) -> usize {
    len.div_ceil(len.div_ceil(limit.max(1))).next_multiple_of(unit)
}

/// Not `Sync`, so a task cannot start tasks.
pub struct Team<'a> {
    pub isa: Isa,
    /// What a later step will start with, for a kernel to fetch as it ends.
    pub following: Ahead,
    pool: &'a Pool,
    locals: Shared<'a>,
    one_thread: PhantomData<*const ()>,
}

impl<'a> Team<'a> {
    pub fn new(isa: Isa, pool: &'a Pool, locals: &'a mut [f32]) -> Self {
        Self {
            isa,
            following: Ahead::NOTHING,
            pool,
            locals: Shared::new(locals),
            one_thread: PhantomData,
        }
    }

    pub fn threads(&self) -> usize {
        self.pool.threads()
    }

    /// Calls `task(index, local)` for each index below `count`, with the thread's own scratch.
    pub fn each(&self, count: usize, task: impl Fn(usize, &mut [f32]) + Sync) {
        let (locals, len) = (self.locals, self.locals.len() / self.pool.threads());
        self.pool.run(count, &|index, thread| {
            // SAFETY: a thread runs one task at a time, and each thread has its own part.
            task(index, unsafe { locals.part(thread * len..(thread + 1) * len) })
        });
    }

    /// Calls `task(index, chunk, local)` for each chunk of `size` values.
    pub fn chunks(
        &self,
        values: &mut [f32],
        size: usize,
        task: impl Fn(usize, &mut [f32], &mut [f32]) + Sync,
    ) {
        let values = Shared::new(values);
        self.each(values.len().div_ceil(size), |index, local| {
            // SAFETY: each index comes once, and the pieces do not overlap.
            task(index, unsafe { values.part(piece(index, size, values.len())) }, local)
        });
    }
}
