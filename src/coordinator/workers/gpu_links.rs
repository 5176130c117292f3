//! Which neighbours are joined by NCCL, and how they find each other.

use futures_util::future::{try_join, try_join_all};

use super::group::Worker;

use crate::device::cuda::LinkId;
use crate::error::Result;
use crate::link::{LinkCost, Route, Side};
use crate::worker::protocol::Task;

/// For each stage and the next: a fresh id, if NCCL joins them.
///
/// NCCL refuses two ranks on one GPU, and a receive that spins would take its time from any other
/// stage there. So both stages must have their GPU to themselves.
pub async fn link_ids(stages: &[&Worker]) -> Result<Vec<Option<LinkId>>> {
    let owns_a_gpu = |worker: &&Worker| {
        let sharers = stages.iter().filter(|other| other.device.is_same(&worker.device));
        worker.device.nccl && sharers.count() == 1
    };
    try_join_all(stages.windows(2).map(async |pair| match pair.iter().all(owns_a_gpu) {
        true => pair[0].control.perform(Task::MakeLinkId).await.map(Some),
        false => Ok(None),
    }))
    .await
}

/// A stage's NCCL links in the order in which to connect them. Every even link comes first, so
/// that a chain of any length is up after two rounds.
pub fn of_stage(ids: &[Option<LinkId>], stage: usize) -> Vec<(Side, LinkId)> {
    let left = stage.checked_sub(1).and_then(|link| ids[link].clone()).map(|id| (Side::Left, id));
    let right = ids.get(stage).cloned().flatten().map(|id| (Side::Right, id));
    if stage.is_multiple_of(2) { [right, left] } else { [left, right] }
        .into_iter()
        .flatten()
        .collect()
}

/// For each stage and the next: the cost of their NCCL link, if they have one.
pub async fn time_links(stages: &[&Worker]) -> Result<Vec<Option<LinkCost>>> {
    let ids = link_ids(stages).await?;
    let mut costs = vec![None; ids.len()];
    for parity in 0..2 {
        let round = costs.iter_mut().zip(&ids).zip(stages.windows(2)).skip(parity).step_by(2);
        try_join_all(round.map(async |((cost, id), pair)| -> Result<()> {
            let Some(id) = id else { return Ok(()) };
            let route = Route::new(&pair[1].device.address, 0, 1);
            let task = |side| Task::ProbeNccl { route: route.clone(), id: id.clone(), side };
            let (left, right) = (&pair[0].control, &pair[1].control);
            *cost = Some(
                try_join(
                    left.perform(task(Side::Right)),
                    right.perform::<LinkCost>(task(Side::Left)),
                )
                .await?
                .0,
            );
            Ok(())
        }))
        .await?;
    }
    Ok(costs)
}
