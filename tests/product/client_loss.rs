//! `--loss client`: gradients come back over the stream.

use rustix::process::Signal;
use tonic::Code;

use crate::api::inference;
use crate::fixture::Fixture;
use crate::support::client_loss::{answer, teaching};
use crate::support::golden;
use crate::support::process::{children, fails, signal};
use crate::support::server::api::{RebalanceRequest, StreamOptions, StreamRequest};
use crate::support::server::{Server, Session};

fn serve(work: &Fixture, flags: &str) -> Server {
    work.case.with_client_loss().serve(work.path(), flags)
}

fn sample(work: &Fixture) -> StreamRequest {
    StreamRequest { target: None, ..work.case.requests().remove(0) }
}

/// A stream whose first gradient is due, with two more samples behind it.
async fn owing(work: &Fixture, server: &Server, options: StreamOptions) -> Session {
    let mut session = server.open(options).await.unwrap();
    for _ in 0..3 {
        session.send(sample(work)).await;
    }
    assert!(session.receive().await.unwrap().awaits_gradient);
    session
}

async fn refusal(mut session: Session) -> tonic::Status {
    loop {
        if let Err(status) = session.receive().await {
            return status;
        }
    }
}

#[tokio::test]
async fn a_clients_gradients_teach_what_the_built_in_loss_does() {
    for name in [
        "residual_1-stages_matched_sgd_cross-entropy",
        "residual_3-stages_matched_adam_cross-entropy_gaps",
        "residual_3-stages_latest_adam_cross-entropy_gaps",
    ] {
        let work = Fixture::of(golden::case(name));
        let server = serve(&work, "");
        work.case.check(&work.case.teach(&server, async |_| {}).await);
        assert!(server.status().await.recent_loss.is_some_and(|loss| loss > 0.0));
    }
}

#[tokio::test]
async fn recovery_and_new_stages_replay_the_gradients() {
    let work = Fixture::new();
    let server = serve(&work, "--max-restarts 9");
    let meddle = async |sample| match sample {
        3 | 7 => {
            let restarts = server.status().await.restarts;
            signal(children(server.process.pid())[sample / 2], Signal::KILL);
            while server.status().await.restarts == restarts {}
        }
        9 => {
            let balance = work.case.balance.iter().map(|&layers| layers as u32).collect();
            let mut client = server.client().await;
            tokio::spawn(async move { client.rebalance(RebalanceRequest { balance }).await });
        }
        _ => {}
    };
    work.case.check(&work.case.teach(&server, meddle).await);
    assert_eq!(server.status().await.restarts, 2);
}

#[tokio::test]
async fn bad_silent_and_vanished_clients_teach_nothing_and_hold_up_nobody() {
    let work = Fixture::new();
    let server = serve(&work, "");
    for (request, words) in [
        (answer(0, Some(&[1.0; 3]), None), "[1, 4]"),
        (answer(0, Some(&[f32::NAN; 4]), None), "NaN"),
        (answer(5, Some(&[1.0; 4]), None), "awaits none"),
    ] {
        let session = owing(&work, &server, teaching()).await;
        session.send(request).await;
        let refusal = refusal(session).await;
        assert!(refusal.code() == Code::InvalidArgument && refusal.message().contains(words));
    }

    let hasty = owing(&work, &server, teaching()).await;
    for _ in 0..30 {
        hasty.send(sample(&work)).await;
    }
    assert_eq!(refusal(hasty).await.code(), Code::ResourceExhausted);

    let patient = StreamOptions { gradient_timeout_seconds: 3600.0, ..teaching() };
    drop(owing(&work, &server, patient).await);
    let silent = StreamOptions { gradient_timeout_seconds: 0.2, ..teaching() };
    let silent = owing(&work, &server, silent).await;
    let mut onlooker = server.open(inference()).await.unwrap();
    assert!(!onlooker.ask(sample(&work)).await.unwrap().awaits_gradient);
    assert_eq!(refusal(silent).await.code(), Code::FailedPrecondition);
    let stages = server.status().await.stages;
    assert_eq!(stages.iter().map(|stage| stage.updates).collect::<Vec<_>>(), [0; 4]);
}

#[tokio::test]
async fn a_stop_does_not_wait_for_a_silent_client() {
    let work = Fixture::new();
    let mut server = serve(&work, "--checkpoint-dir kept");
    let patient = StreamOptions { gradient_timeout_seconds: 3600.0, ..teaching() };
    let _silent = owing(&work, &server, patient).await;
    assert!(server.end(Signal::TERM).success());
    assert_eq!(work.checkpoints().len(), 1);
}

#[test]
fn commands_that_have_no_gradients_refuse_it() {
    let work = Fixture::new();
    let (server, words) = (serve(&work, ""), ["--loss client", "Python"]);
    fails(&mut work.submit(&server, ""), &words);
    let model = "--model model.toml --loss client --workers 1";
    fails(&mut work.partime(&format!("run {model} {}", work.stream)), &words);
    fails(&mut work.partime(&format!("bench {model}")), &words);
}
