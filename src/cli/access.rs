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

fn read_token(text: &Option<String>, file: &Option<PathBuf>) -> Result<Option<Token>> {
    match file {
        Some(path) => {
            Token::new(&text_file::read(path)?).map(Some).map_err(|e| Error::file(path, e))
        }
        None => text.as_deref().map(Token::new).transpose(),
    }
}

impl TokenFlags {
    fn read(&self) -> Result<Option<Token>> {
        read_token(&self.token, &self.token_file)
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
    /// A second secret, which opens only the status, the metrics and the page
    #[arg(long, conflicts_with = "watch_token_file")]
    watch_token: Option<String>,
    /// A file that holds that
    #[arg(long, value_name = "FILE")]
    watch_token_file: Option<PathBuf>,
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
        let watch_token = read_token(&self.watch_token, &self.watch_token_file)?;
        if watch_token.as_ref().is_some_and(|own| token.as_ref().is_none_or(|main| main == own)) {
            invalid!(
                "a token that may only watch needs a different main one; set that with --token-file"
            );
        }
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
        Ok(Access { token, watch_token, tls })
    }
}
