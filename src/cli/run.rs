//! `partime run`.

use std::path::PathBuf;

use super::flags::{KeepFlags, ModelFlags, StreamFlags};
use super::print;
use super::serving::ServeFlags;
use crate::runner::feeder::{Feeder, check_window};
use crate::runner::record::Position;
use crate::runner::result_log::ResultLog;
use crate::runner::trace::Trace;
use crate::signals::{interruption, unless_interrupted};

use crate::coordinator::stored_notes;
use crate::error::Result;
use crate::model::Loss;
use crate::proto::narrow;

#[derive(clap::Args)]
pub struct Args {
    /// Write a timeline of the stages, for Perfetto
    #[arg(long, value_name = "FILE.json")]
    trace: Option<PathBuf>,
    #[command(flatten)]
    model: ModelFlags,
    #[command(flatten)]
    stream: StreamFlags,
    #[command(flatten)]
    keep: KeepFlags,
    #[command(flatten)]
    serve: ServeFlags,
}

pub async fn main(mut args: Args) -> Result<()> {
    args.model.placement.others_start_workers = args.serve.wait_for_workers;
    let ports = args.serve.bind().await?;
    let (mut results, forecast) = (args.stream.results.open()?, &args.stream.source.forecast);
    let stored = args.keep.checkpoint_dir.as_deref().and_then(stored_notes);
    let notes = stored.unwrap_or_else(|| args.model.notes());
    let (model, options, mut source) =
        forecast.open(&args.model.network, &notes, |inputs| args.stream.options(inputs))?;
    let stop = interruption()?;
    let mut settings = args.keep.apply(args.model.settings(model, Some(source.input_shapes()))?)?;
    let loss = settings.learning.as_ref().map(|learning| learning.loss.clone());
    let compiler = settings.first_compiler()?;
    check_window(&options, compiler.state_slots > 0)?;
    let (name, output_shapes) =
        (loss.as_ref().map(Loss::to_string), compiler.network.output_shapes());
    args.stream.check_targets(
        (&name.unwrap_or_default(), compiler.targets().len()),
        &source,
        &output_shapes,
    )?;
    let task = forecast.task((loss, compiler.targets().len()), &mut source, &output_shapes[0])?;
    let mut trace = Trace::create(args.trace.as_deref())?;
    (settings.trace, settings.notes) = (args.trace.is_some(), source.notes(&options));

    // A live source has no position to go back to; only its learning resumes.
    let folder = args.keep.checkpoint_dir.as_ref();
    let name = folder.and_then(|folder| args.stream.keep_place(&mut source, folder));
    results.appends = folder.is_some() && name.is_none();
    let mut recorder =
        results.recorder(&task, (&options, &source), (&output_shapes, true), &stop)?;
    if let Some((folder, own)) = folder.zip(name.clone()) {
        let log =
            recorder.log.insert(ResultLog::new(folder.join(format!("{own}.results")))).clone();
        settings.before_checkpoint = Some(Box::new(move |progress| {
            log.secure(Position {
                answer: progress.positions.get(&own),
                score: progress.scored.get(&own),
            })
        }));
    }
    let pipeline = args.keep.start(settings, &stop)?;
    let serving = ports.serve(&pipeline);
    let streamed = async {
        unless_interrupted(&stop, pipeline.ready()).await?;
        let stream = args.stream.settings(name, &task);
        let open = async |samples| pipeline.open_stream(stream, samples).await;
        Feeder::new(options, source, task, stop.clone()).stream(open, &mut recorder).await
    }
    .await;

    let learned = recorder.summary.answered > 0;
    let summary = recorder.finish(streamed);
    let saved = if learned { args.keep.save(&pipeline).await } else { Ok(()) };
    trace.add("run", &pipeline).await;
    let balance = pipeline.overview().plan.map(|plan| narrow(&plan.balance));
    let stopped = pipeline.stop().await.and(serving.ended().await);
    let summary = summary?;
    saved.and(stopped).and_then(|()| trace.finish())?;
    results.print(&print::summary(&summary, results.json, &balance.unwrap_or_default()));
    Ok(())
}
