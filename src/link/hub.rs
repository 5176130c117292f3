//! How the two ends of a link find each other: the sender dials the receiver's hub.

use std::collections::HashMap;
use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::time::Duration;

use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use serde::{Deserialize, Serialize};

use super::ring::Ring;
use super::{Receiver, Sender};
use crate::error::{Error, Result};

const PATIENCE: Duration = Duration::from_secs(10);

/// Where a process takes its incoming links.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Address {
    /// See [`crate::host::identity`].
    pub host: String,
    /// An abstract socket's name.
    socket: String,
}

/// All that both ends must know of a link.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Route {
    pub to: Address,
    /// A secret: anybody on the host can dial a hub.
    key: u128,
    /// The values in a payload.
    pub len: usize,
    /// How many messages may be under way.
    pub depth: usize,
}

impl Route {
    pub fn new(to: &Address, len: usize, depth: usize) -> Self {
        Self { to: to.clone(), key: rand::random(), len, depth }
    }

    /// Does not wait for the receiver to accept.
    pub fn dial(&self) -> Result<Sender> {
        let memory = Ring::allocate(self.len, self.depth)?;
        let socket = SocketAddr::from_abstract_name(&self.to.socket)
            .and_then(|address| UnixStream::connect_addr(&address))
            .and_then(|socket| send_memory(&socket, self.key, &memory).map(|()| socket))
            .map_err(|_| Error::LinkClosed)?;
        Ok(Sender::new(socket, Ring::map(&memory, self.len, self.depth)?))
    }
}

pub struct Hub {
    listener: UnixListener,
    address: Address,
    /// Links that were dialled before their turn.
    early: HashMap<u128, (UnixStream, OwnedFd)>,
}

impl Hub {
    pub fn open() -> Result<Self> {
        let socket = format!("partime-{:016x}", rand::random::<u64>());
        let listen = || -> io::Result<UnixListener> {
            let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(&socket)?)?;
            set_socket_timeout(&listener, Timeout::Recv, Some(PATIENCE))?;
            Ok(listener)
        };
        let listener = listen().map_err(|e| Error::system("listen for links", e))?;
        Ok(Self {
            listener,
            address: Address { host: crate::host::identity(), socket },
            early: HashMap::new(),
        })
    }

    pub fn address(&self) -> &Address {
        &self.address
    }

    pub fn accept(&mut self, route: &Route) -> Result<Receiver> {
        loop {
            if let Some((socket, memory)) = self.early.remove(&route.key) {
                return Ok(Receiver::new(socket, Ring::map(&memory, route.len, route.depth)?));
            }
            let (socket, _) = self.listener.accept().map_err(|_| Error::LinkClosed)?;
            if let Ok((key, memory)) = receive_memory(&socket) {
                self.early.insert(key, (socket, memory));
            }
        }
    }
}

fn send_memory(socket: &UnixStream, key: u128, memory: &OwnedFd) -> io::Result<()> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let (mut control, descriptors) = (SendAncillaryBuffer::new(&mut space), [memory.as_fd()]);
    control.push(SendAncillaryMessage::ScmRights(&descriptors));
    sendmsg(socket, &[IoSlice::new(&key.to_le_bytes())], &mut control, SendFlags::NOSIGNAL)?;
    Ok(())
}

fn receive_memory(socket: &UnixStream) -> io::Result<(u128, OwnedFd)> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let (mut control, mut key) = (RecvAncillaryBuffer::new(&mut space), [0; 16]);
    socket.set_read_timeout(Some(PATIENCE))?;
    recvmsg(socket, &mut [IoSliceMut::new(&mut key)], &mut control, RecvFlags::CMSG_CLOEXEC)?;
    socket.set_read_timeout(None)?;
    let memory = control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
        _ => None,
    });
    Ok((u128::from_le_bytes(key), memory.ok_or(io::ErrorKind::InvalidData)?))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::link::Header;

    #[test]
    fn messages_arrive_whole_and_in_order_through_a_short_ring() {
        let mut hub = Hub::open().unwrap();
        let (route, other) = (Route::new(hub.address(), 5000, 2), Route::new(hub.address(), 0, 1));
        let (mut other_sender, mut sender) = (other.dial().unwrap(), route.dial().unwrap());
        let mut receiver = hub.accept(&route).unwrap();
        let thread = std::thread::spawn(move || {
            for message in 0..200 {
                sender.reserve().unwrap().fill(message as f32);
                sender.send(Header::Data).unwrap();
            }
            sender.flush().unwrap();
        });
        for message in 0..200 {
            assert_eq!(receiver.receive().unwrap(), Header::Data);
            assert_eq!(receiver.payload(), [message as f32; 5000]);
        }
        assert!(matches!(receiver.receive(), Err(Error::LinkClosed)));
        thread.join().unwrap();

        other_sender.send(Header::Gradient { present: false }).unwrap();
        assert_eq!(
            hub.accept(&other).unwrap().receive().unwrap(),
            Header::Gradient { present: false }
        );
        assert!(matches!(other_sender.reserve(), Err(Error::LinkClosed)));
    }
}
