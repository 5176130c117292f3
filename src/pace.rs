//! How many samples may travel together, by how quickly they have been going.

use std::time::Duration;

/// What the company of other samples may add to a sample's time in one queue.
const DELAY: Duration = Duration::from_millis(2);
/// The rate is that of about this long.
const MEMORY: Duration = Duration::from_millis(16);
/// More would save nothing.
pub const MOST_EXTRA: usize = 256;

/// The samples of the recent past, each counting less as it ages.
#[derive(Default)]
pub struct Pace(f64);

impl Pace {
    /// Once samples have long taken so many `seconds` each.
    pub fn steady(seconds: f64) -> Self {
        Self(MEMORY.as_secs_f64() / seconds)
    }

    /// So many `samples` have passed in the `time` since the last.
    pub fn count(&mut self, samples: usize, time: Duration) {
        self.0 = self.0 * (-time.div_duration_f64(MEMORY)).exp() + samples as f64;
    }

    /// How many pass within [`DELAY`], and so may be added to a queue. None, if they are slow.
    pub fn extra(&self) -> usize {
        MOST_EXTRA.min((self.0 * DELAY.div_duration_f64(MEMORY)) as usize)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_quick_samples_get_company_and_a_slow_one_ends_it() {
        let mut pace = Pace::default();
        let mut extra = |samples, micros| {
            (0..samples).for_each(|_| pace.count(1, Duration::from_micros(micros)));
            pace.extra()
        };
        assert_eq!([extra(100, 2500), extra(5000, 100), extra(50_000, 1)], [0, 20, MOST_EXTRA]);
        assert_eq!(extra(1, 150_000), 0);
    }
}
