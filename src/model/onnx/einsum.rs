//! Einstein sums, as matrix products of two operands at a time.

use std::collections::BTreeMap;

use super::Read;
use super::importer::{Importer, Known};
use crate::ops::{AxisMap, MatMul};

/// A letter, or below those a dimension of the ellipsis, counted from its end.
type Label = u8;

const ELLIPSIS: &str = "...";

struct Operand {
    x: Known,
    labels: Vec<Label>,
}

/// `spare` dimensions stand for the ellipsis.
fn labels(term: &str, spare: usize) -> Read<Vec<Label>> {
    let (before, after) = term.split_once(ELLIPSIS).unwrap_or((term, ""));
    if !before.bytes().chain(after.bytes()).all(|letter| letter.is_ascii_alphabetic()) {
        return Err(format!("{term:?} is no term of an equation"));
    }
    let dots = (0..if term.contains(ELLIPSIS) { spare as u8 } else { 0 }).rev();
    Ok(before.bytes().chain(dots).chain(after.bytes()).collect())
}

pub fn read(im: &mut Importer) -> Read<Known> {
    let equation = im.text("equation", "").replace(' ', "");
    let (terms, result) =
        equation.split_once("->").map_or((&equation[..], None), |s| (s.0, Some(s.1)));
    let misfit = || format!("its equation {equation:?} does not fit its inputs");
    let (mut operands, mut sizes, mut spare) = (Vec::new(), BTreeMap::new(), 0);
    for (index, term) in terms.split(',').enumerate() {
        let x = im.input(index)?;
        let shape = im.shape_of(&x)?;
        crate::ops::shape::check_size("its input", &shape)?;
        let own = shape.len().saturating_sub(term.len().saturating_sub(ELLIPSIS.len()));
        let labels =
            Some(labels(term, own)?).filter(|l| l.len() == shape.len()).ok_or_else(misfit)?;
        for (&label, &size) in labels.iter().zip(&shape) {
            match sizes.entry(label).or_insert(size) {
                known @ 1 => *known = size,
                known if size == 1 || size == *known => {}
                _ => return Err(misfit()),
            }
        }
        spare = spare.max(if term.contains(ELLIPSIS) { own } else { 0 });
        operands.push(Operand { x, labels });
    }
    let is_single = |&letter: &u8| terms.bytes().filter(|&other| other == letter).count() == 1;
    let implied: String = sizes
        .keys()
        .copied()
        .filter(|l| l.is_ascii_alphabetic() && is_single(l))
        .map(char::from)
        .collect();
    let wanted = labels(result.unwrap_or(&format!("{ELLIPSIS}{implied}")), spare)?;
    let is_sound = |(i, label)| sizes.contains_key(label) && !wanted[..i].contains(label);
    if operands.len() != im.node.inputs.len() || !wanted.iter().enumerate().all(is_sound) {
        return Err(misfit());
    }
    let mut product: Option<Operand> = None;
    while !operands.is_empty() {
        let next = operands.remove(0).without_repeats(im, &sizes)?;
        let needed: Vec<Label> =
            operands.iter().flat_map(|later| &later.labels).chain(&wanted).copied().collect();
        product = Some(match product {
            Some(product) => product.times(im, next, &needed, &sizes)?,
            None => next,
        });
    }
    product.ok_or_else(misfit)?.summed_to(im, &wanted)?.ordered(im, &wanted)
}

impl Operand {
    /// Spreads a size of 1 out, and takes the diagonal where a label comes twice.
    fn without_repeats(mut self, im: &mut Importer, sizes: &BTreeMap<Label, usize>) -> Read<Self> {
        let mut shape: Vec<usize> = self.labels.iter().map(|label| sizes[label]).collect();
        if shape != im.shape_of(&self.x)? {
            self.x = im.expanded(&self.x, &shape)?;
        }
        let earlier = |labels: &[Label], i: usize| labels[..i].iter().position(|&l| l == labels[i]);
        while let Some((first, second)) =
            (0..shape.len()).find_map(|i| Some((earlier(&self.labels, i)?, i)))
        {
            let mut axes: Vec<usize> =
                (0..shape.len()).filter(|&a| a != first && a != second).collect();
            axes.push(first);
            (shape, self.labels) =
                axes.iter().map(|&axis| (shape[axis], self.labels[axis])).unzip();
            axes.push(second);
            let (last, size) = (shape.len() - 1, shape[shape.len() - 1]);
            let square = im.permuted(self.x, &axes)?;
            let flat = im.reshaped(square, [&shape[..last], &[size * size]].concat())?;
            let diagonal = AxisMap::Slice { start: 0, end: i64::MAX, step: size as i64 + 1 };
            self.x = im.picked(flat, vec![(last, diagonal)])?;
        }
        Ok(self)
    }

    fn summed_to(mut self, im: &mut Importer, kept: &[Label]) -> Read<Self> {
        let axes: Vec<_> =
            (0..self.labels.len()).filter(|&a| !kept.contains(&self.labels[a])).collect();
        if !axes.is_empty() {
            self.x = im.summed(&self.x, &axes, false)?;
        }
        self.labels.retain(|label| kept.contains(label));
        Ok(self)
    }

    /// `order` holds its labels.
    fn ordered(self, im: &mut Importer, order: &[Label]) -> Read<Known> {
        let axes = order.iter().filter_map(|label| self.labels.iter().position(|own| own == label));
        im.permuted(self.x, &axes.collect::<Vec<_>>())
    }

    fn times(
        self,
        im: &mut Importer,
        other: Self,
        needed: &[Label],
        sizes: &BTreeMap<Label, usize>,
    ) -> Read<Self> {
        let left = self.summed_to(im, &[needed, &other.labels].concat())?;
        let right = other.summed_to(im, &[needed, &left.labels].concat())?;
        let (shared, rows): (Vec<Label>, Vec<Label>) =
            left.labels.iter().partition(|label| right.labels.contains(label));
        let (batch, depth): (Vec<Label>, Vec<Label>) =
            shared.iter().partition(|label| needed.contains(label));
        let columns: Vec<Label> =
            right.labels.iter().copied().filter(|l| !shared.contains(l)).collect();
        let mut matrices = |operand: Self, parts: [&[Label]; 3]| {
            let x = operand.ordered(im, &parts.concat())?;
            im.reshaped(x, parts.map(|part| part.iter().map(|label| sizes[label]).product()).into())
        };
        let (a, b) = (
            matrices(left, [&batch, &rows, &depth])?,
            matrices(right, [&batch, &depth, &columns])?,
        );
        let (y, labels) = (im.on_all(MatMul, &[&a, &b])?, [batch, rows, columns].concat());
        Ok(Self { x: im.reshaped(y, labels.iter().map(|label| sizes[label]).collect())?, labels })
    }
}
