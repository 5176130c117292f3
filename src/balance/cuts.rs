//! Chooses how many layers each stage gets.

use std::ops::Range;

use crate::error::{Result, invalid};

/// The layers per stage that make the slowest stage as fast as it can be, with no stage empty.
/// Among those, it takes the most even. None if every choice has a stage of infinite `cost`.
///
/// `floor` is a cheap lower bound of `cost` that never falls as a range grows.
pub fn best_balance(
    layers: usize,
    stages: usize,
    cost: impl Fn(usize, Range<usize>) -> f64,
    floor: impl Fn(usize, Range<usize>) -> f64,
) -> Option<Vec<usize>> {
    let search = Search { layers, stages, cost: &cost, floor: &floor };
    let (slowest, _) = search.solve(f64::INFINITY, f64::max)?;
    Some(search.solve(slowest, |before, own| before + own * own)?.1)
}

struct Search<'a> {
    layers: usize,
    stages: usize,
    cost: &'a dyn Fn(usize, Range<usize>) -> f64,
    floor: &'a dyn Fn(usize, Range<usize>) -> f64,
}

impl Search<'_> {
    /// Minimises the stages' costs folded by `combine`, with no stage above `limit`.
    fn solve(&self, limit: f64, combine: impl Fn(f64, f64) -> f64) -> Option<(f64, Vec<usize>)> {
        // best[h][end]: the score of `end` layers on `h` stages, and where the last of those starts.
        let mut best = vec![vec![(f64::INFINITY, 0); self.layers + 1]; self.stages + 1];
        best[0][0].0 = 0.0;
        for stage in 0..self.stages {
            for end in stage + 1..=self.layers {
                for start in (stage..end).rev() {
                    let floor = (self.floor)(stage, start..end);
                    if floor > limit || combine(0.0, floor) > best[stage + 1][end].0 {
                        break;
                    }
                    let own = (self.cost)(stage, start..end);
                    let score = combine(best[stage][start].0, own);
                    if own <= limit && score < best[stage + 1][end].0 {
                        best[stage + 1][end] = (score, start);
                    }
                }
            }
        }
        let (mut balance, mut end) = (vec![0; self.stages], self.layers);
        for stage in (0..self.stages).rev() {
            let start = best[stage + 1][end].1;
            (balance[stage], end) = (end - start, start);
        }
        let score = best[self.stages][self.layers].0;
        score.is_finite().then_some((score, balance))
    }
}

/// As equal in number as can be.
pub fn even_balance(layers: usize, stages: usize) -> Vec<usize> {
    (0..stages).map(|stage| (stage + 1) * layers / stages - stage * layers / stages).collect()
}

/// Reads `--balance`: layers per stage, with -1 for the rest.
pub fn parse_balance(text: &str, layers: usize) -> Result<Vec<usize>> {
    let mut counts = Vec::new();
    for entry in text.split(',').map(str::trim) {
        counts.push(match entry.parse::<u32>() {
            Ok(count @ 1..) => Some(count as usize),
            _ if entry == "-1" && !counts.contains(&None) => None,
            _ => invalid!("--balance {text}: {entry:?} is no number of layers; give 1 or more for each stage, and -1 at most once for the rest"),
        });
    }
    let given: usize = counts.iter().flatten().sum();
    match (counts.contains(&None), given.cmp(&layers)) {
        (true, std::cmp::Ordering::Less) | (false, std::cmp::Ordering::Equal) => {}
        (true, _) => invalid!(
            "--balance {text} leaves none of the model's {layers} layers for the -1; give the others fewer"
        ),
        _ => invalid!(
            "--balance {text} adds up to {given}, but the model has {layers} layers; end it with -1 for the rest"
        ),
    }
    Ok(counts.into_iter().map(|count| count.unwrap_or(layers - given)).collect())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::program::StageSpec;

    fn all_balances(layers: usize, stages: usize) -> Vec<Vec<usize>> {
        if stages == 1 {
            return vec![vec![layers]];
        }
        let with_first = |first| {
            all_balances(layers - first, stages - 1)
                .into_iter()
                .map(move |rest| [vec![first], rest].concat())
        };
        (1..=layers + 1 - stages).flat_map(with_first).collect()
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn no_other_balance_has_a_faster_slowest_stage(
            work in prop::collection::vec(prop_oneof![Just(0.0), 0.0..10.0f64], 5..11),
            transfer in prop::collection::vec(0.0..8.0f64, 11),
            speeds in prop::collection::vec(0.5..2.0f64, 1..6),
        ) {
            let floor = |stage: usize, layers: Range<usize>| work[layers].iter().sum::<f64>() * speeds[stage];
            let cost = |stage, layers: Range<usize>| transfer[layers.start] + transfer[layers.end] + floor(stage, layers);
            let slowest = |balance: &[usize]| {
                StageSpec::all(balance).into_iter().enumerate().map(|(h, s)| cost(h, s.layers)).fold(0.0, f64::max)
            };
            let found = best_balance(work.len(), speeds.len(), cost, floor).unwrap();
            let all = all_balances(work.len(), speeds.len());
            prop_assert!(all.contains(&found));
            prop_assert!(all.iter().all(|other| slowest(&found) <= slowest(other)));
        }
    }

    #[test]
    fn stages_that_are_not_the_slowest_share_their_work_evenly() {
        let work = [1.0, 1.0, 1.0, 1.0, 9.0];
        let cost = |_, layers: Range<usize>| work[layers].iter().sum();
        assert_eq!(best_balance(5, 3, cost, cost).unwrap(), [2, 2, 1]);
        assert_eq!(best_balance(5, 3, |_, _| f64::INFINITY, cost), None);
    }

    #[test]
    fn a_balance_must_cover_the_layers() {
        assert_eq!(parse_balance("2, -1,3", 10).unwrap(), [2, 5, 3]);
        for wrong in ["", "4,5", "10,-1", "0,10", "-1,-1", "-2,12", "a", "5,5,"] {
            assert!(parse_balance(wrong, 10).is_err(), "{wrong}");
        }
    }
}
