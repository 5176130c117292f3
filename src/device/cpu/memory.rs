//! Blocks of memory, and the borrowing of their parts by one step.

use std::cell::{Cell, RefCell};
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut, Range};

use memmap2::MmapMut;

use super::parameters::Stored;
use crate::device::Ports;
use crate::error::{Error, Result};
use crate::program::{BufferId, ParameterId, Place, Space};

const PAGE: usize = 4096;
const HUGE_PAGE: usize = 2 << 20;
const MAX_LOANS: usize = 16;

/// Zeroed values, on huge pages where the system has them, with every page present.
pub struct Block {
    map: MmapMut,
    bytes: Range<usize>,
}

impl Block {
    pub fn new(len: usize) -> Result<Self> {
        let mut block = Self::reserved(len)?;
        // Small pages will do if this is refused.
        #[cfg(target_os = "linux")]
        let _ = block.map.advise_range(memmap2::Advice::HugePage, block.bytes.start, 4 * len);
        block.map[block.bytes.clone()].iter_mut().step_by(PAGE).for_each(|byte| *byte = 0);
        Ok(block)
    }

    /// A page of it takes memory only once it is used.
    pub fn reserved(len: usize) -> Result<Self> {
        let size = 4 * len;
        let refused = |cause| {
            let megabytes = size >> 20;
            Error::OutOfMemory(format!(
                "cannot take {megabytes} MiB of memory for a stage: {cause}"
            ))
        };
        // The slack is never touched, so it costs only addresses.
        let map = MmapMut::map_anon(size + HUGE_PAGE).map_err(refused)?;
        let start = map.as_ptr().align_offset(HUGE_PAGE);
        Ok(Self { map, bytes: start..start + size })
    }
}

impl Deref for Block {
    type Target = [f32];

    fn deref(&self) -> &[f32] {
        bytemuck::cast_slice(&self.map[self.bytes.clone()])
    }
}

impl DerefMut for Block {
    fn deref_mut(&mut self) -> &mut [f32] {
        bytemuck::cast_slice_mut(&mut self.map[self.bytes.clone()])
    }
}

/// The bytes that the system can still give. Mapping more would succeed, and touching them would
/// get the process killed.
pub fn available_bytes() -> Option<u64> {
    let read = |path: &str| std::fs::read_to_string(path).ok();
    let field = |text: &str, name: &str| -> Option<u64> {
        text.lines()
            .find_map(|line| line.strip_prefix(name))?
            .split_whitespace()
            .next()?
            .parse()
            .ok()
    };
    let system = read("/proc/meminfo")?;
    let free = 1024 * (field(&system, "MemAvailable:")? + field(&system, "SwapFree:")?);
    let container = || {
        let limit = field(&read("/sys/fs/cgroup/memory.max")?, "")?;
        Some(limit.saturating_sub(field(&read("/sys/fs/cgroup/memory.stat")?, "anon ")?))
    };
    Some(container().map_or(free, |left| left.min(free)))
}

#[derive(Clone, Copy)]
struct Region {
    start: *mut f32,
    len: usize,
    writable: bool,
}

impl Region {
    fn of(values: &[f32]) -> Self {
        Self { start: values.as_ptr().cast_mut(), len: values.len(), writable: false }
    }

    fn of_mut(values: &mut [f32]) -> Self {
        Self { start: values.as_mut_ptr(), len: values.len(), writable: true }
    }

    fn conflicts_with(&self, other: &Self) -> bool {
        (self.writable || other.writable)
            && self.start < other.start.wrapping_add(other.len)
            && other.start < self.start.wrapping_add(self.len)
    }
}

/// The device's own spaces, for one slot.
pub struct Arenas<'a> {
    pub parameters: &'a mut [f32],
    pub constant: &'a mut [f32],
    pub saved: &'a mut [f32],
    pub scratch: &'a mut [f32],
}

/// Lends buffers and parameters, and checks that what is written overlaps nothing else on loan.
pub struct Memory<'a> {
    places: &'a [Place],
    stored: &'a [Stored],
    spaces: [Region; Space::COUNT],
    parameters: Region,
    loans: RefCell<[Region; MAX_LOANS]>,
    loan_count: Cell<usize>,
    borrow: PhantomData<&'a mut [f32]>,
}

