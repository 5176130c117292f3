//! `partime eval`.

use serde_json::json;

use super::flags::{ModelFlags, ResultFlags, SourceFlags};
use super::print;
use crate::console::to_stdout;
use crate::coordinator::Pipeline;
use crate::error::{Result, invalid};
use crate::model::Loss;
use crate::runner::recorder::Recorder;
use crate::runner::score::{Score, default_loss, only_score};
use crate::signals::interruption;
use crate::stream::{Fault, Faults, Stream};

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
    let options = args.source.options(&model.inputs);
    let source = Stream::open(&options)?;
    let stop = interruption()?;
    let mut settings = args.model.settings(model, Some(source.input_shapes()))?;
    let named_loss = settings.learning.take().map(|learning| learning.loss);
    let output_shapes = settings.first_compiler()?.network.output_shapes();
    let first_target = source.target_shapes().first();
    let loss = match (named_loss.filter(|loss| *loss != Loss::Client), first_target) {
        (Some(loss), _) => loss,
        (None, target) => {
            target.map_or(Loss::Mse, |target| default_loss(target, &output_shapes[0]))
        }
    };
    only_score(&mut settings, loss.clone());
    let needs_targets = !settings.first_compiler()?.targets().is_empty();
    if needs_targets && first_target.is_none() {
        invalid!(
            "there is nothing to score the outputs against; give --targets or --target-columns"
        );
    }
    if let Some(classes) =
        source.classes().filter(|_| needs_targets && !matches!(loss, Loss::Graph(_)))
    {
        classes.check(&output_shapes[0])?;
    }
    if settings.weights.is_none() {
        tracing::warn!("there is no --weights, so this scores a network that has learned nothing");
    }
    let mut recorder =
        Recorder::new(&args.results.files(), &output_shapes, true, source.expected_len())?;

    let pipeline = Pipeline::start(settings)?;
    let mut score = Score::default();
    let streamed = score.stream(&pipeline, source, &loss, &mut recorder, &stop).await;
    let (summary, stopped) = (recorder.finish(streamed), pipeline.stop().await);
    summary.and(stopped)?;
    print_score(&score, &loss, &options.faults, args.results.json);
    Ok(())
}

fn print_score(score: &Score, loss: &Loss, faults: &Faults, as_json: bool) {
    let [gaps, damaged] = [Fault::Gap, Fault::Damage].map(|fault| faults.count(fault));
    let accuracy = score.accuracy();
    if as_json {
        return print::json(&json!({
            "samples": score.samples,
            "scored": score.scored,
            "loss_name": loss.to_string(),
            "loss": score.loss.get(),
            "accuracy": accuracy,
            "gaps": gaps,
            "damaged": damaged,
        }));
    }
    let name = loss.to_string();
    let columns = [
        ("samples", Some(score.samples.to_string())),
        ("scored", Some(score.scored.to_string())),
        (name.as_str(), score.loss.get().map(|loss| format!("{loss:.5}"))),
        ("accuracy", accuracy.map(|share| format!("{:.2}%", 100.0 * share))),
        ("gaps", (gaps > 0).then(|| gaps.to_string())),
        ("damaged", (damaged > 0).then(|| damaged.to_string())),
    ];
    let (header, row): (Vec<_>, Vec<_>) =
        columns.into_iter().filter_map(|(title, cell)| Some((title, cell?))).unzip();
    to_stdout(&print::table(&header, [row], &[]));
}
