//! What a stream got past: counted for the summary, and logged at a bounded rate.

use std::collections::HashSet;
use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

const QUIET: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
pub enum Fault {
    /// A row that lacks a reading.
    Gap,
    /// A row or a frame that was passed over.
    Damage,
    Reconnection,
}

#[derive(Debug, Default)]
struct Tally {
    count: u64,
    warned: Option<Instant>,
    /// The warnings left out since then.
    unsaid: u64,
}

impl Tally {
    /// If a warning is due, how many were left out before it.
    fn may_warn(&mut self, now: Instant) -> Option<u64> {
        if self.warned.is_some_and(|warned| now - warned < QUIET) {
            self.unsaid += 1;
            return None;
        }
        self.warned = Some(now);
        Some(std::mem::take(&mut self.unsaid))
    }
}

/// Clones share their counts.
#[derive(Clone, Debug, Default)]
pub struct Faults(Arc<[Mutex<Tally>; 3]>, Arc<Mutex<HashSet<(PathBuf, &'static str)>>>);

impl Faults {
    fn tally(&self, fault: Fault) -> MutexGuard<'_, Tally> {
        self.0[fault as usize].lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn count(&self, fault: Fault) -> u64 {
        self.tally(fault).count
    }

    pub(super) fn add(&self, fault: Fault) {
        self.tally(fault).count += 1;
    }

    pub(super) fn warn(&self, fault: Fault, message: impl Display) {
        let unsaid = self.tally(fault).may_warn(Instant::now());
        match unsaid {
            Some(0) => tracing::warn!("{message}"),
            Some(unsaid) => tracing::warn!("{message} (and {unsaid} more since the last warning)"),
            None => {}
        }
    }

    /// True once for each file and topic, however often the file is opened.
    pub(super) fn is_first(&self, file: &Path, topic: &'static str) -> bool {
        self.1.lock().unwrap_or_else(PoisonError::into_inner).insert((file.into(), topic))
    }

    pub(super) fn pass_over(&self, problem: impl Display) {
        self.add(Fault::Damage);
        self.warn(Fault::Damage, format_args!("passing over damaged input: {problem}"));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn warnings_are_ten_seconds_apart_and_count_those_left_out() {
        let (start, mut tally) = (Instant::now(), Tally::default());
        let said = [0, 1, 9, 10, 19, 60].map(|at| tally.may_warn(start + Duration::from_secs(at)));
        assert_eq!(said, [Some(0), None, None, Some(2), None, Some(1)]);
    }
}