#[expect(clippy::mut_from_ref, reason = "`lend` checks each borrow at run time")]
impl<'a> Memory<'a> {
    pub fn new(
        places: &'a [Place],
        stored: &'a [Stored],
        own: Arenas<'a>,
        ports: Ports<'a>,
    ) -> Self {
        let mut spaces = [Region::of(&[]); Space::COUNT];
        for (space, region) in [
            (Space::Constant, Region::of_mut(own.constant)),
            (Space::Saved, Region::of_mut(own.saved)),
            (Space::Scratch, Region::of_mut(own.scratch)),
            (Space::Input, Region::of(ports.input)),
            (Space::Output, Region::of_mut(ports.output)),
            (Space::Target, Region::of(ports.target)),
            (Space::OutputGradient, Region::of(ports.output_gradient)),
            (Space::InputGradient, Region::of_mut(ports.input_gradient)),
        ] {
            spaces[space as usize] = region;
        }
        Self {
            places,
            stored,
            spaces,
            parameters: Region::of_mut(own.parameters),
            loans: RefCell::new([Region::of(&[]); MAX_LOANS]),
            loan_count: Cell::new(0),
            borrow: PhantomData,
        }
    }

    pub fn with_state(mut self, state: &'a [f32], next: &'a mut [f32]) -> Self {
        self.spaces[Space::State as usize] = Region::of(state);
        self.spaces[Space::NextState as usize] = Region::of_mut(next);
        self
    }

    pub fn end_loans(&mut self) {
        self.loan_count.set(0);
    }

    pub fn read(&self, buffer: BufferId) -> &[f32] {
        let place = self.places[buffer.0];
        self.lend(self.spaces[place.space as usize], place.range())
    }

    pub fn write(&self, buffer: BufferId) -> &mut [f32] {
        let place = self.places[buffer.0];
        self.lend_mut(self.spaces[place.space as usize], place.range())
    }

    pub fn parameter(&self, id: ParameterId) -> &[f32] {
        self.lend(self.parameters, self.stored[id.0].copy(0))
    }

    /// The values, then each moment [`Stored::stride`] further on.
    pub fn parameter_mut(&self, id: ParameterId) -> (&mut [f32], &Stored) {
        let stored = &self.stored[id.0];
        (self.lend_mut(self.parameters, stored.all()), stored)
    }

    pub fn all_parameters_mut(&self) -> &mut [f32] {
        self.lend_mut(self.parameters, 0..self.stored.last().map_or(0, |last| last.all().end))
    }

    pub fn stored(&self, id: ParameterId) -> &Stored {
        &self.stored[id.0]
    }

    /// Room after the parameters, for a transform of one.
    pub fn prepared(&self, range: &Range<usize>) -> &mut [f32] {
        self.lend_mut(self.parameters, range.clone())
    }

    pub fn prepared_values(&self, range: &Range<usize>) -> &[f32] {
        self.lend(self.parameters, range.clone())
    }

    fn lend(&self, from: Region, range: Range<usize>) -> &[f32] {
        let loan = self.note(from, range, false);
        // SAFETY: `note` found the part in bounds and not lent for writing.
        unsafe { std::slice::from_raw_parts(loan.start, loan.len) }
    }

    fn lend_mut(&self, from: Region, range: Range<usize>) -> &mut [f32] {
        let loan = self.note(from, range, true);
        // SAFETY: `note` found the part in bounds, writable and not lent at all.
        unsafe { std::slice::from_raw_parts_mut(loan.start, loan.len) }
    }

    fn note(&self, from: Region, range: Range<usize>, writable: bool) -> Region {
        assert!(range.end <= from.len, "a buffer lies outside its space");
        assert!(from.writable || !writable, "a step writes to an incoming message");
        let loan =
            Region { start: from.start.wrapping_add(range.start), len: range.len(), writable };
        let (mut loans, count) = (self.loans.borrow_mut(), self.loan_count.get());
        assert!(
            !loans[..count].iter().any(|l| l.conflicts_with(&loan)),
            "a step's buffers overlap"
        );
        loans[count] = loan;
        self.loan_count.set(count + 1);
        loan
    }
}
