//! Accepts connections for the HTTP port, with the gRPC port's TLS if it has any.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::serve::Listener;
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;

use crate::connections::{Connection, Port};
use crate::error::{Error, Result};

const HANDSHAKE_PATIENCE: Duration = Duration::from_secs(10);

type Accepted = (Either<Connection, TlsStream<Connection>>, SocketAddr);

pub struct Socket {
    port: Port,
    pub address: SocketAddr,
    tls: Option<TlsAcceptor>,
    /// A slow handshake must not hold up the next caller.
    handshakes: JoinSet<Option<Accepted>>,
}

impl Socket {
    /// `tls` is the PEM certificate chain and key.
    pub async fn bind(address: SocketAddr, tls: Option<&(String, String)>) -> Result<Self> {
        let tls =
            tls.map(acceptor).transpose().map_err(|e| crate::net::unusable_certificate(&*e))?;
        let failed =
            |e| Error::System(format!("cannot listen on {address}: {e}; choose another --http"));
        let port = Port::bind(address, true).await.map_err(failed)?;
        Ok(Self { address: port.address, port, tls, handshakes: JoinSet::new() })
    }
}

fn acceptor((chain, key): &(String, String)) -> Result<TlsAcceptor, Box<dyn std::error::Error>> {
    let chain = CertificateDer::pem_slice_iter(chain.as_bytes()).collect::<Result<_, _>>()?;
    let config = ServerConfig::builder_with_provider(crate::net::crypto())
        .with_safe_default_protocol_versions()?;
    Ok(Arc::new(
        config
            .with_no_client_auth()
            .with_single_cert(chain, PrivateKeyDer::from_pem_slice(key.as_bytes())?)?,
    )
    .into())
}

impl Listener for Socket {
    type Io = Either<Connection, TlsStream<Connection>>;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> Accepted {
        loop {
            tokio::select! {
                (stream, peer) = self.port.accept() => {
                    let Some(tls) = &self.tls else { return (Either::Left(stream), peer) };
                    let handshake = tokio::time::timeout(HANDSHAKE_PATIENCE, tls.accept(stream));
                    self.handshakes.spawn(async move { Some((Either::Right(handshake.await.ok()?.ok()?), peer)) });
                }
                Some(shaken) = self.handshakes.join_next() => {
                    if let Ok(Some(connection)) = shaken {
                        return connection;
                    }
                }
            }
        }
    }

    fn local_addr(&self) -> std::io::Result<SocketAddr> {
        Ok(self.address)
    }
}
