//! Where each tensor stands in a message between processes.

use std::ops::Range;

use super::ALIGNMENT;
use crate::error::Result;
use crate::model::{Loss, Network, ValueId};

#[derive(Debug, Clone, Default)]
pub struct Layout {
    pub parts: Vec<Range<usize>>,
    pub len: usize,
}

impl Layout {
    fn of(lens: impl IntoIterator<Item = usize>) -> Self {
        let mut layout = Self::default();
        for len in lens {
            layout.parts.push(layout.len..layout.len + len);
            layout.len += len.next_multiple_of(ALIGNMENT);
        }
        layout
    }

    pub(super) fn of_values(network: &Network, values: &[ValueId]) -> Self {
        Self::of(values.iter().map(|&value| network.len_of(value)))
    }

    /// The values that cross a cut just before `layer`. After the last layer, the loss follows them.
    pub fn crossing(network: &Network, layer: usize) -> Self {
        let lens = network.crossing(layer).into_iter().map(|value| network.len_of(value));
        Self::of(lens.chain((layer == network.layer_count()).then_some(1)))
    }

    /// The weight of each row of the batch, then the target if the loss has one.
    pub fn target(network: &Network, loss: Loss) -> Result<Self> {
        let target = loss.target_shape(network)?.map(|shape| shape.iter().product());
        Ok(Self::of([network.input_shapes()[0][0]].into_iter().chain(target)))
    }
}
