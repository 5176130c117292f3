//! Workers that others start.

use rustix::process::Signal;

use crate::access::{CLIENT_FLAGS, SERVER_FLAGS, write_secrets};
use crate::fixture::Fixture;
use crate::support::process::{Background, fails, program, signal, wait_for};
use crate::support::server::Server;

fn worker(work: &Fixture, server: &Server, flags: &str) -> std::process::Command {
    program(
        env!("CARGO_BIN_EXE_partime-worker"),
        work.path(),
        &format!("--join {} --devices cpu --cores-per-worker 1 {flags}", server.address),
    )
}

#[test]
fn workers_on_encrypted_tcp_links_give_the_same_bits_and_can_be_replaced() {
    let work = Fixture::with_samples(300);
    write_secrets(&work);
    let expected = work.undisturbed();
    let mut server = work.serve(&format!(
        "--wait-for-workers {SERVER_FLAGS} --checkpoint-dir kept --checkpoint-every 0.05"
    ));
    fails(&mut worker(&work, &server, "--tls-ca own.pem"), &["token is missing or wrong"]);
    // The middle two share a host, and so shared memory.
    let start = |rank: usize| {
        let mut command = worker(&work, &server, CLIENT_FLAGS);
        Background::start(
            command
                .env("SLURM_PROCID", rank.to_string())
                .env("PARTIME_HOST_ID", ["a", "b", "b", "c"][rank]),
        )
    };
    let mut workers: Vec<_> = (0..4).rev().map(start).collect();
    let submit = Background::start(&mut work.submit(&server, &format!("{CLIENT_FLAGS} --fps 200")));
    wait_for("a checkpoint", || work.checkpoints().pop());
    signal(workers[1].pid(), Signal::KILL);
    workers[1] = start(2);
    submit.succeeds();
    assert!(work.take_results() == expected);
    assert!(server.log().contains("stage 2 failed"), "{}", server.log());

    // A scheduler stops them all at once.
    workers.iter().for_each(|worker| signal(worker.pid(), Signal::TERM));
    assert!(server.end(Signal::TERM).success(), "{}", server.log());
    workers.into_iter().for_each(|worker| drop(worker.succeeds()));
}

#[test]
fn a_coordinator_that_starts_its_own_workers_takes_no_others() {
    let work = Fixture::new();
    fails(&mut worker(&work, &work.serve(""), ""), &["--wait-for-workers"]);
}

#[test]
fn a_frozen_worker_is_noticed_while_a_frozen_client_keeps_its_stream() {
    let work = Fixture::with_samples(40);
    let model = format!("{} --workers 1", work.model);
    let mut server =
        Server::start(work.path(), &format!("{model} --wait-for-workers --max-restarts 1"));
    let first = Background::start(&mut worker(&work, &server, ""));
    let submit = Background::start(&mut work.submit(&server, "--fps 10"));
    wait_for("results", || work.file("losses.csv").exists().then_some(()));
    [&submit, &first].iter().for_each(|process| signal(process.pid(), Signal::STOP));
    server.await_log("stopped answering");
    let _second = Background::start(&mut worker(&work, &server, ""));
    std::thread::sleep(std::time::Duration::from_secs(2));
    signal(submit.pid(), Signal::CONT);
    assert!(submit.succeeds().contains("40 samples"));
}
