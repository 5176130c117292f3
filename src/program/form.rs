//! How each value lies in memory.
//!
//! Pictures are channels-last. A permutation moves nothing and only changes the order that its
//! result is said to have. A layer that needs another order gets a rearranged copy.

use super::Dims;
use crate::model::{Extent, Network, Op, ValueId};

/// A dense tensor's shape, as in PyTorch, and its axes from the outermost in memory to the innermost.
#[derive(Debug, Clone, PartialEq)]
pub struct Form {
    pub shape: Vec<usize>,
    pub order: Vec<usize>,
}

/// The axis that a checked `dim` names.
pub fn axis(dim: isize, shape: &[usize]) -> usize {
    dim.rem_euclid(shape.len() as isize) as usize
}

impl Form {
    pub fn row_major(shape: &[usize]) -> Self {
        Self { shape: shape.to_vec(), order: (0..shape.len()).collect() }
    }

    pub fn channels_last(shape: &[usize]) -> Self {
        Self::row_major(shape).ending_in(1..shape.len().min(2))
    }

    fn ending_in(mut self, axes: std::ops::Range<usize>) -> Self {
        self.order.retain(|axis| !axes.contains(axis));
        self.order.extend(axes);
        self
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

    /// The form in which `op` reads an input that has this one. `first` is its first input's.
    pub fn read_by(&self, op: &Op, first: &Self) -> Self {
        let rank = self.shape.len();
        match *op {
            Op::Conv(_)
            | Op::ConvTranspose { .. }
            | Op::BatchNorm { .. }
            | Op::Norm { over: Extent::Groups(_) | Extent::Channel, .. }
            | Op::Pool(_)
            | Op::GlobalPool(_) => Self::channels_last(&self.shape),
            Op::Linear { .. } => self.clone().ending_in(rank - 1..rank),
            Op::Norm { over: Extent::Last(count), .. } => {
                self.clone().ending_in(rank - count..rank)
            }
            Op::Flatten | Op::Reshape(_) | Op::MatMul | Op::Custom { .. } => {
                Self::row_major(&self.shape)
            }
            Op::Concat(_) => first.with_shape(&self.shape),
            _ => self.clone(),
        }
    }

    /// Of each of the network's values.
    pub fn of_values(network: &Network) -> Vec<Self> {
        let mut forms: Vec<Self> =
            network.input_shapes().iter().map(|s| Self::channels_last(s)).collect();
        for layer in &network.model.layers {
            let shape = network.shape(ValueId(forms.len()));
            let inputs: Vec<&Self> = layer.inputs.iter().map(|input| &forms[input.0]).collect();
            let first = inputs.first().map(|first| first.read_by(&layer.op, first));
            let order = match (&layer.op, first) {
                (Op::Flatten | Op::Reshape(_) | Op::MatMul | Op::Custom { .. }, _) | (_, None) => {
                    Self::row_major(shape).order
                }
                (Op::Permute(axes), Some(x)) => x
                    .order
                    .iter()
                    .filter_map(|old| axes.iter().position(|axis| axis == old))
                    .collect(),
                (Op::Sum { dims, keep: false, .. }, Some(x)) => {
                    let stays = |a: &usize| !dims.iter().any(|&dim| axis(dim, &x.shape) == *a);
                    x.order
                        .iter()
                        .copied()
                        .filter(stays)
                        .map(|a| (0..a).filter(stays).count())
                        .collect()
                }
                (Op::Arithmetic(_) | Op::Expand(_), _) => {
                    match inputs.iter().find(|x| x.shape == shape) {
                        Some(whole) => whole.order.clone(),
                        None => Self::channels_last(shape).order,
                    }
                }
                (_, Some(x)) => x.order,
            };
            forms.push(Self { shape: shape.to_vec(), order });
        }
        forms
    }
}
