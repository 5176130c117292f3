//! `partime-coordinator`.

use std::net::{SocketAddr, ToSocketAddrs};

use super::access::ServerAccessFlags;
use super::flags::{DEFAULT_ADDRESS, KeepFlags, ModelFlags, ShapeFlags};
use super::signals::interruption;
use crate::coordinator::Listener;
use crate::error::Result;

/// Starts a pipeline of workers, and serves it to gRPC clients.
#[derive(clap::Parser)]
#[command(name = "partime-coordinator", version)]
pub struct Args {
    /// Where to serve gRPC; port 0 takes a free one
    #[arg(long, value_name = "HOST:PORT", default_value = DEFAULT_ADDRESS, value_parser = socket_address)]
    listen: SocketAddr,
    /// Start no workers, and wait for `partime-worker --join` to bring as many as --workers
    #[arg(long)]
    wait_for_workers: bool,
    #[command(flatten)]
    access: ServerAccessFlags,
    #[command(flatten)]
    model: ModelFlags,
    #[command(flatten)]
    shape: ShapeFlags,
    #[command(flatten)]
    keep: KeepFlags,
}

fn socket_address(text: &str) -> Result<SocketAddr, String> {
    let mut addresses =
        text.to_socket_addrs().map_err(|e| format!("{e}; write it as HOST:PORT"))?;
    addresses.next().ok_or("the host has no address".into())
}

pub async fn main(mut args: Args) -> Result<()> {
    let access = args.access.access([args.listen])?;
    let (stop, model) = (interruption()?, args.model.model()?);
    let shapes = args.shape.known_shapes(&model)?;
    args.model.placement.others_start_workers = args.wait_for_workers;
    let settings = args.keep.apply(args.model.settings(model, shapes)?)?;
    let listener = Listener::bind(args.listen, &access)?;
    let address = listener.address()?;
    let pipeline = args.keep.start(settings, &stop)?;
    let run = async {
        if args.wait_for_workers {
            tracing::info!("listening on {address}");
        }
        match stop.run_until_cancelled(pipeline.ready()).await {
            Some(ready) => ready?,
            None => return pipeline.stop().await,
        }
        if !args.wait_for_workers {
            tracing::info!("listening on {address}");
        }
        if let Some(ended) = stop.run_until_cancelled(pipeline.ended()).await {
            return ended;
        }
        let saved = args.keep.save(&pipeline).await;
        saved.and(pipeline.stop().await)
    };
    let (ended, served) = tokio::join!(run, listener.serve(pipeline.clone()));
    ended.and(served)
}
