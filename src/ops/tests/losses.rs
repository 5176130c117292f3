//! Losses that are graphs.

use super::*;

#[test]
fn a_loss_weighs_several_outputs_targets_and_inputs() {
    assert_gradients(
        "input = [3]
         outputs = ['a', 'b', 'p', 'a']
         targets = [{ name = 'values', like = 'a' }, { name = 'class', classes_of = 'b' }, { name = 'odds', shape = [3] }]
         layers = [{ type = 'linear', name = 'a', features = 3 }, { type = 'linear', name = 'b', features = 3 },
                   { type = 'sigmoid', name = 'p' }]
         loss = [
           { type = 'mse', from = ['a', 'values'], weight = 2 }, { type = 'cross_entropy', from = ['b', 'class'], weight = 0.5 },
           { type = 'bce', from = ['p', 'odds'] }, { type = 'cross_entropy', from = ['a', 'odds'] },
           { type = 'mse', from = ['a', 'b'] }, { type = 'cross_entropy', from = ['a', 'p'] },
           { type = 'sigmoid', from = 'a' }, { type = 'bce', from = 'p' },
           { type = 'sub', from = ['b', 'input'] }, { type = 'pow', weight = 0.3 }]",
    );
}

#[test]
fn a_fused_loss_equals_its_graph() {
    for term in ["mse", "bce", "cross_entropy"] {
        // A target that comes from an output could have a gradient, which only the graph gives.
        let [fused, graph] = ["input", "same"].map(|target| {
            let text = format!(
                "input = [3, 2]\noutputs = ['y', 'same']\nloss = [{{ type = '{term}', from = ['y', '{target}'] }}]
                 layers = [{{ type = 'identity', name = 'same' }}, {{ type = 'linear', features = 2 }}, {{ type = 'sigmoid', name = 'y' }}]"
            );
            let mut stage = Stage::new(&text, &[]);
            let steps = stage.program.steps(Phase::Loss);
            assert_eq!(steps.len() == 1, target == "input", "{term}");
            let loss = stage.run(&[Phase::Forward, Phase::Loss]).loss;
            [vec![loss], stage.gradients().remove(0).1].concat()
        });
        assert!(
            fused.iter().zip(&graph).all(|(a, b)| (a - b).abs() < 1e-6),
            "{term}: {fused:?} {graph:?}"
        );
    }
}
