//! Connections to a coordinator, for clients and workers alike, and what guards them.

use std::time::Duration;

use subtle::ConstantTimeEq;
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint};
use tonic::{Request, Status};

use crate::error::{Error, Result, invalid};
use crate::proto::FLOW_CONTROL_WINDOW;

const PING: Duration = Duration::from_secs(5);

/// A shared secret, sent as `authorization: Bearer TOKEN`.
#[derive(Clone, PartialEq)]
pub struct Token(AsciiMetadataValue);

impl Token {
    pub fn new(secret: &str) -> Result<Self> {
        let secret = secret.trim();
        match format!("Bearer {secret}").parse() {
            Ok(value)
                if (8..=1024).contains(&secret.len())
                    && secret.bytes().all(|b| b.is_ascii_graphic()) =>
            {
                Ok(Self(value))
            }
            _ => invalid!(
                "a token must be 8 to 1024 ASCII characters with no spaces; `openssl rand -hex 16` makes one"
            ),
        }
    }

    /// Takes the same time wherever the first difference is.
    pub fn admits(&self, authorization: &[u8]) -> bool {
        self.0.as_bytes().ct_eq(authorization).into()
    }
}

/// Adds the token, if there is one, to every call.
#[derive(Clone)]
pub struct Present(Option<Token>);

impl Interceptor for Present {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(token) = &self.0 {
            request.metadata_mut().insert("authorization", token.0.clone());
        }
        Ok(request)
    }
}

pub type Connection = InterceptedService<Channel, Present>;

/// A coordinator, and what it takes to talk to it.
#[derive(Clone, Default)]
pub struct Remote {
    /// `HOST:PORT`.
    pub address: String,
    pub token: Option<Token>,
    /// For TLS: the PEM certificate to trust.
    pub authority: Option<String>,
    /// Whether silence counts as a broken connection. It must not between a coordinator and the
    /// workers that it started, or Ctrl-Z would end the run.
    pub pings: bool,
}

impl Remote {
    pub async fn connect(&self) -> Result<Connection> {
        let address = &self.address;
        let scheme = if self.authority.is_some() { "https" } else { "http" };
        let mut endpoint = Endpoint::from_shared(format!("{scheme}://{address}"))
            .ok()
            .filter(|endpoint| endpoint.uri().port().is_some())
            .ok_or_else(|| {
                Error::Invalid(format!("{address:?} is no address; write it as HOST:PORT"))
            })?
            .connect_timeout(PING)
            .initial_stream_window_size(FLOW_CONTROL_WINDOW)
            .initial_connection_window_size(4 * FLOW_CONTROL_WINDOW);
        if self.pings {
            endpoint = endpoint.http2_keep_alive_interval(PING).keep_alive_timeout(2 * PING);
        }
        if let Some(pem) = &self.authority {
            let tls =
                ClientTlsConfig::new().ca_certificate(Certificate::from_pem(pem)).timeout(PING);
            endpoint = endpoint
                .tls_config(tls)
                .map_err(|e| Error::Invalid(format!("--tls-ca is unusable: {}", root_cause(&e))))?;
        }
        let channel = endpoint.connect().await.map_err(|error| {
            let cause = root_cause(&error);
            if cause.contains("certificate") {
                return Error::Invalid(format!("cannot trust {address}: {cause}; check --tls-ca, and that the certificate names that host"));
            }
            Error::Unavailable(format!("cannot reach a coordinator at {address}: {cause}; check that it runs and listens there"))
        })?;
        Ok(InterceptedService::new(channel, Present(self.token.clone())))
    }
}

fn root_cause(mut error: &dyn std::error::Error) -> String {
    while let Some(deeper) = error.source() {
        error = deeper;
    }
    error.to_string()
}

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but it is quick to build")]
pub fn crypto() -> std::sync::Arc<rustls::crypto::CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

pub fn unusable_certificate(error: &dyn std::error::Error) -> Error {
    Error::Invalid(format!(
        "--tls-cert and --tls-key must be a matching pair of PEM files: {}",
        root_cause(error)
    ))
}
