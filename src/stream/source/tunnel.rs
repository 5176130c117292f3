//! TLS to a camera on ffmpeg's behalf, which connects in the clear on loopback.
//!
//! ffmpeg 5 passes no TLS option on to RTSP, and none can accept a camera's own
//! certificate under another name than the one in it.

use std::path::Path;
use std::process::Command;
use std::sync::{Arc, OnceLock};

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsConnector;
use tokio_util::sync::{CancellationToken, DropGuard};
use tonic::transport::Uri;

use super::camera::TIMEOUT;
use super::{Kind, Origin, login};
use crate::error::{Error, Result};
use crate::{net, text_file};

/// A certificate that the user gave is the camera's whatever its names and dates, which cameras
/// seldom have right. Any other must come from an authority.
#[derive(Debug)]
struct Verifier {
    given: Vec<CertificateDer<'static>>,
    authorities: Arc<WebPkiServerVerifier>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer,
        chain: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if self.given.contains(own) {
            return Ok(ServerCertVerified::assertion());
        }
        self.authorities.verify_server_cert(own, chain, name, ocsp, now)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.authorities.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.authorities.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.authorities.supported_verify_schemes()
    }
}

#[derive(Clone)]
pub struct Trust(TlsConnector);

impl Trust {
    /// In the certificates of the file `own`, or else in the system's authorities.
    pub fn new(own: Option<&Path>) -> Result<Self> {
        let system = openssl_probe::probe().cert_file;
        let file = own.or(system.as_deref()).ok_or_else(|| {
            Error::System("the system has no certificate authorities; install them, or give --camera-certificate".into())
        })?;
        let text = text_file::read(file)?;
        let all: Vec<_> = CertificateDer::pem_slice_iter(text.as_bytes()).flatten().collect();
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(all.iter().cloned());
        let authorities = WebPkiServerVerifier::builder_with_provider(roots.into(), net::crypto())
            .build()
            .map_err(|_| Error::file(file, "holds no certificate in PEM form"))?;
        let given = if own.is_some() { all } else { Vec::new() };
        let config = ClientConfig::builder_with_provider(net::crypto())
            .with_safe_default_protocol_versions()
            .map_err(|e| Error::system("set up TLS", e))?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Verifier { given, authorities }))
            .with_no_client_auth();
        Ok(Self(Arc::new(config).into()))
    }

    pub fn refusal(cause: &str) -> String {
        format!(
            "its certificate is not trusted ({cause}); if it is the camera's own, save it as PEM and give it with --camera-certificate"
        )
    }

    /// Joins `client` to the server, until either ends. Fails only if it cannot connect.
    async fn relay(self, client: &mut TcpStream, host: String, port: u16) -> Result<(), String> {
        let name = ServerName::try_from(host.clone()).map_err(|e| e.to_string())?;
        let connect = async { self.0.connect(name, TcpStream::connect((host, port)).await?).await };
        let server = tokio::time::timeout(TIMEOUT, connect).await;
        let mut server = server.map_err(|_| "it does not answer")?.map_err(|error| match error
            .get_ref()
            .and_then(|inner| inner.downcast_ref())
        {
            Some(rustls::Error::InvalidCertificate(cause)) => Self::refusal(&cause.to_string()),
            _ => format!("cannot connect: {error}"),
        })?;
        let _ = client.set_nodelay(true);
        let _ = tokio::io::copy_bidirectional(client, &mut server).await;
        Ok(())
    }
}

/// Closed when dropped.
pub struct Tunnel {
    /// ffmpeg's, up to its input.
    arguments: Vec<String>,
    problem: Arc<OnceLock<String>>,
    _open: DropGuard,
}

impl Tunnel {
    pub fn open(origin: &Origin, trust: &Trust) -> Result<Self> {
        let (url, is_rtsp) = (origin.path.to_string_lossy(), origin.kind == Kind::Rtsp);
        let rest = &url[url.find("://").map_or(0, |at| at + 3) + login(&url).len()..];
        let (authority, path) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        let address = authority.parse::<Uri>().ok().filter(|address| address.host().is_some());
        let address = address.ok_or_else(|| Error::file(&origin.name, "names no host"))?;
        let host = address.host().unwrap_or_default().trim_matches(['[', ']']).to_owned();
        let port = address.port_u16().unwrap_or(if is_rtsp { 322 } else { 443 });

        let failed = |error| Error::system("open a tunnel on loopback", error);
        let listener = std::net::TcpListener::bind("127.0.0.1:0").map_err(failed)?;
        let local = listener.set_nonblocking(true).and(listener.local_addr()).map_err(failed)?;
        let (problem, open) = (Arc::<OnceLock<String>>::default(), CancellationToken::new());
        let (trust, noted) = (trust.clone(), problem.clone());
        let serve = async move {
            let listener = TcpListener::from_std(listener)?;
            loop {
                let (mut client, _) = listener.accept().await?;
                let (trust, host, noted) = (trust.clone(), host.clone(), noted.clone());
                // The problem is noted before ffmpeg sees its connection close.
                tokio::spawn(async move {
                    trust.relay(&mut client, host, port).await.map_err(|problem| noted.set(problem))
                });
            }
        };
        let serve = open.clone().run_until_cancelled_owned(serve);
        std::thread::Builder::new()
            .name("tunnel".into())
            .spawn(move || -> std::io::Result<()> {
                let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
                runtime.block_on(serve).unwrap_or(Ok(()))
            })
            .map_err(failed)?;

        // Without TLS among the protocols, no redirection leads to an unverified server.
        let (scheme, options) = match is_rtsp {
            true => {
                ("rtsp", ["-rtsp_transport", "tcp", "-protocol_whitelist", "tcp"].map(String::from))
            }
            false => {
                let host = format!("Host: {authority}\r\n");
                (
                    "http",
                    ["-headers", &host, "-protocol_whitelist", "http,tcp,crypto"].map(String::from),
                )
            }
        };
        let input = ["-i".into(), format!("{scheme}://{}{local}{path}", login(&url))];
        Ok(Self { arguments: [&options[..], &input].concat(), problem, _open: open.drop_guard() })
    }

    pub fn add_input(&self, command: &mut Command) {
        command.args(&self.arguments).env_remove("http_proxy");
    }

    /// Why it could not connect.
    pub fn problem(&self) -> Option<String> {
        self.problem.get().cloned()
    }
}
