//! `partime submit`.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use super::flags::{ConnectFlags, ForecastFlag, StreamFlags};
use super::print;
use crate::atomic_file::AtomicFile;
use crate::error::{Error, Result};
use crate::model::{Input, Loss, Weights};
use crate::proto::v1::{DescribeRequest, Shape};
use crate::proto::{dtype, widen};
use crate::runner::feeder::{Feeder, check_window};
use crate::signals::interruption;
use crate::stream::Stream;

const RETRY: Duration = Duration::from_millis(250);

#[derive(clap::Args)]
pub struct Args {
    /// Write the pipeline's weights to this safetensors file at the end
    #[arg(long, value_name = "FILE")]
    save: Option<PathBuf>,
    /// Name the stream, to go on from where an earlier submit of that name stopped
    #[arg(long)]
    name: Option<String>,
    #[command(flatten)]
    connection: ConnectFlags,
    #[command(flatten)]
    stream: StreamFlags,
}

pub async fn main(args: Args) -> Result<()> {
    let results = args.stream.results.open()?;
    let mut client = args.connection.connect().await?;
    let description = client.rpc.describe(DescribeRequest {}).await?.into_inner();
    let input = |shape: &Shape| Input {
        shape: widen(shape.sizes.get(1..).unwrap_or_default()),
        resizable: !description.shapes_fixed,
        dtype: dtype(shape.r#type).unwrap_or_default(),
        ..Input::default()
    };
    let inputs: Vec<_> = description.inputs.iter().map(input).collect();
    let outputs: Vec<_> = description.outputs.iter().map(|shape| widen(&shape.sizes)).collect();
    if inputs.is_empty() || outputs.is_empty() {
        return Err(Error::System("the coordinator describes no input or no output".into()));
    }
    let options = ForecastFlag::remote_options(&description.model, args.stream.options(&inputs))?;
    check_window(&options, description.carries_state)?;
    let mut source = Stream::open(&options)?;
    let stop = interruption()?;
    let loss = Loss::parse(&description.loss).unwrap_or(Some(Loss::Graph(Default::default())));
    // Release 0.1 lists no targets.
    let named = matches!(loss, Some(Loss::Mse | Loss::L1 | Loss::Bce | Loss::CrossEntropy));
    let targets = description.targets.len().max(named.into());
    args.stream.check_targets((&description.loss, targets), &source, &outputs)?;
    let task = args.stream.source.forecast.task((loss, targets), &mut source, &outputs[0])?;
    let shapes = (&outputs[..], description.shapes_fixed);
    let mut recorder = results.recorder(&task, (&options, &source), shapes, &stop)?;
    args.save.as_deref().map(AtomicFile::create).transpose()?;

    let resumable = description.keeps_checkpoints;
    let name =
        args.name.clone().or(resumable.then(|| format!("submit-{:016x}", rand::random::<u64>())));
    let (patience, notes) = (options.patience, source.notes(&options));
    let stream = args.stream.settings(name, &task);
    let mut feeder = Feeder::new(options, source, task, stop.clone());
    // When the wait began, and at which sample.
    let mut waiting: Option<(Instant, u64)> = None;
    let streamed = loop {
        // The channel connects again by itself.
        let open = async |samples| client.open_stream(stream.clone(), samples).await;
        let problem = match feeder.stream(open, &mut recorder).await {
            Err(Error::Unavailable(problem)) if resumable && !stop.is_cancelled() => problem,
            ended => break ended,
        };
        if waiting.is_none_or(|(_, sample)| sample != recorder.next.answer) {
            tracing::warn!("{problem}; waiting up to {:.0?} for the coordinator", patience);
            waiting = Some((Instant::now(), recorder.next.answer));
        } else if waiting.is_some_and(|(since, _)| since.elapsed() > patience) {
            break Err(Error::Unavailable(problem));
        }
        tokio::time::sleep(RETRY).await;
    };

    let summary = recorder.finish(streamed)?;
    if let Some(path) = &args.save {
        let mut bytes = client.weights().await?;
        if !notes.is_empty() {
            let weights = Weights::from_safetensors(&bytes).map_err(Error::System)?;
            bytes = Weights { notes, ..weights }.to_safetensors()?;
        }
        AtomicFile::create(path)?.finish(&bytes)?;
    }
    let stages =
        client.rpc.describe(DescribeRequest {}).await.map(|reply| reply.into_inner().stages);
    let balance: Vec<_> =
        stages.unwrap_or_default().iter().map(|stage| stage.layer_count).collect();
    results.print(&print::summary(&summary, results.json, &balance));
    Ok(())
}
