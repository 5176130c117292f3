//! Links between GPUs on machines where NCCL does not simply work.

use crate::Gpus;
use crate::stand_in::StandIn;
use crate::support::golden;
use crate::support::process::partime;

const FOUR: &str = "residual_4-stages_matched_adam_cross-entropy";

fn senders(gpus: &Gpus) -> Vec<bool> {
    gpus.stand_in().processes().iter().map(|process| process.counts.sends > 0).collect()
}

#[test]
fn a_link_that_cannot_connect_goes_through_the_host_and_says_why() {
    // The step that fails, on which GPU, and the stages that still have an NCCL link.
    let failures = [
        (0, 0, "no socket interface", [false, true, true, true]),
        (1, 1, "no socket interface", [false, false, true, true]),
        (2, 3, "/dev/shm", [true, true, true, false]),
    ];
    for version in [22105, 23203] {
        for (step, gpu, cause, linked) in failures {
            let Some(machine) = StandIn::new() else { return };
            let machine =
                machine.with("STAND_IN_NCCL", version).with("STAND_IN_NCCL_FAILS_AT", step);
            let gpus = Gpus::StandIn(machine.with("STAND_IN_NCCL_FAILS_ON", gpu));
            let (_, log) = gpus.check(&golden::case(FOUR), "--devices cuda");
            let said = |line: &str| line.contains("through host memory") && line.contains(cause);
            assert!(log.lines().any(said), "{log}");
            assert_eq!(senders(&gpus), linked, "{version}, step {step}");
        }
    }
}

#[test]
fn a_link_that_fails_while_it_is_timed_is_not_tried_again() {
    let (Some(machine), work) = (StandIn::new(), tempfile::tempdir().unwrap()) else { return };
    let gpus = Gpus::StandIn(machine.with("STAND_IN_NCCL_FAILS_ON", 1));
    let mut bench = partime(work.path(), "bench --model pixelwise:layers=2 --size 4x4 --loss mse");
    let output = gpus.apply(&mut bench, "--devices cuda --stages 2 --frames 2").output().unwrap();
    let log = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success(), "{log}");
    assert_eq!(log.matches("through host memory").count(), 1, "{log}");
}

#[test]
fn nccl_connects_in_a_container_without_numa_and_leaves_most_of_the_gpu_to_compute() {
    let Some(machine) = StandIn::new() else { return };
    let gpus = Gpus::StandIn(machine.with("STAND_IN_NCCL", 22602).with("STAND_IN_NO_NUMA", 1));
    gpus.check(&golden::case(FOUR), "--devices cuda");
    assert_eq!(senders(&gpus), [true; 4]);
    assert!(gpus.stand_in().processes().iter().all(|process| process.counts.transfer_blocks == 4));
}
