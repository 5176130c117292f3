//! Owners of the driver's objects: contexts, streams, events and graphs.

use std::cell::RefCell;
use std::ffi::c_int;
use std::rc::Rc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use cudarc::driver::sys::{
    CUcontext, CUevent, CUevent_flags, CUevent_record_flags, CUgraphExec, CUresult, CUstream,
    CUstream_flags, CUstreamCaptureMode,
};

use super::api::{self, Status, call, output};
use super::libraries::{self, GpuInfo};
use super::memory::Span;
use crate::error::{Error, Result};

/// How long an abort may take before the GPU's memory is left to the end of the process.
const ABORT_DEADLINE: Duration = Duration::from_secs(10);
/// Aborts begin one at a time, as communicators that one thread has used share some state.
const ABORT_HEAD_START: Duration = Duration::from_millis(50);

/// A GPU's primary context, which NVIDIA's libraries share. A thread works with one GPU at a time.
pub struct Context {
    pub info: &'static GpuInfo,
    handle: CUcontext,
    /// Those still running, and their deadlines.
    aborts: RefCell<Vec<(JoinHandle<()>, Instant)>>,
}

impl Context {
    /// The context lasts as long as the process, as the libraries keep state in it.
    pub fn open(ordinal: usize) -> Result<Rc<Self>> {
        let system = libraries::system()?;
        let info = system.gpus.get(ordinal).ok_or_else(|| {
            Error::Device(format!(
                "there is no cuda:{ordinal}; the last GPU is cuda:{}",
                system.gpus.len() - 1
            ))
        })?;
        // SAFETY: each call gets what the one before it made.
        let handle = unsafe {
            let device = output(|device| call!(cuDeviceGet(device, ordinal as c_int)))?;
            let handle = output(|context| call!(cuDevicePrimaryCtxRetain(context, device)))?;
            call!(cuCtxSetCurrent(handle))?;
            handle
        };
        Ok(Rc::new(Self { info, handle, aborts: RefCell::default() }))
    }

    pub fn free_bytes(&self) -> Result<u64> {
        let mut total = 0;
        // SAFETY: it writes the two numbers.
        Ok(output(|free| unsafe { call!(cuMemGetInfo_v2(free, &raw mut total)) })? as u64)
    }

    /// Runs `abort` beside any others: each may wait for the kernels that the others stop.
    pub fn abort_in_background(&self, abort: impl FnOnce() + Send + 'static) {
        let (context, start) = (self.handle.expose_provenance(), Instant::now());
        let spawned = std::thread::Builder::new().spawn(move || {
            // SAFETY: the context is never released.
            let _ =
                unsafe { call!(cuCtxSetCurrent(std::ptr::with_exposed_provenance_mut(context))) };
            abort();
        });
        let Ok(thread) = spawned else { return };
        ends_by(&thread, start + ABORT_HEAD_START);
        self.aborts.borrow_mut().push((thread, start + ABORT_DEADLINE));
    }

    /// Waits for the aborts, and says whether all of them have ended in time.
    pub fn finish_aborts(&self) -> bool {
        self.aborts.borrow_mut().retain(|(thread, deadline)| !ends_by(thread, *deadline));
        self.aborts.borrow().is_empty()
    }

    /// Frees something, unless a transfer could not be stopped: freeing would wait for it for ever.
    pub fn release(&self, free: impl FnOnce() -> Result<()>) {
        if self.finish_aborts() {
            // After a fault every call fails, and that fault has been reported.
            let _ = free();
        }
    }
}

fn ends_by(thread: &JoinHandle<()>, deadline: Instant) -> bool {
    while !thread.is_finished() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(1));
    }
    thread.is_finished()
}

/// Asks until `ready`. It keeps the core at first, since the GPU may idle until the answer is seen.
pub fn poll(mut ready: impl FnMut() -> Result<bool>) -> Result<()> {
    let start = Instant::now();
    while !ready()? {
        match start.elapsed() {
            waited if waited < Duration::from_millis(2) => std::thread::yield_now(),
            waited => std::thread::sleep((waited / 64).min(Duration::from_millis(2))),
        }
    }
    Ok(())
}

/// A queue of work. It has no implicit order with any other stream.
pub struct Stream {
    pub context: Rc<Context>,
    pub(super) handle: CUstream,
}

impl Stream {
    pub fn for_compute(context: &Rc<Context>) -> Result<Self> {
        Self::new(context, 0)
    }

    /// Its kernels go ahead of waiting compute, as a neighbour waits for them.
    pub fn for_transfers(context: &Rc<Context>) -> Result<Self> {
        Self::new(context, -1)
    }

    fn new(context: &Rc<Context>, priority: c_int) -> Result<Self> {
        let flags = CUstream_flags::CU_STREAM_NON_BLOCKING as u32;
        // SAFETY: it writes one handle, and clamps the priority to what the GPU has.
        let handle =
            output(|stream| unsafe { call!(cuStreamCreateWithPriority(stream, flags, priority)) })?;
        Ok(Self { context: context.clone(), handle })
    }

    pub fn synchronize(&self) -> Result<()> {
        // SAFETY: the stream is alive.
        unsafe { call!(cuStreamSynchronize(self.handle)) }
    }

    /// Later work waits for what `event` marks now, if anything.
    pub fn wait(&self, event: &Event) -> Result<()> {
        // SAFETY: both are alive.
        unsafe { call!(cuStreamWaitEvent(self.handle, event.handle, 0)) }
    }

    pub fn record(&self, event: &Event) -> Result<()> {
        // SAFETY: both are alive.
        unsafe { call!(cuEventRecord(event.handle, self.handle)) }
    }

