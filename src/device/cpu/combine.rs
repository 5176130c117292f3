//! The general kernel for broadcasts and reductions.

use super::broadcast;
use super::simd::Isa;
use super::sums::add_to;
use super::team::{GRAIN, Team, pieces};
use crate::program::{Axis, Combination, Combiner};

/// The outputs that are summed side by side. They stay in the first-level cache.
const WIDTH: usize = 1024;
/// Sums take this many terms at a time, which keeps long ones accurate.
const TERMS: usize = 256;
const LANES: usize = 64;
const ONE: Axis = Axis { size: 1, strides: [0; 2] };

/// The offsets in `a` and `b` of each point of some axes, in order.
#[derive(Clone)]
pub struct Walk<'a> {
    axes: &'a [Axis],
    point: [usize; Axis::MOST],
    offsets: [usize; 2],
}

impl<'a> Walk<'a> {
    pub fn new(axes: &'a [Axis], mut index: usize, mut offsets: [usize; 2]) -> Self {
        let mut point = [0; Axis::MOST];
        for (place, axis) in point[..axes.len()].iter_mut().zip(axes).rev() {
            if index == 0 {
                break;
            }
            (*place, index) = (index % axis.size, index / axis.size);
            offsets = moved(offsets, axis, *place);
        }
        Self { axes, point, offsets }
    }

    #[inline(always)]
    pub fn next(&mut self) -> [usize; 2] {
        let here = self.offsets;
        for (place, axis) in self.point[..self.axes.len()].iter_mut().zip(self.axes).rev() {
            *place += 1;
            self.offsets = moved(self.offsets, axis, 1);
            if *place < axis.size {
                break;
            }
            *place = 0;
            self.offsets = [0, 1].map(|i| self.offsets[i] - axis.size * axis.strides[i]);
        }
        here
    }
}

#[inline(always)]
fn moved(offsets: [usize; 2], axis: &Axis, steps: usize) -> [usize; 2] {
    [0, 1].map(|i| offsets[i] + steps * axis.strides[i])
}

fn last(axes: &[Axis]) -> (&Axis, &[Axis]) {
    axes.split_last().unwrap_or((&ONE, &[]))
}

/// The terms of one combination.
#[derive(Clone, Copy)]
struct Terms<'a> {
    isa: Isa,
    combiner: Combiner,
    a: &'a [f32],
    b: &'a [f32],
}

pub fn run(team: &Team, combination: &Combination, a: &[f32], b: Option<&[f32]>, y: &mut [f32]) {
    let Combination { combiner, ref kept, ref summed, scale } = *combination;
    let terms = Terms { isa: team.isa, combiner, a, b: b.unwrap_or(&[0.0]) };
    if broadcast::run(team, combination, [terms.a, terms.b], y) {
        return;
    }
    let ((inner, outer), count) = (last(kept), Axis::count(summed));
    let is_dense = |axis: &Axis| axis.size > 1 && axis.strides.iter().all(|&stride| stride <= 1);
    let along_sum = is_dense(last(summed).0) && !(is_dense(inner) && inner.size >= 16);
    let size = (GRAIN / count).max(LANES).next_multiple_of(inner.size.min(WIDTH));
    team.chunks(y, size, |index, y, _| {
        let first = index * size;
        if along_sum {
            let mut outputs = Walk::new(kept, first, [0; 2]);
            y.iter_mut().for_each(|y| *y = terms.total(summed, outputs.next()));
        } else {
            let (mut rows, mut column) =
                (Walk::new(outer, first / inner.size, [0; 2]), first % inner.size);
            let mut rest = &mut y[..];
            while let Some(row) =
                rest.split_off_mut(..rest.len().min(inner.size - column)).filter(|r| !r.is_empty())
            {
                let start = moved(rows.next(), inner, std::mem::take(&mut column));
                for (number, part) in row.chunks_mut(WIDTH).enumerate() {
                    terms.side_by_side(summed, moved(start, inner, number * WIDTH), inner, part);
                }
            }
        }
        if scale != 1.0 {
            y.iter_mut().for_each(|y| *y *= scale);
        }
    });
}

