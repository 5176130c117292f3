//! Products of two computed matrices. A panel of the right factor is packed at a time; the left one
//! is read in place, unless it is rounded.

use std::ops::Range;

use super::Machine;
use super::gemm::{Ahead, Dense, Factors, Strided, TILE_ROWS, pair_columns, pair_rows};
use super::reorder::{copy_rows, transpose_rows};
use super::team::{Needs, Shared, Team, View, even_size, piece, pieces};
use crate::program::Combination;
use crate::program::product::{Matrix, Product};

/// The most of the depth that is packed at once.
const DEPTH: usize = 384;
const MAX_ROWS: usize = 12 * TILE_ROWS;

/// `C = A B`, row by row. A [`Product`] goes by columns, so its factors change places here.
#[derive(Debug)]
pub struct MatMul {
    machine: Machine,
    product: Product,
    factors: Factors,
}

/// Some of a factor: `values[outer * leading + inner]`, where the depth is the inner one or the outer.
#[derive(Clone, Copy)]
struct Part<'a> {
    values: &'a [f32],
    leading: usize,
    depth_is_inner: bool,
    depth: usize,
    /// Rows of A, or columns of B.
    width: usize,
}

impl<'a> Part<'a> {
    fn new(
        values: &'a [f32],
        leading: usize,
        depth_is_inner: bool,
        depth: &Range<usize>,
        width: &Range<usize>,
    ) -> Self {
        let (outer, inner) = if depth_is_inner { (width, depth) } else { (depth, width) };
        Self {
            values: &values[outer.start * leading + inner.start..],
            leading,
            depth_is_inner,
            depth: depth.len(),
            width: width.len(),
        }
    }

    fn size(&self) -> [usize; 2] {
        if self.depth_is_inner { [self.width, self.depth] } else { [self.depth, self.width] }
    }

    fn ahead(&self) -> Ahead {
        Ahead::strided(self.values.as_ptr(), self.size()[1], self.size()[0], self.leading)
    }
}

impl MatMul {
    /// None for what is no product, or too small for a tile.
    pub fn new(machine: Machine, combination: &Combination) -> Option<Self> {
        let product = Product::of(combination)?;
        let [columns, rows, depth] = product.sizes;
        let rounds = machine.rounds && columns >= 32 && rows >= 16 && depth >= 16;
        let factors = if rounds { Factors::Pairs } else { Factors::Single };
        (columns * rows * depth >= 256).then_some(Self { machine, product, factors })
    }

    /// Of a panel of B, of one of C, and of what is rounded: some rows of A, and a panel of B.
    fn lens(&self) -> [usize; 4] {
        let (panel, words) =
            (self.machine.isa.panel(), usize::from(self.factors == Factors::Pairs) * DEPTH / 2);
        [DEPTH * panel, MAX_ROWS * panel, words * MAX_ROWS, words * panel]
    }

    pub fn needs(&self) -> Needs {
        Needs { common: 0, local: self.lens().iter().sum() }
    }

    pub fn run(&self, team: &Team, operands: [&[f32]; 2], y: &mut [f32]) {
        let Product {
            swapped,
            sizes: [columns, rows, depth],
            batch,
            matrices,
            scale,
            ref launches,
        } = self.product;
        let (b, a) = (operands[usize::from(swapped)], operands[usize::from(!swapped)]);
        let (height, panel) = (even_size(rows, MAX_ROWS, TILE_ROWS), self.machine.isa.panel());
        let (down, panels) = (rows.div_ceil(height), columns.div_ceil(panel));
        let width = panel * panels.div_ceil(self.machine.tasks().div_ceil(batch * down));
        let (across, shared) = (columns.div_ceil(width), Shared::new(y));
        team.each(batch * down * across, |index, local| {
            let block =
                [piece(index / across % down, height, rows), piece(index % across, width, columns)];
            for launch in launches {
                let [b_start, a_start, c_start] = [0, 1, 2]
                    .map(|i| launch.starts[i] + index / (down * across) * matrices[i].step);
                for part in pieces(0..depth, even_size(depth, DEPTH, 2)) {
                    let resume = launch.adds || part.start > 0;
                    // SAFETY: each task has its own block of each matrix of the result.
                    unsafe {
                        self.block(
                            [&a[a_start..], &b[b_start..]],
                            shared.skip(c_start),
                            &block,
                            (part, resume),
                            local,
                        )
                    }
                }
            }
        });
        if scale != 1.0 {
            y.iter_mut().for_each(|y| *y *= scale);
        }
    }

