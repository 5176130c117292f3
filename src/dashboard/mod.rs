//! The HTTP port: Prometheus metrics, probes, and the live page.

mod metrics;
mod pictures;
mod socket;

use std::net::{IpAddr, SocketAddr};

use axum::Router;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use serde_json::json;

use crate::coordinator::{Access, Pipeline};
use crate::error::{Error, Result};
use socket::Socket;

/// The page's files hold no data, so they need no token: the page asks for it.
const FILES: [(&str, &str, &str); 3] = [
    ("/", "text/html; charset=utf-8", include_str!("page.html")),
    ("/page.css", "text/css", include_str!("page.css")),
    ("/page.js", "text/javascript", include_str!("page.js")),
];
const POLICY: &str = "default-src 'self'; img-src data:; frame-ancestors 'none'";

pub struct Dashboard {
    socket: Socket,
    guard: Guard,
    pub url: String,
}

#[derive(Clone)]
struct Guard {
    access: Access,
    on_loopback: bool,
}

impl Dashboard {
    pub async fn bind(address: SocketAddr, access: &Access) -> Result<Self> {
        let socket = Socket::bind(address, access.tls.as_ref()).await?;
        let url = format!(
            "{}://{}/",
            if access.tls.is_some() { "https" } else { "http" },
            socket.address
        );
        Ok(Self {
            socket,
            guard: Guard { access: access.clone(), on_loopback: address.ip().is_loopback() },
            url,
        })
    }

    /// Serves until the pipeline has ended.
    pub async fn serve(self, pipeline: Pipeline) -> Result<()> {
        let mut routes = Router::new()
            .route("/metrics", get(metrics))
            .route("/state", get(state))
            .route_layer(from_fn_with_state(self.guard, guard))
            .route("/healthz", get(async || "alive\n"))
            .route("/readyz", get(ready));
        for (path, kind, content) in FILES {
            let headers = [(header::CONTENT_TYPE, kind), (header::CONTENT_SECURITY_POLICY, POLICY)];
            routes =
                routes.route(path, get(move || std::future::ready((headers.clone(), content))));
        }
        tokio::select! {
            served = axum::serve(self.socket, routes.with_state(pipeline.clone())).into_future() => served.map_err(|e| Error::system("serve HTTP", e)),
            _ = pipeline.ended() => Ok(()),
        }
    }
}

async fn guard(State(guard): State<Guard>, request: Request, next: Next) -> Response {
    let given =
        request.headers().get(header::AUTHORIZATION).map_or(&[][..], |value| value.as_bytes());
    match &guard.access.token {
        Some(_) if !guard.access.lets_watch(given) => (
            StatusCode::UNAUTHORIZED,
            [(header::WWW_AUTHENTICATE, "Bearer")],
            "send the header `Authorization: Bearer TOKEN`\n",
        )
            .into_response(),
        None if guard.on_loopback && !names_this_machine(request.headers()) => {
            (StatusCode::FORBIDDEN, "without a token, use localhost or an IP address as the host\n")
                .into_response()
        }
        _ => next.run(request).await,
    }
}

/// A web site can point its own name at 127.0.0.1, and would then see the frames.
fn names_this_machine(headers: &HeaderMap) -> bool {
    let authority = headers
        .get(header::HOST)
        .and_then(|host| axum::http::uri::Authority::try_from(host.as_bytes()).ok());
    authority.is_none_or(|authority| {
        authority.host() == "localhost"
            || authority.host().trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
    })
}

async fn ready(State(pipeline): State<Pipeline>) -> (StatusCode, &'static str) {
    if pipeline.overview().state.takes_samples() {
        (StatusCode::OK, "ready\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "not ready\n")
    }
}

async fn metrics(State(pipeline): State<Pipeline>) -> Response {
    let status = pipeline.status().await;
    let totals = pipeline.totals().clone();
    match metrics::render(&status, &totals) {
        Ok(text) => ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text).into_response(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
    }
}

/// All that the page shows. It is the page's own affair, not an API.
async fn state(State(pipeline): State<Pipeline>) -> Response {
    let status = pipeline.status().await;
    let (compiler, recent_sample) = (pipeline.overview().compiler, pipeline.totals().look());
    let (model, totals) = (&compiler.network.model, pipeline.totals().clone());
    let layer = |index: u32| {
        model.layers.get(index as usize).map(|layer| format!("{} {}", layer.op.kind(), layer.name))
    };
    let ends = status
        .stages
        .iter()
        .flat_map(|stage| &stage.stage)
        .map(|stage| [stage.first_layer, stage.first_layer + stage.layer_count - 1].map(layer));
    let loss = compiler.learning.as_ref().map(|learning| learning.loss.clone());
    let recent_sample = tokio::task::spawn_blocking(move || {
        recent_sample.map(|recent_sample| pictures::describe(&recent_sample, loss.as_ref()))
    })
    .await;
    let state = json!({
        "status": status.to_json(&model.name),
        "input": compiler.network.input_shapes()[0],
        "learning": compiler.learning.as_ref().map(|l| format!("{} loss, {}, {} gradients", l.loss, l.optimizer.kind, l.gradients)),
        "stage_ends": ends.collect::<Vec<_>>(),
        "queue_seconds": totals.queue_seconds.get_sample_sum(),
        "compute_seconds": totals.compute_seconds.get_sample_sum(),
        "curve": totals.curve.points,
        "samples_per_point": totals.curve.samples_per_point(),
        "forecasts": totals.forecasts.svg().map(|svg| pictures::data_url("svg+xml", svg.as_bytes())),
        "recent_sample": recent_sample.ok().flatten(),
    });
    (
        [(header::CONTENT_TYPE, "application/json"), (header::CACHE_CONTROL, "no-store")],
        state.to_string(),
    )
        .into_response()
}
