//! AVX-512 and AVX2 vectors.

use std::arch::x86_64::*;
use std::ops::{Add, Div, Mul, Sub};

use super::{Kernel, MAX_LANES, Simd};

#[derive(Clone, Copy)]
pub struct Avx512(__m512);

#[derive(Clone, Copy)]
pub struct Avx2(__m256);

pub fn has_avx2() -> bool {
    is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma")
}

pub fn has_avx512() -> bool {
    has_avx2() && is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512vl")
}

pub fn has_bf16() -> bool {
    is_x86_feature_detected!("avx512bf16") && is_x86_feature_detected!("avx512bw")
}

/// # Safety
/// As for [`Kernel::run`].
#[target_feature(enable = "avx512f,avx512vl,avx2,fma")]
pub unsafe fn run_avx512(kernel: impl Kernel) {
    // SAFETY: passed on to the caller.
    unsafe { kernel.run::<Avx512>() }
}

/// # Safety
/// As for [`Kernel::run`].
#[target_feature(enable = "avx2,fma")]
pub unsafe fn run_avx2(kernel: impl Kernel) {
    // SAFETY: passed on to the caller.
    unsafe { kernel.run::<Avx2>() }
}

/// Inlines each method, and lets it use intrinsics.
macro_rules! intrinsics {
    ($($($word:ident)+ ($($arguments:tt)*) $(-> $result:ty)? { $($body:tt)* })*) => {$(
        #[inline(always)]
        $($word)+ ($($arguments)*) $(-> $result)? {
            // SAFETY: a vector proves that the processor has its instructions. Where there is
            // none yet, or there is a pointer, the method is unsafe and its caller answers.
            unsafe { $($body)* }
        }
    )*};
}

macro_rules! operators {
    ($vector:ident: $($combiner:ident $name:ident $intrinsic:ident),*) => {$(
        impl $combiner for $vector {
            type Output = Self;
            intrinsics! { fn $name(self, other: Self) -> Self { Self($intrinsic(self.0, other.0)) } }
        }
    )*};
}
operators!(Avx512: Add add _mm512_add_ps, Sub sub _mm512_sub_ps, Mul mul _mm512_mul_ps, Div div _mm512_div_ps);
operators!(Avx2: Add add _mm256_add_ps, Sub sub _mm256_sub_ps, Mul mul _mm256_mul_ps, Div div _mm256_div_ps);

impl Simd for Avx512 {
    const LANES: usize = 16;

    intrinsics! {
        unsafe fn splat(value: f32) -> Self { Self(_mm512_set1_ps(value)) }
        unsafe fn load(from: *const f32) -> Self { Self(_mm512_loadu_ps(from)) }
        unsafe fn store(self, to: *mut f32) { _mm512_storeu_ps(to, self.0) }
        unsafe fn load_first(from: *const f32, count: usize) -> Self {
            Self(_mm512_maskz_loadu_ps(((1u32 << count) - 1) as u16, from))
        }
        unsafe fn store_first(self, to: *mut f32, count: usize) {
            _mm512_mask_storeu_ps(to, ((1u32 << count) - 1) as u16, self.0)
        }
        fn mul_add(self, factor: Self, addend: Self) -> Self {
            Self(_mm512_fmadd_ps(self.0, factor.0, addend.0))
        }
        fn max(self, other: Self) -> Self { Self(_mm512_max_ps(self.0, other.0)) }
        fn min(self, other: Self) -> Self { Self(_mm512_min_ps(self.0, other.0)) }
        fn abs(self) -> Self { Self(_mm512_abs_ps(self.0)) }
        fn times_power_of_two(self, whole: Self) -> Self { Self(_mm512_scalef_ps(self.0, whole.0)) }
        fn first_then(self, count: usize, other: Self) -> Self {
            Self(_mm512_mask_blend_ps(((1u32 << count) - 1) as u16, other.0, self.0))
        }
        fn sum(self) -> f32 { _mm512_reduce_add_ps(self.0) }
        fn largest(self) -> f32 { _mm512_reduce_max_ps(self.0) }
        fn if_positive(self, yes: Self, no: Self) -> Self {
            let positive = _mm512_cmp_ps_mask::<_CMP_GT_OQ>(self.0, _mm512_setzero_ps());
            Self(_mm512_mask_blend_ps(positive, no.0, yes.0))
        }
        fn transpose(rows: &mut [Self; MAX_LANES]) {
            // Four perfect shuffles of 16 rows.
            let low = _mm512_setr_epi32(0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
            let high = _mm512_add_epi32(low, _mm512_set1_epi32(8));
            for _ in 0..4 {
                let old = *rows;
                for i in 0..8 {
                    rows[2 * i].0 = _mm512_permutex2var_ps(old[i].0, low, old[i + 8].0);
                    rows[2 * i + 1].0 = _mm512_permutex2var_ps(old[i].0, high, old[i + 8].0);
                }
            }
        }
    }
}

impl Avx2 {
    intrinsics! {
        unsafe fn mask(count: usize) -> __m256i {
            let lanes = _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7);
            _mm256_cmpgt_epi32(_mm256_set1_epi32(count as i32), lanes)
        }
    }
}

