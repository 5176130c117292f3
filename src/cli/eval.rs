//! `partime eval`.

use serde_json::json;
use tokio_util::sync::CancellationToken;

use super::flags::{ModelFlags, ResultFlags, SourceFlags};
use super::print::{self, Mean};
use super::pump;
use super::recorder::{Note, Recorder};
use super::signals::{interruption, unless_interrupted};
use crate::coordinator::{Pipeline, Settings, StreamSettings};
use crate::error::{Result, invalid};
use crate::model::{GradientRule, Learning, Loss, Op, Optimizer, OptimizerKind};
use crate::stream::Stream;
use crate::tensor::Tensor;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    model: ModelFlags,
    #[command(flatten)]
    source: SourceFlags,
    #[command(flatten)]
    results: ResultFlags,
}

pub async fn main(args: Args) -> Result<()> {
    let model = args.model.model()?;
    let source = Stream::open(&args.source.options(&model.inputs))?;
    let stop = interruption()?;
    let mut settings = args.model.settings(model, Some(source.input_shapes()))?;
    let named_loss = settings.learning.take().map(|learning| learning.loss);
    let output_shapes = settings.first_compiler()?.network.output_shapes();
    let loss = match (named_loss, source.target_shape()) {
        (Some(loss), _) if !loss.needs_target() && loss != Loss::Client => loss,
        (_, None) => invalid!(
            "there is nothing to score the outputs against; give --targets or --target-columns"
        ),
        (None | Some(Loss::Client), Some(target)) => default_loss(target, &output_shapes[0]),
        (Some(loss), _) => loss,
    };
    if let Some(classes) = source.classes().filter(|_| loss.needs_target()) {
        classes.check(&output_shapes[0])?;
    }
    if settings.weights.is_none() {
        tracing::warn!("there is no --weights, so this scores a network that has learned nothing");
    }
    only_score(&mut settings, loss);
    let mut recorder = Recorder::new(&args.results, &output_shapes, true, source.expected_len())?;

    let pipeline = Pipeline::start(settings)?;
    let mut score = Score::default();
    let streamed = score.stream(&pipeline, source, loss, &mut recorder, &stop).await;
    let (summary, stopped) = (recorder.finish(streamed), pipeline.stop().await);
    summary.and(stopped)?;
    score.print(loss, args.results.json);
    Ok(())
}

/// Cross-entropy for targets that lack the output's channels, which makes them class numbers.
fn default_loss(target: &[usize], output: &[usize]) -> Loss {
    let values = |shape: &[usize]| shape.iter().product::<usize>();
    match output.get(1) {
        Some(&classes @ 2..) if values(target) * classes == values(output) => Loss::CrossEntropy,
        _ => Loss::Mse,
    }
}

/// A pipeline finds losses only if it could learn. With every layer frozen it sets no memory aside
/// for that, and takes the batches of one that a learning batch norm would refuse.
fn only_score(settings: &mut Settings, loss: Loss) {
    for layer in &mut settings.model.layers {
        layer.frozen = true;
        if let Op::BatchNorm { batch_statistics, .. } = &mut layer.op {
            *batch_statistics = false;
        }
    }
    let optimizer = Optimizer::new(OptimizerKind::Sgd);
    settings.learning = Some(Learning { loss, optimizer, gradients: GradientRule::Latest });
}

#[derive(Default)]
struct Score {
    samples: u64,
    /// The samples that have a loss.
    scored: u64,
    loss: Mean,
    labels: u64,
    right: u64,
}

impl Score {
    async fn stream(
        &mut self,
        pipeline: &Pipeline,
        source: Stream,
        loss: Loss,
        recorder: &mut Recorder,
        stop: &CancellationToken,
    ) -> Result<()> {
        unless_interrupted(stop, pipeline.ready()).await?;
        let items = source.map(move |item| {
            let (sample, note) = Note::take(item?, Some(loss));
            let target = sample.target.clone();
            Ok((sample, (note, target)))
        });
        let (samples, notes) = pump::read(items, stop)?;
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
                let verdicts = verdicts(loss, output, &target.data);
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

    fn print(&self, loss: Loss, as_json: bool) {
        let accuracy = (self.labels > 0).then(|| self.right as f64 / self.labels as f64);
        if as_json {
            return print::json(&json!({
                "samples": self.samples,
                "scored": self.scored,
                "loss_name": loss.to_string(),
                "loss": self.loss.get(),
                "accuracy": accuracy,
            }));
        }
        let name = loss.to_string();
        let columns = [
            ("samples", Some(self.samples.to_string())),
            ("scored", Some(self.scored.to_string())),
            (name.as_str(), self.loss.get().map(|loss| format!("{loss:.5}"))),
            ("accuracy", accuracy.map(|share| format!("{:.2}%", 100.0 * share))),
        ];
        let (header, row): (Vec<_>, Vec<_>) =
            columns.into_iter().filter_map(|(title, cell)| Some((title, cell?))).unzip();
        print::to_stdout(&print::table(&header, [row], &[]));
    }
}

/// For each class label in one sample's target, whether the output gives it.
fn verdicts(loss: Loss, output: &Tensor, target: &[f32]) -> Vec<bool> {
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
        assert_eq!(verdicts(Loss::CrossEntropy, &output, &[1.0, 1.0]), [true, false]);
        let probabilities = [0.5, 1.0, 0.2, 0.0, 0.3, 0.0];
        assert_eq!(verdicts(Loss::CrossEntropy, &output, &probabilities), [false, true]);
        let output = Tensor::new(vec![1, 3], vec![0.9, 0.4, 0.2]);
        assert_eq!(verdicts(Loss::Bce, &output, &[1.0, 1.0, 0.0]), [true, false, true]);
        assert!(verdicts(Loss::Mse, &output, &[1.0, 1.0, 0.0]).is_empty());
    }
}
