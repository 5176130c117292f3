//! `partime-coordinator`.

use std::net::{SocketAddr, ToSocketAddrs};

use super::flags::{DEFAULT_ADDRESS, KeepFlags, ModelFlags, ShapeFlags};
use super::signals::interruption;
use crate::coordinator::{Listener, Pipeline};
use crate::error::{Result, invalid};

/// Starts a pipeline of workers, and serves it to gRPC clients.
#[derive(clap::Parser)]
#[command(name = "partime-coordinator", version)]
pub struct Args {
    /// Where to serve gRPC; port 0 takes a free one
    #[arg(long, value_name = "HOST:PORT", default_value = DEFAULT_ADDRESS, value_parser = socket_address)]
    listen: SocketAddr,
    /// Allow --listen beyond loopback, where anybody can then use the pipeline
    #[arg(long)]
    allow_unauthenticated: bool,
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

pub async fn main(args: Args) -> Result<()> {
    if !args.listen.ip().is_loopback() && !args.allow_unauthenticated {
        invalid!(
            "--listen {} is open to other machines; pass --allow-unauthenticated if that is what you want",
            args.listen
        );
    }
    let stop = interruption()?;
    let model = args.model.model()?;
    let shapes = args.shape.known_shapes(&model)?;
    let settings = args.keep.apply(args.model.settings(model, shapes)?)?;
    let listener = Listener::bind(args.listen)?;
    let address = listener.address()?;
    let pipeline = Pipeline::start(settings)?;
    match stop.run_until_cancelled(pipeline.ready()).await {
        Some(ready) => ready?,
        None => return pipeline.stop().await,
    }
    tracing::info!("listening on {address}");
    let run = async {
        if let Some(ended) = stop.run_until_cancelled(pipeline.ended()).await {
            return ended;
        }
        let saved = args.keep.save(&pipeline).await;
        saved.and(pipeline.stop().await)
    };
    let (ended, served) = tokio::join!(run, listener.serve(pipeline.clone()));
    ended.and(served)
}
