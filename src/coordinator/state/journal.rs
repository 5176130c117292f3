//! What has been fed to the stages, kept for as long as a failure would call for it again.

use std::collections::VecDeque;

use crate::coordinator::streams::ResultRoute;
use crate::coordinator::workers::ends::Feed;
use crate::link::Marker;
use crate::program::StateSlots;

pub struct Entry {
    pub feed: Feed,
    /// Gone once the client has its result, so a replay answers nobody twice.
    pub route: Option<ResultRoute>,
}

impl Entry {
    /// Keeps a sample from being learned from.
    pub fn only_answer(&mut self) {
        if let (Feed::Sample { learn, .. }, Some(route)) = (&mut self.feed, &mut self.route) {
            (*learn, route.pending_gradient) = (false, None);
        }
    }

    /// Whether the stages' state depends on it.
    fn leaves_trace(&self) -> bool {
        match self.feed {
            Feed::Sample { learn, state, .. } => learn || state.write != StateSlots::DISCARD,
            Feed::Marker(marker) => matches!(marker, Marker::Option(..)),
        }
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

    pub fn flying(&self) -> usize {
        self.flying.len()
    }

    pub fn history_len(&self) -> usize {
        self.landed.len()
    }

    pub fn history_bytes(&self) -> usize {
        self.landed_bytes
    }

    /// The next entry to feed.
    pub fn take_off(&mut self) -> Option<Feed> {
        let entry = self.waiting.pop_front()?;
        let feed = entry.feed.clone();
        self.flying.push_back(entry);
        Some(feed)
    }

    /// The one whose answer comes next.
    pub fn oldest_flying(&mut self) -> Option<&mut Entry> {
        self.flying.front_mut()
    }

    pub fn oldest_unanswered(&mut self) -> Option<&mut ResultRoute> {
        self.flying.iter_mut().chain(&mut self.waiting).find_map(|entry| entry.route.as_mut())
    }

    /// The samples to be learned from that have no result yet.
    pub fn unanswered_ticks(&self) -> u64 {
        let unanswered =
            self.flying.iter().chain(&self.waiting).filter(|entry| entry.route.is_some());
        unanswered.filter(|entry| matches!(entry.feed, Feed::Sample { learn: true, .. })).count()
            as u64
    }

    /// By the samples that have yet to enter, but for the initial one.
    pub fn slots_to_read(&self) -> impl Iterator<Item = u32> {
        self.waiting.iter().filter_map(|entry| match entry.feed {
            Feed::Sample { state, .. } if state.read != StateSlots::INITIAL => Some(state.read),
            _ => None,
        })
    }

    /// Those samples will only be answered.
    pub fn learn_no_more(&mut self) {
        self.flying.iter_mut().chain(&mut self.waiting).for_each(Entry::only_answer);
    }

    /// The stages start from other weights, so all but the samples without a result is void.
    pub fn keep_unanswered(&mut self) {
        self.rewind();
        self.waiting.retain(|entry| entry.route.is_some());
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

    fn fly(journal: &mut Journal, count: usize) -> Vec<Marker> {
        let feeds = std::iter::from_fn(|| journal.take_off()).take(count);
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
