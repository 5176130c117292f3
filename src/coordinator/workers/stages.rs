//! Links the stages and sets them going.

use std::sync::Arc;

use futures_util::future::try_join_all;
use tokio::task::JoinSet;

use super::ends::{Answer, Ends, Inlets};
use super::gpu_links;
use super::group::Worker;
use super::window::{GRADIENT_DEPTH, Room};
use crate::coordinator::Settings;
use crate::coordinator::state::snapshot::Snapshot;
use crate::error::{Error, Result};
use crate::link::{Address, Hub, Route};
use crate::program::{Compiler, StageSpec};
use crate::worker::protocol::{NetworkSpec, Routes, Task};

/// Stages that run. Dropping it closes the first link, and so each stage stops in turn.
pub struct Running {
    pub ends: Ends,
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
        let (input, targets) =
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
        let are_small = Room::new(compiler, workers.len()).is_for_small_samples();
        let ends = Ends::new(Inlets { input, stops, last: targets }, output, compiler, are_small)?;
        Ok(Self { ends, stages })
    }

    /// Safe to cancel.
    pub async fn next_answer(&mut self) -> Result<Option<Answer>> {
        tokio::select! {
            biased;
            Ok(answer) = self.ends.next_answer() => Ok(answer),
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
    let room = Room::new(compiler, specs.len());
    let forward = |stage, layer| {
        let len = compiler.crossing_layout(layer).len;
        Route::new(address(stage), len, room.depth(layer, len))
    };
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
                Route::new(address(stage), compiler.target_layout().len, room.target_depth())
            }),
        }
    };
    specs.iter().enumerate().map(stage_routes).collect()
}
