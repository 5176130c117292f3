//! A recurrent layer's steps through time: a product with the state, and then the gates.

mod cells;
mod product;

use product::{multiply, transpose};

use super::memory::Memory;
use super::parameters::Panels;
use super::simd::Isa;
use super::sums::add_to;
use super::team::{Needs, Team};
use crate::program::{ALIGNMENT, Scan};

fn panels(isa: Isa, scan: &Scan) -> Panels {
    Panels::new(isa, 1, scan.units, scan.width())
}

pub fn forward_needs(isa: Isa, scan: &Scan) -> Needs {
    Needs::common(scan.batch * panels(isa, scan).width())
}

pub fn backward_needs(isa: Isa, scan: &Scan) -> Needs {
    let matrix = panels(isa, scan).transposed();
    Needs::common(matrix.len().next_multiple_of(ALIGNMENT) + scan.batch * matrix.width())
}

/// See [`Call::Recur`](crate::program::Call::Recur).
pub fn forward(
    (team, memory): (&Team, &Memory),
    common: &mut [f32],
    scan: &Scan,
    bias: Option<&[f32]>,
    x: &[f32],
    y: &mut [f32],
) {
    let (Scan { cell, batch, units, .. }, width) = (*scan, scan.width());
    let (matrix, weights) = (panels(team.isa, scan), memory.parameter(scan.weight));
    let [h, earlier, kept] = [scan.h, scan.earlier, scan.kept].map(|id| memory.write(id));
    let c = scan.c.map(|c| memory.write(c)).unwrap_or_default();
    for (turn, step) in scan.order().enumerate() {
        multiply(team, turn, h, (matrix, weights), common);
        let rows = at(step, batch * units);
        earlier[rows.clone()].copy_from_slice(h);
        team.isa.vectorise(
            #[inline(always)]
            || {
                for item in 0..batch {
                    let (row, own) = (step * batch + item, at(item, units));
                    let sums = &mut common[item * matrix.width()..][..width];
                    if let Some(bias) = bias {
                        add_to(sums, bias);
                    }
                    let state = [&mut h[own.clone()], c.get_mut(own).unwrap_or_default()];
                    let kept = &mut kept[at(row, cell.kept() * units)];
                    cells::forward(cell, &x[at(row, width)], sums, state, kept);
                }
            },
        );
        y[rows].copy_from_slice(h);
    }
}

/// See [`Call::RecurBackward`](crate::program::Call::RecurBackward). `ds` may be empty.
pub fn backward(
    (team, memory): (&Team, &Memory),
    common: &mut [f32],
    scan: &Scan,
    to_start: bool,
    dy: &[f32],
    [dx, ds]: [&mut [f32]; 2],
) {
    let (Scan { cell, batch, units, .. }, width) = (*scan, scan.width());
    let (matrix, products) =
        (panels(team.isa, scan).transposed(), scan.steps - usize::from(!to_start));
    let (weights, sums) = common.split_at_mut(matrix.len().next_multiple_of(ALIGNMENT));
    if products > 0 {
        transpose(team, (matrix.transposed(), memory.parameter(scan.weight)), weights);
    }
    let [earlier, kept] = [scan.earlier, scan.kept].map(|id| memory.read(id));
    let (dh, dc) = (memory.write(scan.h), scan.c.map(|c| memory.write(c)).unwrap_or_default());
    for (turn, step) in scan.order().rev().enumerate() {
        team.isa.vectorise(
            #[inline(always)]
            || {
                add_to(dh, &dy[at(step, batch * units)]);
                for item in 0..batch {
                    let (row, own) = (step * batch + item, at(item, units));
                    let state = [&mut dh[own.clone()], dc.get_mut(own).unwrap_or_default()];
                    let notes = [&earlier[at(row, units)], &kept[at(row, cell.kept() * units)]];
                    let gates = at(row, width);
                    let gates = [&mut dx[gates.clone()], ds.get_mut(gates).unwrap_or_default()];
                    cells::backward(cell, notes, state, gates);
                }
            },
        );
        if turn < products {
            let gradient = &if ds.is_empty() { &*dx } else { &*ds }[at(step, batch * width)];
            multiply(team, turn, gradient, (matrix, weights), sums);
            team.isa.vectorise(
                #[inline(always)]
                || {
                    for (dh, sums) in dh.chunks_mut(units).zip(sums.chunks(matrix.width())) {
                        add_to(dh, sums);
                    }
                },
            );
        }
    }
}

#[inline(always)]
fn at(row: usize, len: usize) -> std::ops::Range<usize> {
    row * len..(row + 1) * len
}
