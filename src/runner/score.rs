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
use crate::tensor::Tensor;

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
    labels: u64,
    right: u64,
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
                let verdicts = verdicts(loss, &output.clone().into_reals(), &target.data);
                self.labels += verdicts.len() as u64;
                self.right += verdicts.iter().filter(|&&right| right).count() as u64;
            }
            recorder.record(outcome, note)?;
        }
        if self.scored == 0 && !stop.is_cancelled() {
            invalid!("none of the {} samples has a target, so there is no score", self.samples);
        }
        Ok(())
    }

    pub fn accuracy(&self) -> Option<f64> {
        (self.labels > 0).then(|| self.right as f64 / self.labels as f64)
    }
}

/// For each class label in one sample's target, whether the output gives it.
fn verdicts(loss: &Loss, output: &Tensor, target: &[f32]) -> Vec<bool> {
    match loss {
        Loss::CrossEntropy => {
            let places = output.shape.iter().skip(2).product();
            let best = |values: &[f32], place: usize| {
                let scores = values[place..].iter().step_by(places).enumerate();
                scores.reduce(|best, next| if next.1 > best.1 { next } else { best }).map(|b| b.0)
            };
            let label = |place| match target.len() == output.data.len() {
                true => best(target, place),
                false => Some(target[place] as usize),
            };
            (0..places).map(|place| best(&output.data, place) == label(place)).collect()
        }
        Loss::Bce => {
            output.data.iter().zip(target).map(|(&p, &t)| (p > 0.5) == (t > 0.5)).collect()
        }
        _ => Vec::new(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_pixel_is_judged_along_the_channels() {
        let output = Tensor::new(vec![1, 3, 1, 2], vec![0.1, 5.0, 0.7, 5.0, 0.2, -1.0]);
        assert_eq!(verdicts(&Loss::CrossEntropy, &output, &[1.0, 1.0]), [true, false]);
        let probabilities = [0.5, 1.0, 0.2, 0.0, 0.3, 0.0];
        assert_eq!(verdicts(&Loss::CrossEntropy, &output, &probabilities), [false, true]);
        let output = Tensor::new(vec![1, 3], vec![0.9, 0.4, 0.2]);
        assert_eq!(verdicts(&Loss::Bce, &output, &[1.0, 1.0, 0.0]), [true, false, true]);
        assert!(verdicts(&Loss::Mse, &output, &[1.0, 1.0, 0.0]).is_empty());
    }
}
