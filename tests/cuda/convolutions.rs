//! Which of cuDNN's algorithms a stage takes.

use crate::Gpus;
use crate::stand_in::StandIn;
use crate::support::golden;

const TWO: &str = "residual_2-stages_matched_adam_cross-entropy";

#[test]
fn an_algorithm_that_does_not_fit_or_does_not_run_gives_way_to_the_next() {
    let results = |variable: &str, value: u32| {
        let machine = StandIn::new()?.with("STAND_IN_MEGABYTES", 256).with(variable, value);
        Some(Gpus::StandIn(machine).check(&golden::case(TWO), "--devices cuda").0)
    };
    let Some(second) = results("STAND_IN_WINOGRAD_REFUSES", 1) else { return };
    assert!(results("STAND_IN_WINOGRAD_MEGABYTES", 64).unwrap() != second);
    assert!(results("STAND_IN_WINOGRAD_MEGABYTES", 512).unwrap() == second);
}
