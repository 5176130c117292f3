//! The gRPC API, with several clients at once.

use futures_util::future::join_all;
use tonic::Code;

use crate::fixture::Fixture;
use crate::support::data::{bits, noise};
use crate::support::golden;
use crate::support::server::api::{DescribeRequest, StreamOptions, StreamRequest};
use crate::support::server::{Server, results, tensor, values};

pub fn inference() -> StreamOptions {
    StreamOptions { inference_only: true, ..Default::default() }
}

fn picture(shape: &[usize], value: f32) -> StreamRequest {
    StreamRequest {
        inputs: vec![tensor(shape, &vec![value; shape.iter().product()])],
        ..Default::default()
    }
}

#[tokio::test]
async fn the_first_sound_sample_fixes_the_shapes_and_may_pass_four_mebibytes() {
    let work = Fixture::new();
    let server = Server::start(work.path(), "--model pixelwise:layers=1,features=3 --workers 2");
    let describe =
        async || server.client().await.describe(DescribeRequest {}).await.unwrap().into_inner();
    for unsound in [picture(&[2, 8, 8], 0.5), picture(&[3, 8, 8], f32::NAN)] {
        let refusal =
            server.open(Default::default()).await.unwrap().ask(unsound).await.unwrap_err();
        assert_eq!(refusal.code(), Code::InvalidArgument);
    }
    assert!(!describe().await.shapes_fixed);

    let mut session = server.open(Default::default()).await.unwrap();
    let response = session.ask(picture(&[3, 600, 600], 0.0)).await.unwrap();
    assert_eq!(values(&response.outputs[0]), vec![0.5; 3 * 600 * 600]);
    let description = describe().await;
    assert_eq!((description.shapes_fixed, description.stages.len()), (true, 2));
    assert_eq!(description.outputs[0].sizes, [1, 3, 600, 600]);
    let refusal = session.ask(picture(&[3, 8, 8], 0.0)).await.unwrap_err();
    assert!(
        refusal.message().contains("sample 1") && refusal.message().contains("[1, 3, 600, 600]"),
        "{refusal}"
    );
}

#[tokio::test]
async fn an_inference_only_stream_changes_nothing_for_a_learning_one() {
    let work = Fixture::of(golden::case("residual_4-stages_latest_adam_cross-entropy"));
    let (expected, server) = (work.undisturbed(), work.serve(""));
    let mut learner = server.open(Default::default()).await.unwrap();
    assert_eq!(
        server.open(Default::default()).await.err().unwrap().code(),
        Code::FailedPrecondition
    );
    let (mut onlooker, mut responses) = (server.open(inference()).await.unwrap(), Vec::new());
    for request in work.case.requests() {
        onlooker.send(picture(&[3, 9, 8], 7.0)).await;
        responses.push(learner.ask(request).await.unwrap());
    }
    assert_eq!(results(&server, &responses).await, expected);
    for sample in 0..24 {
        assert_eq!(onlooker.receive().await.unwrap().sample, sample);
    }
}

#[test]
fn a_rough_stream_is_warned_of_under_latest() {
    let work = Fixture::of(golden::case("residual_2-stages_latest_adam_cross-entropy"));
    let warns = |flags: &str| {
        String::from_utf8(work.run(flags).output().unwrap().stderr)
            .unwrap()
            .contains("differ too much")
    };
    assert!(warns("--epochs 2"));
    assert!(!warns("--epochs 2 --window 16"));
}

#[tokio::test]
async fn a_live_stream_drops_frames_and_accounts_for_each() {
    let work = Fixture::new();
    let server = Server::start(work.path(), "--model pixelwise:layers=4 --size 48x48 --workers 2");
    let mut session =
        server.open(StreamOptions { drop_oldest: true, ..Default::default() }).await.unwrap();
    for _ in 0..200 {
        session.send(picture(&[3, 48, 48], 0.5)).await;
    }
    let mut dropped = Vec::new();
    for sample in 0..200 {
        let response = session.receive().await.unwrap();
        assert_eq!((response.sample, response.outputs.is_empty()), (sample, response.dropped));
        dropped.extend(response.dropped.then_some(sample));
    }
    assert!(!dropped.is_empty() && !dropped.contains(&199), "{dropped:?}");
    let status = server.status().await;
    assert_eq!(
        (status.samples_dropped, status.samples_out),
        (dropped.len() as u64, 200 - dropped.len() as u64)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn thirty_two_clients_get_their_own_results_or_the_right_refusal() {
    const SHAPE: [usize; 3] = [3, 48, 48];
    let work = Fixture::new();
    let server = Server::start(
        work.path(),
        "--model pixelwise:layers=1,features=64 --size 48x48 --workers 2 --token a-long-secret",
    );
    let open = async || {
        crate::support::server::Session::open(
            server.client_with_token("a-long-secret").await,
            Default::default(),
        )
        .await
        .unwrap()
    };
    let own = |client: u64, sample: u64| StreamRequest {
        inputs: vec![tensor(&SHAPE, &noise(client * 2 + sample % 2, 3 * 48 * 48))],
        ..Default::default()
    };

    // Their results come to far more than the connection's buffers hold.
    let mut deaf = Vec::new();
    for _ in 0..4 {
        let session = open().await;
        join_all((0..200).map(|sample| session.send(own(99, sample)))).await;
        deaf.push(session);
    }
    let good = join_all((0..12).map(async |client| {
        let mut session = open().await;
        for sample in 0..10 {
            session.send(own(client, sample)).await;
        }
        let mut outputs = Vec::new();
        for sample in 0..10 {
            let response = session.receive().await.unwrap();
            assert_eq!(response.sample, sample);
            outputs.push(values(&response.outputs[0]));
        }
        outputs
    }));
    let bad = join_all((0..16).map(async |client| {
        let (request, code) = match client % 4 {
            0 => (picture(&[3, 48, 47], 0.5), Code::InvalidArgument),
            1 => (picture(&SHAPE, f32::NAN), Code::InvalidArgument),
            2 => (picture(&[3, 1200, 1200], 0.5), Code::ResourceExhausted),
            _ => {
                return assert_eq!(
                    server.open(Default::default()).await.err().unwrap().code(),
                    Code::Unauthenticated
                );
            }
        };
        let mut session = open().await;
        session.ask(own(client, 0)).await.unwrap();
        assert_eq!(session.ask(request).await.unwrap_err().code(), code);
    }));
    let (good, _) = tokio::join!(good, bad);

    let mut alone = open().await;
    for (client, outputs) in (0..).zip(good) {
        for sample in 0..2 {
            let expected = values(&alone.ask(own(client, sample)).await.unwrap().outputs[0]);
            assert!(
                outputs
                    .iter()
                    .skip(sample as usize)
                    .step_by(2)
                    .all(|output| bits(output) == bits(&expected))
            );
        }
    }
    let status = server
        .client_with_token("a-long-secret")
        .await
        .get_status(crate::support::server::api::GetStatusRequest {})
        .await;
    assert!(status.unwrap().get_ref().samples_in < 800, "those who never read were not held back");
}
