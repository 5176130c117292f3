//! A queue from a thread to a task. It holds one sample, or more while they are taken quickly.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::task::{Context, Poll, Waker, ready};
use std::time::Instant;

use futures_util::stream::{self, Stream};

use crate::pace::Pace;
use crate::sync::locked;

/// The side to put samples in, and all that waits at each look.
pub fn queue<M>() -> (Side<M>, impl Stream<Item = VecDeque<M>>) {
    let queue = Queue { samples: VecDeque::new(), room: 1, taker: None, is_closed: false };
    let shared = Arc::new((Mutex::new(queue), Condvar::new()));
    let (taking, mut pace, mut since) = (Side(shared.clone()), Pace::default(), Instant::now());
    let groups = stream::poll_fn(move |context| {
        let group = ready!(taking.poll_take(context, 1 + pace.extra()));
        let (count, now) = (group.as_ref().map_or(0, VecDeque::len), Instant::now());
        pace.count(count, now - std::mem::replace(&mut since, now));
        Poll::Ready(group)
    });
    (Side(shared), groups)
}

struct Queue<M> {
    samples: VecDeque<M>,
    room: usize,
    taker: Option<Waker>,
    /// One of the two sides has gone.
    is_closed: bool,
}

/// Either side's hold on the queue.
pub struct Side<M>(Arc<(Mutex<Queue<M>>, Condvar)>);

impl<M> Side<M> {
    /// Sleeps until there is room. False if nobody takes samples any more.
    pub fn put(&self, sample: M) -> bool {
        let is_full = |queue: &mut Queue<M>| queue.samples.len() >= queue.room && !queue.is_closed;
        let queue = self.0.1.wait_while(locked(&self.0.0), is_full);
        let mut queue = queue.unwrap_or_else(PoisonError::into_inner);
        queue.samples.push_back(sample);
        let (taker, is_open) = (queue.taker.take(), !queue.is_closed);
        drop(queue);
        taker.into_iter().for_each(Waker::wake);
        is_open
    }

    /// All that waits. It leaves so much `room`.
    fn poll_take(&self, context: &Context, room: usize) -> Poll<Option<VecDeque<M>>> {
        let mut queue = locked(&self.0.0);
        if queue.samples.is_empty() {
            queue.taker = Some(context.waker().clone());
            return if queue.is_closed { Poll::Ready(None) } else { Poll::Pending };
        }
        queue.room = room;
        let samples = std::mem::take(&mut queue.samples);
        drop(queue);
        self.0.1.notify_one();
        Poll::Ready(Some(samples))
    }
}

impl<M> Drop for Side<M> {
    fn drop(&mut self) {
        let mut queue = locked(&self.0.0);
        queue.is_closed = true;
        queue.taker.take().into_iter().for_each(Waker::wake);
        self.0.1.notify_one();
    }
}
