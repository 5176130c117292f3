//! `partime-coordinator`.

use futures_util::future::OptionFuture;

use super::flags::{DEFAULT_ADDRESS, KeepFlags, ModelFlags, ShapeFlags};
use super::serving::ServeFlags;
use crate::coordinator::ParentStream;
use crate::error::Result;
use crate::signals::interruption;

/// Starts a pipeline of workers, and serves it to gRPC clients.
#[derive(clap::Parser)]
#[command(name = "partime-coordinator", version)]
pub struct Args {
    #[command(flatten)]
    model: ModelFlags,
    #[command(flatten)]
    shape: ShapeFlags,
    #[command(flatten)]
    keep: KeepFlags,
    #[command(flatten)]
    serve: ServeFlags,
    /// For the Python package alone
    #[arg(long, hide = true)]
    parent_stream: bool,
}

pub async fn main(mut args: Args) -> Result<()> {
    args.serve.listen = args.serve.listen.or(DEFAULT_ADDRESS.parse().ok());
    args.model.placement.others_start_workers = args.serve.wait_for_workers;
    let ports = args.serve.bind().await?;
    let parent = args.parent_stream.then(ParentStream::on_standard_input).transpose()?;
    let (stop, model) = (interruption()?, args.model.model()?);
    let shapes = args.shape.known_shapes(&model)?;
    let pipeline = args.keep.start(args.keep.apply(args.model.settings(model, shapes)?)?, &stop)?;
    let serving = ports.serve(&pipeline);
    let parent = parent.map(|stream| tokio::spawn(stream.serve(pipeline.clone())));
    let was_ready = matches!(stop.run_until_cancelled(pipeline.ready()).await, Some(Ok(())));
    let interrupted = stop.run_until_cancelled(pipeline.ended()).await.is_none();
    let saved = if was_ready && interrupted { args.keep.save(&pipeline).await } else { Ok(()) };
    let ended = pipeline.stop().await.and(saved).and(serving.ended().await);
    // It may still have to tell why the pipeline has ended.
    drop(OptionFuture::from(parent).await);
    ended
}
