//! Where workers join: those that the coordinator started come with a ticket, and those that
//! others started wait in a lobby until a crew needs them.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use futures_util::stream::{BoxStream, StreamExt};
use tokio::sync::{Notify, mpsc, oneshot};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::member::Member;
use crate::device::MAX_WORKERS;
use crate::proto::internal::{Chunk, crew_server};
use crate::worker::protocol::{RANK_HEADER, TICKET_HEADER, VERSION, VERSION_HEADER};
use crate::worker::wire::{Inbox, Outbox};

/// A worker that somebody else started.
pub struct Guest {
    pub member: Member,
    pub rank: Option<usize>,
    pub from: Option<SocketAddr>,
    /// The coordinator's own address on the way to it.
    pub via: Option<IpAddr>,
}

#[derive(Default)]
struct Waiting {
    tickets: HashMap<String, oneshot::Sender<Member>>,
    /// None if the coordinator starts its own workers.
    lobby: Option<Vec<Guest>>,
}

#[derive(Clone, Default)]
pub struct Door {
    waiting: Arc<Mutex<Waiting>>,
    knock: Arc<Notify>,
}

impl Door {
    pub fn with_lobby() -> Self {
        let door = Self::default();
        door.waiting().lobby = Some(Vec::new());
        door
    }

    fn waiting(&self) -> MutexGuard<'_, Waiting> {
        self.waiting.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn expect(&self, ticket: String) -> oneshot::Receiver<Member> {
        let (sender, receiver) = oneshot::channel();
        self.waiting().tickets.insert(ticket, sender);
        receiver
    }

    /// Waits until `count` guests are there at once, and takes them in the order of their ranks.
    pub async fn take_guests(&self, count: usize) -> Vec<Guest> {
        loop {
            {
                let mut waiting = self.waiting();
                let lobby = waiting.lobby.get_or_insert_default();
                lobby.retain(|guest| guest.member.is_present());
                if lobby.len() >= count {
                    lobby.sort_by_key(|guest| {
                        (guest.rank.unwrap_or(usize::MAX), guest.from.map(|from| from.ip()))
                    });
                    return lobby.drain(..count).collect();
                }
                tracing::info!("waiting for workers: {} of {count} have joined", lobby.len());
            }
            self.knock.notified().await;
        }
    }

    /// Sends those who still wait home.
    pub fn close(&self) {
        self.waiting()
            .lobby
            .iter_mut()
            .flat_map(std::mem::take)
            .for_each(|guest| guest.member.send_home());
    }

    fn admit(&self, ticket: &str, guest: Guest) -> Result<(), Status> {
        let mut waiting = self.waiting();
        if let Some(minder) = waiting.tickets.remove(ticket) {
            let _ = minder.send(guest.member);
            return Ok(());
        }
        let refusal = "this coordinator starts its own workers; start it with --wait-for-workers";
        let lobby = waiting.lobby.as_mut().ok_or_else(|| Status::failed_precondition(refusal))?;
        lobby.retain(|other| other.member.is_present());
        if lobby.len() >= MAX_WORKERS {
            return Err(Status::resource_exhausted(format!(
                "{MAX_WORKERS} workers are waiting already"
            )));
        }
        lobby.push(guest);
        self.knock.notify_one();
        Ok(())
    }
}

#[tonic::async_trait]
impl crew_server::Crew for Door {
    type JoinStream = BoxStream<'static, Result<Chunk, Status>>;

    async fn join(
        &self,
        request: Request<Streaming<Chunk>>,
    ) -> Result<Response<Self::JoinStream>, Status> {
        let (from, via) = (request.remote_addr(), request.local_addr().map(|address| address.ip()));
        let (metadata, _, stream) = request.into_parts();
        let header =
            |name| metadata.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
        let theirs = header(VERSION_HEADER);
        if theirs != VERSION {
            return Err(Status::failed_precondition(format!(
                "the coordinator is version {VERSION} and this worker {theirs:?}; install the same version everywhere"
            )));
        }
        let (chunks, outgoing) = mpsc::unbounded_channel();
        let member = Member::new(Outbox(chunks));
        self.admit(
            header(TICKET_HEADER),
            Guest { member: member.clone(), rank: header(RANK_HEADER).parse().ok(), from, via },
        )?;
        tokio::spawn(async move { member.listen(Inbox::new(stream)).await });
        Ok(Response::new(UnboundedReceiverStream::new(outgoing).map(Ok).boxed()))
    }
}
