//! GPU stages behind a coordinator: their steady state, their markers and their failures.

use std::path::Path;

use rustix::process::Signal;

use crate::Gpus;
use crate::stand_in::{Counts, StandIn};
use crate::support::golden::{self, Case};
use crate::support::process::{PATIENCE, signal, succeeds, wait_for};
use crate::support::sabotage;
use crate::support::server::{Server, Session, api, results, tensor};

fn four_stages() -> Case {
    golden::case("residual_4-stages_matched_adam_cross-entropy")
}

async fn open(server: &Server) -> Session {
    server.open(Default::default()).await.unwrap()
}

async fn stream(
    session: &mut Session,
    requests: &[api::StreamRequest],
) -> Vec<api::StreamResponse> {
    let mut responses = Vec::new();
    for request in requests {
        session.send(request.clone()).await;
    }
    for _ in requests {
        responses.push(session.receive().await.unwrap());
    }
    responses
}

/// Each stage's counts, once it has launched all its work for `samples` samples.
async fn counts_after(server: &Server, gpus: &Gpus, samples: usize) -> Vec<Counts> {
    let settled = async {
        while server.status().await.stages.iter().any(|stage| stage.samples < samples as u64) {}
    };
    tokio::time::timeout(PATIENCE, settled).await.unwrap();
    gpus.stand_in().processes().iter().map(|process| process.counts).collect()
}

