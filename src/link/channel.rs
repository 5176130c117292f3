//! The two ends of a link. A slot belongs to the sender until it counts the message as sent, and
//! then to the receiver until it counts it as released.
//!
//! An end raises its flag and looks at the other's count once more before it sleeps. The other
//! raises its count before it looks at the flag. So one of them sees the other, and no wake-up is lost.

use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::atomic::Ordering::SeqCst;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags, recv, send};
use tokio::io::AsyncReadExt;

use super::Header;
use super::ring::{Ring, Tally};
use crate::error::{Error, Result};

/// The wake-up calls that one read takes from the socket. Some are from sleeps that did not happen.
const CALLS: usize = 64;

struct End {
    socket: UnixStream,
    ring: Ring,
    /// Which of the ring's tallies is its own.
    side: usize,
    count: usize,
    /// The other end's count, when it last looked.
    seen: usize,
}

impl End {
    fn own(&self) -> &Tally {
        &self.ring.tallies()[self.side]
    }

    fn other(&self) -> &Tally {
        &self.ring.tallies()[1 - self.side]
    }

    fn advance(&mut self) {
        self.count += 1;
        self.own().count.store(self.count, SeqCst);
    }

    fn wake_other(&self) {
        let asleep = &self.other().asleep;
        if asleep.load(SeqCst) != 0 && asleep.swap(0, SeqCst) != 0 {
            // A full socket wakes it too, and that it has gone shows at the next wait.
            let _ = send(&self.socket, &[0], SendFlags::DONTWAIT | SendFlags::NOSIGNAL);
        }
    }

    fn other_has_reached(&mut self, count: usize) -> bool {
        if self.seen < count {
            self.seen = self.other().count.load(SeqCst);
        }
        self.seen >= count
    }

    /// If so, the other end will write to the socket once it has done more.
    fn must_sleep_for(&mut self, count: usize) -> bool {
        if self.other_has_reached(count) {
            return false;
        }
        self.own().asleep.store(1, SeqCst);
        let reached = self.other_has_reached(count);
        if reached {
            self.own().asleep.store(0, SeqCst);
        }
        !reached
    }

    fn wait_for(&mut self, count: usize) -> Result<()> {
        while self.must_sleep_for(count) {
            let heard = recv(&self.socket, &mut [0; CALLS], RecvFlags::empty());
            if !matches!(heard, Ok((1.., _)) | Err(Errno::INTR)) && !self.other_has_reached(count) {
                return Err(Error::LinkClosed);
            }
        }
        Ok(())
    }

    fn check_open(&self) -> Result<()> {
        let mut sockets = [PollFd::new(&self.socket, PollFlags::RDHUP)];
        match poll(&mut sockets, Some(&Timespec::default())) {
            Ok(1..) => Err(Error::LinkClosed),
            _ => Ok(()),
        }
    }
}

pub struct Sender(End);

impl Sender {
    pub(super) fn new(socket: UnixStream, ring: Ring) -> Self {
        Self(End { socket, ring, side: 0, count: 0, seen: 0 })
    }

    /// Whether so many slots are free right now.
    pub fn has_room(&mut self, slots: usize) -> bool {
        self.0.other_has_reached((self.0.count + slots).saturating_sub(self.depth()))
    }

    pub fn depth(&self) -> usize {
        self.0.ring.depth()
    }

    fn wait_for(&mut self, slots: usize) -> Result<()> {
        if self.has_room(slots) {
            return Ok(());
        }
        self.wake();
        self.0.wait_for(self.0.count + slots - self.depth())
    }

    /// The payload of the next message. Sleeps until the receiver has left room for it.
    pub fn reserve(&mut self) -> Result<&mut [f32]> {
        self.wait_for(1)?;
        // SAFETY: a free slot has been released by the receiver, or has never been sent.
        Ok(unsafe { self.0.ring.slot_mut(self.0.count) })
    }

    /// Hands the next message over, with whatever was written to [`reserve`](Self::reserve).
    pub fn send(&mut self, header: Header) -> Result<()> {
        self.post(header, false)
    }

