//! Where workers join: those that the coordinator started come with a ticket, and those that
//! others started wait until a group needs them.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use futures_util::stream::{BoxStream, StreamExt};
use tokio::sync::{Notify, mpsc, oneshot};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::control::ControlStream;
use crate::device::MAX_WORKERS;
use crate::proto::internal::{Chunk, crew_server};
use crate::worker::protocol::{RANK_HEADER, TICKET_HEADER, VERSION, VERSION_HEADER};
use crate::worker::wire::{Inbox, Outbox};

/// A worker that somebody else started.
pub struct OutsideWorker {
    pub control: ControlStream,
    pub rank: Option<usize>,
    pub from: Option<SocketAddr>,
    /// The coordinator's own address on the way to it.
    pub via: Option<IpAddr>,
}

#[derive(Default)]
struct Waiting {
    tickets: HashMap<String, oneshot::Sender<ControlStream>>,
    /// None if the coordinator starts its own workers.
    outside: Option<Vec<OutsideWorker>>,
}

#[derive(Clone, Default)]
pub struct JoinQueue {
    waiting: Arc<Mutex<Waiting>>,
    arrival: Arc<Notify>,
}

impl JoinQueue {
    pub fn for_outside_workers() -> Self {
        let join_queue = Self::default();
        join_queue.waiting().outside = Some(Vec::new());
        join_queue
    }

    fn waiting(&self) -> MutexGuard<'_, Waiting> {
        self.waiting.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn expect(&self, ticket: String) -> oneshot::Receiver<ControlStream> {
        let (sender, receiver) = oneshot::channel();
        self.waiting().tickets.insert(ticket, sender);
        receiver
    }

    /// Waits until `count` outside workers are there at once, and takes them in the order of their ranks.
    pub async fn take_outside_workers(&self, count: usize) -> Vec<OutsideWorker> {
        loop {
            {
                let mut waiting = self.waiting();
                let outside = waiting.outside.get_or_insert_default();
                outside.retain(|outsider| outsider.control.is_present());
                if outside.len() >= count {
                    outside.sort_by_key(|outsider| {
                        (outsider.rank.unwrap_or(usize::MAX), outsider.from.map(|from| from.ip()))
                    });
                    return outside.drain(..count).collect();
                }
                tracing::info!("waiting for workers: {} of {count} have joined", outside.len());
            }
            self.arrival.notified().await;
        }
    }

    /// Dismisses those that still wait.
    pub fn close(&self) {
        self.waiting()
            .outside
            .iter_mut()
            .flat_map(std::mem::take)
            .for_each(|outsider| outsider.control.dismiss_for_good());
    }

    fn admit(&self, ticket: &str, outsider: OutsideWorker) -> Result<(), Status> {
        let mut waiting = self.waiting();
        if let Some(watcher) = waiting.tickets.remove(ticket) {
            let _ = watcher.send(outsider.control);
            return Ok(());
        }
        let refusal = "this coordinator starts its own workers; start it with --wait-for-workers";
        let outside =
            waiting.outside.as_mut().ok_or_else(|| Status::failed_precondition(refusal))?;
        outside.retain(|other| other.control.is_present());
        if outside.len() >= MAX_WORKERS {
            return Err(Status::resource_exhausted(format!(
                "{MAX_WORKERS} workers are waiting already"
            )));
        }
        outside.push(outsider);
        self.arrival.notify_one();
        Ok(())
    }
}

#[tonic::async_trait]
impl crew_server::Crew for JoinQueue {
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
        let control = ControlStream::new(Outbox(chunks));
        self.admit(
            header(TICKET_HEADER),
            OutsideWorker {
                control: control.clone(),
                rank: header(RANK_HEADER).parse().ok(),
                from,
                via,
            },
        )?;
        tokio::spawn(async move { control.listen(Inbox::new(stream)).await });
        Ok(Response::new(UnboundedReceiverStream::new(outgoing).map(Ok).boxed()))
    }
}