    /// Within a capture: each replay of the graph records `event`, which can then be timed.
    pub fn record_in_graph(&self, event: &Event) -> Result<()> {
        let flags = CUevent_record_flags::CU_EVENT_RECORD_EXTERNAL as u32;
        // SAFETY: both are alive.
        unsafe { call!(cuEventRecordWithFlags(event.handle, self.handle, flags)) }
    }

    pub fn copy(&self, from: Span, to: Span) -> Result<()> {
        assert_eq!(from.len, to.len);
        // SAFETY: it touches no host memory.
        unsafe { call!(cuMemcpyDtoDAsync_v2(to.address, from.address, to.bytes(), self.handle)) }
    }

    pub fn zero(&self, span: Span) -> Result<()> {
        if span.len == 0 {
            return Ok(());
        }
        // SAFETY: it touches no host memory.
        unsafe { call!(cuMemsetD32Async(span.address, 0, span.len, self.handle)) }
    }

    /// Copies from ordinary memory and waits, which is too slow for anything done for each sample.
    pub fn write(&self, values: &[f32], to: Span) -> Result<()> {
        assert_eq!(values.len(), to.len);
        if values.is_empty() {
            return Ok(());
        }
        // SAFETY: `values` has that many bytes, and is borrowed until the copy is over.
        unsafe {
            call!(
                cuMemcpyHtoDAsync_v2(to.address, values.as_ptr().cast(), to.bytes(), self.handle,)
            )
        }?;
        self.synchronize()
    }

    /// The reverse of [`write`](Self::write).
    pub fn read(&self, from: Span) -> Result<Vec<f32>> {
        let mut values = vec![0.0f32; from.len];
        if values.is_empty() {
            return Ok(values);
        }
        // SAFETY: `values` has that many bytes, and a copy to pageable memory is over on return.
        unsafe {
            call!(cuMemcpyDtoHAsync_v2(
                values.as_mut_ptr().cast(),
                from.address,
                from.bytes(),
                self.handle,
            ))
        }?;
        self.synchronize()?;
        Ok(values)
    }

    /// Records, without running it, what `work` puts on this stream.
    pub fn capture(&self, work: impl FnOnce() -> Result<()>) -> Result<Graph> {
        let mode = CUstreamCaptureMode::CU_STREAM_CAPTURE_MODE_THREAD_LOCAL;
        // SAFETY: the capture ends on this thread whatever `work` returns, and the executable graph
        // does not need the one that it was made from.
        unsafe {
            call!(cuStreamBeginCapture_v2(self.handle, mode))?;
            let worked = work();
            let made =
                output(|graph| call!(cuStreamEndCapture(self.handle, graph))).and_then(|graph| {
                    let made = output(|made| call!(cuGraphInstantiateWithFlags(made, graph, 0)));
                    call!(cuGraphDestroy(graph))?;
                    Ok(Graph { context: self.context.clone(), handle: made? })
                });
            let graph = worked.and(made)?;
            call!(cuGraphUpload(graph.handle, self.handle))?;
            Ok(graph)
        }
    }

    pub fn replay(&self, graph: &Graph) -> Result<()> {
        // SAFETY: both are alive, and our graphs touch no host memory.
        unsafe { call!(cuGraphLaunch(graph.handle, self.handle)) }
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        // SAFETY: the handle is ours, and work in flight keeps what it needs.
        self.context.release(|| unsafe { call!(cuStreamDestroy_v2(self.handle)) });
    }
}

/// Marks the work that a stream had been given when it last recorded the event.
pub struct Event {
    context: Rc<Context>,
    handle: CUevent,
}

impl Event {
    pub fn new(context: &Rc<Context>) -> Result<Self> {
        Self::with_flags(context, CUevent_flags::CU_EVENT_DISABLE_TIMING)
    }

    pub fn timed(context: &Rc<Context>) -> Result<Self> {
        Self::with_flags(context, CUevent_flags::CU_EVENT_DEFAULT)
    }

    fn with_flags(context: &Rc<Context>, flags: CUevent_flags) -> Result<Self> {
        // SAFETY: it writes one handle.
        let handle = output(|event| unsafe { call!(cuEventCreate(event, flags as u32)) })?;
        Ok(Self { context: context.clone(), handle })
    }

    pub fn is_done(&self) -> Result<bool> {
        // SAFETY: the event is alive.
        match unsafe { api::cuEventQuery(self.handle) } {
            CUresult::CUDA_ERROR_NOT_READY => Ok(false),
            status => status.check("work on the GPU").map(|()| true),
        }
    }

    /// Never returns if the work waits for a neighbour that has died.
    pub fn synchronize(&self) -> Result<()> {
        // SAFETY: the event is alive.
        unsafe { call!(cuEventSynchronize(self.handle)) }
    }

    /// Both must be timed and done.
    pub fn seconds_since(&self, start: &Self) -> Result<f64> {
        // SAFETY: both are alive, and it writes one number.
        let milliseconds =
            output(|time| unsafe { call!(cuEventElapsedTime(time, start.handle, self.handle)) })?;
        Ok(f64::from(milliseconds) / 1e3)
    }
}

impl Drop for Event {
    fn drop(&mut self) {
        // SAFETY: the handle is ours, and work in flight keeps what it needs.
        self.context.release(|| unsafe { call!(cuEventDestroy_v2(self.handle)) });
    }
}

/// Captured work. Its addresses and scalars are frozen, and it keeps no memory alive.
pub struct Graph {
    context: Rc<Context>,
    handle: CUgraphExec,
}

impl Drop for Graph {
    fn drop(&mut self) {
        // SAFETY: the handle is ours, and a launch in flight keeps what it needs.
        self.context.release(|| unsafe { call!(cuGraphExecDestroy(self.handle)) });
    }
}
