//! The two ends of a link. A slot belongs to the sender until its header is sent, and then to the
//! receiver until its credit is sent.

use std::io::{ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::Header;
use super::ring::Ring;
use crate::error::{Error, Result};

/// What the socket has to tell right now.
fn events(socket: &UnixStream) -> PollFlags {
    let mut sockets = [PollFd::new(socket, PollFlags::IN | PollFlags::RDHUP)];
    poll(&mut sockets, Some(&Timespec::default()))
        .map_or(PollFlags::empty(), |_| sockets[0].revents())
}

fn check_open(socket: &UnixStream) -> Result<()> {
    if events(socket).difference(PollFlags::IN).is_empty() {
        Ok(())
    } else {
        Err(Error::LinkClosed)
    }
}

pub struct Sender {
    socket: UnixStream,
    ring: Ring,
    sent: usize,
    free: usize,
}

impl Sender {
    pub(super) fn new(socket: UnixStream, ring: Ring) -> Self {
        Self { socket, free: ring.depth(), ring, sent: 0 }
    }

    fn wait_for(&mut self, slots: usize) -> Result<()> {
        while self.free < slots {
            match self.socket.read(&mut [0; 256]) {
                Ok(credits @ 1..) => self.free += credits,
                Err(e) if e.kind() == ErrorKind::Interrupted => {}
                _ => return Err(Error::LinkClosed),
            }
        }
        Ok(())
    }

    /// The payload of the next message. Sleeps until the receiver has left room for it.
    pub fn reserve(&mut self) -> Result<&mut [f32]> {
        self.wait_for(1)?;
        // SAFETY: a free slot has been released by the receiver, or has never been sent.
        Ok(unsafe { self.ring.slot_mut(self.sent) })
    }

    /// Hands the next message over, with whatever was written to [`reserve`](Self::reserve).
    pub fn send(&mut self, header: Header) -> Result<()> {
        self.wait_for(1)?;
        self.socket.write_all(&header.encode()).map_err(|_| Error::LinkClosed)?;
        self.sent += 1;
        self.free -= 1;
        Ok(())
    }

    /// The payload sent `age` messages ago, from 1 for the newest to less than the link's depth.
    pub fn sent_payload(&self, age: usize) -> &[f32] {
        // SAFETY: the receiver never writes.
        unsafe { self.ring.slot(self.sent - age) }
    }

    /// Fails, without waiting, if the other end has gone.
    pub fn check_open(&self) -> Result<()> {
        check_open(&self.socket)
    }

    /// Lets the other end know, ahead of the drop, that nothing more will come.
    pub fn hang_up(&self) {
        let _ = self.socket.shutdown(Shutdown::Both);
    }

    /// Sleeps until the receiver has released every message.
    pub fn flush(&mut self) -> Result<()> {
        self.wait_for(self.ring.depth())
    }
}

pub struct Receiver {
    socket: UnixStream,
    ring: Ring,
    released: usize,
    holding: bool,
}

impl Receiver {
    pub(super) fn new(socket: UnixStream, ring: Ring) -> Self {
        Self { socket, ring, released: 0, holding: false }
    }

    /// Releases the message held, if any, and sleeps until the next one comes.
    pub fn receive(&mut self) -> Result<Header> {
        self.release()?;
        let mut bytes = [0; Header::BYTES];
        self.socket.read_exact(&mut bytes).map_err(|_| Error::LinkClosed)?;
        self.holding = true;
        Header::decode(&bytes)
    }

    /// The payload of the message held; empty if none is.
    pub fn payload(&self) -> &[f32] {
        // SAFETY: the sender leaves a sent slot alone until `release`, which needs `&mut self`.
        if self.holding { unsafe { self.ring.slot(self.released) } } else { &[] }
    }

    /// Fails, without waiting, if the other end has gone.
    pub fn check_open(&self) -> Result<()> {
        check_open(&self.socket)
    }

    /// Lets the other end know, ahead of the drop, that nothing more will come.
    pub fn hang_up(&self) {
        let _ = self.socket.shutdown(Shutdown::Both);
    }

    /// Whether [`receive`](Self::receive) would return at once.
    pub fn is_ready(&self) -> bool {
        !events(&self.socket).is_empty()
    }

    /// Gives the slot back to the sender.
    pub fn release(&mut self) -> Result<()> {
        if std::mem::take(&mut self.holding) {
            self.released += 1;
            self.socket.write_all(&[0]).map_err(|_| Error::LinkClosed)?;
        }
        Ok(())
    }
}
