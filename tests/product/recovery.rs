//! After any failure, the results are those of a run in which nothing failed.
//!
//! `PARTIME_TRIALS=100` runs more of the seeded trials.

use std::time::Duration;

use rustix::process::Signal;

use crate::fixture::Fixture;
use crate::support::data::noise;
use crate::support::golden::{self, Case};
use crate::support::process::{Background, assert_failed, children, signal, succeeds, wait_for};
use crate::support::sabotage;

/// Checkpoints follow each other so closely that many failures fall into one.
const KEPT: &str = "--checkpoint-dir kept --checkpoint-every 0.03";

pub fn trials() -> std::ops::Range<u64> {
    0..std::env::var("PARTIME_TRIALS").map_or(3, |count| count.parse().unwrap())
}

fn fixture(seed: u64) -> Fixture {
    let names = [
        crate::fixture::CASE,
        "residual_3-stages_latest_adam_cross-entropy_gaps",
        "residual_2-stages_matched_sgd_cross-entropy_window",
    ];
    Fixture::of(Case { samples: 300, ..golden::case(names[seed as usize % names.len()]) })
}

#[test]
fn killed_and_frozen_workers_change_no_bit() {
    for seed in trials() {
        let work = fixture(seed);
        let expected = work.undisturbed();
        sabotage::workers(&mut work.run(&format!("{KEPT} --fps 400")), seed);
        assert!(work.take_results() == expected, "trial {seed}");
    }
}

#[test]
fn a_run_that_is_killed_outright_goes_on_with_the_same_flags() {
    for seed in trials() {
        let work = fixture(seed);
        let expected = work.undisturbed();
        for chance in noise(seed, 3) {
            let (before, mut run) = (
                work.checkpoints().pop(),
                Background::start(&mut work.run(&format!("{KEPT} --fps 400"))),
            );
            wait_for("a new checkpoint", || {
                (work.checkpoints().pop() > before || run.has_ended()).then_some(())
            });
            std::thread::sleep(Duration::from_secs_f32(0.15 * chance));
        }
        let last = work.run(&format!("{KEPT} --fps 400")).output().unwrap();
        assert!(
            last.status.success()
                && String::from_utf8_lossy(&last.stderr).contains("resuming from"),
            "{last:?}"
        );
        assert!(work.take_results() == expected, "trial {seed}");
    }
}

#[test]
fn submit_goes_on_when_its_coordinator_comes_back() {
    let work = fixture(2);
    let expected = work.undisturbed();
    let flags = format!("{KEPT} --window 5");
    let mut server = work.serve(&flags);
    let submit = Background::start(&mut work.submit(&server, "--fps 200"));
    for how in [Signal::KILL, Signal::TERM] {
        let before = work.checkpoints().pop();
        wait_for("a new checkpoint", || (work.checkpoints().pop() > before).then_some(()));
        std::thread::sleep(Duration::from_millis(20));
        server.end(how);
        server = work.serve(&format!("{flags} --listen {}", server.address));
    }
    submit.succeeds();
    assert!(work.take_results() == expected);
}

#[test]
fn restarts_have_a_budget_and_what_was_learned_outlives_it() {
    let work = fixture(0);
    let expected = work.undisturbed();
    let mut run = Background::start(&mut work.run(&format!("{KEPT} --fps 50 --max-restarts 2")));
    wait_for("a checkpoint", || work.checkpoints().pop());
    wait_for("the run to give up", || {
        children(run.pid()).first().inspect(|&&worker| signal(worker, Signal::KILL));
        run.has_ended().then_some(())
    });
    assert_failed(&run.output(), &["failed", "the 2 restarts", "--max-restarts"]);
    succeeds(&mut work.run(KEPT));
    assert!(work.take_results() == expected);
}
