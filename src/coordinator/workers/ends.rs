//! The coordinator's ends of the links: messages into the first stage, and out of the last.
//!
//! Small samples are copied by the supervisor's own task, which saves two wake-ups for each. Large
//! ones get a thread for each direction, so that their copies overlap and hold up no task.

use std::sync::{Arc, mpsc as blocking};

use tokio::sync::mpsc;

use crate::coordinator::streams::client_loss::Gradient;
use crate::coordinator::streams::intake::Admitted;
use crate::error::{Error, Result};
use crate::link::{AsyncReceiver, Header, Marker, Receiver, Sender};
use crate::model::Loss;
use crate::program::{Compiler, Layout, StateSlots, Trailer};
use crate::tensor::{AnyTensor, ValueType};

/// What goes into the first stage.
#[derive(Debug, Clone)]
pub enum Feed {
    Sample { sample: Arc<Admitted>, learn: bool, state: StateSlots },
    Marker(Marker),
}

/// What comes out of the last stage for a sample.
pub struct Answer {
    pub outputs: Vec<AnyTensor>,
    pub loss: Option<f32>,
    /// Why the outputs mean nothing.
    pub fault: Option<String>,
}

/// The links that lead into the stages.
pub struct Inlets {
    pub input: Sender,
    /// For the targets of the stages before a stop, and of the last.
    pub stops: Vec<Sender>,
    pub last: Option<Sender>,
}

struct Feeder {
    links: Inlets,
    inputs: Layout,
    targets: Layout,
}

impl Feeder {
    fn feed(&mut self, feed: Feed, followed: bool) -> Result<()> {
        let Inlets { input, stops, last } = &mut self.links;
        match feed {
            Feed::Marker(marker) => input.send(Header::Marker(marker))?,
            Feed::Sample { sample, learn, state } => {
                let scored = sample.is_scored();
                sample.write_inputs(input.reserve()?, &self.inputs);
                input.post(Header::Sample { learn, scored, state, followed }, followed)?;
                // Only the last stage reports a loss, so the others need targets only to learn.
                for link in stops.iter_mut().filter(|_| learn).chain(last).filter(|_| scored) {
                    let len = sample.write_targets(link.reserve()?, &self.targets);
                    link.send(Header::Targets { len })?;
                }
            }
        }
        Ok(())
    }
}

struct Collector {
    compiler: Arc<Compiler>,
    layout: Layout,
    types: Vec<ValueType>,
}

impl Collector {
    /// None for a marker.
    fn collect(&self, link: &mut Receiver) -> Result<Option<Answer>> {
        let Header::Output { scored, .. } = link.receive()? else { return Ok(None) };
        let (message, trailer) = (link.payload(), Trailer::of(link.payload()));
        let output = |(part, value): (usize, &ValueType)| AnyTensor {
            shape: value.shape.clone(),
            data: self.layout.read(message, part, value),
        };
        Ok(Some(Answer {
            outputs: self.types.iter().enumerate().map(output).collect(),
            loss: scored.then_some(trailer.loss),
            fault: self.compiler.fault(trailer),
        }))
    }
}

enum Copying {
    Here(Box<Feeder>, Box<Collector>, AsyncReceiver),
    OnThreads(blocking::Sender<Feed>, mpsc::UnboundedReceiver<Option<Answer>>),
}

/// Dropping it closes the first link.
pub struct Ends {
    copying: Copying,
    gradients: blocking::Sender<Gradient>,
}

fn start<T>(name: &str, work: impl FnOnce() -> T + Send + 'static) -> Result<()> {
    let thread = std::thread::Builder::new().name(name.into()).spawn(|| drop(work()));
    thread.map(drop).map_err(|e| Error::system("start a thread", e))
}

impl Ends {
    pub fn new(
        mut links: Inlets,
        mut output: Receiver,
        compiler: &Arc<Compiler>,
        are_small: bool,
    ) -> Result<Self> {
        let (gradients, awaited) = blocking::channel();
        let from_client = compiler.learning.as_ref().is_some_and(|it| it.loss == Loss::Client);
        // On a thread of their own, so that no sample waits for a gradient that is still to come.
        if let Some(link) = links.last.take_if(|_| from_client) {
            let layout = compiler.target_layout().clone();
            start("gradients", move || feed_gradients(awaited, link, layout))?;
        }
        let (inputs, targets) = (compiler.crossing_layout(0), compiler.target_layout().clone());
        let mut feeder = Feeder { links, inputs, targets };
        let collector = Collector {
            compiler: compiler.clone(),
            layout: compiler.crossing_layout(compiler.network.layer_count()),
            types: compiler.network.output_types(),
        };
        if are_small {
            let copying =
                Copying::Here(feeder.into(), collector.into(), AsyncReceiver::new(output)?);
            return Ok(Self { copying, gradients });
        }
        let ((feeds, queue), (sender, answers)) = (blocking::channel(), mpsc::unbounded_channel());
        start("feeder", move || queue.iter().try_for_each(|feed| feeder.feed(feed, false)))?;
        start("collector", move || {
            while collector.collect(&mut output).is_ok_and(|answer| sender.send(answer).is_ok()) {}
        })?;
        Ok(Self { copying: Copying::OnThreads(feeds, answers), gradients })
    }

    /// If it is `followed`, another must be fed at once. A link that fails is for the stages to report.
    pub fn feed(&mut self, feed: Feed, followed: bool) {
        if let Feed::Sample { sample, .. } = &feed
            && let Some(gradient) = sample.gradient()
        {
            let _ = self.gradients.send(gradient.clone());
        }
        match &mut self.copying {
            Copying::Here(feeder, ..) => drop(feeder.feed(feed, followed)),
            Copying::OnThreads(feeds, _) => drop(feeds.send(feed)),
        }
    }

    /// One for each feed, in order; none for a marker. Safe to cancel.
    pub async fn next_answer(&mut self) -> Result<Option<Answer>> {
        match &mut self.copying {
            Copying::Here(_, collector, output) => {
                output.arrival().await?;
                collector.collect(&mut output.link)
            }
            Copying::OnThreads(_, answers) => answers.recv().await.ok_or(Error::LinkClosed),
        }
    }

    /// The next answer, if it has come.
    pub fn waiting_answer(&mut self) -> Option<Result<Option<Answer>>> {
        match &mut self.copying {
            Copying::Here(_, collector, output) if output.link.has_message() => {
                Some(collector.collect(&mut output.link))
            }
            Copying::Here(..) => None,
            Copying::OnThreads(_, answers) => answers.try_recv().ok().map(Ok),
        }
    }
}

fn feed_gradients(
    queue: blocking::Receiver<Gradient>,
    mut link: Sender,
    layout: Layout,
) -> Result<()> {
    for gradient in queue {
        let values = gradient.wait();
        if let Some(values) = values {
            link.reserve()?[layout.parts[0].clone()].copy_from_slice(values);
        }
        link.send(Header::Gradient { present: values.is_some() })?;
    }
    Ok(())
}
