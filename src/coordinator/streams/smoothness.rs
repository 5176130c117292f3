//! Tells when a stream changes too fast for `--gradients latest`.

/// How many steps are watched before each verdict.
const STEPS: u32 = 32;
const MOST_VALUES: usize = 2048;
/// Unrelated samples score about 1, video about 0.05, and a replay window of N about 1 / N.
const TOO_ROUGH: f64 = 0.25;

/// Compares the change between consecutive samples with the spread of their values.
#[derive(Default)]
pub struct Smoothness {
    previous: Vec<f32>,
    change: f64,
    spread: f64,
    steps: u32,
    warned: bool,
}

impl Smoothness {
    /// A warning, at most once.
    pub fn observe(&mut self, values: &[f32]) -> Option<String> {
        if self.warned {
            return None;
        }
        // An odd step does not keep hitting one column of an even width.
        let current: Vec<f32> =
            values.iter().step_by(values.len().div_ceil(MOST_VALUES) | 1).copied().collect();
        let both = || current.iter().chain(&self.previous).map(|&value| f64::from(value));
        if !self.previous.is_empty() {
            let mean = both().sum::<f64>() / both().count() as f64;
            self.spread += both().map(|value| (value - mean).powi(2)).sum::<f64>();
            self.change += current
                .iter()
                .zip(&self.previous)
                .map(|(a, b)| f64::from(a - b).powi(2))
                .sum::<f64>();
            self.steps += 1;
        }
        self.previous = current;
        if self.steps < STEPS {
            return None;
        }
        self.warned = self.change > TOO_ROUGH * self.spread;
        (self.change, self.spread, self.steps) = (0.0, 0.0, 0);
        self.warned.then(|| {
            "consecutive samples differ too much for --gradients latest, which may learn nothing; use --gradients compensated, or a --window".into()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn warnings(step: f32) -> usize {
        let mut smoothness = Smoothness::default();
        let frame = |k: usize| {
            (0..5000).map(|i| (0.37 * i as f32 + step * k as f32).sin()).collect::<Vec<_>>()
        };
        (0..100).filter_map(|k| smoothness.observe(&frame(k))).count()
    }

    #[test]
    fn only_a_rough_stream_is_warned_of_and_only_once() {
        assert_eq!([0.0, 0.2, 1.5].map(warnings), [0, 0, 1]);
    }
}