impl Simd for Avx2 {
    const LANES: usize = 8;

    intrinsics! {
        unsafe fn splat(value: f32) -> Self { Self(_mm256_set1_ps(value)) }
        unsafe fn load(from: *const f32) -> Self { Self(_mm256_loadu_ps(from)) }
        unsafe fn store(self, to: *mut f32) { _mm256_storeu_ps(to, self.0) }
        unsafe fn load_first(from: *const f32, count: usize) -> Self {
            if count == 8 {
                Self::load(from)
            } else {
                Self(_mm256_maskload_ps(from, Self::mask(count)))
            }
        }
        unsafe fn store_first(self, to: *mut f32, count: usize) {
            if count == 8 {
                self.store(to)
            } else {
                _mm256_maskstore_ps(to, Self::mask(count), self.0)
            }
        }
        fn mul_add(self, factor: Self, addend: Self) -> Self {
            Self(_mm256_fmadd_ps(self.0, factor.0, addend.0))
        }
        fn max(self, other: Self) -> Self { Self(_mm256_max_ps(self.0, other.0)) }
        fn min(self, other: Self) -> Self { Self(_mm256_min_ps(self.0, other.0)) }
        fn abs(self) -> Self { Self(_mm256_andnot_ps(_mm256_set1_ps(-0.0), self.0)) }
        fn times_power_of_two(self, whole: Self) -> Self {
            let whole = _mm256_cvtps_epi32(_mm256_min_ps(whole.0, _mm256_set1_ps(128.0)));
            let power = _mm256_slli_epi32::<23>(_mm256_add_epi32(whole, _mm256_set1_epi32(127)));
            Self(_mm256_mul_ps(self.0, _mm256_castsi256_ps(power)))
        }
        fn first_then(self, count: usize, other: Self) -> Self {
            Self(_mm256_blendv_ps(other.0, self.0, _mm256_castsi256_ps(Self::mask(count))))
        }
        fn sum(self) -> f32 {
            let four = _mm_add_ps(_mm256_castps256_ps128(self.0), _mm256_extractf128_ps::<1>(self.0));
            let two = _mm_add_ps(four, _mm_movehl_ps(four, four));
            _mm_cvtss_f32(_mm_add_ss(two, _mm_movehdup_ps(two)))
        }
        fn largest(self) -> f32 {
            let four = _mm_max_ps(_mm256_castps256_ps128(self.0), _mm256_extractf128_ps::<1>(self.0));
            let two = _mm_max_ps(four, _mm_movehl_ps(four, four));
            _mm_cvtss_f32(_mm_max_ss(two, _mm_movehdup_ps(two)))
        }
        fn if_positive(self, yes: Self, no: Self) -> Self {
            let positive = _mm256_cmp_ps::<_CMP_GT_OQ>(self.0, _mm256_setzero_ps());
            Self(_mm256_blendv_ps(no.0, yes.0, positive))
        }
        fn transpose(rows: &mut [Self; MAX_LANES]) {
            // Two perfect shuffles transpose each 4x4 quarter; then two quarters change places.
            for _ in 0..2 {
                let old = *rows;
                for (to, from) in [(0, 0), (2, 1), (4, 4), (6, 5)] {
                    rows[to].0 = _mm256_unpacklo_ps(old[from].0, old[from + 2].0);
                    rows[to + 1].0 = _mm256_unpackhi_ps(old[from].0, old[from + 2].0);
                }
            }
            for i in 0..4 {
                let (top, bottom) = (rows[i].0, rows[i + 4].0);
                rows[i].0 = _mm256_permute2f128_ps::<0x20>(top, bottom);
                rows[i + 4].0 = _mm256_permute2f128_ps::<0x31>(top, bottom);
            }
        }
    }
}
