//! Links between hosts. Each end is an ordinary link to a relay thread, so the network transfer
//! overlaps with compute.
//!
//! The receiving relay sends a credit for each free slot, and the sending relay sends a message
//! for each credit. No message ever waits unread in the socket, so silence means a broken network.

use std::io::{self, BufReader, BufWriter, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use rustix::net::sockopt;
use rustls::pki_types::{PrivatePkcs8KeyDer, ServerName};
use rustls::{
    ClientConfig, ClientConnection, RootCertStore, ServerConfig, ServerConnection, StreamOwned,
};
use serde::{Deserialize, Serialize};

use super::{Header, Receiver, Sender};
use crate::error::{Error, Result};

/// A network that is silent for this long is taken as broken.
const SILENCE: Duration = Duration::from_secs(10);
const GREETING_PATIENCE: Duration = Duration::from_secs(3);
/// Small messages that wait share one write and one read, up to this size.
const BUFFER_BYTES: usize = 16 << 10;
const CERTIFICATE_NAME: &str = "link.partime.invalid";

pub trait Wire: Read + Write + Send {}

impl<T: Read + Write + Send> Wire for T {}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Endpoint {
    pub address: SocketAddr,
    /// With TLS, the one certificate to trust. It has come over the coordinator's own TLS.
    certificate: Option<Vec<u8>>,
}

pub struct Port {
    pub listener: TcpListener,
    tls: Option<Arc<ServerConfig>>,
}

impl Port {
    pub fn open(ip: IpAddr, encrypted: bool) -> Result<(Self, Endpoint)> {
        let failed = |e| Error::system(&format!("listen for links on {ip}"), e);
        let listener = TcpListener::bind((ip, 0)).map_err(failed)?;
        let address = listener.local_addr().map_err(failed)?;
        let (tls, certificate) = encrypted
            .then(identity)
            .transpose()
            .map_err(|e| Error::system("make a certificate for links", e))?
            .unzip();
        Ok((Self { listener, tls }, Endpoint { address, certificate }))
    }

    /// The next connection, and the key of the link that it claims to be.
    pub fn accept(&self) -> io::Result<(u128, Box<dyn Wire>)> {
        let (socket, _) = self.listener.accept()?;
        let control = watch_over(&socket).and_then(|()| socket.try_clone())?;
        let mut wire: Box<dyn Wire> = match &self.tls {
            Some(config) => Box::new(StreamOwned::new(
                ServerConnection::new(config.clone()).map_err(io::Error::other)?,
                socket,
            )),
            None => Box::new(socket),
        };
        let mut key = [0; 16];
        control.set_read_timeout(Some(GREETING_PATIENCE))?;
        wire.read_exact(&mut key)?;
        control.set_read_timeout(None)?;
        Ok((u128::from_le_bytes(key), wire))
    }
}

fn identity() -> Result<(Arc<ServerConfig>, Vec<u8>), Box<dyn std::error::Error>> {
    let made = rcgen::generate_simple_self_signed([CERTIFICATE_NAME.to_owned()])?;
    let key = PrivatePkcs8KeyDer::from(made.signing_key.serialize_der());
    let config = ServerConfig::builder_with_provider(crate::net::crypto())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(vec![made.cert.der().clone()], key.into())?;
    Ok((Arc::new(config), made.cert.der().to_vec()))
}

fn watch_over(socket: &TcpStream) -> io::Result<()> {
    socket.set_nodelay(true)?;
    sockopt::set_socket_keepalive(socket, true)?;
    sockopt::set_tcp_keepidle(socket, SILENCE / 2)?;
    sockopt::set_tcp_keepintvl(socket, Duration::from_secs(1))?;
    Ok(sockopt::set_tcp_user_timeout(socket, SILENCE.as_millis() as u32)?)
}

impl Endpoint {
    pub fn is_encrypted(&self) -> bool {
        self.certificate.is_some()
    }

    fn connect(&self, key: u128) -> io::Result<Box<dyn Wire>> {
        let socket = TcpStream::connect_timeout(&self.address, SILENCE / 2)?;
        watch_over(&socket)?;
        let mut wire: Box<dyn Wire> = match &self.certificate {
            Some(certificate) => {
                let mut roots = RootCertStore::empty();
                roots.add(certificate.clone().into()).map_err(io::Error::other)?;
                let config = ClientConfig::builder_with_provider(crate::net::crypto())
                    .with_safe_default_protocol_versions()
                    .map_err(io::Error::other)?
                    .with_root_certificates(roots)
                    .with_no_client_auth();
                let name = ServerName::try_from(CERTIFICATE_NAME).map_err(io::Error::other)?;
                Box::new(StreamOwned::new(
                    ClientConnection::new(Arc::new(config), name).map_err(io::Error::other)?,
                    socket,
                ))
            }
            None => Box::new(socket),
        };
        wire.write_all(&key.to_le_bytes())?;
        wire.flush()?;
        Ok(wire)
    }

    /// Forwards what `link` brings to this endpoint, until either side closes.
    pub fn relay_from(&self, link: Receiver, key: u128) -> Result<()> {
        let endpoint = self.clone();
        start(move || match endpoint.connect(key) {
            Ok(wire) => send_all(link, wire),
            Err(error) => {
                tracing::warn!(
                    "cannot reach the neighbour at {}: {error}; check the firewall and its --advertise",
                    endpoint.address
                );
                None
            }
        })
    }
}

/// Forwards what `wire` brings into `link`, until either side closes.
pub fn relay_into(link: Sender, wire: Box<dyn Wire>) -> Result<()> {
    start(move || receive_all(link, wire))
}

/// A relay that ends closes its link, and that tells the stage.
fn start(relay: impl FnOnce() -> Option<()> + Send + 'static) -> Result<()> {
    std::thread::Builder::new()
        .name("relay".into())
        .spawn(relay)
        .map(drop)
        .map_err(|e| Error::system("start a thread", e))
}

fn send_all(mut link: Receiver, wire: Box<dyn Wire>) -> Option<()> {
    let (mut wire, mut credits) = (BufWriter::with_capacity(BUFFER_BYTES, wire), 0);
    loop {
        if credits == 0 || !link.has_message() {
            wire.flush().ok()?;
        }
        if credits == 0 {
            let mut given = [0];
            wire.get_mut().read_exact(&mut given).ok()?;
            credits = given[0];
        }
        // The previous message is released only now, so a full network holds the stage back.
        let header = link.receive().ok()?;
        credits = credits.checked_sub(1)?;
        wire.write_all(&header.encode()).ok()?;
        let payload = link.payload();
        wire.write_all(bytemuck::cast_slice(&payload[..header.filled(payload.len())])).ok()?;
    }
}

fn receive_all(mut link: Sender, wire: Box<dyn Wire>) -> Option<()> {
    let (mut wire, mut credits) = (BufReader::with_capacity(BUFFER_BYTES, wire), 0);
    loop {
        link.reserve().ok()?;
        if 2 * credits < link.depth() && wire.buffer().is_empty() {
            let more = (credits + 1..).take_while(|&slots| link.has_room(slots)).take(255).count();
            if more > 0 {
                wire.get_mut()
                    .write_all(&[more as u8])
                    .and_then(|()| wire.get_mut().flush())
                    .ok()?;
                credits += more;
            }
        }
        let (payload, mut bytes) = (link.reserve().ok()?, [0; Header::BYTES]);
        wire.read_exact(&mut bytes).ok()?;
        let header = Header::decode(&bytes).ok()?;
        let filled = header.filled(payload.len());
        wire.read_exact(bytemuck::cast_slice_mut(&mut payload[..filled])).ok()?;
        credits = credits.checked_sub(1)?;
        // The bytes that are left begin a message that has been sent.
        link.post(header, !wire.buffer().is_empty()).ok()?;
    }
}
