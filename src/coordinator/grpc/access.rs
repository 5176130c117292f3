//! Who may make which calls.

use tonic::service::Interceptor;
use tonic::{Request, Status};

use crate::connections::{Callers, Standing};
use crate::coordinator::workers::group::{HEARTBEAT, HEARTBEAT_PATIENCE};
use crate::net::Token;

#[derive(Clone, Default)]
pub struct Access {
    pub token: Option<Token>,
    /// For the status, the metrics and the page alone.
    pub watch_token: Option<Token>,
    /// The PEM certificate chain and private key.
    pub tls: Option<(String, String)>,
}

impl Access {
    pub fn admits(&self, authorization: &[u8]) -> bool {
        self.token.as_ref().is_none_or(|token| token.admits(authorization))
    }

    pub fn lets_watch(&self, authorization: &[u8]) -> bool {
        self.admits(authorization)
            || self.watch_token.as_ref().is_some_and(|it| it.admits(authorization))
    }
}

/// The least that a service's caller must be.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Anybody,
    Watcher,
    Worker,
}

/// Marks a call that came with the second token.
#[derive(Clone)]
pub struct OnlyWatches;

#[derive(Clone)]
pub struct Require {
    pub role: Role,
    pub access: Access,
    pub callers: Callers,
}

impl Interceptor for Require {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        let given =
            request.metadata().get("authorization").map_or(&[][..], |value| value.as_bytes());
        let standing = match self.role {
            Role::Anybody => Standing::Guest,
            _ if self.access.admits(given) => Standing::Admitted,
            Role::Watcher if self.access.lets_watch(given) => {
                request.extensions_mut().insert(OnlyWatches);
                Standing::Guest
            }
            _ => {
                return Err(Status::unauthenticated(
                    "the token is missing or wrong; pass the coordinator's with --token-file, or as the metadata `authorization: Bearer TOKEN`",
                ));
            }
        };
        self.callers.raise(request.remote_addr(), standing);
        if self.role == Role::Worker {
            let beats = 1 + HEARTBEAT_PATIENCE.div_duration_f32(HEARTBEAT) as u32;
            self.callers.expect_heartbeat(request.remote_addr(), HEARTBEAT, beats);
        }
        Ok(request)
    }
}
