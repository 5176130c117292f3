//! An NCCL communicator between two GPUs.
//!
//! It is non-blocking, which is the only kind that may be aborted, so every call is polled to its end.

use std::ffi::c_int;
use std::rc::Rc;

use serde::{Deserialize, Serialize};

use super::api::{self, Handle, Nccl, NcclConfig, UniqueId, output};
use super::driver::{Context, Stream, poll};
use super::libraries;
use super::memory::Shared;
use crate::error::{Error, Result};

/// Lets the two ends of a link find each other, once. Its maker must live until they have.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct LinkId(Vec<u8>);

impl LinkId {
    pub fn new() -> Result<Self> {
        let mut id = UniqueId([0; _]);
        // SAFETY: it fills the id.
        unsafe { libraries::nccl()?.api.ncclGetUniqueId(&raw mut id) }?;
        Ok(Self(id.0.to_vec()))
    }
}

/// Fails once waiting is of no more use. NCCL itself may never notice that a peer has died.
pub type Watch<'a> = &'a dyn Fn() -> Result<()>;

pub struct Communicator {
    api: &'static Nccl,
    handle: Handle,
    peer: c_int,
    context: Rc<Context>,
}

impl Communicator {
    /// Waits for the other end. One end is rank 0 and the other rank 1.
    pub fn connect(context: &Rc<Context>, id: &LinkId, rank: bool, watch: Watch) -> Result<Self> {
        let api = &libraries::nccl()?.api;
        let id = id.0[..].try_into().map_err(|_| Error::Device("an NCCL id is damaged".into()))?;
        let (mut config, mut handle) = (NcclConfig::NON_BLOCKING, Handle::default());
        // SAFETY: it copies the configuration and writes the handle before it returns.
        let status = unsafe {
            (api.ncclCommInitRankConfig)(
                &raw mut handle,
                2,
                UniqueId(id),
                rank.into(),
                &raw mut config,
            )
        };
        if handle.is_null() {
            return Err(api.failure("ncclCommInitRankConfig", status));
        }
        let this = Self { api, handle, peer: (!rank).into(), context: context.clone() };
        this.settle("ncclCommInitRankConfig", status, watch)?;
        Ok(this)
    }

    /// `stream` stalls until the peer receives.
    pub fn send(&self, stream: &Stream, message: &Shared, watch: Watch) -> Result<()> {
        self.transfer("ncclSend", self.api.ncclSend, stream, message, watch)
    }

    /// A kernel spins on `stream` until the peer sends.
    pub fn receive(&self, stream: &Stream, message: &Shared, watch: Watch) -> Result<()> {
        self.transfer("ncclRecv", self.api.ncclRecv, stream, message, watch)
    }

    /// Fails if a transfer has.
    pub fn check(&self) -> Result<()> {
        self.is_settled("an NCCL transfer").map(drop)
    }

    fn transfer(
        &self,
        name: &str,
        call: unsafe extern "C" fn(api::Address, usize, c_int, c_int, Handle, Handle) -> c_int,
        stream: &Stream,
        message: &Shared,
        watch: Watch,
    ) -> Result<()> {
        let span = message.span();
        Shared::in_turn(&[message], stream, || {
            // SAFETY: the handles are alive, and it touches no host memory.
            let status = unsafe {
                call(
                    span.address,
                    span.len,
                    api::ncclFloat32,
                    self.peer,
                    self.handle,
                    stream.handle,
                )
            };
            // Until then the transfer is not on the stream, and an event would not cover it.
            self.settle(name, status, watch)
        })
    }

    fn settle(&self, call: &str, status: c_int, watch: Watch) -> Result<()> {
        if ![0, api::ncclInProgress].contains(&status) {
            return Err(self.api.failure(call, status));
        }
        poll(|| Ok(self.is_settled(call)? || watch().map(|()| false)?))
    }

    fn is_settled(&self, call: &str) -> Result<bool> {
        // SAFETY: the handle is alive, and it writes one number.
        match output(|status| unsafe { self.api.ncclCommGetAsyncError(self.handle, status) })? {
            0 => Ok(true),
            api::ncclInProgress => Ok(false),
            status => Err(self.api.failure(call, status)),
        }
    }
}

/// Aborts, as an orderly end would need the peer. Drop all of a GPU's communicators before its
/// memory: freeing waits for every kernel, and only the abort ends one that spins.
impl Drop for Communicator {
    fn drop(&mut self) {
        let (api, handle) = (self.api, self.handle.expose_provenance());
        self.context.abort_in_background(move || {
            // SAFETY: nothing else uses the handle any more.
            let _ = unsafe { api.ncclCommAbort(std::ptr::with_exposed_provenance_mut(handle)) };
        });
    }
}