    /// # Safety
    /// No other thread touches these rows and columns of `c`.
    unsafe fn block(
        &self,
        [a, b]: [&[f32]; 2],
        c: Shared,
        [rows, columns]: &[Range<usize>; 2],
        (depth, resume): (Range<usize>, bool),
        mut local: &mut [f32],
    ) {
        let [of_b, of_a, Matrix { leading: c_row, .. }] = self.product.matrices;
        let (isa, words) = (self.machine.isa, self.factors.words(depth.len()));
        let [packed, narrow, paired_a, paired_b] =
            self.lens().map(|len| local.split_off_mut(..len).expect("`needs` counts every part"));
        let mut a = Part::new(a, of_a.leading, !of_a.turned, &depth, rows);
        if self.factors == Factors::Pairs {
            a = self.paired(a, paired_a);
        }
        let part_of_b =
            |columns: &Range<usize>| Part::new(b, of_b.leading, of_b.turned, &depth, columns);
        let mut panels = pieces(columns.clone(), isa.panel()).peekable();
        while let Some(panel) = panels.next() {
            let (b, width) = (part_of_b(&panel), panel.len().next_multiple_of(isa.lanes()));
            let (from, to) = ((b.values, b.leading), (&mut *packed, width));
            match (self.factors, b.depth_is_inner) {
                (Factors::Single, false) => copy_rows(isa, b.size(), from, to),
                (Factors::Single, true) => transpose_rows(isa, b.size(), from, to),
                (Factors::Pairs, false) => pair_rows(isa, b.size(), from, to),
                (Factors::Pairs, true) => {
                    let b = self.paired(b, paired_b);
                    transpose_rows(isa, b.size(), (b.values, b.leading), to);
                }
            }
            let own = c.skip(rows.start * c_row + panel.start);
            // SAFETY: the caller has these rows and columns to itself.
            let own_row = |row: usize| unsafe { own.part(row * c_row..row * c_row + panel.len()) };
            // Tiles write whole vectors, so a panel that ends within one goes through a copy.
            let is_narrow = panel.len() < width;
            for row in 0..if is_narrow && resume { rows.len() } else { 0 } {
                narrow[row * width..][..panel.len()].copy_from_slice(own_row(row));
            }
            macro_rules! multiply {
                ($transposed:literal) => {
                    Dense::<$transposed> {
                        a: Strided::single(View::new(a.values), a.leading),
                        b: Strided::single(View::new(packed), width),
                        c: if is_narrow {
                            Strided::single(Shared::new(narrow), width)
                        } else {
                            Strided::single(own, c_row)
                        },
                        count: 1,
                        rows: rows.len(),
                        depth: words,
                        width: panel.len(),
                        resume,
                        ahead: panels.peek().map_or(Ahead::NOTHING, |next| part_of_b(next).ahead()),
                    }
                    .compute_with(isa, self.factors)
                };
            }
            // SAFETY: passed on to the caller.
            unsafe { if a.depth_is_inner { multiply!(false) } else { multiply!(true) } }
            for row in 0..if is_narrow { rows.len() } else { 0 } {
                own_row(row).copy_from_slice(&narrow[row * width..][..panel.len()]);
            }
        }
    }

    /// Rounded, and laid out alike. Its depth is then in words.
    fn paired<'a>(&self, part: Part, room: &'a mut [f32]) -> Part<'a> {
        let (isa, from, depth) =
            (self.machine.isa, (part.values, part.leading), part.depth.div_ceil(2));
        let leading = if part.depth_is_inner { depth } else { part.width };
        match part.depth_is_inner {
            true => pair_columns(isa, part.size(), from, None, (room, leading)),
            false => pair_rows(isa, part.size(), from, (room, leading)),
        }
        Part {
            values: room,
            leading,
            depth,
            depth_is_inner: part.depth_is_inner,
            width: part.width,
        }
    }
}
