//! A worker's control plane: it joins a coordinator and answers it until the stream ends.

use std::net::{IpAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, mpsc, oneshot};
use tokio::time::sleep;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tokio_util::sync::CancellationToken;
use tonic::metadata::MetadataValue;

use super::compute::Compute;
use super::meter::Meter;
use super::protocol::{Command, RANK_HEADER, TICKET_HEADER, VERSION, VERSION_HEADER};
use super::wire::{Inbox, Outbox, decode};
use crate::device::DeviceSpec;
use crate::error::{Error, Result};
use crate::link::Hub;
use crate::net::Remote;
use crate::proto::internal::crew_client::CrewClient;

/// Schedulers send SIGTERM to all processes of a job at once. A worker that gets it waits this
/// long to hear that the coordinator is stopping too, and if so stays for the last checkpoint.
const NOTICE: Duration = Duration::from_secs(2);

pub struct Invitation {
    pub coordinator: Remote,
    /// The secret that a coordinator gives to a worker that it starts. Others give the rest.
    pub ticket: Option<String>,
    pub rank: Option<usize>,
    pub device: Option<DeviceSpec>,
    pub advertise: Option<IpAddr>,
}

/// Why a worker's time with a coordinator has ended.
pub enum Parting {
    /// The pipeline has stopped for good.
    SentHome,
    Lost,
}

pub struct Membership {
    inbox: Inbox,
    replies: Outbox,
    hub: Hub,
    device: Option<DeviceSpec>,
}

pub async fn join(invitation: &Invitation) -> Result<Membership> {
    let (chunks, outgoing) = mpsc::unbounded_channel();
    let mut request = tonic::Request::new(UnboundedReceiverStream::new(outgoing));
    let metadata = request.metadata_mut();
    metadata.insert(VERSION_HEADER, MetadataValue::from_static(VERSION));
    invitation.rank.map(|rank| metadata.insert(RANK_HEADER, rank.into()));
    invitation
        .ticket
        .as_ref()
        .and_then(|ticket| metadata.insert(TICKET_HEADER, ticket.parse().ok()?));
    let coordinator = &invitation.coordinator;
    let mut client = CrewClient::new(coordinator.connect().await?);
    let mut hub = Hub::open()?;
    if invitation.ticket.is_none() {
        let ip = invitation.advertise.map_or_else(|| address_towards(&coordinator.address), Ok)?;
        hub.listen_on_network(ip, coordinator.authority.is_some())?;
    }
    let inbox = Inbox::new(client.join(request).await?.into_inner());
    Ok(Membership { inbox, replies: Outbox(chunks), hub, device: invitation.device.clone() })
}

/// Connecting a UDP socket sends nothing; it only makes the kernel choose a route.
fn address_towards(coordinator: &str) -> Result<IpAddr> {
    let ask = |any: &str| {
        let socket = UdpSocket::bind((any, 0))?;
        socket.connect(coordinator).and_then(|()| socket.local_addr())
    };
    let address = ask("0.0.0.0").or_else(|_| ask("::"));
    address.map(|address| address.ip()).map_err(|e| {
        Error::Unavailable(format!("cannot find this host's address ({e}); pass --advertise"))
    })
}

impl Membership {
    /// The compute thread may still be running when this returns.
    pub async fn serve(self, stop: &CancellationToken) -> Result<Parting> {
        let Self { mut inbox, replies, hub, device } = self;
        let (meter, (tasks, queue)) = (Meter::default(), std::sync::mpsc::channel());
        let (deposits, snapshots) = mpsc::unbounded_channel();
        let snapshots = Arc::new(Mutex::new(snapshots));
        let (alive, mut crashed) = oneshot::channel::<()>();
        let compute = {
            let (replies, meter) = (replies.clone(), meter.clone());
            move || {
                let _alive = alive;
                Compute::new(hub, device, meter, deposits).serve(queue, replies);
            }
        };
        std::thread::Builder::new()
            .name("compute".into())
            .spawn(compute)
            .map_err(|e| Error::system("start a thread", e))?;

        let mut terminated = std::pin::pin!(async {
            stop.cancelled().await;
            sleep(NOTICE).await;
        });
        let mut all_stopping = false;
        loop {
            let (call, bytes) = tokio::select! {
                message = inbox.next() => match message {
                    Some(message) => message,
                    None => return Ok(Parting::Lost),
                },
                _ = &mut crashed => return Err(Error::System("the compute thread crashed".into())),
                () = &mut terminated, if !all_stopping => return Ok(Parting::SentHome),
            };
            match decode(bytes).await? {
                Command::Compute(task) => drop(tasks.send((call, *task))),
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
                Command::Stopping => all_stopping = true,
                Command::Stopped => return Ok(Parting::SentHome),
            }
        }
    }
}
