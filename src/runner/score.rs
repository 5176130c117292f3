//! Sets a pipeline up to score a network on a test set.

use crate::coordinator::Settings;
use crate::model::{GradientRule, Learning, Loss, Optimizer, OptimizerKind};

/// Cross-entropy for targets that lack the output's channels, which makes them class numbers.
pub fn default_loss(target: &[usize], output: &[usize]) -> Loss {
    let values = |shape: &[usize]| shape.iter().product::<usize>();
    match output.get(1) {
        Some(&classes @ 2..) if values(target) * classes == values(output) => Loss::CrossEntropy,
        _ => Loss::Mse,
    }
}

/// A pipeline finds losses only if it could learn. With every layer frozen it sets no memory aside
/// for that, and takes the batches of one that a learning batch norm would refuse.
pub fn only_score(settings: &mut Settings, loss: Loss) {
    settings.model.freeze_all();
    let optimizer = Optimizer::new(OptimizerKind::Sgd);
    settings.learning = Some(Learning { loss, optimizer, gradients: GradientRule::Latest });
}