    /// Like [`send`](Self::send). If it is `followed`, a receiver that sleeps is left to, until half
    /// of the link is full. A later message or [`wake`](Self::wake) must then come without its help.
    pub fn post(&mut self, header: Header, followed: bool) -> Result<()> {
        self.wait_for(1)?;
        self.0.ring.write_header(self.0.count, header.encode());
        self.0.advance();
        if !(followed && self.has_room(self.depth() / 2 + 1)) {
            self.wake();
        }
        Ok(())
    }

    pub fn wake(&self) {
        self.0.wake_other();
    }

    /// The payload sent `age` messages ago, from 1 for the newest to less than the link's depth.
    pub fn sent_payload(&self, age: usize) -> &[f32] {
        // SAFETY: the receiver never writes.
        unsafe { self.0.ring.slot(self.0.count - age) }
    }

    /// Fails, without waiting, if the other end has gone.
    pub fn check_open(&self) -> Result<()> {
        self.0.check_open()
    }

    /// Lets the other end know, ahead of the drop, that nothing more will come.
    pub fn hang_up(&self) {
        let _ = self.0.socket.shutdown(Shutdown::Both);
    }

    /// Sleeps until the receiver has released every message.
    pub fn flush(&mut self) -> Result<()> {
        self.wait_for(self.depth())
    }
}

pub struct Receiver {
    end: End,
    holding: bool,
}

impl Receiver {
    pub(super) fn new(socket: UnixStream, ring: Ring) -> Self {
        Self { end: End { socket, ring, side: 1, count: 0, seen: 0 }, holding: false }
    }

    /// Releases the message held, if any, and sleeps until the next one comes.
    pub fn receive(&mut self) -> Result<Header> {
        self.release();
        self.end.wait_for(self.end.count + 1)?;
        self.holding = true;
        Header::decode(&self.end.ring.header(self.end.count))
    }

    /// The payload of the message held; empty if none is.
    pub fn payload(&self) -> &[f32] {
        // SAFETY: the sender leaves a sent slot alone until `release`, which needs `&mut self`.
        if self.holding { unsafe { self.end.ring.slot(self.end.count) } } else { &[] }
    }

    /// Fails, without waiting, if the other end has gone.
    pub fn check_open(&self) -> Result<()> {
        self.end.check_open()
    }

    /// Lets the other end know, ahead of the drop, that nothing more will come.
    pub fn hang_up(&self) {
        let _ = self.end.socket.shutdown(Shutdown::Both);
    }

    /// Whether a message waits to be received. It makes no system call.
    pub fn has_message(&self) -> bool {
        let next = self.end.count + usize::from(self.holding);
        self.end.seen > next || self.end.other().count.load(SeqCst) > next
    }

    /// Whether [`receive`](Self::receive) would return at once.
    pub fn is_ready(&self) -> bool {
        self.has_message() || self.check_open().is_err()
    }

    /// Gives the slot back to the sender.
    pub fn release(&mut self) {
        if std::mem::take(&mut self.holding) {
            self.end.advance();
            self.end.wake_other();
        }
    }
}

/// A receiver for a task, which must not block its thread.
pub struct AsyncReceiver {
    /// Receive only what has come.
    pub link: Receiver,
    socket: tokio::net::UnixStream,
}

impl AsyncReceiver {
    pub fn new(link: Receiver) -> Result<Self> {
        let socket =
            link.end.socket.set_nonblocking(true).and_then(|()| link.end.socket.try_clone());
        let socket = socket.and_then(tokio::net::UnixStream::from_std);
        Ok(Self { socket: socket.map_err(|e| Error::system("watch a link", e))?, link })
    }

    /// Releases the message held, if any, and waits until another can be received. Safe to cancel.
    pub async fn arrival(&mut self) -> Result<()> {
        self.link.release();
        let end = &mut self.link.end;
        while end.must_sleep_for(end.count + 1) {
            let heard = self.socket.read(&mut [0; CALLS]).await;
            if !matches!(heard, Ok(1..)) && !end.other_has_reached(end.count + 1) {
                return Err(Error::LinkClosed);
            }
        }
        Ok(())
    }
}
