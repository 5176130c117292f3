//! Scores a network on a test set.

use tokio_util::sync::CancellationToken;

use super::recorder::{Note, Recorder};
use super::source_thread;
use crate::coordinator::{Pipeline, Settings, StreamSettings};
use crate::error::{Result, invalid};
use crate::mean::Mean;
use crate::model::{GradientRule, Learning, Loss, Optimizer, OptimizerKind};
use crate::signals::unless_interrupted;
use crate::stream::Stream;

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

#[derive(Default)]
pub struct Score {
    pub samples: u64,
    /// The samples that have a loss.
    pub scored: u64,
    pub loss: Mean,
    labels: crate::model::loss::Labels,
}

impl Score {
    pub async fn stream(
        &mut self,
        pipeline: &Pipeline,
        source: Stream,
        loss: &Loss,
        recorder: &mut Recorder,
        stop: &CancellationToken,
    ) -> Result<()> {
        unless_interrupted(stop, pipeline.ready()).await?;
        let is_flow = matches!(loss, Loss::Flow { .. });
        let items = source.map(move |item| {
            let item = item?;
            let target = item.sample.targets.first().cloned();
            let (sample, note) = Note::take(item, is_flow);
            Ok((sample, (note, target)))
        });
        let (samples, notes) = source_thread::read(items, stop)?;
        let settings = StreamSettings { inference_only: true, ..StreamSettings::default() };
        let (_, mut results) = pipeline.open_stream(settings, samples).await?;
        recorder.begin(0)?;
        while let Some((outcome, (note, target))) = notes.next(&mut results).await? {
            if outcome.loss.is_some_and(|loss| !loss.is_finite()) {
                invalid!(
                    "the loss of sample {} is not finite; scale the inputs as they were in training",
                    outcome.sample
                );
            }
            self.samples += 1;
            self.scored += u64::from(outcome.loss.is_some());
            self.loss.add(outcome.loss);
            if let Some((output, target)) = outcome.outputs.first().zip(target) {
                self.labels = self.labels.plus(loss.labels(
                    &output.shape,
                    &output.data.reals(),
                    &target.data,
                ));
            }
            recorder.record(outcome, note)?;
        }
        if self.scored == 0 && !stop.is_cancelled() {
            invalid!("none of the {} samples has a target, so there is no score", self.samples);
        }
        Ok(())
    }

    pub fn accuracy(&self) -> Option<f64> {
        self.labels.accuracy()
    }
}
