//! The flags for tokens and TLS.

use std::net::SocketAddr;
use std::path::PathBuf;

use crate::coordinator::Access;
use crate::error::{Error, Result, invalid};
use crate::net::{Remote, Token};
use crate::text_file;

#[derive(clap::Args)]
struct TokenFlags {
    /// The secret that clients and joining workers must know. Others on the machine can read a
    /// command line, so prefer PARTIME_TOKEN or --token-file
    #[arg(long, global = true, conflicts_with = "token_file")]
    token: Option<String>,
    /// A file that holds the token
    #[arg(long, value_name = "FILE", global = true)]
    token_file: Option<PathBuf>,
}

impl TokenFlags {
    fn read(&self) -> Result<Option<Token>> {
        match &self.token_file {
            Some(path) => {
                Token::new(&text_file::read(path)?).map(Some).map_err(|e| Error::file(path, e))
            }
            None => self.token.as_deref().map(Token::new).transpose(),
        }
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Access")]
pub struct ClientAccessFlags {
    #[command(flatten)]
    token: TokenFlags,
    /// Use TLS, and trust this PEM certificate
    #[arg(long, value_name = "FILE", global = true)]
    tls_ca: Option<PathBuf>,
}

impl ClientAccessFlags {
    pub fn remote(&self, address: &str) -> Result<Remote> {
        let authority = self.tls_ca.as_deref().map(text_file::read).transpose()?;
        Ok(Remote { address: address.into(), token: self.token.read()?, authority, pings: true })
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Access")]
pub struct ServerAccessFlags {
    #[command(flatten)]
    token: TokenFlags,
    /// Serve TLS with this PEM certificate chain
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// Its PEM private key
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Listen beyond loopback without a token, so that anybody can use the pipeline
    #[arg(long)]
    allow_unauthenticated: bool,
}

impl ServerAccessFlags {
    /// For a server on these addresses.
    pub fn access(&self, addresses: impl IntoIterator<Item = SocketAddr>) -> Result<Access> {
        let token = self.token.read()?;
        if let Some(open) = addresses.into_iter().find(|address| !address.ip().is_loopback()) {
            if token.is_none() && !self.allow_unauthenticated {
                invalid!(
                    "{open} is open to other machines; set a token with --token-file, or pass --allow-unauthenticated"
                );
            }
            if token.is_some() && self.tls_cert.is_none() {
                tracing::warn!(
                    "without --tls-cert, the token and the samples cross the network as plain text"
                );
            }
        }
        let tls = match self.tls_cert.as_ref().zip(self.tls_key.as_ref()) {
            Some((certificate, key)) => {
                Some((text_file::read(certificate)?, text_file::read(key)?))
            }
            None => None,
        };
        Ok(Access { token, tls })
    }
}
