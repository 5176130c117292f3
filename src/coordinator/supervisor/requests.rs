//! What the holders of a pipeline can ask of its supervisor.

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::sync::oneshot;

use super::Supervisor;
use super::rollback::RATE;
use crate::coordinator::state::snapshot::Snapshot;
use crate::coordinator::streams::registry::Registration;
use crate::coordinator::workers::ends::Feed;
use crate::coordinator::{Plan, StreamSettings};
use crate::error::{Error, Result, invalid};
use crate::link::Marker;
use crate::model::{Groups, Weights};
use crate::program::Compiler;

pub type Reply<T> = oneshot::Sender<Result<T>>;

pub enum Request {
    Register(StreamSettings, Reply<Arc<Registration>>),
    /// Does nothing if the shapes are fixed already.
    FixShapes(Arc<Compiler>, Reply<()>),
    Weights(Reply<Arc<Snapshot>>),
    Checkpoint(Reply<u64>),
    Options(BTreeMap<String, f64>, Reply<()>),
    Pause(bool, Reply<()>),
    /// Answers with the number of samples whose learning is undone.
    Rollback(Reply<u64>),
    Load(Weights, Reply<()>),
    Rebalance(Option<Vec<usize>>, Reply<Arc<Plan>>),
}

fn answer<T>(reply: Reply<T>, result: Result<T>) {
    let _ = reply.send(result);
}

impl Supervisor {
    pub(super) fn handle(&mut self, request: Request) {
        let open = self.plan.is_none();
        let no_samples =
            || Error::Conflict("the pipeline has had no sample yet; send one first".into());
        match request {
            Request::Register(stream, reply) => {
                answer(reply, self.registry.take(&stream, &self.settings, &self.progress))
            }
            Request::FixShapes(compiler, reply) if open => match self.check_base(&compiler) {
                Ok(()) => self.proposal = Some((compiler, reply)),
                refusal => answer(reply, refusal),
            },
            Request::FixShapes(_, reply) => answer(reply, Ok(())),
            Request::Weights(reply) if open => answer(reply, Ok(self.base.clone())),
            Request::Weights(reply) => self.snapshots.want_weights(reply),
            Request::Checkpoint(reply) if open => answer(reply, Err(no_samples())),
            Request::Checkpoint(reply) => self.snapshots.want_checkpoint(reply),
            Request::Options(options, reply) => answer(reply, self.set_options(options)),
            Request::Pause(paused, reply) => answer(reply, self.set_paused(paused)),
            Request::Rollback(reply) => {
                answer(reply, self.check_learning().and_then(|()| self.roll_back()))
            }
            Request::Load(weights, reply) => answer(reply, self.load(weights)),
            Request::Rebalance(_, reply) if open => answer(reply, Err(no_samples())),
            Request::Rebalance(balance, reply) => match self.check_recut(balance.as_deref()) {
                Ok(()) => self.recut = Some((balance, reply)),
                Err(error) => answer(reply, Err(error)),
            },
        }
    }

    /// A linear layer's size can follow from the input's, and the weights must still fit it.
    fn check_base(&self, compiler: &Compiler) -> Result<()> {
        for parameter in &compiler.network.parameters {
            if self
                .base
                .parameters
                .get(&parameter.name)
                .is_some_and(|state| state.values.0.len() != parameter.len())
            {
                invalid!(
                    "its size does not suit the weight {:?}; send samples of the size that it was made for",
                    parameter.name
                );
            }
        }
        Ok(())
    }

    fn check_learning(&self) -> Result<()> {
        if self.settings.learning.is_none() {
            invalid!("this pipeline does not learn; start it with a --loss");
        }
        Ok(())
    }

    fn set_options(&mut self, options: BTreeMap<String, f64>) -> Result<()> {
        self.check_learning()?;
        self.optimizers().map(|(common, groups)| groups.changed(common, &options)).transpose()?;
        self.watchdog.asked_rate.take_if(|_| options.contains_key(RATE));
        for (name, value) in options {
            self.journal
                .push(Feed::Marker(Marker::Option(Groups::option_number(&name)?, value)), None);
            self.progress.options.insert(name, value);
        }
        self.show_progress();
        Ok(())
    }

    fn set_paused(&mut self, paused: bool) -> Result<()> {
        self.check_learning()?;
        if self.watchdog.stopped && !paused {
            return Err(Error::Conflict(
                "learning has diverged and stopped, so there is nothing to resume; lower the rate, then use `partime control rollback` or `partime control load`".into(),
            ));
        }
        self.progress.paused = paused;
        self.show_progress();
        Ok(())
    }

    fn check_recut(&self, balance: Option<&[usize]>) -> Result<()> {
        let (stages, layers) = (self.settings.workers.count(), self.settings.model.layers.len());
        if self.recut.is_some() {
            return Err(Error::Unavailable("a re-balance is under way; try again after it".into()));
        }
        match balance {
            Some(balance)
                if balance.len() != stages
                    || balance.contains(&0)
                    || balance.iter().sum::<usize>() != layers =>
            {
                invalid!(
                    "the balance must share {layers} layers among {stages} stages, with none empty"
                )
            }
            balance => balance
                .zip(self.compiler.as_ref())
                .map_or(Ok(()), |(balance, compiler)| compiler.check_balance(balance)),
        }
    }
}
