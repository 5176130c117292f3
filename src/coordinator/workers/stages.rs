//! Sets the stages going, and moves messages into the first and out of the last.

use std::sync::Arc;

use futures_util::future::try_join_all;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::gpu_links;
use super::group::Worker;
use crate::coordinator::Settings;
use crate::coordinator::state::snapshot::Snapshot;
use crate::coordinator::streams::client_loss::Gradient;
use crate::coordinator::streams::intake::Admitted;
use crate::error::{Error, Result};
use crate::link::{Address, Header, Hub, Marker, Receiver, Route, Sender};
use crate::model::Loss;
use crate::program::{Compiler, Layout, StageSpec, StateSlots, Trailer};
use crate::tensor::{AnyTensor, ValueType};
use crate::worker::protocol::{NetworkSpec, Routes, Task};

/// One message is written while the other is read.
const DEPTH: usize = 2;
/// Two gradients always wait for their turn while a third is written.
const GRADIENT_DEPTH: usize = 3;

/// How many messages may be inside a pipeline: one for each stage, one at the entrance, and one that
/// covers the coordinator's own turnaround. More would only add latency.
pub fn capacity(stages: usize) -> usize {
    stages + 2
}

/// The shared memory of a stage's links. Linux counts a link's for the process at each end.
pub fn link_bytes(compiler: &Compiler, stage: &StageSpec, stages: usize) -> u64 {
    let crossing = |layer| DEPTH * compiler.crossing_layout(layer).len;
    let returning = |layer| GRADIENT_DEPTH * compiler.gradient_layout(layer).len;
    let left = crossing(stage.layers.start) + returning(stage.layers.start);
    let back = match stage.later_stages {
        0 => capacity(stages) * compiler.target_layout().len,
        _ => returning(stage.layers.end),
    };
    4 * (left + crossing(stage.layers.end) + back) as u64
}

/// What goes into the first stage.
#[derive(Debug, Clone)]
pub enum Feed {
    Sample { sample: Arc<Admitted>, learn: bool, state: StateSlots },
    Marker(Marker),
}

/// What comes out of the last stage for a sample.
pub struct Answer {
    pub outputs: Vec<AnyTensor>,
    pub loss: Option<f32>,
    /// Why the outputs mean nothing.
    pub fault: Option<String>,
}

/// Stages that run. Dropping it closes the first link, and so each stage stops in turn.
pub struct Running {
    feeds: std::sync::mpsc::Sender<Feed>,
    gradients: std::sync::mpsc::Sender<Gradient>,
    /// One for each feed, in order; none for a marker.
    answers: mpsc::UnboundedReceiver<Option<Answer>>,
    stages: JoinSet<Error>,
}

impl Running {
    /// `workers` are in the order of the stages.
    pub async fn start(
        workers: &[Worker],
        compiler: &Arc<Compiler>,
        balance: &[usize],
        settings: &Settings,
        from: &Snapshot,
    ) -> Result<Self> {
        let specs = compiler.stages(balance);
        let states = from.stage_states(compiler, balance);
        try_join_all(workers.iter().zip(specs.clone()).zip(states).enumerate().map(
            |(index, ((worker, stage), state))| {
                worker.control.perform::<()>(Task::Load {
                    index,
                    network: NetworkSpec::of(compiler),
                    stage,
                    seed: settings.seed,
                    state,
                })
            },
        ))
        .await?;

        let mut hub = Hub::open()?;
        let Worker { via, device, .. } = &workers[workers.len() - 1];
        if let Some((ip, theirs)) = via.zip(device.address.network.as_ref()) {
            hub.listen_on_network(ip, theirs.is_encrypted())?;
        }
        let over_nccl = gpu_links::join(&workers.iter().collect::<Vec<_>>()).await?;
        let routes = routes(workers, compiler, &specs, hub.address(), &over_nccl);
        let last = routes[routes.len() - 1].clone();
        let (input, mut targets) =
            (routes[0].input.dial()?, last.target.as_ref().map(Route::dial).transpose()?);
        let earlier = routes[..routes.len() - 1].iter().filter_map(|own| own.target.as_ref());
        let stops = earlier.map(Route::dial).collect::<Result<Vec<_>>>()?;
        let connect = |(worker, routes): (&Worker, Routes)| {
            let control = worker.control.clone();
            async move { control.perform::<()>(Task::Connect(Box::new(routes))).await }
        };
        try_join_all(workers.iter().zip(routes).map(connect)).await?;
        let output = tokio::task::spawn_blocking(move || hub.accept(&last.output))
            .await
            .map_err(|_| Error::LinkClosed)??;

        let mut stages = JoinSet::new();
        for (stage, worker) in workers.iter().enumerate() {
            let (control, trace) = (worker.control.clone(), settings.trace);
            stages.spawn(async move {
                match control.perform::<()>(Task::Run { trace }).await {
                    // One stage's own error closes the others' links, and should be heard first.
                    Ok(()) | Err(Error::LinkClosed) => {
                        tokio::time::sleep(std::time::Duration::from_millis(200)).await;
                        Error::LinkClosed
                    }
                    Err(error) => Error::Stage { stage, problem: error.to_string() },
                }
            });
        }
        let (feeds, queue) = std::sync::mpsc::channel();
        let (sender, answers) = mpsc::unbounded_channel();
        let layouts = (compiler.crossing_layout(0), compiler.target_layout().clone());
        let own = compiler.clone();
        let thread = |name: &str| std::thread::Builder::new().name(name.into());
        let (gradients, awaited) = std::sync::mpsc::channel();
        // On a thread of their own, so that no sample waits for a gradient that is still to come.
        if let Some(link) =
            targets.take_if(|_| compiler.learning.as_ref().is_some_and(|l| l.loss == Loss::Client))
        {
            let layout = layouts.1.clone();
            thread("gradients")
                .spawn(move || feed_gradients(awaited, link, layout))
                .map_err(|e| Error::system("start a thread", e))?;
        }
        // A feeder that fails closes its links, and the stages then report it.
        thread("feeder")
            .spawn(move || feed(queue, input, (stops, targets), layouts))
            .and_then(|_| thread("collector").spawn(move || collect(output, sender, &own)))
            .map_err(|e| Error::system("start a thread", e))?;
        Ok(Self { feeds, gradients, answers, stages })
    }

