//! Reading and writing by tensors of indexes.

use super::sums::add_to;
use super::team::{GRAIN, Team};
use super::wholes;
use crate::program::{Lookup, Merge};

/// The words that one index stands for.
fn run_len(lookup: &Lookup) -> usize {
    if lookup.by_value { lookup.width } else { lookup.inner * lookup.width }
}

/// Where in the table a run of the chosen values starts.
fn start(lookup: &Lookup, indexes: &[f32], run: usize) -> Option<usize> {
    let Lookup { size, count, inner, width, by_value, .. } = *lookup;
    let (slice, within) = if by_value { (run / inner, run % inner) } else { (run, 0) };
    let index = wholes::at(indexes, if by_value { run } else { run % count });
    let index = usize::try_from(if index < 0 { index + size as i64 } else { index }).ok()?;
    (index < size).then(|| ((slice / count * size + index) * inner + within) * width)
}

pub fn gather(team: &Team, lookup: &Lookup, indexes: &[f32], x: &[f32], y: &mut [f32]) {
    let len = run_len(lookup);
    let runs = GRAIN.div_ceil(len);
    team.chunks(y, runs * len, |index, y, _| {
        for (run, y) in (index * runs..).zip(y.chunks_mut(len)) {
            match start(lookup, indexes, run) {
                Some(start) => y.copy_from_slice(&x[start..start + len]),
                None => y.fill(0.0),
            }
        }
    });
}

#[inline(always)]
fn merge_into(merge: Merge, values: &mut [f32], terms: &[f32]) {
    match merge {
        Merge::Add => add_to(values, terms),
        Merge::Replace => values.copy_from_slice(terms),
        Merge::Largest | Merge::Smallest => {
            let sign = if merge == Merge::Largest { 1.0 } else { -1.0 };
            for (value, &term) in values.iter_mut().zip(terms) {
                *value = if sign * term > sign * *value || term.is_nan() { term } else { *value };
            }
        }
    }
}

/// A task has whole matrices of the table, so that each sum keeps its order.
pub fn scatter(
    team: &Team,
    merge: Merge,
    lookup: &Lookup,
    indexes: &[f32],
    x: &[f32],
    y: &mut [f32],
) {
    let (isa, len) = (team.isa, run_len(lookup));
    let [chosen, matrix] = [lookup.count, lookup.size].map(|n| n * lookup.inner * lookup.width);
    let matrices = GRAIN.div_ceil(chosen);
    team.chunks(y, matrices * matrix, |index, y, _| {
        let (first, count) = (index * matrices, y.len() / matrix);
        let terms = x[first * chosen..][..count * chosen].chunks(len);
        isa.vectorise(
            #[inline(always)]
            || {
                for (run, terms) in (first * chosen / len..).zip(terms) {
                    if let Some(start) = start(lookup, indexes, run) {
                        merge_into(merge, &mut y[start - first * matrix..][..len], terms);
                    }
                }
            },
        );
    });
}
