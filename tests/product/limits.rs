//! A service that is short of descriptors, memory or cores.

use std::io::Read;
use std::net::TcpStream;
use std::process::Command;

use rustix::process::{Pid, Resource, Rlimit, prlimit};
use tonic::Code;

use crate::fixture::Fixture;
use crate::support::process::{PATIENCE, program};
use crate::support::server::{Server, api, tensor};

/// The coordinator, after this `ulimit`.
fn limited(work: &Fixture, limit: &str, flags: &str) -> Command {
    let coordinator = env!("CARGO_BIN_EXE_partime-coordinator");
    let mut command = program("bash", work.path(), "-c");
    command
        .arg(format!("ulimit {limit}; exec \"$0\" --devices cpu --listen 127.0.0.1:0 {flags}"))
        .arg(coordinator);
    command
}

#[tokio::test(flavor = "multi_thread")]
async fn silent_connections_give_way_and_are_timed_out() {
    let work = Fixture::new();
    let flags = format!("{} --workers 1 --checkpoint-dir kept --http 127.0.0.1:0", work.model);
    let mut server = Server::spawn(&mut limited(&work, "-n 128", &flags));
    let page = server.await_log("watch it at http://").replace('/', "");
    let mut session = server.open(api::StreamOptions::default()).await.unwrap();
    let addresses = [&server.address, &page].into_iter().cycle().take(300);
    let silent: Vec<_> = addresses.map(|address| TcpStream::connect(address).unwrap()).collect();
    session.ask(work.case.requests().remove(0)).await.unwrap();
    server.client().await.checkpoint(api::CheckpointRequest {}).await.unwrap();
    for mut stream in silent {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.read_to_end(&mut Vec::new()).unwrap();
    }
    session.ask(work.case.requests().remove(1)).await.unwrap();
}

fn picture(side: usize) -> api::StreamRequest {
    let inputs = vec![tensor(&[3, side, side], &vec![0.0; 3 * side * side])];
    api::StreamRequest { inputs, ..Default::default() }
}

const OPEN_SHAPES: &str = "--model pixelwise:layers=4,features=2 --loss mse --balance 4,4";

async fn refuses_a_large_sample_and_takes_a_small_one(server: &Server) {
    let early = server.client().await.checkpoint(api::CheckpointRequest {}).await.unwrap_err();
    assert_eq!(early.code(), Code::FailedPrecondition);
    let ask =
        async |side| server.open(api::StreamOptions::default()).await?.ask(picture(side)).await;
    let refusal = ask(1200).await.unwrap_err();
    assert_eq!(refusal.code(), Code::ResourceExhausted, "{refusal}");
    assert_eq!(ask(8).await.unwrap().outputs[0].shape, [1, 2, 8, 8]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_first_sample_past_the_memory_limit_is_refused() {
    let work = Fixture::new();
    let server = Server::spawn(&mut limited(&work, "-v 1200000", OPEN_SHAPES));
    refuses_a_large_sample_and_takes_a_small_one(&server).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn so_is_one_that_the_workers_fail_on() {
    let work = Fixture::new();
    let server = Server::start(work.path(), OPEN_SHAPES);
    // They have told their room already, so the plan does not know of this.
    for worker in crate::support::process::children(server.process.pid()) {
        let limit = Rlimit { current: Some(100 << 20), maximum: None };
        prlimit(Pid::from_raw(worker as i32), Resource::As, limit).unwrap();
    }
    refuses_a_large_sample_and_takes_a_small_one(&server).await;
}
