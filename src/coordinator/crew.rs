//! The worker processes: starting them, noticing their end, and leaving none behind.

use std::collections::HashMap;
use std::os::unix::process::ExitStatusExt;
use std::process::{ExitStatus, Stdio};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use futures_util::future::try_join_all;
use futures_util::stream::{BoxStream, StreamExt};
use tokio::process::Child;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tokio_util::sync::CancellationToken;
use tonic::transport::server::{Server, TcpIncoming};
use tonic::{Request, Response, Status, Streaming};

use super::member::Member;
use crate::device::{DeviceOptions, DeviceSpec};
use crate::error::{Error, Result};
use crate::proto::FLOW_CONTROL_WINDOW;
use crate::proto::internal::Chunk;
use crate::proto::internal::crew_server::{self, CrewServer};
use crate::worker::protocol::{DeviceInfo, TICKET_HEADER, Task, VERSION, VERSION_HEADER};
use crate::worker::wire::{Inbox, Outbox};

/// A process that finds these in its environment is a worker, whatever program it is.
pub const JOIN_VARIABLE: &str = "PARTIME_LOCAL_COORDINATOR";
pub const TICKET_VARIABLE: &str = "PARTIME_LOCAL_TICKET";

/// HTTP/2 pings are the heartbeat: a frozen process does not answer them.
const HEARTBEAT: Duration = Duration::from_secs(1);
const HEARTBEAT_PATIENCE: Duration = Duration::from_secs(3);
const JOIN_PATIENCE: Duration = Duration::from_secs(20);
const EXIT_PATIENCE: Duration = Duration::from_millis(300);

/// Which worker failed first, and how.
type Failure = Option<(usize, String)>;

#[derive(Clone)]
pub struct Worker {
    pub member: Member,
    pub device: DeviceInfo,
}

pub struct Crew {
    failure: watch::Receiver<Failure>,
    dismissed: CancellationToken,
    /// One for each process. Dropping them kills the processes.
    minders: JoinSet<()>,
    _server: JoinSet<()>,
}

/// Each process's member, once it has joined.
pub struct Arrivals(Vec<oneshot::Receiver<Member>>);

impl Crew {
    pub fn start(workers: usize) -> Result<(Self, Arrivals)> {
        let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into())
            .map_err(|e| Error::system("listen on loopback", e))?;
        let address =
            incoming.local_addr().map_err(|e| Error::system("listen on loopback", e))?.to_string();
        let (door, dismissed) = (Door::default(), CancellationToken::new());
        let (report, failure) = watch::channel(None);
        let (mut minders, mut arrivals) = (JoinSet::new(), Vec::new());
        for index in 0..workers {
            let ticket = format!("{:032x}", rand::random::<u128>());
            let child =
                spawn(&address, &ticket).map_err(|e| Error::system("start a worker process", e))?;
            let (joined, (arrived, arrival)) = (door.expect(ticket), oneshot::channel());
            let (report, dismissed) = (report.clone(), dismissed.clone());
            arrivals.push(arrival);
            minders.spawn(mind(child, joined, arrived, dismissed, move |problem| {
                report.send_modify(|first| *first = first.take().or(Some((index, problem))));
            }));
        }
        let mut server = JoinSet::new();
        server.spawn(async move {
            let server = Server::builder()
                .http2_keepalive_interval(Some(HEARTBEAT))
                .http2_keepalive_timeout(Some(HEARTBEAT_PATIENCE))
                .initial_stream_window_size(FLOW_CONTROL_WINDOW)
                .initial_connection_window_size(FLOW_CONTROL_WINDOW);
            let _ = server
                .serve_with_incoming(CrewServer::new(door), incoming.with_nodelay(Some(true)))
                .await;
        });
        Ok((Self { failure, dismissed, minders, _server: server }, Arrivals(arrivals)))
    }

    /// Runs `work` unless a worker fails first.
    ///
    /// A closed link is only a symptom, so its cause gets a moment to show.
    pub async fn watch<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T, Fault> {
        let mut failure = self.failure.clone();
        let mut failed = std::pin::pin!(async move {
            match failure.wait_for(Option::is_some).await.ok().and_then(|first| first.clone()) {
                Some((worker, problem)) => Fault::Worker(worker, problem),
                None => Fault::Other(Error::LinkClosed),
            }
        });
        tokio::select! {
            fault = &mut failed => Err(fault),
            result = work => match result {
                Err(Error::LinkClosed) => Err(timeout(3 * EXIT_PATIENCE, failed).await.unwrap_or(Fault::Other(Error::LinkClosed))),
                other => other.map_err(Fault::Other),
            },
        }
    }

    /// Returns when every process has ended and been reaped.
    pub async fn dismiss(mut self) {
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
    pub async fn open_devices(
        self,
        devices: &[DeviceSpec],
        options: DeviceOptions,
    ) -> Result<Vec<Worker>> {
        try_join_all(self.0.into_iter().zip(devices).map(async |(arrival, device)| {
            let member = arrival.await.map_err(|_| Error::LinkClosed)?;
            let device = member.perform(Task::Open { device: device.clone(), options }).await?;
            Ok(Worker { member, device })
        }))
        .await
    }
}

