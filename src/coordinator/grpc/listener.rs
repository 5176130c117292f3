//! The coordinator's gRPC port: the client API, joining workers, health and reflection.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::stream;
use tonic::codegen::{Service, http};
use tonic::server::NamedService;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::server::Server;
use tonic::transport::{Identity, ServerTlsConfig};
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use super::access::{Access, OnlyWatches, Require, Role};
use super::service::Api;
use crate::connections::Port;
use crate::coordinator::Pipeline;
use crate::coordinator::workers::group::HEARTBEAT;
use crate::error::{Error, Result};
use crate::net::unusable_certificate;
use crate::proto::FLOW_CONTROL_WINDOW;
use crate::proto::internal::crew_server::CrewServer;
use crate::proto::v1::pipeline_server::{PipelineServer, SERVICE_NAME};

const API_DESCRIPTOR: &[u8] = tonic::include_file_descriptor_set!("api");
/// Frees the place of a client that has vanished without closing its connection.
const CLIENT_PING: Duration = Duration::from_secs(30);
/// For the answer to a ping, which a client that is suspended does not give.
const CLIENT_PATIENCE: Duration = Duration::from_secs(120);
const CALLS_PER_CONNECTION: u32 = 512;
/// For the last results to reach their clients.
pub const FAREWELL: Duration = Duration::from_secs(1);

pub struct Listener {
    port: Port,
    server: Server,
    access: Access,
}

impl Listener {
    pub async fn bind(address: SocketAddr, access: &Access) -> Result<Self> {
        let mut server = Server::builder()
            .initial_stream_window_size(FLOW_CONTROL_WINDOW)
            .initial_connection_window_size(CALLS_PER_CONNECTION / 2 * FLOW_CONTROL_WINDOW)
            .max_concurrent_streams(CALLS_PER_CONNECTION);
        if let Some((certificate, key)) = &access.tls {
            let tls = ServerTlsConfig::new()
                .identity(Identity::from_pem(certificate, key))
                .timeout(CLIENT_PING);
            server = server.tls_config(tls).map_err(|e| unusable_certificate(&e))?;
        }
        let port = Port::bind(address, false).await.map_err(|e| {
            Error::System(format!("cannot listen on {address}: {e}; choose another --listen"))
        })?;
        Ok(Self { port, server, access: access.clone() })
    }

    pub fn address(&self) -> SocketAddr {
        self.port.address
    }

    /// Serves until the pipeline has ended.
    pub async fn serve(self, pipeline: Pipeline) -> Result<()> {
        // Workers' heartbeats are the answers to pings, and a port has one pace for those.
        let ping = if pipeline.settings.workers.are_local() { CLIENT_PING } else { HEARTBEAT };
        let require = |role| Require {
            role,
            access: self.access.clone(),
            callers: self.port.callers.clone(),
        };
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(API_DESCRIPTOR)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let broken = |e| Error::system("serve reflection", e);
        // Health needs no token: probes cannot send one, and it tells nothing but up or down.
        let (reporter, health) = tonic_health::server::health_reporter();
        report_health(&reporter, &pipeline).await;
        let router = self
            .server
            .http2_keepalive_interval(Some(ping))
            .http2_keepalive_timeout(Some(CLIENT_PATIENCE))
            .add_service(InterceptedService::new(health, require(Role::Anybody)))
            .add_service(InterceptedService::new(
                SizedApi(pipeline.clone()),
                require(Role::Watcher),
            ))
            .add_service(InterceptedService::new(
                CrewServer::new(pipeline.join_queue.clone()),
                require(Role::Worker),
            ))
            .add_service(InterceptedService::new(
                reflection().build_v1().map_err(broken)?,
                require(Role::Watcher),
            ))
            .add_service(InterceptedService::new(
                reflection().build_v1alpha().map_err(broken)?,
                require(Role::Watcher),
            ));
        let incoming = stream::unfold(self.port, async |port| {
            Some((Ok::<_, Infallible>(port.accept().await.0), port))
        });
        let follow = async {
            let mut changes = pipeline.changes();
            while changes.changed().await.is_ok() {
                report_health(&reporter, &pipeline).await;
            }
            tokio::time::sleep(FAREWELL).await;
        };
        tokio::select! {
            served = router.serve_with_incoming_shutdown(incoming, async { drop(pipeline.ended().await) }) => served.map_err(|e| Error::system("serve", e)),
            () = follow => Ok(()),
        }
    }
}

async fn report_health(reporter: &HealthReporter, pipeline: &Pipeline) {
    let status = if pipeline.overview().state.takes_samples() {
        ServingStatus::Serving
    } else {
        ServingStatus::NotServing
    };
    for service in ["", SERVICE_NAME] {
        reporter.set_service_status(service, status).await;
    }
}

/// The client API, with a limit on messages that follows the shapes once they are fixed.
#[derive(Clone)]
struct SizedApi(Pipeline);

impl NamedService for SizedApi {
    const NAME: &'static str = SERVICE_NAME;
}

type HttpRequest = http::Request<tonic::body::Body>;

impl Service<HttpRequest> for SizedApi {
    type Response = http::Response<tonic::body::Body>;
    type Error = Infallible;
    type Future = <PipelineServer<Api> as Service<HttpRequest>>::Future;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: HttpRequest) -> Self::Future {
        let call = request.uri().path().rsplit('/').next().unwrap_or_default();
        if request.extensions().get::<OnlyWatches>().is_some()
            && !["Describe", "GetStatus"].contains(&call)
        {
            let refusal = tonic::Status::permission_denied(
                "this token may only watch; use the coordinator's main one",
            );
            return Box::pin(std::future::ready(Ok(refusal.into_http())));
        }
        PipelineServer::new(Api(self.0.clone()))
            .max_decoding_message_size(self.0.max_message_bytes())
            .call(request)
    }
}
