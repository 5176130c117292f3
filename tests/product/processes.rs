//! However a run ends, it says why and leaves nothing behind.

use rustix::process::Signal;

use crate::fixture::Fixture;
use crate::support::data::read_losses;
use crate::support::process::{Background, assert_failed, children, is_running, signal, wait_for};

/// A run that would go on for ever, and its workers once they are linked.
fn endless_run(work: &Fixture) -> (Background, Vec<u32>) {
    let run = Background::start(&mut work.run("--epochs 100000000 --fps 200"));
    let is_linked = |pid: &u32| {
        std::fs::read_to_string(format!("/proc/{pid}/maps"))
            .is_ok_and(|maps| maps.contains("partime-link"))
    };
    let workers = wait_for("four workers", || {
        Some(children(run.pid())).filter(|pids| pids.len() == 4 && pids.iter().all(is_linked))
    });
    (run, workers)
}

#[test]
fn a_worker_that_dies_or_freezes_ends_the_run_and_is_named() {
    for (stage, how, words) in [
        (0, Signal::KILL, "killed"),
        (2, Signal::TERM, "ended"),
        (3, Signal::STOP, "stopped answering"),
    ] {
        let work = Fixture::new();
        let (run, workers) = endless_run(&work);
        signal(workers[stage], how);
        assert_failed(&run.output(), &[&format!("stage {stage} failed"), words]);
        assert!(!workers.into_iter().any(is_running));
    }
}

#[test]
fn a_killed_coordinator_leaves_no_worker_and_no_shared_memory_file() {
    let work = Fixture::new();
    let (run, workers) = endless_run(&work);
    for pid in &workers {
        let maps = std::fs::read_to_string(format!("/proc/{pid}/maps")).unwrap();
        assert!(
            maps.lines()
                .filter(|line| line.contains(" rw-s "))
                .all(|line| line.contains("/memfd:")),
            "{maps}"
        );
    }
    signal(workers[1], Signal::STOP);
    signal(run.pid(), Signal::KILL);
    wait_for("the workers to end", || (!workers.iter().copied().any(is_running)).then_some(()));
    let mut names = std::fs::read_dir(work.path()).unwrap().map(|entry| entry.unwrap().file_name());
    assert!(names.all(|name| !name.to_string_lossy().starts_with('.')), "a draft is left");
}

#[tokio::test]
async fn an_interrupted_submit_keeps_its_results() {
    let work = Fixture::new();
    let server = work.serve("");
    let submit = Background::start(&mut work.submit(&server, "--epochs 100000000 --fps 200"));
    while server.status().await.samples_out < 5 {
        tokio::time::sleep(std::time::Duration::from_millis(10)).await;
    }
    signal(submit.pid(), Signal::INT);
    submit.succeeds();
    assert_eq!(
        read_losses(&work.file("losses.csv")).len() as u64,
        server.status().await.samples_in
    );
}

#[tokio::test]
async fn workers_are_pinned_and_sleep_while_idle() {
    let work = Fixture::new();
    let mut server = work.serve("");
    let mut session = server.open(Default::default()).await.unwrap();
    session.ask(work.case.requests().remove(0)).await.unwrap();
    let stages = server.status().await.stages;
    assert_eq!(stages.len(), 4);
    for stage in &stages {
        let tasks = std::fs::read_dir(format!("/proc/{}/task", stage.pid)).unwrap();
        let compute = tasks
            .map(|task| task.unwrap().path().join("status"))
            .find(|path| std::fs::read_to_string(path).unwrap().contains("Name:\tcompute"))
            .unwrap();
        let field = |name: &str| {
            std::fs::read_to_string(&compute)
                .unwrap()
                .lines()
                .find_map(|line| Some(line.strip_prefix(name)?.trim().to_owned()))
                .unwrap()
        };
        let device = &stage.stage.as_ref().unwrap().device;
        assert_eq!(device.split([':', '-', '+']).nth(1).unwrap(), field("Cpus_allowed_list:"));
        wait_for("a stage to sleep for good", || {
            let before = field("voluntary_ctxt_switches:");
            std::thread::sleep(std::time::Duration::from_millis(100));
            (field("State:").starts_with('S') && field("voluntary_ctxt_switches:") == before)
                .then_some(())
        });
    }
    assert!(server.end(Signal::TERM).success(), "{}", server.log());
    assert!(!stages.iter().any(|stage| is_running(stage.pid)));
}
