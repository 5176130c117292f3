//! Reading and adding by tensors of indexes.

use super::sums::add_to;
use super::team::{GRAIN, Team};
use super::wholes;
use crate::program::Lookup;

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

/// A task has whole matrices of the table, so that each sum keeps its order.
pub fn scatter_add(team: &Team, lookup: &Lookup, indexes: &[f32], x: &[f32], y: &mut [f32]) {
    let (isa, len) = (team.isa, run_len(lookup));
    let (chosen, matrix) = (lookup.count * lookup.inner, lookup.size * lookup.inner);
    let matrices = GRAIN.div_ceil(chosen);
    team.chunks(y, matrices * matrix, |index, y, _| {
        let (first, count) = (index * matrices, y.len() / matrix);
        let terms = x[first * chosen..][..count * chosen].chunks(len);
        isa.vectorise(
            #[inline(always)]
            || {
                for (run, terms) in (first * chosen / len..).zip(terms) {
                    if let Some(start) = start(lookup, indexes, run) {
                        add_to(&mut y[start - first * matrix..][..len], terms);
                    }
                }
            },
        );
    });
}
