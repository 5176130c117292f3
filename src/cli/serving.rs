//! The ports that a command's pipeline is served on.

use std::net::{SocketAddr, ToSocketAddrs};

use futures_util::future::{OptionFuture, join};
use tokio::task::JoinHandle;

use super::access::ServerAccessFlags;
use crate::coordinator::{Listener, Pipeline};
use crate::dashboard::Dashboard;
use crate::error::{Error, Result, invalid};

#[derive(clap::Args)]
#[command(next_help_heading = "Serving")]
pub struct ServeFlags {
    /// Where to serve gRPC; port 0 takes a free one [default for partime-coordinator: 127.0.0.1:50551]
    #[arg(long, value_name = "HOST:PORT", value_parser = socket_address)]
    pub listen: Option<SocketAddr>,
    /// Where to serve the live page and Prometheus metrics
    #[arg(long, value_name = "HOST:PORT", value_parser = socket_address)]
    pub http: Option<SocketAddr>,
    /// Start no workers, and wait for `partime-worker --join` to bring as many as --workers
    #[arg(long)]
    pub wait_for_workers: bool,
    #[command(flatten)]
    access: ServerAccessFlags,
}

fn socket_address(text: &str) -> Result<SocketAddr, String> {
    let mut addresses =
        text.to_socket_addrs().map_err(|e| format!("{e}; write it as HOST:PORT"))?;
    addresses.next().ok_or("the host has no address".into())
}

/// Bound, but not yet served.
pub struct Ports {
    listener: Option<Listener>,
    dashboard: Option<Dashboard>,
    for_workers: bool,
}

impl ServeFlags {
    pub async fn bind(&self) -> Result<Ports> {
        if self.wait_for_workers && self.listen.is_none() {
            invalid!("--wait-for-workers needs --listen, for the workers to join");
        }
        let access = self.access.access(self.listen.into_iter().chain(self.http))?;
        let listener =
            OptionFuture::from(self.listen.map(|address| Listener::bind(address, &access)))
                .await
                .transpose()?;
        let dashboard =
            OptionFuture::from(self.http.map(|address| Dashboard::bind(address, &access)))
                .await
                .transpose()?;
        Ok(Ports { listener, dashboard, for_workers: self.wait_for_workers })
    }
}

/// Ends soon after its pipeline does.
pub struct Serving(JoinHandle<Result<()>>);

impl Ports {
    pub fn serve(self, pipeline: &Pipeline) -> Serving {
        let (Self { listener, dashboard, for_workers }, pipeline) = (self, pipeline.clone());
        dashboard.iter().for_each(|dashboard| tracing::info!("watch it at {}", dashboard.url));
        let address = listener.as_ref().map(Listener::address);
        Serving(tokio::spawn(async move {
            // Scripts wait for this line, so it comes when there is something to call for.
            let announce = async {
                if let Some(address) = address
                    && (for_workers || pipeline.ready().await.is_ok())
                {
                    tracing::info!("listening on {address}");
                }
            };
            let grpc =
                OptionFuture::from(listener.map(|listener| listener.serve(pipeline.clone())));
            let http =
                OptionFuture::from(dashboard.map(|dashboard| dashboard.serve(pipeline.clone())));
            let ((grpc, http), ()) = join(join(grpc, http), announce).await;
            grpc.into_iter().chain(http).collect()
        }))
    }
}

impl Serving {
    pub async fn ended(self) -> Result<()> {
        self.0.await.map_err(|e| Error::system("serve", e))?
    }
}
