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

use super::control::ControlStream;
use super::joining::{JoinQueue, OutsideWorker};
use crate::coordinator::{Settings, Workers};
use crate::error::{Error, Result};
use crate::proto::FLOW_CONTROL_WINDOW;
use crate::proto::internal::crew_server::CrewServer;
use crate::worker::protocol::{DeviceInfo, JOIN_VARIABLE, TICKET_VARIABLE, Task};

/// HTTP/2 pings are the heartbeat: a frozen process does not answer them.
pub const HEARTBEAT: Duration = Duration::from_secs(1);
pub const HEARTBEAT_PATIENCE: Duration = Duration::from_secs(3);
const JOIN_PATIENCE: Duration = Duration::from_secs(10);
const EXIT_PATIENCE: Duration = Duration::from_millis(200);

#[derive(Clone)]
pub struct Worker {
    pub control: ControlStream,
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

pub struct WorkerGroup {
    alarm: Alarm,
    dismissed: CancellationToken,
    /// Whether the dismissal is for good.
    last: CancellationToken,
    /// They end once the workers are gone. Dropping them kills the processes.
    minders: JoinSet<()>,
    server: JoinSet<()>,
}

type Arrival = (ControlStream, Option<IpAddr>);

/// Each worker, once it has joined.
pub struct Arrivals(Vec<oneshot::Receiver<Arrival>>);

impl WorkerGroup {
    /// Workers that others start come through `join_queue`.
    pub fn start(workers: &Workers, join_queue: &JoinQueue) -> Result<(Self, Arrivals)> {
        let (dismissed, last) = Default::default();
        let mut group = Self {
            alarm: Alarm::default(),
            dismissed,
            last,
            minders: JoinSet::new(),
            server: JoinSet::new(),
        };
        let (arrived, arrivals) = (0..workers.count()).map(|_| oneshot::channel()).unzip();
        if workers.are_local() {
            group.start_processes(arrived)?
        } else {
            group.await_outside_workers(join_queue.clone(), arrived)
        }
        Ok((group, Arrivals(arrivals)))
    }

    fn start_processes(&mut self, arrived: Vec<oneshot::Sender<Arrival>>) -> Result<()> {
        let failed = |e| Error::system("listen on loopback", e);
        let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).map_err(failed)?;
        let (address, join_queue) =
            (incoming.local_addr().map_err(failed)?.to_string(), JoinQueue::default());
        for (index, arrived) in arrived.into_iter().enumerate() {
            let ticket = format!("{:032x}", rand::random::<u128>());
            let child =
                spawn(&address, &ticket).map_err(|e| Error::system("start a worker process", e))?;
            let alarm = self.alarm.clone();
            self.minders.spawn(mind(
                child,
                join_queue.expect(ticket),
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
                .serve_with_incoming(CrewServer::new(join_queue), incoming.with_nodelay(Some(true)))
                .await;
        });
        Ok(())
    }

    fn await_outside_workers(
        &mut self,
        join_queue: JoinQueue,
        arrived: Vec<oneshot::Sender<Arrival>>,
    ) {
        let (alarm, dismissed, last) =
            (self.alarm.clone(), self.dismissed.clone(), self.last.clone());
        self.minders.spawn(async move {
            let Some(outsiders) =
                dismissed.run_until_cancelled(join_queue.take_outside_workers(arrived.len())).await
            else {
                return;
            };
            let mind = async |(index, (outsider, arrived)): (
                usize,
                (OutsideWorker, oneshot::Sender<Arrival>),
            )| {
                let _ = arrived.send((outsider.control.clone(), outsider.via));
                match dismissed.run_until_cancelled(outsider.control.gone()).await {
                    Some(()) => {
                        let host = outsider
                            .from
                            .map(|from| format!(" on {}", from.ip()))
                            .unwrap_or_default();
                        alarm.raise(
                            index,
                            format!("its worker{host} has ended or stopped answering"),
                        );
                    }
                    None if last.is_cancelled() => outsider.control.dismiss_for_good(),
                    None => outsider.control.dismiss(),
                }
            };
            join_all(outsiders.into_iter().zip(arrived).enumerate().map(mind)).await;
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
            let (control, via) = arrival.await.map_err(|_| Error::LinkClosed)?;
            let open = Task::Open {
                device: settings.workers.device(index),
                options: settings.device_options,
            };
            Ok::<_, Error>(Worker { device: control.perform(open).await?, control, via })
        }));
        let mut workers = opened.await?;
        // One at a time: devices that share a bus would slow each other unevenly.
        for worker in &mut workers {
            worker.device.host_copy_speed = worker.control.perform(Task::TimeCopies).await?;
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
        .envs(crate::device::cuda::nccl_environment())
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
    joined: oneshot::Receiver<ControlStream>,
    arrived: oneshot::Sender<Arrival>,
    dismissed: CancellationToken,
    report: impl FnOnce(String),
) {
    let pid = child.id().unwrap_or_default();
    let mut control = None;
    let connection = async {
        let Ok(Ok(joined)) = timeout(JOIN_PATIENCE, joined).await else {
            return "did not join in time";
        };
        let _ = arrived.send((joined.clone(), None));
        control.insert(joined).gone().await;
        "stopped answering"
    };
    let problem = tokio::select! {
        () = dismissed.cancelled() => None,
        status = child.wait() => Some(describe_exit(status)),
        problem = connection => Some(timeout(EXIT_PATIENCE, child.wait()).await.map_or(problem.into(), describe_exit)),
    };
    match (problem, control) {
        (Some(problem), _) => report(format!("its worker (process {pid}) {problem}")),
        (None, Some(control)) => {
            control.dismiss();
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
