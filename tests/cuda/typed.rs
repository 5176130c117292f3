//! Whole numbers, shared weights and a loss that is a graph.

use crate::Gpus;
use crate::support::data::assert_close;
use crate::support::typed::{CUTS, learn};

/// The CPU's results are compared with PyTorch's in `tests/python/test_graphs.py`.
#[test]
fn gpus_learn_as_the_cpu_does_across_a_restart() {
    let Some(gpus) = Gpus::new() else { return };
    for flags in ["--workers 1", CUTS, &format!("{CUTS} --gradients latest --window 2")] {
        let expected = learn(&format!("{flags} --devices cpu"), false, |_| {});
        let found = learn(flags, true, |run| _ = gpus.apply(run, "--devices cuda"));
        for (name, values) in &expected {
            assert_close(&format!("{flags}: {name}"), &found[name], values);
        }
    }
}
