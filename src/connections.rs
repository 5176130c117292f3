//! A listening port that keeps its connections few, and closes those that are of no use.
//!
//! Descriptors are shared with the workers' links and the checkpoints, so callers must never get all.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use rustix::process::{Resource, getrlimit};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{sleep, timeout};
use tonic::transport::server::{Connected, TcpConnectInfo};

use crate::sync::locked;

/// A port takes at most so many, and at most a quarter of the limit of open files.
const MOST_CONNECTIONS: u64 = 1024;
/// A caller that has made no call gets so long, from its arrival or from the last reply to it.
const PATIENCE: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_millis(100);

/// At the limit, the oldest of the lowest gives way to a newcomer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    Unknown,
    /// It has made a call that needs no token.
    Guest,
    /// It never gives way.
    Admitted,
}

struct Caller {
    stream: Mutex<TcpStream>,
    standing: Mutex<(Standing, Instant)>,
    /// Since somebody last looked.
    was_heard: AtomicBool,
    was_answered: AtomicBool,
    _place: OwnedSemaphorePermit,
}

impl Caller {
    /// Its server then reads the end, and drops it.
    fn close(&self) {
        let _ = rustix::net::shutdown(&*locked(&self.stream), rustix::net::Shutdown::Both);
    }
}

/// The open connections of one port.
#[derive(Clone, Default)]
pub struct Callers(Arc<Mutex<HashMap<SocketAddr, Weak<Caller>>>>);

impl Callers {
    fn find(&self, peer: Option<SocketAddr>) -> Option<Arc<Caller>> {
        locked(&self.0).get(&peer?)?.upgrade()
    }

    pub fn raise(&self, peer: Option<SocketAddr>, standing: Standing) {
        if let Some(caller) = self.find(peer) {
            let own = &mut locked(&caller.standing).0;
            *own = standing.max(*own);
        }
    }

    /// Closes the connection once it has been silent for so many `beats`. They are counted, not
    /// timed, so that a pause of this process is not blamed on the other.
    pub fn expect_heartbeat(&self, peer: Option<SocketAddr>, beat: Duration, beats: u32) {
        let Some(caller) = self.find(peer).as_ref().map(Arc::downgrade) else { return };
        tokio::spawn(async move {
            let mut silent = 0;
            while silent < beats {
                sleep(beat).await;
                let Some(caller) = caller.upgrade() else { return };
                silent = if caller.was_heard.swap(false, Relaxed) { 0 } else { silent + 1 };
            }
            caller.upgrade().inspect(|caller| caller.close());
        });
    }

    fn close_weakest(&self) -> bool {
        let all: Vec<_> = locked(&self.0).values().filter_map(Weak::upgrade).collect();
        let weakest = all.iter().min_by_key(|caller| *locked(&caller.standing));
        weakest
            .filter(|it| locked(&it.standing).0 < Standing::Admitted)
            .map(|it| it.close())
            .is_some()
    }
}

pub struct Port {
    listener: TcpListener,
    pub address: SocketAddr,
    pub callers: Callers,
    places: Arc<Semaphore>,
    /// Whether replies keep an unknown caller's connection open, as they must for plain HTTP.
    replies_count: bool,
}

impl Port {
    pub async fn bind(address: SocketAddr, replies_count: bool) -> io::Result<Self> {
        let listener = TcpListener::bind(address).await?;
        let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let places = Arc::new(Semaphore::new((files / 4).min(MOST_CONNECTIONS) as usize));
        Ok(Self {
            address: listener.local_addr()?,
            listener,
            callers: Callers::default(),
            places,
            replies_count,
        })
    }

    pub async fn accept(&self) -> (Connection, SocketAddr) {
        loop {
            let Ok((stream, peer)) = self.listener.accept().await else {
                sleep(PAUSE).await;
                continue;
            };
            if self.places.available_permits() == 0 && !self.callers.close_weakest() {
                continue;
            }
            if let Ok(Ok(place)) = timeout(PAUSE, self.places.clone().acquire_owned()).await {
                return (self.admit(stream, peer, place), peer);
            }
        }
    }

    fn admit(
        &self,
        stream: TcpStream,
        peer: SocketAddr,
        place: OwnedSemaphorePermit,
    ) -> Connection {
        let _ = stream.set_nodelay(true);
        let caller = Arc::new(Caller {
            stream: Mutex::new(stream),
            standing: Mutex::new((Standing::Unknown, Instant::now())),
            was_heard: AtomicBool::new(false),
            was_answered: AtomicBool::new(false),
            _place: place,
        });
        let (watched, replies_count) = (Arc::downgrade(&caller), self.replies_count);
        let mut callers = locked(&self.callers.0);
        callers.retain(|_, caller| caller.strong_count() > 0);
        callers.insert(peer, watched.clone());
        tokio::spawn(async move {
            loop {
                sleep(PATIENCE).await;
                let unknown =
                    watched.upgrade().filter(|it| locked(&it.standing).0 == Standing::Unknown);
                match unknown {
                    Some(caller) if replies_count && caller.was_answered.swap(false, Relaxed) => {}
                    _ => return unknown.iter().for_each(|caller| caller.close()),
                }
            }
        });
        Connection(caller)
    }
}

pub struct Connection(Arc<Caller>);

impl Connection {
    fn with<T>(&self, action: impl FnOnce(Pin<&mut TcpStream>) -> T) -> T {
        action(Pin::new(&mut locked(&self.0.stream)))
    }

    fn note_reply(&self, written: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        self.0.was_answered.fetch_or(written.is_ready(), Relaxed);
        written
    }
}

impl Connected for Connection {
    type ConnectInfo = TcpConnectInfo;

    fn connect_info(&self) -> TcpConnectInfo {
        locked(&self.0.stream).connect_info()
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context,
        into: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let read = self.with(|stream| stream.poll_read(cx, into));
        self.0.was_heard.fetch_or(read.is_ready(), Relaxed);
        read
    }
}

impl AsyncWrite for Connection {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.note_reply(self.with(|stream| stream.poll_write(cx, bytes)))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context,
        parts: &[io::IoSlice],
    ) -> Poll<io::Result<usize>> {
        self.note_reply(self.with(|stream| stream.poll_write_vectored(cx, parts)))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        self.with(|stream| stream.poll_flush(cx))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        self.with(|stream| stream.poll_shutdown(cx))
    }
}
