//! Tokens, TLS, health and reflection.

use rustix::process::Signal;
use tonic::transport::Channel;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;
use tonic_reflection::pb::v1::ServerReflectionRequest;
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;

use crate::fixture::Fixture;
use crate::support::process::{children, fails, signal, succeeds};
use crate::support::server::Server;

pub const SERVER_FLAGS: &str = "--token-file token --tls-cert own.pem --tls-key own.key";
pub const CLIENT_FLAGS: &str = "--token-file token --tls-ca own.pem";

pub fn write_secrets(work: &Fixture) {
    std::fs::write(work.file("token"), "a-long-secret\n").unwrap();
    for name in ["own", "other"] {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        std::fs::write(work.file(&format!("{name}.pem")), made.cert.pem()).unwrap();
        std::fs::write(work.file(&format!("{name}.key")), made.signing_key.serialize_pem())
            .unwrap();
    }
}

#[test]
fn a_client_needs_the_token_and_must_trust_the_certificate() {
    let work = Fixture::new();
    write_secrets(&work);
    let server = work.serve(SERVER_FLAGS);
    let status = |flags: &str| work.partime(&format!("status --to {} {flags}", server.address));
    assert!(succeeds(&mut status(CLIENT_FLAGS)).contains("running"));
    fails(&mut status("--tls-ca own.pem"), &["token is missing or wrong"]);
    fails(
        status("--tls-ca own.pem").env("PARTIME_TOKEN", "a-long-secreT"),
        &["token is missing or wrong"],
    );
    fails(&mut status("--token-file token --tls-ca other.pem"), &["cannot trust", "--tls-ca"]);
    fails(&mut status("--token-file token"), &["--tls-ca"]);
    fails(
        &mut Server::command(work.path(), "--tls-cert own.pem --tls-key other.key"),
        &["matching pair"],
    );
}

#[test]
fn listening_beyond_loopback_needs_a_token_or_a_flag() {
    let work = Fixture::new();
    fails(
        &mut Server::command(work.path(), "--listen 0.0.0.0:0"),
        &["--token-file", "--allow-unauthenticated"],
    );
}

async fn channel(server: &Server) -> Channel {
    Channel::from_shared(format!("http://{}", server.address)).unwrap().connect().await.unwrap()
}

#[tokio::test]
async fn health_follows_the_workers_and_needs_no_token() {
    let work = Fixture::new();
    let server = work.serve("--max-restarts 1 --token a-long-secret");
    let watching =
        HealthClient::new(channel(&server).await).watch(HealthCheckRequest::default()).await;
    let mut health = watching.unwrap().into_inner();
    let mut await_status =
        async |status| while health.message().await.unwrap().unwrap().status() != status {};
    await_status(ServingStatus::Serving).await;
    signal(children(server.process.pid())[1], Signal::KILL);
    await_status(ServingStatus::NotServing).await;
    await_status(ServingStatus::Serving).await;
}

#[tokio::test]
async fn reflection_lists_the_client_api_alone() {
    let work = Fixture::new();
    let server = work.serve("");
    let request = ServerReflectionRequest {
        host: String::new(),
        message_request: Some(MessageRequest::ListServices(String::new())),
    };
    let replies = ServerReflectionClient::new(channel(&server).await)
        .server_reflection_info(tokio_stream::once(request))
        .await;
    let services = format!("{:?}", replies.unwrap().into_inner().message().await.unwrap());
    assert!(
        services.contains("partime.v1.Pipeline") && !services.contains("internal"),
        "{services}"
    );
}

#[test]
fn the_second_token_may_only_watch_and_a_flag_beats_the_environment() {
    let work = Fixture::new();
    write_secrets(&work);
    let server = work.serve("--token-file token --watch-token only-to-watch --checkpoint-dir kept");
    let watching = |line: &str| {
        let mut command = work.partime(&format!("{line} --to {}", server.address));
        command.env("PARTIME_TOKEN", "only-to-watch");
        command
    };
    assert!(succeeds(&mut watching("status")).contains("running"));
    fails(&mut watching("control checkpoint"), &["may only watch"]);
    fails(&mut watching(&format!("submit {}", work.stream)), &["may only watch"]);
    succeeds(&mut watching("control checkpoint --token-file token"));
    fails(&mut Server::command(work.path(), "--watch-token only-to-watch"), &["main one"]);
}
