//! A recurrent layer's steps, forward against a plain loop and backward against its slopes.

use super::*;
use crate::program::{Cell, Scan};

/// `[y, h, c]` from `[x, h, c]`.
fn plainly(scan: &Scan, [weight, bias]: [&[f64]; 2], given: &[Vec<f64>; 3]) -> [Vec<f64>; 3] {
    let ([x, mut h, mut c], Scan { batch, units, .. }) = (given.clone(), *scan);
    let (mut y, sigmoid) = (vec![0.0; scan.steps * h.len()], |v: f64| 1.0 / (1.0 + (-v).exp()));
    for turn in 0..scan.steps {
        let (step, before) = (if scan.reversed { scan.steps - 1 - turn } else { turn }, h.clone());
        for (i, item, unit) in (0..h.len()).map(|i| (i, i / units, i % units)) {
            let x = |gate: usize| x[(step * batch + item) * scan.width() + gate * units + unit];
            let s = |gate: usize| {
                let row = gate * units + unit;
                let terms = (0..units).map(|j| weight[row * units + j] * before[item * units + j]);
                bias[row] + terms.sum::<f64>()
            };
            let gate = |gate: usize| sigmoid(x(gate) + s(gate));
            h[i] = match scan.cell {
                Cell::Tanh => (x(0) + s(0)).tanh(),
                Cell::Relu => (x(0) + s(0)).max(0.0),
                Cell::Lstm => {
                    c[i] = gate(1) * c[i] + gate(0) * (x(2) + s(2)).tanh();
                    gate(3) * c[i].tanh()
                }
                Cell::Gru => (1.0 - gate(1)) * (x(2) + gate(0) * s(2)).tanh() + gate(1) * h[i],
            };
            y[step * batch * units + i] = h[i];
        }
    }
    [y, h, c]
}

fn dot(a: &[f64], b: &[f32]) -> f64 {
    a.iter().zip(b).map(|(a, &b)| a * f64::from(b)).sum()
}

fn check(cell: Cell, [steps, batch, units]: [usize; 3], reversed: bool) {
    let (mut rig, len, width) = (Rig::new(units as u64), batch * units, cell.gates() * units);
    let reach = (units as f32).sqrt().recip();
    let (weight, bias) =
        (rig.parameter(&[width, units], -reach, reach), rig.parameter(&[width], -1.0, 1.0));
    let [x, h, c, dy, dh, dc] =
        [steps * batch * width, len, len, steps * len, len, len].map(|len| rig.random(len));
    let [y, earlier, kept, dx, ds] =
        [1, 1, cell.kept(), cell.gates(), cell.gates()].map(|rows| rig.blank(steps * len * rows));
    let scan = |h, c| {
        let c = Some(c).filter(|_| cell == Cell::Lstm);
        Scan { cell, steps, batch, units, reversed, weight, earlier, kept, h, c }
    };
    let ds = Some(ds).filter(|_| cell == Cell::Gru);
    let calls = [
        Call::Recur { scan: scan(h, c), bias: Some(bias), x, y },
        Call::RecurBackward { scan: scan(dh, dc), to_start: true, dy, dx, ds },
    ];
    let (weights, given) =
        ([weight, bias].map(|id| wide(rig.values(id))), [x, h, c].map(|id| wide(rig.get(id))));
    let run = |given: &_| plainly(&scan(h, c), [&weights[0], &weights[1]], given);
    let loss = |given: &_| -> f64 {
        run(given).iter().zip([dy, dh, dc]).map(|(y, dy)| dot(y, rig.get(dy))).sum()
    };
    let what = format!("{cell:?} of {steps} steps, {batch} rows and {units} units");
    for after in rig.run(&calls) {
        for (found, expected) in [y, h, c].into_iter().zip(run(&given)) {
            assert_close(after.get(found), &expected, 1e-5, &what);
        }
        // One direction tests all values of a gradient at once.
        for (index, gradient) in [dx, dh, dc].into_iter().enumerate() {
            let direction = wide(&Rig::new(1).noise(given[index].len(), -1.0, 1.0));
            let mut moved = given.clone();
            moved[index].iter_mut().zip(&direction).for_each(|(value, way)| *value += 1e-8 * way);
            let (found, slope) =
                (dot(&direction, after.get(gradient)), (loss(&moved) - loss(&given)) / 1e-8);
            assert!((found - slope).abs() < 1e-4 * (1.0 + slope.abs()), "{what}: {found}, {slope}");
        }
    }
}

#[test]
fn every_cell_goes_forward_and_backward_through_time() {
    for cell in [Cell::Tanh, Cell::Relu, Cell::Lstm, Cell::Gru] {
        check(cell, [1, 1, 1], false);
        check(cell, [5, 1, 16], true);
        check(cell, [4, 7, 21], false);
        check(cell, [3, 3, 131], true);
    }
}