    pub fn feed(&self, feed: Feed) {
        if let Feed::Sample { sample, .. } = &feed
            && let Some(gradient) = sample.gradient()
        {
            let _ = self.gradients.send(gradient.clone());
        }
        let _ = self.feeds.send(feed);
    }

    /// Safe to cancel.
    pub async fn next_answer(&mut self) -> Result<Option<Answer>> {
        tokio::select! {
            biased;
            Some(answer) = self.answers.recv() => Ok(answer),
            error = self.stages.join_next() => Err(error.and_then(Result::ok).unwrap_or(Error::LinkClosed)),
        }
    }
}

fn routes(
    workers: &[Worker],
    compiler: &Compiler,
    specs: &[StageSpec],
    own: &Address,
    over_nccl: &[bool],
) -> Vec<Routes> {
    let learning = compiler.learning.is_some();
    let address = |stage: usize| workers.get(stage).map_or(own, |worker| &worker.device.address);
    let forward =
        |stage, layer| Route::new(address(stage), compiler.crossing_layout(layer).len, DEPTH);
    let (mut input, mut gradient_out) = (forward(0, 0), None);
    let stage_routes = |(stage, spec): (usize, &StageSpec)| {
        let (end, is_last) = (spec.layers.end, stage + 1 == specs.len());
        // Beside NCCL a link carries only headers.
        let carry = |mut route: Route| {
            if over_nccl.get(stage) == Some(&true) {
                route.len = 0;
            }
            route
        };
        let output = carry(forward(stage + 1, end));
        let gradient_in = (learning && !is_last)
            .then(|| Route::new(address(stage), compiler.gradient_layout(end).len, GRADIENT_DEPTH))
            .map(carry);
        Routes {
            input: std::mem::replace(&mut input, output.clone()),
            output,
            gradient_out: std::mem::replace(&mut gradient_out, gradient_in.clone()),
            gradient_in,
            target: compiler.scores_before(end).then(|| {
                Route::new(address(stage), compiler.target_layout().len, capacity(specs.len()))
            }),
        }
    };
    specs.iter().enumerate().map(stage_routes).collect()
}

fn feed(
    queue: std::sync::mpsc::Receiver<Feed>,
    mut input: Sender,
    (mut stops, mut last): (Vec<Sender>, Option<Sender>),
    layouts: (Layout, Layout),
) -> Result<()> {
    for feed in queue {
        match feed {
            Feed::Marker(marker) => input.send(Header::Marker(marker))?,
            Feed::Sample { sample, learn, state } => {
                sample.write_inputs(input.reserve()?, &layouts.0);
                input.send(Header::Sample { learn, scored: sample.is_scored(), state })?;
                // Only the last stage reports a loss, so the others need targets only to learn.
                let takers = stops.iter_mut().filter(|_| learn).chain(&mut last);
                for targets in takers.filter(|_| sample.is_scored()) {
                    let len = sample.write_targets(targets.reserve()?, &layouts.1);
                    targets.send(Header::Targets { len })?;
                }
            }
        }
    }
    Ok(())
}

fn feed_gradients(
    queue: std::sync::mpsc::Receiver<Gradient>,
    mut link: Sender,
    layout: Layout,
) -> Result<()> {
    for gradient in queue {
        let values = gradient.wait();
        if let Some(values) = values {
            link.reserve()?[layout.parts[0].clone()].copy_from_slice(values);
        }
        link.send(Header::Gradient { present: values.is_some() })?;
    }
    Ok(())
}

fn collect(
    mut link: Receiver,
    answers: mpsc::UnboundedSender<Option<Answer>>,
    compiler: &Compiler,
) {
    let layout = compiler.crossing_layout(compiler.network.layer_count());
    let types = compiler.network.output_types();
    while let Ok(header) = link.receive() {
        let answer = match header {
            Header::Output { scored } => {
                let (message, trailer) = (link.payload(), Trailer::of(link.payload()));
                let output = |(part, value): (usize, &ValueType)| AnyTensor {
                    shape: value.shape.clone(),
                    data: layout.read(message, part, value),
                };
                Some(Answer {
                    outputs: types.iter().enumerate().map(output).collect(),
                    loss: scored.then_some(trailer.loss),
                    fault: compiler.fault(trailer),
                })
            }
            _ => None,
        };
        if answers.send(answer).is_err() {
            return;
        }
    }
}
