//! Re-balances by itself when one stage stays slower than the rest.

use std::time::Duration;

use crate::coordinator::Pipeline;
use crate::worker::StageStatus;

const LOOK_EVERY: Duration = Duration::from_secs(2);
const LOOKS_IN_A_ROW: u32 = 3;
/// Of the slowest stage's time over the mean, as a multiple of what the last re-balance reached.
const TOLERANCE: f64 = 1.2;
/// A pipeline whose slowest stage has time to spare has nothing to gain.
const SATURATED: f64 = 0.8;

#[derive(Debug)]
struct Imbalance {
    /// The imbalance that is accepted; unknown just after a re-balance.
    accepted: Option<f64>,
    looks: u32,
}

impl Imbalance {
    /// Takes each stage's busy share since the last look, and says whether to re-balance.
    fn observe(&mut self, busy: &[f64]) -> bool {
        let slowest = busy.iter().copied().fold(0.0, f64::max);
        if slowest < SATURATED {
            self.looks = 0;
            return false;
        }
        let imbalance = slowest * busy.len() as f64 / busy.iter().sum::<f64>();
        // Some networks cannot be cut evenly, and must not be cut again and again.
        let accepted = self
            .accepted
            .insert(self.accepted.map_or(imbalance, |accepted| accepted.min(imbalance)));
        self.looks = if imbalance > TOLERANCE * *accepted { self.looks + 1 } else { 0 };
        let due = self.looks >= LOOKS_IN_A_ROW;
        if due {
            *self = Self { accepted: None, looks: 0 };
        }
        due
    }
}

impl Pipeline {
    /// Runs until the pipeline has stopped.
    pub async fn keep_balanced(self) {
        let watch = async {
            let mut imbalance = Imbalance { accepted: Some(1.0), looks: 0 };
            let mut before: Vec<StageStatus> = Vec::new();
            loop {
                tokio::time::sleep(LOOK_EVERY).await;
                let after = self.stage_statuses().await;
                // A restart sets the counters back, and a few samples tell too little.
                let grown = |(before, after): (&StageStatus, &StageStatus)| {
                    after.samples.checked_sub(before.samples)
                };
                match before.iter().zip(&after).map(grown).min().flatten() {
                    Some(0..4) => continue,
                    Some(_)
                        if imbalance.observe(
                            &before
                                .iter()
                                .zip(&after)
                                .map(|(b, a)| a.busy_share_since(b))
                                .collect::<Vec<_>>(),
                        ) =>
                    {
                        tracing::info!("one stage stays slower than the rest; re-balancing");
                        if let Err(error) = self.rebalance(None).await {
                            tracing::warn!("the re-balance failed: {error}");
                        }
                        before.clear();
                    }
                    _ => before = after,
                }
            }
        };
        tokio::select! {
            () = watch => {}
            _ = self.ended() => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_lasting_and_new_imbalance_calls_for_a_rebalance() {
        let mut imbalance = Imbalance { accepted: Some(1.0), looks: 0 };
        let mut looks =
            |busy: [f64; 2], count: usize| (0..count).filter(|_| imbalance.observe(&busy)).count();
        assert_eq!(looks([0.99, 0.95], 10), 0);
        assert_eq!(looks([0.99, 0.5], 2) + looks([0.99, 0.95], 1) + looks([0.99, 0.5], 2), 0);
        assert_eq!(looks([0.4, 0.1], 10), 0, "it has time to spare");
        assert_eq!(looks([0.99, 0.5], 30), 1, "the second would not help");
        assert_eq!(looks([0.99, 0.1], 3), 1);
    }
}
