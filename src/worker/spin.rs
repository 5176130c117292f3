//! Waiting without sleeping, for a neighbour that is microseconds away.
//!
//! Learning stages are never more than two samples apart. If those are quick, falling asleep and
//! being woken would take several times as long as the work.

use std::time::{Duration, Instant};

/// Longer than a neighbour takes to wake up, or the two would wake each other in turn for good.
const LONGEST: Duration = Duration::from_micros(50);
/// After so many more failures than successes, it tries only now and then: the neighbour is slow,
/// or it needs this very core.
const MOST_FAILURES: u32 = 8;
const PAUSE: u32 = 32;

#[derive(Default)]
pub struct Spin {
    failures: u32,
    /// The waits until it tries again.
    pause: u32,
}

impl Spin {
    /// Returns once `ready`, or soon.
    pub fn until(&mut self, ready: impl Fn() -> bool) {
        if self.pause > 0 {
            self.pause -= 1;
            return;
        }
        let start = Instant::now();
        while !ready() {
            if start.elapsed() > LONGEST {
                self.failures = MOST_FAILURES.min(self.failures + 1);
                self.pause = if self.failures == MOST_FAILURES { PAUSE } else { 0 };
                return;
            }
            std::hint::spin_loop();
        }
        self.failures = self.failures.saturating_sub(1);
    }
}
