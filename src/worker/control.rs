//! A worker's control plane: it joins a coordinator and answers it until the stream ends.

use std::sync::Arc;

use tokio::sync::{Mutex, mpsc, oneshot};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::metadata::MetadataValue;

use super::compute::Compute;
use super::meter::Meter;
use super::protocol::{Command, TICKET_HEADER, VERSION, VERSION_HEADER};
use super::wire::{Inbox, Outbox, decode};
use crate::error::{Error, Result};
use crate::link::Hub;
use crate::proto::internal::crew_client::CrewClient;

pub struct Invitation {
    /// `HOST:PORT`.
    pub coordinator: String,
    /// The secret that a coordinator gives to a worker that it starts.
    pub ticket: Option<String>,
}

/// Returns when the coordinator lets go, or is gone. The compute thread may still be running.
pub async fn serve(invitation: &Invitation) -> Result<()> {
    let (chunks, outgoing) = mpsc::unbounded_channel();
    let mut request = tonic::Request::new(UnboundedReceiverStream::new(outgoing));
    request.metadata_mut().insert(VERSION_HEADER, MetadataValue::from_static(VERSION));
    if let Some(Ok(ticket)) = invitation.ticket.as_ref().map(|ticket| ticket.parse()) {
        request.metadata_mut().insert(TICKET_HEADER, ticket);
    }
    let channel = crate::net::connect(&invitation.coordinator).await?;
    let mut inbox = Inbox::new(CrewClient::new(channel).join(request).await?.into_inner());

    let (replies, meter, hub) = (Outbox(chunks), Meter::default(), Hub::open()?);
    let (tasks, queue) = std::sync::mpsc::channel();
    let (deposits, snapshots) = mpsc::unbounded_channel();
    let snapshots = Arc::new(Mutex::new(snapshots));
    let (alive, mut ended) = oneshot::channel::<()>();
    let compute = {
        let (replies, meter) = (replies.clone(), meter.clone());
        move || {
            let _alive = alive;
            Compute::new(hub, meter, deposits).serve(queue, replies);
        }
    };
    std::thread::Builder::new()
        .name("compute".into())
        .spawn(compute)
        .map_err(|e| Error::system("start a thread", e))?;

    loop {
        let (call, bytes) = tokio::select! {
            message = inbox.next() => match message {
                Some(message) => message,
                None => return Ok(()),
            },
            _ = &mut ended => return Err(Error::System("the compute thread crashed".into())),
        };
        match decode(bytes).await? {
            Command::Compute(task) => drop(tasks.send((call, task))),
            Command::Status => replies.send(call, &Ok::<_, Error>(meter.status())),
            Command::Trace => replies.send(call, &Ok::<_, Error>(meter.take_spans())),
            Command::Snapshot => {
                let (snapshots, replies) = (snapshots.clone(), replies.clone());
                tokio::task::spawn_blocking(move || {
                    replies.send(
                        call,
                        &snapshots.blocking_lock().blocking_recv().ok_or(Error::LinkClosed),
                    );
                });
            }
        }
    }
}