#[tokio::test]
async fn the_steady_state_only_replays_graphs_and_leaves_no_transfer_waiting() {
    for (flags, over_nccl) in [("--devices cuda", 1), ("--devices cuda --no-nccl", 0)] {
        let Some(machine) = StandIn::new() else { return };
        let (gpus, case, work) =
            (Gpus::StandIn(machine), four_stages(), tempfile::tempdir().unwrap());
        let (server, requests) = (gpus.serve(&case, work.path(), flags), case.requests());
        let mut session = open(&server).await;
        stream(&mut session, &requests).await;
        let before = counts_after(&server, &gpus, case.samples).await;
        stream(&mut session, &requests).await;
        let after = counts_after(&server, &gpus, 2 * case.samples).await;

        let samples = case.samples as u64;
        let growth = [(2, 1), (2, 2), (2, 2), (3, 1)].into_iter().zip(before);
        let expected = growth.map(|((graphs, links), before)| Counts {
            graph_launches: before.graph_launches + graphs * samples,
            sends: before.sends + over_nccl * links * samples,
            receives: before.receives + over_nccl * links * samples,
            ..before
        });
        assert_eq!(after, expected.collect::<Vec<_>>());
        assert_eq!(
            after.iter().map(|stage| stage.sends).sum::<u64>(),
            after.iter().map(|stage| stage.receives).sum::<u64>()
        );
        let status = server.status().await;
        assert!(
            status
                .stages
                .iter()
                .all(|stage| stage.forward_seconds > 0.0 && stage.backward_seconds > 0.0)
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dead_neighbour_aborts_the_transfer_that_waits_for_it() {
    let Some(machine) = StandIn::new() else { return };
    let (gpus, work) = (Gpus::StandIn(machine), tempfile::tempdir().unwrap());
    let case = golden::case("residual_2-stages_matched_adam_cross-entropy");
    let (mut server, requests) =
        (gpus.serve(&case, work.path(), "--devices cuda"), case.requests());
    let mut session = open(&server).await;
    stream(&mut session, &requests[..4]).await;
    let before = counts_after(&server, &gpus, 4).await[0];
    let (first, victim) =
        (|| gpus.stand_in().processes()[0].counts, gpus.stand_in().processes()[1].pid);

    signal(victim, Signal::STOP);
    session.send(requests[4].clone()).await;
    tokio::task::block_in_place(|| {
        wait_for("the transfer", || (first().sends > before.sends).then_some(()))
    });
    // The coordinator would otherwise end the first worker before that has a chance to hang.
    signal(server.process.pid(), Signal::STOP);
    signal(victim, Signal::KILL);
    wait_for("the abort", || (first().aborts == 1).then_some(()));
    wait_for("the memory to be freed", || {
        (first().device_syncs > before.device_syncs + 1).then_some(())
    });
    signal(server.process.pid(), Signal::CONT);
    assert!(server.await_log("error: ").contains("stage 1"), "{}", server.log());
}

#[tokio::test]
async fn a_killed_worker_is_replaced_and_no_bit_changes() {
    let (Some(gpus), case) = (Gpus::new(), four_stages()) else { return };
    let requests = case.requests();
    for links in ["", "--no-nccl"] {
        let run = async |work: &Path, kill: bool| {
            let server =
                gpus.serve(&case, work, &format!("--devices cuda --checkpoint-dir kept {links}"));
            let mut session = open(&server).await;
            let mut responses = stream(&mut session, &requests[..9]).await;
            if kill {
                server.client().await.checkpoint(api::CheckpointRequest {}).await.unwrap();
                responses.extend(stream(&mut session, &requests[9..11]).await);
                signal(server.status().await.stages[2].pid, Signal::KILL);
            }
            responses.extend(stream(&mut session, &requests[responses.len()..]).await);
            assert_eq!(server.status().await.restarts, u64::from(kill));
            results(&server, &responses).await
        };
        let work = [(); 2].map(|()| tempfile::tempdir().unwrap());
        let disturbed = run(work[0].path(), true).await;
        case.check(&disturbed);
        assert_eq!(disturbed, run(work[1].path(), false).await);
    }
}

#[tokio::test]
async fn inference_between_learning_samples_leaves_no_trace() {
    let (Some(gpus), case, work) = (Gpus::new(), four_stages(), tempfile::tempdir().unwrap())
    else {
        return;
    };
    let server = gpus.serve(&case, work.path(), "--devices cuda");
    let onlooker = api::StreamOptions { inference_only: true, ..Default::default() };
    let (mut learner, mut onlooker) = (open(&server).await, server.open(onlooker).await.unwrap());
    let (requests, mut responses) = (case.requests(), Vec::new());
    for (index, request) in requests.iter().enumerate() {
        stream(&mut onlooker, &requests[..index % 3]).await;
        responses.push(learner.ask(request.clone()).await.unwrap());
    }
    case.check(&results(&server, &responses).await);
}

#[tokio::test]
async fn a_loss_that_is_not_finite_is_rolled_back() {
    let (Some(gpus), work) = (Gpus::new(), tempfile::tempdir().unwrap()) else { return };
    std::fs::write(
        work.path().join("m.toml"),
        "input = [3]\nlayers = [{ type = \"linear\", features = 2 }]",
    )
    .unwrap();
    let server = Server::spawn(gpus.apply(
        &mut Server::command(work.path(), "--model m.toml --loss mse --no-guard"),
        "--devices cuda",
    ));
    let request = |target: f32| api::StreamRequest {
        inputs: vec![tensor(&[3], &[1.0, 2.0, 3.0])],
        target: Some(tensor(&[2], &[target; 2])),
        ..Default::default()
    };
    let mut session = open(&server).await;
    let start = server.weights().await;
    assert!(!session.ask(request(1.0)).await.unwrap().diverged);
    assert_ne!(server.weights().await, start);
    let result = session.ask(request(1e30)).await.unwrap();
    assert!(result.outlier && result.warning.contains("diverged") && !result.diverged);
    assert_eq!(server.weights().await, start);
}

#[tokio::test]
async fn new_cuts_and_a_new_rate_give_what_they_give_on_the_cpu() {
    let (Some(gpus), case) = (Gpus::new(), four_stages()) else { return };
    let run = async |devices: &str| {
        let (work, requests) = (tempfile::tempdir().unwrap(), case.requests());
        let server = gpus.serve(&case, work.path(), &format!("--devices {devices}"));
        let (mut session, mut client) = (open(&server).await, server.client().await);
        let mut responses = stream(&mut session, &requests[..8]).await;
        client
            .set_learning(api::SetLearningRequest {
                learning_rate: Some(0.03),
                ..Default::default()
            })
            .await
            .unwrap();
        responses.extend(stream(&mut session, &requests[8..11]).await);
        client.rebalance(api::RebalanceRequest { balance: vec![2, 5, 6, 3] }).await.unwrap();
        responses.extend(stream(&mut session, &requests[11..]).await);
        results(&server, &responses).await.outputs
    };
    crate::support::data::assert_close("outputs", &run("cuda").await, &run("cpu").await);
}

#[test]
fn workers_killed_or_frozen_at_random_change_no_bit() {
    let Some(gpus) = Gpus::new() else { return };
    let case = Case { samples: 40, ..golden::case("residual_2-stages_matched_adam_cross-entropy") };
    let work = tempfile::tempdir().unwrap();
    succeeds(gpus.apply(&mut case.command(work.path()), "--devices cuda"));
    let expected = golden::Results::read(work.path());
    for seed in 0..2 {
        let work = tempfile::tempdir().unwrap();
        let flags = "--devices cuda --checkpoint-dir kept --checkpoint-every 0.1 --fps 25";
        sabotage::workers(gpus.apply(&mut case.command(work.path()), flags), seed);
        assert!(golden::Results::read(work.path()) == expected, "trial {seed}");
    }
}
