//! Small samples that wait travel together, and that changes no result.

use std::time::Duration;

use rustix::process::Signal;

use crate::api::inference;
use crate::fixture::Fixture;
use crate::support::data::{noise, write_npy};
use crate::support::golden::Results;
use crate::support::process::{children, signal, succeeds, wait_for};
use crate::support::server::api::{StreamRequest, StreamResponse};
use crate::support::server::{Server, results, tensor};

const SAMPLES: usize = 3000;
const MODEL: &str = "input = [4]
layers = [
  { type = 'linear', features = 8 }, { type = 'relu' },
  { type = 'linear', features = 8 }, { type = 'relu' },
  { type = 'linear', features = 1 },
]";
const FLAGS: &str = "--model small.toml --loss mse --optimizer sgd --lr 0.02 --balance 2,2,1";

/// A stream with outliers, samples without a target, and a change of scale that makes learning diverge.
fn stream(work: &Fixture) -> Vec<StreamRequest> {
    let mut inputs = noise(5, 4 * SAMPLES);
    inputs[4 * 2000..].iter_mut().for_each(|value| *value *= 300.0);
    let mut targets: Vec<f32> = inputs.chunks(4).map(|row| row[0] - row[3]).collect();
    inputs.iter_mut().skip(3000).step_by(1700).for_each(|value| *value = 1e7);
    targets.iter_mut().step_by(37).for_each(|value| *value = f32::NAN);
    std::fs::write(work.file("small.toml"), MODEL).unwrap();
    write_npy(&work.file("x.npy"), &[SAMPLES, 4], &inputs);
    write_npy(&work.file("y.npy"), &[SAMPLES, 1], &targets);
    let request = |(row, target): (&[f32], f32)| StreamRequest {
        inputs: vec![tensor(&[4], row)],
        target: (!target.is_nan()).then(|| tensor(&[1], &[target])),
        ..Default::default()
    };
    inputs.chunks(4).zip(targets).map(request).collect()
}

/// Each burst is answered whole before the next is sent, and so must need no later sample to push it out.
async fn answers(
    server: &Server,
    requests: &[StreamRequest],
    mut burst: impl FnMut() -> usize,
    mut after: impl FnMut(u64),
) -> Vec<StreamResponse> {
    let mut session = server.open(Default::default()).await.unwrap();
    let mut responses = Vec::new();
    while responses.len() < requests.len() {
        let end = requests.len().min(responses.len() + burst());
        for request in &requests[responses.len()..end] {
            session.send(request.clone()).await;
        }
        while responses.len() < end {
            responses.push(session.receive().await.unwrap());
            after(responses.len() as u64);
        }
    }
    responses
}

#[tokio::test(flavor = "multi_thread")]
async fn the_bits_are_the_same_alone_in_bursts_and_with_a_failure_in_one() {
    let work = Fixture::new();
    let requests = stream(&work);
    let server = Server::start(work.path(), FLAGS);
    let alone = answers(&server, &requests, || 1, drop).await;
    let (expected, status) = (results(&server, &alone).await, server.status().await);
    assert!(status.rollbacks > 0 && status.outliers > 0 && !status.diverged, "{status:?}");

    let files = format!("--input x.npy --targets y.npy {}", Results::FLAGS);
    succeeds(&mut work.partime(&format!("run {FLAGS} {files}")));
    assert!(work.take_results() == expected, "from files");

    let server = Server::start(work.path(), FLAGS);
    let mut onlooker = server.open(inference()).await.unwrap();
    let mut lengths = noise(9, SAMPLES).into_iter().map(|it| 1 + (400.0 * it.powi(3)) as usize);
    let look = |_| onlooker.requests.try_send(requests[0].clone()).unwrap();
    let bursts = answers(&server, &requests, || lengths.next().unwrap(), look).await;
    assert!(results(&server, &bursts).await == expected, "in bursts");
    for sample in 0..SAMPLES as u64 {
        assert_eq!(onlooker.receive().await.unwrap().sample, sample);
    }

    let server = Server::start(work.path(), &format!("{FLAGS} --max-restarts 5"));
    let kill = |answered| {
        if answered == 600 {
            signal(children(server.process.pid())[1], Signal::KILL);
        }
    };
    let disturbed = answers(&server, &requests, || 1500, kill).await;
    assert!(results(&server, &disturbed).await == expected, "with a failure");
    assert_eq!(server.status().await.restarts, 1);
}

#[tokio::test]
async fn every_thread_sleeps_after_a_burst() {
    let work = Fixture::new();
    let requests = stream(&work);
    let server = Server::start(work.path(), FLAGS);
    answers(&server, &requests[..1500], || 1500, drop).await;
    let states = || -> Vec<String> {
        let pids = children(server.process.pid()).into_iter().chain([server.process.pid()]);
        let threads = pids.flat_map(|pid| std::fs::read_dir(format!("/proc/{pid}/task")).unwrap());
        let status: String = threads
            .filter_map(|thread| std::fs::read_to_string(thread.ok()?.path().join("status")).ok())
            .collect();
        let tells = |line: &&str| line.starts_with("State:") || line.contains("ctxt_switches");
        status.lines().filter(tells).map(String::from).collect()
    };
    // Between two of the workers' heartbeats.
    wait_for("all threads to sleep", || {
        let before = states();
        std::thread::sleep(Duration::from_millis(100));
        (before == states() && !before.iter().any(|line| line.contains("running"))).then_some(())
    });
}