/// Runs this same executable again. Must be called on a thread that lives as long as the runtime:
/// a worker is killed when the thread that started it ends.
fn spawn(address: &str, ticket: &str) -> std::io::Result<Child> {
    // The link in /proc still leads to the running build after an upgrade has replaced the file.
    let program = std::env::current_exe()
        .ok()
        .filter(|path| path.exists())
        .unwrap_or("/proc/self/exe".into());
    tokio::process::Command::new(program)
        .arg0("partime-worker")
        .args(["--join", address])
        .envs([(JOIN_VARIABLE, address), (TICKET_VARIABLE, ticket)])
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
    joined: oneshot::Receiver<(Member, Inbox)>,
    arrived: oneshot::Sender<Member>,
    dismissed: CancellationToken,
    report: impl FnOnce(String),
) {
    let pid = child.id().unwrap_or_default();
    let mut member = None;
    let connection = async {
        let Ok(Ok((joined, inbox))) = timeout(JOIN_PATIENCE, joined).await else {
            return "did not join in time";
        };
        let _ = arrived.send(joined.clone());
        member.insert(joined).listen(inbox).await;
        "stopped answering"
    };
    let problem = tokio::select! {
        () = dismissed.cancelled() => None,
        status = child.wait() => Some(describe_exit(status)),
        problem = connection => Some(timeout(EXIT_PATIENCE, child.wait()).await.map_or(problem.into(), describe_exit)),
    };
    member.inspect(Member::dismiss);
    match problem {
        Some(problem) => report(format!("its worker (process {pid}) {problem}")),
        None => drop(timeout(EXIT_PATIENCE, child.wait()).await),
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

type Expected = HashMap<String, oneshot::Sender<(Member, Inbox)>>;

/// Lets in the workers that hold a ticket.
#[derive(Clone, Default)]
struct Door(Arc<Mutex<Expected>>);

impl Door {
    fn expect(&self, ticket: String) -> oneshot::Receiver<(Member, Inbox)> {
        let (sender, receiver) = oneshot::channel();
        self.0.lock().unwrap_or_else(PoisonError::into_inner).insert(ticket, sender);
        receiver
    }
}

#[tonic::async_trait]
impl crew_server::Crew for Door {
    type JoinStream = BoxStream<'static, Result<Chunk, Status>>;

    async fn join(
        &self,
        request: Request<Streaming<Chunk>>,
    ) -> Result<Response<Self::JoinStream>, Status> {
        let header = |name| {
            request.metadata().get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
        };
        if header(VERSION_HEADER) != VERSION {
            let theirs = header(VERSION_HEADER);
            return Err(Status::failed_precondition(format!(
                "the coordinator is version {VERSION} and this worker {theirs:?}; install the same version everywhere"
            )));
        }
        let expected =
            self.0.lock().unwrap_or_else(PoisonError::into_inner).remove(header(TICKET_HEADER));
        let minder = expected
            .ok_or_else(|| Status::permission_denied("this coordinator starts its own workers"))?;
        let (chunks, outgoing) = mpsc::unbounded_channel();
        let _ = minder.send((Member::new(Outbox(chunks)), Inbox::new(request.into_inner())));
        Ok(Response::new(UnboundedReceiverStream::new(outgoing).map(Ok).boxed()))
    }
}
