//! Vectors of `f32`, and the way into code compiled for the instruction set found at run time.
//!
//! Everything that a [`Kernel`] calls with vectors must be `#[inline(always)]`, and must not be a
//! closure: only then is it compiled with the instruction set of the function that it lands in.

mod portable;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::ops::{Add, Div, Mul, Sub};

pub use portable::Portable;

use crate::error::{Result, invalid};

/// The most lanes that any vector has.
pub const MAX_LANES: usize = 16;
/// Adding this rounds to a whole number, and leaves that number in the low bits.
pub const ROUNDER: f32 = (3 << 22) as f32;

/// A value exists only on a processor that has its instructions. So the functions that make one
/// are unsafe, as are those that follow a pointer, and arithmetic is safe.
pub trait Simd:
    Copy + Add<Output = Self> + Sub<Output = Self> + Mul<Output = Self> + Div<Output = Self>
{
    const LANES: usize;

    unsafe fn splat(value: f32) -> Self;
    unsafe fn load(from: *const f32) -> Self;
    unsafe fn store(self, to: *mut f32);
    /// Reads `count <= LANES` values. The other lanes are zero.
    unsafe fn load_first(from: *const f32, count: usize) -> Self;
    unsafe fn store_first(self, to: *mut f32, count: usize);
    /// A safe [`splat`](Self::splat), for which `self` vouches.
    #[inline(always)]
    fn constant(self, value: f32) -> Self {
        // SAFETY: `self` exists.
        unsafe { Self::splat(value) }
    }

    /// `self * factor + addend`, in one rounding where the processor can.
    fn mul_add(self, factor: Self, addend: Self) -> Self;
    /// The larger of the two, or `other` if either is NaN.
    fn max(self, other: Self) -> Self;
    /// The smaller, or `other` if either is NaN.
    fn min(self, other: Self) -> Self;
    fn abs(self) -> Self;
    /// `self * 2^whole`, for a whole number from -127 on. At -127 that may be 0, and from 128 infinite.
    fn times_power_of_two(self, whole: Self) -> Self;
    /// Its first `count` lanes, and then those of `other`.
    fn first_then(self, count: usize, other: Self) -> Self;
    /// Of its lanes.
    fn sum(self) -> f32;
    /// Of its lanes. It may pass over a NaN.
    fn largest(self) -> f32;
    /// `self > 0 ? yes : no`.
    fn if_positive(self, yes: Self, no: Self) -> Self;
    /// Transposes the first `LANES` vectors.
    fn transpose(rows: &mut [Self; MAX_LANES]);
}

/// Work written once for every kind of vector.
pub trait Kernel {
    /// # Safety
    /// The processor has `S`, and the conditions on the kernel's own type hold.
    unsafe fn run<S: Simd>(self);
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Level {
    #[cfg(target_arch = "x86_64")]
    Avx512,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    Portable,
}

/// An instruction set that this processor has.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Isa(Level);

impl Isa {
    /// The fastest first.
    pub const NAMES: [&str; 3] = ["avx512", "avx2", "portable"];
    const VARIABLE: &str = "PARTIME_CPU_ISA";

    pub fn named(name: &str) -> Option<Self> {
        match name {
            #[cfg(target_arch = "x86_64")]
            "avx512" if x86::has_avx512() => Some(Self(Level::Avx512)),
            #[cfg(target_arch = "x86_64")]
            "avx2" if x86::has_avx2() => Some(Self(Level::Avx2)),
            "portable" => Some(Self(Level::Portable)),
            _ => None,
        }
    }

    /// The one that the environment asks for, or else the fastest.
    pub fn detect() -> Result<Self> {
        Self::choose(&std::env::var_os(Self::VARIABLE).unwrap_or_default().to_string_lossy())
    }

    pub fn choose(wish: &str) -> Result<Self> {
        let usable: Vec<_> = Self::NAMES.into_iter().filter(|n| Self::named(n).is_some()).collect();
        match Self::named(if wish.is_empty() { usable[0] } else { wish }) {
            Some(isa) => Ok(isa),
            None => invalid!(
                "{} is {wish:?}, which this processor does not offer; unset it or choose from {}",
                Self::VARIABLE,
                usable.join(", ")
            ),
        }
    }

    pub fn level(self) -> Level {
        self.0
    }

    pub fn title(self) -> &'static str {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => "AVX-512",
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => "AVX2",
            Level::Portable => "portable",
        }
    }

    /// Whether it multiplies pairs of `bf16` in one instruction.
    pub fn has_bf16(self) -> bool {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => x86::has_bf16(),
            _ => false,
        }
    }

    pub fn lanes(self) -> usize {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => x86::Avx512::LANES,
            _ => Portable::LANES,
        }
    }

    /// The most columns of a matrix product that the registers hold at once.
    pub fn panel(self) -> usize {
        if self.lanes() == MAX_LANES { 4 * MAX_LANES } else { 2 * self.lanes() }
    }

    /// # Safety
    /// The conditions on the kernel's type hold.
    pub unsafe fn run(self, kernel: impl Kernel) {
        // SAFETY: `named` has found the instructions, and the caller answers for the kernel.
        unsafe {
            match self.0 {
                #[cfg(target_arch = "x86_64")]
                Level::Avx512 => x86::run_avx512(kernel),
                #[cfg(target_arch = "x86_64")]
                Level::Avx2 => x86::run_avx2(kernel),
                Level::Portable => portable::run(kernel),
            }
        }
    }

    /// Lets the compiler vectorise the plain loops of an `#[inline(always)]` closure.
    pub fn vectorise(self, loops: impl FnOnce()) {
        struct Loops<F>(F);
        impl<F: FnOnce()> Kernel for Loops<F> {
            #[inline(always)]
            unsafe fn run<S: Simd>(self) {
                (self.0)()
            }
        }
        // SAFETY: the closure is safe code.
        unsafe { self.run(Loops(loops)) }
    }
}

/// Asks for a line in the second-level cache. Any address will do.
#[inline(always)]
pub fn prefetch(address: *const f32) {
    prefetch_to::<2>(address);
}

/// Like [`prefetch`], for the first-level cache.
#[inline(always)]
pub fn prefetch_near(address: *const f32) {
    prefetch_to::<3>(address);
}

/// Other processors are left to their own prefetchers.
#[inline(always)]
fn prefetch_to<const LOCALITY: i32>(_address: *const f32) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 has the instruction, and it never faults.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<LOCALITY>(_address.cast());
    }
}

/// Makes this thread treat denormals as zero. They slow a deep network many times over.
pub fn flush_denormals() {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: sets only the flush-to-zero and denormals-are-zero bits of this thread's MXCSR.
    unsafe {
        let mut control = 0u32;
        std::arch::asm!(
            "stmxcsr [{0}]", "or dword ptr [{0}], 0x8040", "ldmxcsr [{0}]",
            in(reg) &raw mut control,
        );
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: sets only the flush-to-zero bit of this thread's FPCR.
    unsafe {
        std::arch::asm!("mrs {0}, fpcr", "orr {0}, {0}, #0x1000000", "msr fpcr, {0}", out(reg) _);
    }
}
