//! What has been fed to the stages, kept for as long as a failure would call for it again.

use std::collections::VecDeque;

use crate::coordinator::streams::ResultRoute;
use crate::coordinator::workers::stages::Feed;
use crate::link::Marker;

pub struct Entry {
    pub feed: Feed,
    /// Gone once the client has its result, so a replay answers nobody twice.
    pub route: Option<ResultRoute>,
}

impl Entry {
    /// Whether the stages' state depends on it.
    fn leaves_trace(&self) -> bool {
        matches!(self.feed, Feed::Sample { learn: true, .. } | Feed::Marker(Marker::Option(..)))
    }

    fn bytes(&self) -> usize {
        match &self.feed {
            Feed::Sample { sample, .. } => sample.bytes(),
            Feed::Marker(_) => size_of::<Self>(),
        }
    }
}

/// Entries move from `waiting` through `flying` to `landed`, always in order.
#[derive(Default)]
pub struct Journal {
    waiting: VecDeque<Entry>,
    flying: VecDeque<Entry>,
    /// Since the last snapshot.
    landed: VecDeque<Entry>,
    landed_bytes: usize,
    /// How many of `landed` came before the newest snapshot marker.
    covered: usize,
    keeps_history: bool,
}

impl Journal {
    pub fn new(keeps_history: bool) -> Self {
        Self { keeps_history, ..Self::default() }
    }

    pub fn push(&mut self, feed: Feed, route: Option<ResultRoute>) {
        self.waiting.push_back(Entry { feed, route });
    }

    /// Goes before all others. Nothing may be flying.
    pub fn push_front(&mut self, feed: Feed) {
        self.waiting.push_front(Entry { feed, route: None });
    }

    /// The entries that have not come back.
    pub fn outstanding(&self) -> usize {
        self.waiting.len() + self.flying.len()
    }

    pub fn history_bytes(&self) -> usize {
        self.landed_bytes
    }

    /// The next entry to feed, while fewer than `capacity` fly.
    pub fn take_off(&mut self, capacity: usize) -> Option<Feed> {
        let entry = self.waiting.pop_front_if(|_| self.flying.len() < capacity)?;
        let feed = entry.feed.clone();
        self.flying.push_back(entry);
        Some(feed)
    }

    /// The oldest flying entry has come back. Returns it, with its route if that is unused.
    pub fn land(&mut self) -> Option<Entry> {
        let mut entry = self.flying.pop_front()?;
        let landed = Entry { feed: entry.feed.clone(), route: entry.route.take() };
        if let Feed::Marker(Marker::Snapshot(_)) = entry.feed {
            self.covered = self.landed.len();
        } else if self.keeps_history && entry.leaves_trace() {
            self.landed_bytes += entry.bytes();
            self.landed.push_back(entry);
        }
        Some(landed)
    }

    /// The newest snapshot marker has landed, and its snapshot is the one to recover from.
    pub fn forget_covered(&mut self) {
        let forgotten = self.landed.drain(..std::mem::take(&mut self.covered));
        self.landed_bytes -= forgotten.map(|entry| entry.bytes()).sum::<usize>();
    }

    /// The stages are back at the last snapshot: everything since must go through them again.
    pub fn rewind(&mut self) {
        let entries =
            self.landed.drain(..).chain(self.flying.drain(..)).chain(self.waiting.drain(..));
        self.waiting = entries
            .filter(|entry| !matches!(entry.feed, Feed::Marker(Marker::Snapshot(_))))
            .collect();
        (self.landed_bytes, self.covered) = (0, 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::link::Depth;

    fn fly(journal: &mut Journal, capacity: usize) -> Vec<Marker> {
        let feeds = std::iter::from_fn(|| journal.take_off(capacity));
        feeds
            .filter_map(|feed| if let Feed::Marker(marker) = feed { Some(marker) } else { None })
            .collect()
    }

    #[test]
    fn a_rewind_replays_what_came_after_the_last_finished_snapshot() {
        let (rate, snapshot) = (|rate| Marker::Option(0, rate), Marker::Snapshot(Depth::Whole));
        let mut journal = Journal::new(true);
        for marker in [rate(1.0), snapshot, rate(2.0), snapshot, rate(3.0), rate(4.0)] {
            journal.push(Feed::Marker(marker), None);
        }
        assert_eq!(fly(&mut journal, 5).len(), 5);
        (0..3).for_each(|_| drop(journal.land()));
        journal.forget_covered();
        journal.land();
        journal.rewind();
        assert_eq!(fly(&mut journal, 9), [rate(2.0), rate(3.0), rate(4.0)]);
    }
}
