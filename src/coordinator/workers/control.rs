//! The coordinator's end of one worker's control stream.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use serde::de::DeserializeOwned;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use crate::error::{Error, Result};
use crate::worker::protocol::{Command, Task};
use crate::worker::wire::{Inbox, Outbox, decode};

struct Calls {
    /// Gone once the stream has ended.
    outbox: Option<Outbox>,
    made: u64,
    waiting: HashMap<u64, oneshot::Sender<Vec<u8>>>,
    ended: CancellationToken,
}

#[derive(Clone)]
pub struct ControlStream(Arc<Mutex<Calls>>);

impl ControlStream {
    pub fn new(outbox: Outbox) -> Self {
        Self(Arc::new(Mutex::new(Calls {
            outbox: Some(outbox),
            made: 0,
            waiting: HashMap::new(),
            ended: CancellationToken::new(),
        })))
    }

    fn calls(&self) -> MutexGuard<'_, Calls> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Hands replies to their callers until the stream ends.
    pub async fn listen(&self, mut inbox: Inbox) {
        let ended = self.calls().ended.clone();
        while let Some(Some((call, reply))) = ended.run_until_cancelled(inbox.next()).await {
            if let Some(caller) = self.calls().waiting.remove(&call) {
                let _ = caller.send(reply);
            }
        }
        self.dismiss();
    }

    /// Ends the stream, which tells the worker to leave.
    pub fn dismiss(&self) {
        let mut calls = self.calls();
        calls.outbox = None;
        calls.waiting.clear();
        calls.ended.cancel();
    }

    /// Dismisses a worker that must not join again.
    pub fn dismiss_for_good(&self) {
        self.tell(&Command::Stopped);
        self.dismiss();
    }

    pub fn is_present(&self) -> bool {
        self.calls().outbox.is_some()
    }

    /// Waits for the stream to end.
    pub async fn gone(&self) {
        let ended = self.calls().ended.clone();
        ended.cancelled().await;
    }

    /// For commands that have no reply.
    pub fn tell(&self, command: &Command) {
        self.calls().outbox.iter().for_each(|outbox| outbox.send(u64::MAX, command));
    }

    /// `T` is the type that the command's documentation names.
    pub async fn ask<T: DeserializeOwned + Send + 'static>(&self, command: Command) -> Result<T> {
        let (caller, reply) = oneshot::channel();
        let (outbox, call) = {
            let mut calls = self.calls();
            let (outbox, call) = (calls.outbox.clone().ok_or(Error::LinkClosed)?, calls.made);
            calls.made += 1;
            calls.waiting.insert(call, caller);
            (outbox, call)
        };
        tokio::task::spawn_blocking(move || outbox.send(call, &command));
        decode(reply.await.map_err(|_| Error::LinkClosed)?).await?
    }

    pub async fn perform<T: DeserializeOwned + Send + 'static>(&self, task: Task) -> Result<T> {
        self.ask(Command::Compute(Box::new(task))).await
    }
}
