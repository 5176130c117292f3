//! `partime run`.

use std::path::PathBuf;

use super::flags::{KeepFlags, ModelFlags, StreamFlags};
use super::pump;
use super::recorder::{Note, Recorder};
use super::signals::{interruption, unless_interrupted};
use super::trace::Trace;
use crate::coordinator::{Pipeline, Settings};
use crate::error::Result;
use crate::proto::narrow;
use crate::stream::Stream;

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
}

pub async fn main(args: Args) -> Result<()> {
    let model = args.model.model()?;
    let source = Stream::open(&args.stream.options(model.inputs[0].shape[0]))?;
    let stop = interruption()?;
    let settings =
        args.keep.apply(args.model.settings(model, Some(vec![source.input_shape().to_vec()]))?)?;
    let loss = settings.learning.map(|learning| learning.loss);
    args.stream.check_targets(loss, source.has_targets())?;
    let output_shapes = settings.first_compiler()?.network.output_shapes();
    let mut recorder = Recorder::new(&args.stream, Some(&output_shapes[0]), source.expected_len())?;
    let mut trace = Trace::create(args.trace.as_deref())?;

    let pipeline = Pipeline::start(Settings { trace: args.trace.is_some(), ..settings })?;
    let streamed = async {
        unless_interrupted(&stop, pipeline.ready()).await?;
        let (samples, notes) =
            pump::read(source.map(move |item| Ok(Note::take(item?, loss))), &stop)?;
        let (_, mut results) = pipeline.open_stream(args.stream.settings(None), samples).await?;
        recorder.start_clock();
        while let Some((outcome, note)) = notes.next(&mut results).await? {
            pump::check_learning(&outcome)?;
            recorder.record(&outcome, note)?;
        }
        Ok(())
    }
    .await;

    let learned = recorder.samples > 0;
    let summary = recorder.finish(streamed);
    let saved = if learned { args.keep.save(&pipeline).await } else { Ok(()) };
    trace.add("run", &pipeline).await;
    let balance = pipeline.overview().plan.map(|plan| narrow(&plan.balance));
    let stopped = pipeline.stop().await;
    let summary = summary?;
    saved.and(stopped).and_then(|()| trace.finish())?;
    summary.print(args.stream.json, &balance.unwrap_or_default());
    Ok(())
}
