//! Kernels on whole numbers, and between the types.

use std::ops::Range;

use super::combine::Walk;
use super::team::{GRAIN, Team};
use crate::program::{Combination, Combiner, Trailer};
use crate::tensor::DType;

/// Buffers are aligned only as words are.
pub fn values(words: &[f32]) -> &[[u8; 8]] {
    bytemuck::cast_slice(words)
}

pub fn at(words: &[f32], index: usize) -> i64 {
    i64::from_ne_bytes(values(words)[index])
}

pub fn combine(
    team: &Team,
    combination: &Combination,
    a: &[f32],
    b: Option<&[f32]>,
    y: &mut [f32],
) {
    team.chunks(y, 2 * GRAIN, |index, y, _| {
        let mut walk = Walk::new(&combination.kept, index * GRAIN, [0; 2]);
        for y in bytemuck::cast_slice_mut::<_, [u8; 8]>(y) {
            let offsets = walk.next();
            let (a, b) = (at(a, offsets[0]), b.map_or(0, |b| at(b, offsets[1])));
            *y = i64::to_ne_bytes(match combination.combiner {
                Combiner::First => a,
                Combiner::Add => a.wrapping_add(b),
                Combiner::Subtract => a.wrapping_sub(b),
                Combiner::Multiply => a.wrapping_mul(b),
                Combiner::Equal => (a == b).into(),
                Combiner::NotEqual => (a != b).into(),
                Combiner::Less => (a < b).into(),
                Combiner::LessOrEqual => (a <= b).into(),
                Combiner::KeepIf => a * i64::from(b != 0),
                Combiner::KeepUnless => a * i64::from(b == 0),
                Combiner::Divide if b == 0 => 0,
                Combiner::Divide => a.wrapping_div(b),
                Combiner::Largest => unreachable!("only reals have it"),
            });
        }
    });
}

fn truncated(real: f32) -> i64 {
    if real.abs() < -(i64::MIN as f32) { real as i64 } else { i64::MIN }
}

pub fn convert(team: &Team, [from, to]: [DType; 2], len: usize, x: &[f32], y: &mut [f32]) {
    let (isa, bytes) = (team.isa, bytemuck::cast_slice::<_, u8>(x));
    let whole = |index: usize| match from {
        DType::F32 => truncated(x[index]),
        DType::I64 => at(x, index),
        DType::U8 | DType::Bool => bytes[index].into(),
    };
    team.chunks(y, GRAIN * to.bytes() / 4, |index, y, _| {
        let (first, all) = (index * GRAIN, index * GRAIN..len);
        match (from, to) {
            (DType::U8, DType::F32) => isa.vectorise(
                #[inline(always)]
                || {
                    for (y, &x) in y.iter_mut().zip(&bytes[first..]) {
                        *y = x.into();
                    }
                },
            ),
            (_, DType::F32) => y.iter_mut().zip(all).for_each(|(y, i)| *y = whole(i) as f32),
            (_, DType::I64) => {
                let y = bytemuck::cast_slice_mut::<_, [u8; 8]>(y);
                y.iter_mut().zip(all).for_each(|(y, i)| *y = whole(i).to_ne_bytes());
            }
            (_, DType::U8 | DType::Bool) => {
                let y = bytemuck::cast_slice_mut::<_, u8>(y);
                y.fill(0);
                y.iter_mut().zip(all).for_each(|(y, i)| *y = whole(i) as u8);
            }
        }
    });
}

pub fn check(indexes: &[f32], range: &Range<i64>, fault: u32, trailer: &mut [f32]) {
    let bytes = bytemuck::cast_slice_mut(trailer);
    let before: Trailer = bytemuck::pod_read_unaligned(bytes);
    let mut all = values(indexes).iter().map(|&bytes| i64::from_ne_bytes(bytes));
    if let Some(index) = all.find(|index| !range.contains(index)).filter(|_| before.fault == 0) {
        bytes.copy_from_slice(bytemuck::bytes_of(&Trailer { fault, index, ..before }));
    }
}
