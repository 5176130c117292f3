//! One set of workers: getting them, noticing their end, and leaving none behind.

use std::net::IpAddr;
use std::os::unix::process::ExitStatusExt;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use tokio::process::Child;
use tokio::sync::{oneshot, watch};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tonic::transport::server::{Server, TcpIncoming};

use super::door::{Door, Guest};
use super::member::Member;
use super::{Settings, Workers};
use crate::error::{Error, Result};
use crate::proto::FLOW_CONTROL_WINDOW;
use crate::proto::internal::crew_server::CrewServer;
use crate::worker::protocol::{DeviceInfo, Task};

/// A process that finds these in its environment is a worker, whatever program it is.
pub const JOIN_VARIABLE: &str = "PARTIME_LOCAL_COORDINATOR";
pub const TICKET_VARIABLE: &str = "PARTIME_LOCAL_TICKET";

/// HTTP/2 pings are the heartbeat: a frozen process does not answer them.
pub const HEARTBEAT: Duration = Duration::from_secs(1);
pub const HEARTBEAT_PATIENCE: Duration = Duration::from_secs(3);
const JOIN_PATIENCE: Duration = Duration::from_secs(10);
const EXIT_PATIENCE: Duration = Duration::from_millis(200);

#[derive(Clone)]
pub struct Worker {
    pub member: Member,
    pub device: DeviceInfo,
    /// The coordinator's own address on the way to it, if somebody else started it.
    pub via: Option<IpAddr>,
}

/// Keeps which worker failed first, and how.
#[derive(Clone, Default)]
struct Alarm(watch::Sender<Option<(usize, String)>>);

impl Alarm {
    fn raise(&self, worker: usize, problem: String) {
        self.0.send_modify(|first| *first = first.take().or(Some((worker, problem))));
    }

    async fn raised(&self) -> Fault {
        let first =
            self.0.subscribe().wait_for(Option::is_some).await.ok().and_then(|first| first.clone());
        first.map_or(Fault::Other(Error::LinkClosed), |(worker, problem)| {
            Fault::Worker(worker, problem)
        })
    }
}

pub struct Crew {
    alarm: Alarm,
    dismissed: CancellationToken,
    /// Whether the dismissal is for good.
    last: CancellationToken,
    /// They end once the workers are gone. Dropping them kills the processes.
    minders: JoinSet<()>,
    server: JoinSet<()>,
}

type Arrival = (Member, Option<IpAddr>);

/// Each worker, once it has joined.
pub struct Arrivals(Vec<oneshot::Receiver<Arrival>>);

impl Crew {
    /// Workers that others start come through `door`.
    pub fn start(workers: &Workers, door: &Door) -> Result<(Self, Arrivals)> {
        let (dismissed, last) = Default::default();
        let mut crew = Self {
            alarm: Alarm::default(),
            dismissed,
            last,
            minders: JoinSet::new(),
            server: JoinSet::new(),
        };
        let (arrived, arrivals) = (0..workers.count()).map(|_| oneshot::channel()).unzip();
        if workers.are_local() {
            crew.start_processes(arrived)?
        } else {
            crew.await_guests(door.clone(), arrived)
        }
        Ok((crew, Arrivals(arrivals)))
    }

    fn start_processes(&mut self, arrived: Vec<oneshot::Sender<Arrival>>) -> Result<()> {
        let failed = |e| Error::system("listen on loopback", e);
        let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).map_err(failed)?;
        let (address, door) = (incoming.local_addr().map_err(failed)?.to_string(), Door::default());
        for (index, arrived) in arrived.into_iter().enumerate() {
            let ticket = format!("{:032x}", rand::random::<u128>());
            let child =
                spawn(&address, &ticket).map_err(|e| Error::system("start a worker process", e))?;
            let alarm = self.alarm.clone();
            self.minders.spawn(mind(
                child,
                door.expect(ticket),
                arrived,
                self.dismissed.clone(),
                move |problem| alarm.raise(index, problem),
            ));
        }
        self.server.spawn(async move {
            let server = Server::builder()
                .http2_keepalive_interval(Some(HEARTBEAT))
                .http2_keepalive_timeout(Some(HEARTBEAT_PATIENCE))
                .initial_stream_window_size(FLOW_CONTROL_WINDOW)
                .initial_connection_window_size(FLOW_CONTROL_WINDOW);
            let _ = server
                .serve_with_incoming(CrewServer::new(door), incoming.with_nodelay(Some(true)))
                .await;
        });
        Ok(())
    }

    fn await_guests(&mut self, door: Door, arrived: Vec<oneshot::Sender<Arrival>>) {
        let (alarm, dismissed, last) =
            (self.alarm.clone(), self.dismissed.clone(), self.last.clone());
        self.minders.spawn(async move {
            let Some(guests) = dismissed.run_until_cancelled(door.take_guests(arrived.len())).await
            else {
                return;
            };
            let mind =
                async |(index, (guest, arrived)): (usize, (Guest, oneshot::Sender<Arrival>))| {
                    let _ = arrived.send((guest.member.clone(), guest.via));
                    match dismissed.run_until_cancelled(guest.member.gone()).await {
                        Some(()) => {
                            let host = guest
                                .from
                                .map(|from| format!(" on {}", from.ip()))
                                .unwrap_or_default();
                            alarm.raise(
                                index,
                                format!("its worker{host} has ended or stopped answering"),
                            );
                        }
                        None if last.is_cancelled() => guest.member.send_home(),
                        None => guest.member.dismiss(),
                    }
                };
            join_all(guests.into_iter().zip(arrived).enumerate().map(mind)).await;
        });
    }

    /// Runs `work` unless a worker fails first.
    ///
    /// A closed link is only a symptom, so its cause gets a moment to show.
    pub async fn watch<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T, Fault> {
        tokio::select! {
            fault = self.alarm.raised() => Err(fault),
            result = work => match result {
                Err(Error::LinkClosed) => Err(timeout(4 * EXIT_PATIENCE, self.alarm.raised()).await.unwrap_or(Fault::Other(Error::LinkClosed))),
                other => other.map_err(Fault::Other),
            },
        }
    }

    /// Returns when every process that it started has ended and been reaped. Other workers join
    /// again, unless this is `for_good`.
    pub async fn dismiss(mut self, for_good: bool) {
        if for_good {
            self.last.cancel();
        }
        self.dismissed.cancel();
        while self.minders.join_next().await.is_some() {}
    }
}

