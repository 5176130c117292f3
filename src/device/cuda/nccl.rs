//! An NCCL communicator between two GPUs.
//!
//! It is non-blocking, which is the only kind that may be aborted, so every call is polled to its end.

use std::ffi::c_int;
use std::rc::Rc;

use cudarc::nccl::sys::ncclDataType_t::ncclFloat32;
use cudarc::nccl::sys::ncclResult_t::{self, ncclInProgress, ncclSuccess};
use cudarc::nccl::sys::{ncclComm_t, ncclConfig_t, ncclUniqueId};
use serde::{Deserialize, Serialize};

use super::api::{self, Status, call, output, pointer};
use super::driver::{Context, Stream, poll};
use super::libraries;
use super::memory::Shared;
use crate::error::{Error, Result};

/// Each block of a transfer keeps an SM from compute, also while it waits for the other end, and
/// NCCL would take up to 32. `NCCL_MAX_CTAS` overrides it.
const MOST_BLOCKS: c_int = 4;

/// What a worker's environment should gain. From 2.24 on, NCCL shares host memory through cuMem,
/// which fails in containers without NUMA and between some GPUs without peer access.
pub fn nccl_environment() -> impl Iterator<Item = (&'static str, &'static str)> {
    [("NCCL_CUMEM_HOST_ENABLE", "0")]
        .into_iter()
        .filter(|(name, _)| std::env::var_os(name).is_none())
}

/// Lets the two ends of a link find each other, once. Its maker must live until they have.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct LinkId(Vec<u8>);

impl LinkId {
    pub fn new() -> Result<Self> {
        libraries::nccl()?;
        let mut id = ncclUniqueId { internal: [0; _] };
        // SAFETY: it fills the id.
        unsafe { call!(ncclGetUniqueId(&raw mut id)) }?;
        Ok(Self(bytemuck::cast_slice(&id.internal).to_vec()))
    }
}

/// As it was in NCCL 2.17. Later versions read `size` bytes and default the rest.
fn config() -> ncclConfig_t {
    ncclConfig_t {
        size: std::mem::offset_of!(ncclConfig_t, splitShare),
        magic: 0xcafe_beef,
        version: 21700,
        blocking: 0,
        // Not set.
        cgaClusterSize: c_int::MIN,
        minCTAs: 1,
        maxCTAs: MOST_BLOCKS,
        // SAFETY: its fields are numbers and pointers.
        ..unsafe { std::mem::zeroed() }
    }
}

/// Fails once waiting is of no more use. NCCL itself may never notice that a peer has died.
pub type Watch<'a> = &'a dyn Fn() -> Result<()>;

pub struct Communicator {
    handle: ncclComm_t,
    peer: c_int,
    context: Rc<Context>,
}

impl Communicator {
    /// Waits for the other end. One end is rank 0 and the other rank 1.
    pub fn connect(context: &Rc<Context>, id: &LinkId, rank: bool, watch: Watch) -> Result<Self> {
        libraries::nccl()?;
        let id = bytemuck::cast_slice(&id.0).try_into().map(|internal| ncclUniqueId { internal });
        let id = id.map_err(|_| Error::Device("an NCCL id is damaged".into()))?;
        let mut handle = ncclComm_t::default();
        // SAFETY: it copies the configuration and writes the handle before it returns.
        let status = unsafe {
            api::ncclCommInitRankConfig(&raw mut handle, 2, id, rank.into(), &mut config())
        };
        if handle.is_null() {
            return Err(status.failure("ncclCommInitRankConfig"));
        }
        let this = Self { handle, peer: (!rank).into(), context: context.clone() };
        this.settle("ncclCommInitRankConfig", status, watch)?;
        Ok(this)
    }

    /// `stream` stalls until the peer receives.
    pub fn send(&self, stream: &Stream, message: &Shared, watch: Watch) -> Result<()> {
        let (Self { handle, peer, .. }, span, on) = (self, message.span(), stream.handle.cast());
        Shared::in_turn(&[message], stream, || {
            // SAFETY: the handles are alive, and it touches no host memory.
            let status = unsafe {
                api::ncclSend(pointer(span.address), span.len, ncclFloat32, *peer, *handle, on)
            };
            self.settle("ncclSend", status, watch)
        })
    }

    /// A kernel spins on `stream` until the peer sends.
    pub fn receive(&self, stream: &Stream, message: &Shared, watch: Watch) -> Result<()> {
        let (Self { handle, peer, .. }, span, on) = (self, message.span(), stream.handle.cast());
        Shared::in_turn(&[message], stream, || {
            // SAFETY: the handles are alive, and it touches no host memory.
            let status = unsafe {
                api::ncclRecv(pointer(span.address), span.len, ncclFloat32, *peer, *handle, on)
            };
            self.settle("ncclRecv", status, watch)
        })
    }

    /// Fails if a transfer has.
    pub fn check(&self) -> Result<()> {
        self.is_settled("an NCCL transfer").map(drop)
    }

    /// Until this returns, a transfer is not on its stream, and an event would not cover it.
    fn settle(&self, call: &str, status: ncclResult_t, watch: Watch) -> Result<()> {
        if status != ncclInProgress {
            status.check(call)?;
        }
        poll(|| Ok(self.is_settled(call)? || watch().map(|()| false)?))?;
        // Before 2.26.2, only another call on this communicator retires the job. Until then the
        // thread's list of communicators dangles, and a call on any other one crashes.
        // SAFETY: the handle is alive, and it writes one number.
        output(|ranks| unsafe { call!(ncclCommCount(self.handle, ranks)) }).map(drop)
    }

    fn is_settled(&self, call: &str) -> Result<bool> {
        let mut status = ncclSuccess;
        // SAFETY: the handle is alive, and it writes one status.
        unsafe { call!(ncclCommGetAsyncError(self.handle, &raw mut status)) }?;
        if status == ncclInProgress { Ok(false) } else { status.check(call).map(|()| true) }
    }
}

/// Aborts, as an orderly end would need the peer. Drop all of a GPU's communicators before its
/// memory: freeing waits for every kernel, and only the abort ends one that spins.
impl Drop for Communicator {
    fn drop(&mut self) {
        let handle = self.handle.expose_provenance();
        self.context.abort_in_background(move || {
            // SAFETY: nothing else uses the handle any more.
            let _ = unsafe { call!(ncclCommAbort(std::ptr::with_exposed_provenance_mut(handle))) };
        });
    }
}
