//! Which activations each pass uses.
//!
//! Three stages under `matched`. `F2` is the forward pass of sample 2, and `B0` the backward pass
//! with a gradient that stems from the loss of sample 0. A gradient that a stage makes while it
//! handles sample k is used by the stage before it while that handles sample k + 2.
//!
//! ```text
//! sample     0       1       2       3       4       5
//! stage 0    F0      F1      F2      F3      F4 B0   F5 B1     5 slots
//! stage 1    F0      F1      F2 B0   F3 B1   F4 B2   F5 B3     3 slots
//! stage 2    F0 B0   F1 B1   F2 B2   F3 B3   F4 B4   F5 B5     1 slot
//! ```
//!
//! Under `latest` the gradients are the same, but every stage has one slot.

/// A ring of slots for saved activations.
#[derive(Debug, Clone, Copy)]
pub struct Schedule {
    pub slots: usize,
    /// The samples handled under the learning rule.
    pub ticks: u64,
}

impl Schedule {
    fn slot(&self, ahead: usize) -> usize {
        ((self.ticks + ahead as u64) % self.slots as u64) as usize
    }

    /// Where the current sample's activations go. Nothing in it is needed any more, so a sample
    /// that takes no part in learning may use it too.
    pub fn forward_slot(&self) -> usize {
        self.slot(0)
    }

    /// The oldest activations, which the current gradient meets.
    pub fn backward_slot(&self) -> usize {
        self.slot(1)
    }

    /// Between samples: the slots that await a gradient, oldest first.
    pub fn waiting_slots(&self) -> impl Iterator<Item = usize> {
        (1..self.slots).map(|ahead| self.slot(ahead))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::GradientRule;

    /// For each of six samples, the sample whose activations the backward pass would meet.
    fn met(rule: GradientRule, later_stages: usize) -> Vec<Option<u64>> {
        let slots = 1 + rule.delay(later_stages);
        let mut ring = vec![None; slots];
        let handle = |ticks| {
            let schedule = Schedule { slots, ticks };
            ring[schedule.forward_slot()] = Some(ticks);
            ring[schedule.backward_slot()]
        };
        (0..6).map(handle).collect()
    }

    #[test]
    fn the_ring_follows_the_diagram() {
        assert_eq!(met(GradientRule::Matched, 2), [None, None, None, None, Some(0), Some(1)]);
        assert_eq!(met(GradientRule::Matched, 1), [None, None, Some(0), Some(1), Some(2), Some(3)]);
        assert_eq!(met(GradientRule::Matched, 0), [0, 1, 2, 3, 4, 5].map(Some));
        assert_eq!(met(GradientRule::Latest, 2), [0, 1, 2, 3, 4, 5].map(Some));
    }
}