pub enum Fault {
    Worker(usize, String),
    Other(Error),
}

impl Fault {
    /// `order` lists the workers by stage, once that is settled.
    pub fn into_error(self, order: Option<&[usize]>) -> Error {
        match self {
            Self::Worker(worker, problem) => {
                let stage = order
                    .and_then(|order| order.iter().position(|&w| w == worker))
                    .unwrap_or(worker);
                Error::Stage { stage, problem }
            }
            Self::Other(error) => error,
        }
    }
}

impl Arrivals {
    pub async fn open_devices(self, settings: &Settings) -> Result<Vec<Worker>> {
        let opened = try_join_all(self.0.into_iter().enumerate().map(async |(index, arrival)| {
            let (member, via) = arrival.await.map_err(|_| Error::LinkClosed)?;
            let open = Task::Open {
                device: settings.workers.device(index),
                options: settings.device_options,
            };
            Ok::<_, Error>(Worker { device: member.perform(open).await?, member, via })
        }));
        let mut workers = opened.await?;
        // One at a time: devices that share a bus would slow each other unevenly.
        for worker in &mut workers {
            worker.device.host_copy_speed = worker.member.perform(Task::TimeCopies).await?;
        }
        Ok(workers)
    }
}

/// Runs this same executable again. Must be called on a thread that lives as long as the runtime:
/// a worker is killed when the thread that started it ends.
fn spawn(address: &str, ticket: &str) -> std::io::Result<Child> {
    tokio::process::Command::new(crate::host::own_program())
        .arg0("partime-worker")
        .args(["--join", address])
        .envs([(JOIN_VARIABLE, address), (TICKET_VARIABLE, ticket)])
        .env(crate::logs::FORMAT_VARIABLE, crate::logs::format())
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        // Ctrl-C is for the coordinator, which has a checkpoint to take first.
        .process_group(0)
        .kill_on_drop(true)
        .spawn()
}

/// Looks after one process from its start to its end.
async fn mind(
    mut child: Child,
    joined: oneshot::Receiver<Member>,
    arrived: oneshot::Sender<Arrival>,
    dismissed: CancellationToken,
    report: impl FnOnce(String),
) {
    let pid = child.id().unwrap_or_default();
    let mut member = None;
    let connection = async {
        let Ok(Ok(joined)) = timeout(JOIN_PATIENCE, joined).await else {
            return "did not join in time";
        };
        let _ = arrived.send((joined.clone(), None));
        member.insert(joined).gone().await;
        "stopped answering"
    };
    let problem = tokio::select! {
        () = dismissed.cancelled() => None,
        status = child.wait() => Some(describe_exit(status)),
        problem = connection => Some(timeout(EXIT_PATIENCE, child.wait()).await.map_or(problem.into(), describe_exit)),
    };
    match (problem, member) {
        (Some(problem), _) => report(format!("its worker (process {pid}) {problem}")),
        (None, Some(member)) => {
            member.dismiss();
            let _ = timeout(EXIT_PATIENCE, child.wait()).await;
        }
        (None, None) => {}
    }
    let _ = child.kill().await;
}

fn describe_exit(status: std::io::Result<ExitStatus>) -> String {
    match status.map(|status| (status.signal(), status)) {
        Ok((Some(9), _)) => {
            "was killed (signal 9); if nobody did that, the machine ran out of memory".into()
        }
        Ok((_, status)) => format!("ended ({status})"),
        Err(error) => format!("was lost ({error})"),
    }
}