impl Terms<'_> {
    fn nothing(self) -> f32 {
        if self.combiner == Combiner::Largest { f32::NEG_INFINITY } else { 0.0 }
    }

    /// Fills outputs that lie along `axis`.
    fn side_by_side(self, summed: &[Axis], start: [usize; 2], axis: &Axis, y: &mut [f32]) {
        let (mut walk, count) = (Walk::new(summed, 0, start), Axis::count(summed));
        y.fill(self.nothing());
        if count <= TERMS || self.combiner == Combiner::Largest {
            return self.fold(&mut walk, count, axis.strides, y);
        }
        let part = &mut [0.0; WIDTH][..y.len()];
        for terms in pieces(0..count, TERMS) {
            part.fill(0.0);
            self.fold(&mut walk, terms.len(), axis.strides, part);
            add_to(y, part);
        }
    }

    /// One output, whose innermost sum runs along memory.
    fn total(self, summed: &[Axis], start: [usize; 2]) -> f32 {
        let (inner, outer) = last(summed);
        let blocks = [Axis { size: inner.size / LANES, strides: inner.strides.map(|s| s * LANES) }];
        let (mut lanes, mut rows) = ([self.nothing(); LANES], Walk::new(outer, 0, start));
        for _ in 0..Axis::count(outer) {
            let row = rows.next();
            if blocks[0].size > 0 {
                self.fold(
                    &mut Walk::new(&blocks, 0, row),
                    blocks[0].size,
                    inner.strides,
                    &mut lanes,
                );
            }
            let mut tail = Walk::new(&[], 0, moved(row, &blocks[0], blocks[0].size));
            self.fold(
                &mut tail,
                usize::from(inner.size % LANES > 0),
                inner.strides,
                &mut lanes[..inner.size % LANES],
            );
        }
        for half in [32, 16, 8, 4, 2, 1] {
            let (low, high) = lanes.split_at_mut(half);
            match self.combiner {
                Combiner::Largest => {
                    low.iter_mut().zip(high).for_each(|(low, high)| *low = low.max(*high))
                }
                _ => add_to(low, high),
            }
        }
        lanes[0]
    }

    /// Adds the next `count` runs of terms to `sums`.
    fn fold(self, walk: &mut Walk, count: usize, strides: [usize; 2], sums: &mut [f32]) {
        self.isa.vectorise(
            #[inline(always)]
            || match self.combiner {
                Combiner::First => self.runs(walk, count, strides, sums, |sum, a, _| sum + a),
                Combiner::Add => self.runs(walk, count, strides, sums, |sum, a, b| sum + (a + b)),
                Combiner::Subtract => {
                    self.runs(walk, count, strides, sums, |sum, a, b| sum + (a - b))
                }
                Combiner::Multiply => {
                    self.runs(walk, count, strides, sums, |sum, a, b| sum + a * b)
                }
                Combiner::Divide => self.runs(walk, count, strides, sums, |sum, a, b| sum + a / b),
                Combiner::Largest => {
                    self.runs(walk, count, strides, sums, |most, a, _| most.max(a))
                }
                Combiner::Equal => {
                    self.runs(walk, count, strides, sums, |sum, a, b| sum + f32::from(a == b))
                }
                Combiner::NotEqual => {
                    self.runs(walk, count, strides, sums, |sum, a, b| sum + f32::from(a != b))
                }
                Combiner::Less => {
                    self.runs(walk, count, strides, sums, |sum, a, b| sum + f32::from(a < b))
                }
                Combiner::LessOrEqual => {
                    self.runs(walk, count, strides, sums, |sum, a, b| sum + f32::from(a <= b))
                }
                Combiner::KeepIf | Combiner::KeepUnless => {
                    let wanted = self.combiner == Combiner::KeepIf;
                    self.runs(walk, count, strides, sums, |sum, a, b| {
                        sum + if (b != 0.0) == wanted { a } else { 0.0 }
                    })
                }
            },
        );
    }

    #[inline(always)]
    fn runs(
        self,
        walk: &mut Walk,
        count: usize,
        strides: [usize; 2],
        sums: &mut [f32],
        add: impl Fn(f32, f32, f32) -> f32,
    ) {
        for _ in 0..count {
            let [a, b] = walk.next();
            let (a, b, len) = (&self.a[a..], &self.b[b..], sums.len());
            match strides {
                [1, 1] => {
                    for ((sum, &a), &b) in sums.iter_mut().zip(&a[..len]).zip(&b[..len]) {
                        *sum = add(*sum, a, b);
                    }
                }
                [1, 0] | [0, 1] => {
                    let (run, one) = if strides[0] == 1 { (a, b[0]) } else { (b, a[0]) };
                    for (sum, &value) in sums.iter_mut().zip(&run[..len]) {
                        *sum = if strides[0] == 1 {
                            add(*sum, value, one)
                        } else {
                            add(*sum, one, value)
                        };
                    }
                }
                _ => {
                    for (index, sum) in sums.iter_mut().enumerate() {
                        *sum = add(*sum, a[index * strides[0]], b[index * strides[1]]);
                    }
                }
            }
        }
    }
}
