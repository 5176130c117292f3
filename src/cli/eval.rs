//! `partime eval`.

use serde_json::json;

use super::flags::{ModelFlags, ResultFlags, SourceFlags};
use super::print;
use crate::coordinator::{Pipeline, StreamSettings};
use crate::error::{Result, invalid};
use crate::model::Loss;
use crate::runner::feeder::Feeder;
use crate::runner::score::{default_loss, only_score};
use crate::runner::summary::Summary;
use crate::signals::{interruption, unless_interrupted};
use crate::stream::Fault;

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
    let (results, forecast) = (args.results.open()?, &args.source.forecast);
    let (model, options, mut source) =
        forecast
            .open(&args.model.network, &args.model.notes(), |inputs| args.source.options(inputs))?;
    let stop = interruption()?;
    let mut settings = args.model.settings(model, Some(source.input_shapes()))?;
    let named_loss = settings.learning.take().map(|learning| learning.loss);
    let output_shapes = settings.first_compiler()?.network.output_shapes();
    let first_target = source.target_shapes().first().cloned();
    let loss = match (named_loss.filter(|loss| *loss != Loss::Client), &first_target) {
        (Some(loss), _) => loss,
        (None, target) => {
            target.as_ref().map_or(Loss::Mse, |target| default_loss(target, &output_shapes[0]))
        }
    };
    only_score(&mut settings, loss.clone());
    let targets = settings.first_compiler()?.targets().len();
    if targets > 0 && first_target.is_none() && forecast.horizon.is_none() {
        invalid!(
            "there is nothing to score the outputs against; give --targets or --target-columns"
        );
    }
    if let Some(classes) =
        source.classes().filter(|_| targets > 0 && !matches!(loss, Loss::Graph(_)))
    {
        classes.check(&output_shapes[0])?;
    }
    if settings.weights.is_none() {
        tracing::warn!("there is no --weights, so this scores a network that has learned nothing");
    }
    let task = forecast.task((Some(loss.clone()), targets), &mut source, &output_shapes[0])?;
    let mut recorder =
        results.recorder(&task, (&options, &source), (&output_shapes, true), &stop)?;
    recorder.needs_finite_loss = true;

    let pipeline = Pipeline::start(settings)?;
    let streamed = async {
        unless_interrupted(&stop, pipeline.ready()).await?;
        let stream = StreamSettings { inference_only: true, ..task.stream_settings() };
        let open = async |samples| pipeline.open_stream(stream, samples).await;
        Feeder::new(options, source, task, stop.clone()).stream(open, &mut recorder).await?;
        if recorder.summary.scored == 0 && !stop.is_cancelled() {
            let samples = recorder.summary.answered;
            invalid!("none of the {samples} samples has a target, so there is no score");
        }
        Ok(())
    }
    .await;
    let (summary, stopped) = (recorder.finish(streamed), pipeline.stop().await);
    results.print(&score(
        &summary.and_then(|summary| stopped.map(|()| summary))?,
        &loss,
        results.json,
    ));
    Ok(())
}

fn score(summary: &Summary, loss: &Loss, as_json: bool) -> String {
    let [gaps, damaged] = [Fault::Gap, Fault::Damage].map(|fault| summary.faults.count(fault));
    let (score, name) = (&summary.score, loss.to_string());
    let (accuracy, repeating) =
        (score.labels.accuracy(), score.baseline_loss.get().filter(|_| summary.is_forecast));
    if as_json {
        let object = json!({
            "samples": summary.answered,
            "scored": summary.scored,
            "loss_name": name,
            "loss": score.loss.get(),
            "baseline_loss": repeating,
            "accuracy": accuracy,
            "gaps": gaps,
            "damaged": damaged,
        });
        return object.to_string();
    }
    let columns = [
        ("samples", Some(summary.answered.to_string())),
        ("scored", Some(summary.scored.to_string())),
        (name.as_str(), score.loss.get().map(|loss| format!("{loss:.5}"))),
        ("repeating the last", repeating.map(|loss| format!("{loss:.5}"))),
        ("accuracy", accuracy.map(|share| format!("{:.2}%", 100.0 * share))),
        ("gaps", (gaps > 0).then(|| gaps.to_string())),
        ("damaged", (damaged > 0).then(|| damaged.to_string())),
    ];
    let (header, row): (Vec<_>, Vec<_>) =
        columns.into_iter().filter_map(|(title, cell)| Some((title, cell?))).unzip();
    print::table(&header, [row], &[])
}
