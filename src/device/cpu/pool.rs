//! Pinned threads that share numbered tasks with the thread that owns them.
//!
//! Kernels follow each other within microseconds, so a thread spins briefly before it sleeps.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::simd::flush_denormals;
use crate::error::{Error, Result};

const SPIN: Duration = Duration::from_micros(100);

/// Takes the number of the thread that runs it.
type Work<'a> = &'a (dyn Fn(usize) + Sync);

#[derive(Default)]
struct Board {
    /// Points to a [`Work`] while there is one.
    job: AtomicPtr<()>,
    jobs_posted: AtomicUsize,
    /// How many threads may have seen `job`.
    busy: AtomicUsize,
    panicked: AtomicBool,
    closed: AtomicBool,
}

pub struct Pool {
    board: Arc<Board>,
    threads: Vec<JoinHandle<()>>,
}

impl Pool {
    /// The calling thread takes the first core. No cores means that thread alone, unpinned.
    pub fn new(cores: &[usize]) -> Result<Self> {
        let mut pool = Self { board: Arc::default(), threads: Vec::new() };
        for (number, &core) in cores.iter().enumerate().skip(1) {
            let board = Arc::clone(&pool.board);
            let thread =
                thread::Builder::new().name(format!("compute-{number}")).spawn(move || {
                    pin(core);
                    flush_denormals();
                    board.serve(number);
                });
            pool.threads.push(thread.map_err(|e| Error::system("start a compute thread", e))?);
        }
        if let Some(&core) = cores.first() {
            pin(core);
        }
        flush_denormals();
        Ok(pool)
    }

    pub fn threads(&self) -> usize {
        1 + self.threads.len()
    }

    /// Calls `task(index, thread)` once for each index below `count`, and waits for them all.
    pub fn run(&self, count: usize, task: &(dyn Fn(usize, usize) + Sync)) {
        if count < 2 || self.threads.is_empty() {
            return (0..count).for_each(|index| task(index, 0));
        }
        // A thread takes neighbouring tasks, which share data, and fewer as the work runs out.
        let (next, shares) = (AtomicUsize::new(0), 2 * self.threads());
        let end_from = |first: usize| first + (count - first).div_ceil(shares);
        let job: Work = &|thread| {
            while let Ok(first) = next
                .fetch_update(Relaxed, Relaxed, |first| (first < count).then(|| end_from(first)))
            {
                (first..end_from(first)).for_each(|index| task(index, thread));
            }
        };
        self.board.job.store((&raw const job).cast_mut().cast(), SeqCst);
        self.wake(count - 1);
        self.board.attempt(job, 0);
        self.board.job.store(std::ptr::null_mut(), SeqCst);
        if !spin_until(|| self.board.busy.load(SeqCst) == 0) {
            while self.board.busy.load(SeqCst) != 0 {
                thread::yield_now();
            }
        }
        assert!(!self.board.panicked.load(SeqCst), "a compute thread panicked");
    }

    fn wake(&self, count: usize) {
        self.board.jobs_posted.fetch_add(1, SeqCst);
        self.threads.iter().take(count).for_each(|handle| handle.thread().unpark());
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.board.closed.store(true, SeqCst);
        self.wake(usize::MAX);
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

impl Board {
    fn serve(&self, thread: usize) {
        let mut seen = 0;
        while !self.closed.load(SeqCst) {
            if !spin_until(|| self.jobs_posted.load(SeqCst) != seen) {
                thread::park();
                continue;
            }
            seen = self.jobs_posted.load(SeqCst);
            self.busy.fetch_add(1, SeqCst);
            // SAFETY: `run` keeps the job alive until it has withdrawn it and seen `busy` at zero.
            if let Some(job) = unsafe { self.job.load(SeqCst).cast::<Work>().as_ref() } {
                self.attempt(*job, thread);
            }
            self.busy.fetch_sub(1, SeqCst);
        }
    }

    /// A panic must wait until no other thread uses the job.
    fn attempt(&self, job: Work, thread: usize) {
        if catch_unwind(AssertUnwindSafe(|| job(thread))).is_err() {
            self.panicked.store(true, SeqCst);
        }
    }
}

/// Says whether `done` came true in time.
fn spin_until(done: impl Fn() -> bool) -> bool {
    let start = Instant::now();
    while !done() {
        if start.elapsed() > SPIN {
            return false;
        }
        std::hint::spin_loop();
    }
    true
}

#[cfg(target_os = "linux")]
fn pin(core: usize) {
    use rustix::thread::{CpuSet, sched_setaffinity};
    let mut set = CpuSet::new();
    if core < CpuSet::MAX_CPU {
        set.set(core);
    }
    if let Err(error) = sched_setaffinity(None, &set) {
        tracing::warn!("cannot pin a thread to core {core}, so its speed may vary: {error}");
    }
}

#[cfg(not(target_os = "linux"))]
fn pin(_core: usize) {}
