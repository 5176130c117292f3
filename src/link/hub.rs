//! How the two ends of a link find each other: the sender dials the receiver's hub.

use std::collections::VecDeque;
use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::net::IpAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use serde::{Deserialize, Serialize};

use super::ring::Ring;
use super::tcp::{Endpoint, Port, Wire, relay_into};
use super::{Receiver, Sender};
use crate::error::{Error, Result};

const PATIENCE: Duration = Duration::from_secs(10);
const MOST_EARLY: usize = 16;

/// Where a process takes its incoming links.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Address {
    /// See [`crate::host::identity`].
    pub host: String,
    /// An abstract socket's name.
    socket: String,
    /// For processes on other hosts.
    pub network: Option<Endpoint>,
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

    /// Both ends in this process.
    fn pair(&self) -> Result<(Sender, Receiver)> {
        let memory = Ring::allocate(self.len, self.depth)?;
        let (near, far) = UnixStream::pair().map_err(|e| Error::system("create a link", e))?;
        let ring = || Ring::map(&memory, self.len, self.depth);
        Ok((Sender::new(near, ring()?), Receiver::new(far, ring()?)))
    }

    /// Does not wait for the receiver to accept.
    pub fn dial(&self) -> Result<Sender> {
        if self.to.host != crate::host::identity() {
            let unreachable =
                || Error::System("a neighbour on another host has no network address".into());
            let (sender, receiver) = self.pair()?;
            self.to.network.as_ref().ok_or_else(unreachable)?.relay_from(receiver, self.key)?;
            return Ok(sender);
        }
        let memory = Ring::allocate(self.len, self.depth)?;
        let socket = SocketAddr::from_abstract_name(&self.to.socket)
            .and_then(|address| UnixStream::connect_addr(&address))
            .and_then(|socket| send_memory(&socket, self.key, &memory).map(|()| socket))
            .map_err(|_| Error::LinkClosed)?;
        Ok(Sender::new(socket, Ring::map(&memory, self.len, self.depth)?))
    }
}

enum Caller {
    Local(UnixStream, OwnedFd),
    Remote(Box<dyn Wire>),
}

pub struct Hub {
    listener: UnixListener,
    port: Option<Port>,
    address: Address,
    /// Links that were dialled before their turn, and strangers; oldest first.
    early: VecDeque<(u128, Caller)>,
}

impl Hub {
    pub fn open() -> Result<Self> {
        let socket = format!("partime-{:016x}", rand::random::<u64>());
        let listener =
            SocketAddr::from_abstract_name(&socket).and_then(|name| UnixListener::bind_addr(&name));
        let listener = listener.map_err(|e| Error::system("listen for links", e))?;
        let address = Address { host: crate::host::identity(), socket, network: None };
        Ok(Self { listener, port: None, address, early: VecDeque::new() })
    }

    /// Lets processes on other hosts dial it too.
    pub fn listen_on_network(&mut self, ip: IpAddr, encrypted: bool) -> Result<()> {
        let (port, endpoint) = Port::open(ip, encrypted)?;
        (self.port, self.address.network) = (Some(port), Some(endpoint));
        Ok(())
    }

    pub fn address(&self) -> &Address {
        &self.address
    }

    pub fn accept(&mut self, route: &Route) -> Result<Receiver> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let index = self.early.iter().position(|(key, _)| *key == route.key);
            match index.and_then(|index| self.early.remove(index)) {
                Some((_, Caller::Local(socket, memory))) => {
                    return Ok(Receiver::new(socket, Ring::map(&memory, route.len, route.depth)?));
                }
                Some((_, Caller::Remote(wire))) => {
                    let (sender, receiver) = route.pair()?;
                    return relay_into(sender, wire).map(|()| receiver);
                }
                None => {
                    let left =
                        deadline.checked_duration_since(Instant::now()).ok_or(Error::LinkClosed)?;
                    self.early.extend(self.next_caller(left));
                    self.early.drain(..self.early.len().saturating_sub(MOST_EARLY));
                }
            }
        }
    }

    /// None if nobody calls in time, or not in the right way.
    fn next_caller(&self, patience: Duration) -> Option<(u128, Caller)> {
        let network = self.port.iter().map(|port| PollFd::new(&port.listener, PollFlags::IN));
        let mut listeners: Vec<_> =
            [PollFd::new(&self.listener, PollFlags::IN)].into_iter().chain(network).collect();
        poll(&mut listeners, Some(&patience.try_into().ok()?)).ok().filter(|&ready| ready > 0)?;
        if listeners[0].revents().is_empty() {
            return self
                .port
                .as_ref()?
                .accept()
                .ok()
                .map(|(key, wire)| (key, Caller::Remote(wire)));
        }
        let (socket, _) = self.listener.accept().ok()?;
        receive_memory(&socket).ok().map(|(key, memory)| (key, Caller::Local(socket, memory)))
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
