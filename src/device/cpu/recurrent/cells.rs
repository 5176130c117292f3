//! The gates of one row of a batch, in one step. See [`Cell`].
//!
//! Each loop touches few rows, as the compiler vectorises no other. They all stay in the cache.

use crate::device::cpu::exponential::{sigmoid, tanh};
use crate::program::Cell;

/// `set!(y = formula; a, b)` computes each value of `y` from those of the rows `y`, `a` and `b`.
macro_rules! set {
    ($y:ident = $formula:expr; $($row:ident),*) => {{
        $(let $row = &$row[..$y.len()];)*
        for (_index, place) in $y.iter_mut().enumerate() {
            #[allow(unused_variables)]
            let $y = *place;
            $(let $row = $row[_index];)*
            *place = $formula;
        }
    }};
}

#[inline(always)]
fn rows<const N: usize>(values: &[f32]) -> [&[f32]; N] {
    let len = values.len() / N;
    std::array::from_fn(|row| &values[row * len..][..len])
}

#[inline(always)]
fn rows_mut<const N: usize>(mut values: &mut [f32]) -> [&mut [f32]; N] {
    let len = values.len() / N;
    std::array::from_fn(|_| values.split_off_mut(..len).unwrap_or_default())
}

/// Moves the state on.
#[inline(always)]
pub fn forward(cell: Cell, x: &[f32], s: &[f32], [h, c]: [&mut [f32]; 2], kept: &mut [f32]) {
    match cell {
        Cell::Tanh => {
            set!(h = tanh(x + s); x, s);
            kept.copy_from_slice(h);
        }
        Cell::Relu => {
            set!(h = if x + s < 0.0 { 0.0 } else { x + s }; x, s);
            kept.copy_from_slice(h);
        }
        Cell::Lstm => {
            let gates = &mut kept[..x.len()];
            set!(gates = x + s; x, s);
            let [i, f, g, o, before, squashed] = rows_mut(kept);
            set!(i = sigmoid(i););
            set!(f = sigmoid(f););
            set!(g = tanh(g););
            set!(o = sigmoid(o););
            before.copy_from_slice(c);
            set!(c = f * c + i * g; f, i, g);
            set!(squashed = tanh(c); c);
            set!(h = o * squashed; o, squashed);
        }
        Cell::Gru => {
            let gates = &mut kept[..2 * h.len()];
            set!(gates = sigmoid(x + s); x, s);
            let ([r, z, n, of_state], [.., x], [.., s]) =
                (rows_mut(kept), rows::<3>(x), rows::<3>(s));
            of_state.copy_from_slice(s);
            set!(n = tanh(x + r * s); x, r, s);
            set!(h = n + z * (h - n); n, z);
        }
    }
}

/// Moves the state's gradient back, but for what passes through the weights. Only a GRU fills `ds`.
#[inline(always)]
pub fn backward(
    cell: Cell,
    [earlier, kept]: [&[f32]; 2],
    [dh, dc]: [&mut [f32]; 2],
    [dx, ds]: [&mut [f32]; 2],
) {
    match cell {
        Cell::Tanh => set!(dx = dh * (1.0 - kept * kept); dh, kept),
        Cell::Relu => set!(dx = if kept > 0.0 { dh } else { 0.0 }; dh, kept),
        Cell::Lstm => {
            let ([i, f, g, o, before, squashed], [di, df, dg, d_o]) = (rows(kept), rows_mut(dx));
            set!(d_o = dh * squashed * (o * (1.0 - o)); dh, squashed, o);
            set!(dc = dc + dh * o * (1.0 - squashed * squashed); dh, o, squashed);
            set!(di = dc * g * (i * (1.0 - i)); dc, g, i);
            set!(df = dc * before * (f * (1.0 - f)); dc, before, f);
            set!(dg = dc * i * (1.0 - g * g); dc, i, g);
            set!(dc = dc * f; f);
        }
        Cell::Gru => {
            let ([r, z, n, of_state], [dr, dz, dn]) = (rows(kept), rows_mut(dx));
            set!(dn = dh * (1.0 - z) * (1.0 - n * n); dh, z, n);
            set!(dz = dh * (earlier - n) * (z * (1.0 - z)); dh, earlier, n, z);
            set!(dr = dn * of_state * (r * (1.0 - r)); dn, of_state, r);
            ds.copy_from_slice(dx);
            let [.., last] = rows_mut::<3>(ds);
            set!(last = last * r; r);
            return set!(dh = dh * z; z);
        }
    }
    dh.fill(0.0);
}
