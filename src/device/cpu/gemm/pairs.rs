//! Rounding to `bf16`, two values to a word. An odd one out is paired with zero.
//!
//! Each matrix comes with the distance between its rows.

use half::bf16;

use crate::device::cpu::simd::Isa;

fn pair(low: f32, high: f32) -> f32 {
    let bits = |value| u32::from(bf16::from_f32(value).to_bits());
    f32::from_bits(bits(low) | bits(high) << 16)
}

/// Pairs neighbours within each row, after multiplying each column by its entry of `scale`.
pub fn pair_columns(
    isa: Isa,
    [rows, columns]: [usize; 2],
    from: (&[f32], usize),
    scale: Option<&[f32]>,
    to: (&mut [f32], usize),
) {
    assert!((rows - 1) * from.1 + columns <= from.0.len());
    assert!((rows - 1) * to.1 + columns.div_ceil(2) <= to.0.len());
    assert!(scale.is_none_or(|scale| columns <= scale.len()));
    if isa.has_bf16() {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: the processor and the matrices were just checked.
        return unsafe { x86::columns([rows, columns], from, scale, to) };
    }
    for row in 0..rows {
        let at = |column: usize| match column < columns {
            true => from.0[row * from.1 + column] * scale.map_or(1.0, |scale| scale[column]),
            false => 0.0,
        };
        for word in 0..columns.div_ceil(2) {
            to.0[row * to.1 + word] = pair(at(2 * word), at(2 * word + 1));
        }
    }
}

/// Pairs each even row with the next.
pub fn pair_rows(
    isa: Isa,
    [rows, columns]: [usize; 2],
    from: (&[f32], usize),
    to: (&mut [f32], usize),
) {
    assert!((rows - 1) * from.1 + columns <= from.0.len());
    assert!((rows.div_ceil(2) - 1) * to.1 + columns <= to.0.len());
    if isa.has_bf16() {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: the processor and the matrices were just checked.
        return unsafe { x86::rows([rows, columns], from, to) };
    }
    for word in 0..rows.div_ceil(2) {
        for column in 0..columns {
            let at = |row: usize| if row < rows { from.0[row * from.1 + column] } else { 0.0 };
            to.0[word * to.1 + column] = pair(at(2 * word), at(2 * word + 1));
        }
    }
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;
    use std::mem::transmute;

    /// The first `count` lanes, or all 16.
    #[inline(always)]
    fn first(count: usize) -> u16 {
        ((1u32 << count.min(16)) - 1) as u16
    }

    /// # Safety
    /// The processor has the instructions, and the matrices are whole.
    #[target_feature(enable = "avx512f,avx512bw,avx512bf16")]
    pub unsafe fn columns(
        [rows, columns]: [usize; 2],
        from: (&[f32], usize),
        scale: Option<&[f32]>,
        to: (&mut [f32], usize),
    ) {
        let mut convert = |row: usize, column: usize, count: usize| {
            let (x, y) = (
                from.0.as_ptr().wrapping_add(row * from.1),
                to.0.as_mut_ptr().wrapping_add(row * to.1),
            );
            // SAFETY: the masks stop at the ends of the rows.
            unsafe {
                let load = |column: usize, mask| {
                    let x = _mm512_maskz_loadu_ps(mask, x.wrapping_add(column));
                    match scale {
                        Some(scale) => _mm512_mul_ps(
                            x,
                            _mm512_maskz_loadu_ps(mask, scale.as_ptr().wrapping_add(column)),
                        ),
                        None => x,
                    }
                };
                let (low, high) = (
                    load(column, first(count)),
                    load(column + 16, first(count.saturating_sub(16))),
                );
                let words = transmute::<__m512bh, __m512>(_mm512_cvtne2ps_pbh(high, low));
                _mm512_mask_storeu_ps(y.add(column / 2), first(count.div_ceil(2)), words);
            }
        };
        for row in 0..rows {
            for block in 0..columns / 32 {
                convert(row, 32 * block, 32);
            }
            if columns % 32 > 0 {
                convert(row, columns - columns % 32, columns % 32);
            }
        }
    }

    /// # Safety
    /// The processor has the instructions, and the matrices are whole.
    #[target_feature(enable = "avx512f,avx512bw,avx512bf16")]
    pub unsafe fn rows(
        [rows, columns]: [usize; 2],
        from: (&[f32], usize),
        to: (&mut [f32], usize),
    ) {
        let order: [u16; 32] = std::array::from_fn(|i| (i / 2 + i % 2 * 16) as u16);
        // SAFETY: the masks stop at the ends of the rows, and at the last row.
        unsafe {
            let order = transmute::<[u16; 32], __m512i>(order);
            for word in 0..rows.div_ceil(2) {
                let (x, y) =
                    (from.0.as_ptr().add(2 * word * from.1), to.0.as_mut_ptr().add(word * to.1));
                let (has_second, mut column) = (if 2 * word + 1 < rows { u16::MAX } else { 0 }, 0);
                while column < columns {
                    let mask = first(columns - column);
                    let low = _mm512_maskz_loadu_ps(mask, x.add(column));
                    let high =
                        _mm512_maskz_loadu_ps(mask & has_second, x.wrapping_add(from.1 + column));
                    let halves = transmute::<__m512bh, __m512i>(_mm512_cvtne2ps_pbh(high, low));
                    let words = _mm512_castsi512_ps(_mm512_permutexvar_epi16(order, halves));
                    _mm512_mask_storeu_ps(y.add(column), mask, words);
                    column += 16;
                }
            }
        }
    }
}
