//! `partime submit`.

use std::path::PathBuf;

use super::flags::{ConnectFlags, StreamFlags};
use super::pump;
use super::recorder::{Note, Recorder};
use super::signals::interruption;
use crate::atomic_file::AtomicFile;
use crate::error::{Error, Result};
use crate::model::Loss;
use crate::proto::v1::DescribeRequest;
use crate::proto::widen;
use crate::stream::Stream;

#[derive(clap::Args)]
pub struct Args {
    /// Write the pipeline's weights to this safetensors file at the end
    #[arg(long, value_name = "FILE")]
    save: Option<PathBuf>,
    #[command(flatten)]
    connection: ConnectFlags,
    #[command(flatten)]
    stream: StreamFlags,
}

pub async fn main(args: Args) -> Result<()> {
    let mut client = args.connection.connect().await?;
    let description = client.rpc.describe(DescribeRequest {}).await?.into_inner();
    let channels = description.inputs.first().and_then(|shape| shape.sizes.get(1));
    let channels =
        channels.ok_or_else(|| Error::System("the coordinator describes no input".into()))?;
    let source = Stream::open(&args.stream.options(*channels as usize))?;
    let stop = interruption()?;
    let loss = Loss::parse(&description.loss).unwrap_or(None);
    args.stream.check_targets(loss, source.has_targets())?;
    let output_shape = description
        .outputs
        .first()
        .filter(|_| description.shapes_fixed)
        .map(|shape| widen(&shape.sizes));
    let mut recorder = Recorder::new(&args.stream, output_shape.as_deref(), source.expected_len())?;
    args.save.as_deref().map(AtomicFile::create).transpose()?;

    let streamed = async {
        let (samples, notes) =
            pump::read(source.map(move |item| Ok(Note::take(item?, loss))), &stop)?;
        let (_, mut results) = client.open_stream(args.stream.settings(None), samples).await?;
        while let Some((outcome, note)) = notes.next(&mut results).await? {
            pump::check_learning(&outcome)?;
            recorder.record(&outcome, note)?;
        }
        Ok(())
    }
    .await;

    let summary = recorder.finish(streamed)?;
    if let Some(path) = &args.save {
        AtomicFile::create(path)?.finish(&client.weights().await?)?;
    }
    let stages =
        client.rpc.describe(DescribeRequest {}).await.map(|reply| reply.into_inner().stages);
    summary.print(
        args.stream.json,
        &stages.unwrap_or_default().iter().map(|stage| stage.layer_count).collect::<Vec<_>>(),
    );
    Ok(())
}
