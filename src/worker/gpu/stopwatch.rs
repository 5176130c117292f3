//! Times the phases on the GPU's own clock, and so knows which of them are still under way.

use std::collections::VecDeque;
use std::rc::Rc;

use crate::device::cuda::{Context, Event};
use crate::error::Result;
use crate::worker::meter::{Activity, Meter, Span, now};

/// Bounds how far the host runs ahead of the GPU.
const MOST_UNDER_WAY: usize = 8;

pub struct Stopwatch {
    /// A ring of starts and ends. The extra pair keeps the end of the last phase that is over.
    marks: Vec<[Event; 2]>,
    /// With the time of the launch as their start.
    under_way: VecDeque<Span>,
    over: usize,
    last_end: f64,
}

impl Stopwatch {
    pub fn new(context: &Rc<Context>) -> Result<Self> {
        let pair = |_| Ok([Event::timed(context)?, Event::timed(context)?]);
        let marks = (0..=MOST_UNDER_WAY).map(pair).collect::<Result<_>>()?;
        Ok(Self {
            marks,
            under_way: VecDeque::with_capacity(MOST_UNDER_WAY),
            over: 0,
            last_end: 0.0,
        })
    }

    pub fn is_idle(&self) -> bool {
        self.under_way.is_empty()
    }

    pub fn has_room(&self) -> bool {
        self.under_way.len() < MOST_UNDER_WAY
    }

    fn pair(&self, index: usize) -> &[Event; 2] {
        &self.marks[index % self.marks.len()]
    }

    /// Needs room. The caller records the two events around the phase.
    pub fn begin(&mut self, activity: Activity, sample: u64) -> &[Event; 2] {
        self.under_way.push_back(Span { activity, sample, start: now(), seconds: 0.0 });
        self.pair(self.over + self.under_way.len() - 1)
    }

    /// Books the phases that are over, and the GPU's idle time before each.
    pub fn collect(&mut self, meter: &Meter) -> Result<()> {
        while let Some(&launched) = self.under_way.front() {
            let [start, end] = self.pair(self.over);
            if !end.is_done()? {
                break;
            }
            let seconds = end.seconds_since(start)?;
            let idle = match self.over.checked_sub(1) {
                Some(previous) => start.seconds_since(&self.pair(previous)[1])?,
                None => 0.0,
            };
            // The host saw the launch and the end, which keeps the two clocks from drifting apart.
            let start = (self.last_end + idle).min(now() - seconds).max(launched.start);
            meter.record(Activity::Waiting, start - idle, idle);
            meter.record_span(Span { start, seconds, ..launched });
            (self.over, self.last_end) = (self.over + 1, start + seconds);
            self.under_way.pop_front();
        }
        Ok(())
    }
}
