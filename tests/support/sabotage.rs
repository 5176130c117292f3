//! Seeded failures of a run's own workers.

use std::process::Command;
use std::time::Duration;

use rustix::process::Signal;

use super::data::noise;
use super::process::{Background, children, is_running, signal, wait_for};

/// Runs `command` to a good end. On the way it kills or freezes a random worker at a random
/// moment, and then kills one of the new workers, during the recovery or soon after it.
pub fn workers(command: &mut Command, seed: u64) {
    let chances = noise(seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) + 1, 5);
    let mut run = Background::start(command);
    let first = if chances[4] < 0.3 { Signal::STOP } else { Signal::KILL };
    for (delay, pick, how) in [
        (0.7 * chances[0], chances[1], first),
        (0.1 * chances[2].powi(2), chances[3], Signal::KILL),
    ] {
        wait_for("workers", || (run.has_ended() || !children(run.pid()).is_empty()).then_some(()));
        std::thread::sleep(Duration::from_secs_f32(delay));
        let crew = children(run.pid());
        crew.get((pick * crew.len() as f32) as usize).inspect(|&&worker| signal(worker, how));
        wait_for("the old workers to go", || (!crew.iter().copied().any(is_running)).then_some(()));
    }
    let output = run.output();
    let log = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.success() && log.contains("restarting the workers"),
        "trial {seed}:\n{log}"
    );
}
