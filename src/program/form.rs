//! How each value lies in memory.
//!
//! Pictures are channels-last. A permutation moves nothing and only changes the order that its
//! result is said to have. A layer that needs another order gets a rearranged copy.

use super::Dims;

/// A dense tensor's shape, as in PyTorch, and its axes from the outermost in memory to the innermost.
#[derive(Debug, Clone, PartialEq)]
pub struct Form {
    pub shape: Vec<usize>,
    pub order: Vec<usize>,
}

impl Form {
    pub fn row_major(shape: &[usize]) -> Self {
        Self { shape: shape.to_vec(), order: (0..shape.len()).collect() }
    }

    pub fn channels_last(shape: &[usize]) -> Self {
        Self::row_major(shape).ending_in(1..shape.len().min(2))
    }

    /// With these axes innermost.
    pub fn ending_in(mut self, axes: std::ops::Range<usize>) -> Self {
        self.order.retain(|axis| !axes.contains(axis));
        self.order.extend(axes);
        self
    }

    /// With its last `count` dimensions innermost.
    pub fn ending_in_last(&self, count: usize) -> Self {
        self.clone().ending_in(self.shape.len() - count..self.shape.len())
    }

    /// The same order, for a shape of the same rank.
    pub fn with_shape(&self, shape: &[usize]) -> Self {
        Self { shape: shape.to_vec(), order: self.order.clone() }
    }

    pub fn with_size(mut self, axis: usize, size: usize) -> Self {
        self.shape[axis] = size;
        self
    }

    /// With a new axis of size 1.
    pub fn with_axis(mut self, at: usize) -> Self {
        self.shape.insert(at, 1);
        self.order.iter_mut().for_each(|axis| *axis += usize::from(*axis >= at));
        self.order.insert(0, at);
        self
    }

    pub fn len(&self) -> usize {
        self.shape.iter().product()
    }

    /// How many values lie outside `axis`, along it, and inside it.
    pub fn around(&self, axis: usize) -> [usize; 3] {
        let inner = self.order.iter().rev().take_while(|&&other| other != axis);
        let inner: usize = inner.map(|&other| self.shape[other]).product();
        [self.len() / inner / self.shape[axis], self.shape[axis], inner]
    }

    fn moving_axes(&self) -> impl DoubleEndedIterator<Item = &usize> {
        self.order.iter().filter(|&&axis| self.shape[axis] > 1)
    }

    pub fn lies_like(&self, other: &Self) -> bool {
        self.shape == other.shape && self.moving_axes().eq(other.moving_axes())
    }

    /// For a kernel that treats all values alike.
    pub fn rows(&self) -> Dims {
        Dims::matrix(self.len(), self.moving_axes().next_back().map_or(1, |&axis| self.shape[axis]))
    }

    /// Of a result that several operands broadcast to: like the first that is as large.
    pub fn of_broadcast(operands: &[Self], shape: &[usize]) -> Self {
        let whole = operands.iter().find(|operand| operand.shape == shape);
        whole.cloned().unwrap_or_else(|| Self::channels_last(shape))
    }

    /// The same memory, with axis `axes[i]` called `i`.
    pub fn permuted(&self, axes: &[usize]) -> Self {
        let renamed = |old: &usize| axes.iter().position(|axis| axis == old);
        let shape = axes.iter().map(|&axis| self.shape[axis]).collect();
        Self { shape, order: self.order.iter().filter_map(renamed).collect() }
    }

    /// The nearest order in which it can be seen as `shape`, and how that then lies.
    pub fn reshaped(&self, shape: &[usize]) -> [Self; 2] {
        let moving =
            |shape: &[usize]| (0..shape.len()).filter(|&axis| shape[axis] > 1).collect::<Vec<_>>();
        let (mut old, mut new) = (moving(&self.shape).into_iter(), moving(shape).into_iter());
        // The shortest runs of axes that hold as many values in both shapes.
        let mut runs: Vec<[Vec<usize>; 2]> = Vec::new();
        while let Some(first) = old.next() {
            let (mut run, mut lens) = ([vec![first], Vec::new()], [self.shape[first], 1]);
            while lens[0] != lens[1] {
                let (side, axes, sizes) = if lens[0] < lens[1] {
                    (0, &mut old, &self.shape[..])
                } else {
                    (1, &mut new, shape)
                };
                let axis = axes.next().expect("both shapes hold as many values");
                run[side].push(axis);
                lens[side] *= sizes[axis];
            }
            runs.push(run);
        }
        runs.sort_by_key(|[old, _]| self.order.iter().rposition(|axis| old.contains(axis)));
        [(0, &self.shape[..]), (1, shape)].map(|(side, shape)| {
            let single = (0..shape.len()).filter(|&axis| shape[axis] <= 1);
            let order = single.chain(runs.iter().flat_map(|run| run[side].iter().copied()));
            Self { shape: shape.to_vec(), order: order.collect() }
        })
    }

    /// Whether one of its last two axes is innermost, as a matrix product needs of its factors.
    pub fn has_matrix_innermost(&self) -> bool {
        self.moving_axes().next_back().is_none_or(|axis| axis + 2 >= self.shape.len())
    }

    /// With the other axes in the same order.
    pub fn without(&self, goes: impl Fn(usize) -> bool) -> Self {
        self.permuted(&(0..self.shape.len()).filter(|&axis| !goes(axis)).collect::<Vec<_>>())
    }

    /// Calls `pair(row-major index, index in memory)` for each value.
    pub fn for_each_index(&self, mut pair: impl FnMut(usize, usize)) {
        let stride = |axis: usize| self.shape[axis + 1..].iter().product::<usize>();
        let axes: Vec<_> =
            self.moving_axes().rev().map(|&axis| (self.shape[axis], stride(axis))).collect();
        let (mut point, mut index) = (vec![0; axes.len()], 0);
        for place in 0..self.len() {
            pair(index, place);
            for (coordinate, &(size, stride)) in point.iter_mut().zip(&axes) {
                (*coordinate, index) = (*coordinate + 1, index + stride);
                if *coordinate < size {
                    break;
                }
                (*coordinate, index) = (0, index - size * stride);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::seq::SliceRandom;
    use rand::{RngExt, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    #[test]
    fn a_reshape_leaves_each_value_in_its_place() {
        let (random, mut moved) = (&mut ChaCha8Rng::seed_from_u64(1), 0);
        let places = |form: &Form| {
            let mut all = Vec::new();
            form.for_each_index(|index, _| all.push(index));
            all
        };
        for _ in 0..500 {
            let [old, new] = [(); 2].map(|()| {
                let (mut shape, mut factors) = (vec![1; random.random_range(1..6)], [2, 2, 3, 5]);
                factors.shuffle(random);
                let rank = shape.len();
                factors
                    .into_iter()
                    .for_each(|factor| shape[random.random_range(0..rank)] *= factor);
                shape
            });
            let mut form = Form::row_major(&old);
            form.order.shuffle(random);
            let [read, made] = form.reshaped(&new);
            assert_eq!((&read.shape, &made.shape, places(&read)), (&old, &new, places(&made)));
            assert_eq!(read.reshaped(&new), [read.clone(), made]);
            moved += usize::from(!read.lies_like(&form));
        }
        assert!((50..300).contains(&moved), "{moved}");
    }
}
