//! Joins neighbours by NCCL where that works. Any other link goes through host memory.

use futures_util::future::{try_join, try_join_all};
use serde::de::DeserializeOwned;

use super::group::Worker;
use crate::device::cuda::LinkId;
use crate::error::{Error, Result};
use crate::link::{LinkCost, Route, Side};
use crate::worker::protocol::{NcclEnd, Task};

/// For each loaded stage and the next: whether NCCL now joins them.
pub async fn join(stages: &[&Worker]) -> Result<Vec<bool>> {
    Ok(on_each_link::<()>(stages, Task::JoinNccl).await?.iter().map(Option::is_some).collect())
}

/// For each stage and the next: the cost of their NCCL link, if they can have one.
pub async fn time_links(stages: &[&Worker]) -> Result<Vec<Option<LinkCost>>> {
    on_each_link(stages, Task::ProbeNccl).await
}

/// Every even link comes first, so that a chain of any length takes two rounds.
///
/// NCCL refuses two ranks on one GPU, and a receive that spins would take its time from any other
/// stage there. So both stages must have their GPU to themselves.
async fn on_each_link<T: DeserializeOwned + Send + 'static>(
    stages: &[&Worker],
    task: fn(NcclEnd) -> Task,
) -> Result<Vec<Option<T>>> {
    let owns_a_gpu = |worker: &&Worker| {
        let sharers = stages.iter().filter(|other| other.device.is_same(&worker.device));
        worker.device.nccl && sharers.count() == 1
    };
    let mut results: Vec<_> = stages.windows(2).map(|_| None).collect();
    for parity in 0..2 {
        let round = results.iter_mut().zip(stages.windows(2)).skip(parity).step_by(2);
        let round = round.filter(|(_, pair)| pair.iter().all(owns_a_gpu));
        try_join_all(round.map(async |(result, pair)| {
            on_link(pair[0], pair[1], task).await.map(|found| *result = found)
        }))
        .await?;
    }
    Ok(results)
}

/// Gives `task` to both ends. If NCCL fails them, it says why and returns none.
async fn on_link<T: DeserializeOwned + Send + 'static>(
    left: &Worker,
    right: &Worker,
    task: fn(NcclEnd) -> Task,
) -> Result<Option<T>> {
    let to = &right.device.address;
    let cause = match left.control.perform::<Option<LinkId>>(Task::MakeLinkId(to.clone())).await {
        Ok(None) => return Ok(None),
        Ok(Some(id)) => {
            let route = Route::new(to, 0, 1);
            let end = |neighbour| task(NcclEnd { neighbour, route: route.clone(), id: id.clone() });
            let verdicts = try_join(
                left.control.perform::<Result<T>>(end(Side::Right)),
                right.control.perform::<Result<T>>(end(Side::Left)),
            );
            match verdicts.await? {
                (Ok(result), Ok(_)) => return Ok(Some(result)),
                // The end that fails hangs up on the other.
                (Err(Error::LinkClosed), Err(cause)) | (Err(cause), Err(_)) => cause,
                // They cannot disagree unless the link between them broke.
                _ => return Err(Error::LinkClosed),
            }
        }
        Err(cause @ Error::Device(_)) => cause,
        Err(other) => return Err(other),
    };
    tracing::warn!(
        "the link from {} to {} goes through host memory, which is slower: {cause}",
        left.device.spec,
        right.device.spec
    );
    Ok(None)
}
