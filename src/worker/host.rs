//! The engine for a device that computes straight from and into the links' shared memory.

use super::actor::Engine;
use super::meter::{Activity, Meter};
use super::protocol::Routes;
use super::spin::Spin;
use super::state::Floats;
use crate::device::{Executor, Ports};
use crate::error::Result;
use crate::link::{Header, Hub, Receiver, Route, Sender};
use crate::program::{Phase, Trailer};

/// A stage's ends of its [`Routes`].
pub struct Links {
    pub input: Receiver,
    pub output: Sender,
    pub gradient_out: Option<Sender>,
    pub gradient_in: Option<Receiver>,
    pub target: Option<Receiver>,
}

impl Links {
    /// Every process dials before it accepts, so none waits for one that waits for it.
    pub fn connect(routes: &Routes, hub: &mut Hub) -> Result<Self> {
        Ok(Self {
            output: routes.output.dial()?,
            gradient_out: routes.gradient_out.as_ref().map(Route::dial).transpose()?,
            input: hub.accept(&routes.input)?,
            gradient_in: routes.gradient_in.as_ref().map(|route| hub.accept(route)).transpose()?,
            target: routes.target.as_ref().map(|route| hub.accept(route)).transpose()?,
        })
    }
}

pub struct HostEngine {
    executor: Box<dyn Executor>,
    links: Links,
    meter: Meter,
    /// Whether each of the last two gradients sent was present, oldest first.
    sent: [bool; 2],
    /// Whether the sample is one that is learned from, and the next is right behind it.
    in_step: bool,
    spin: Spin,
}

/// The next message. Only a real wait is timed, as that costs as much as a small sample's work.
fn receive(link: &mut Receiver, meter: &Meter, spin: Option<&mut Spin>) -> Result<Header> {
    if link.has_message() {
        return link.receive();
    }
    meter.time(Activity::Waiting, || {
        spin.into_iter().for_each(|spin| spin.until(|| link.has_message()));
        link.receive()
    })
}

fn reserve<'a>(link: &'a mut Sender, meter: &Meter) -> Result<&'a mut [f32]> {
    if link.has_room(1) { link.reserve() } else { meter.time(Activity::Waiting, || link.reserve()) }
}

impl HostEngine {
    pub fn new(executor: Box<dyn Executor>, links: Links, meter: Meter) -> Self {
        Self { executor, links, meter, sent: [false; 2], in_step: false, spin: Spin::default() }
    }
}

impl Engine for HostEngine {
    fn receive(&mut self) -> Result<Header> {
        let spin = self.in_step.then_some(&mut self.spin);
        let header = receive(&mut self.links.input, &self.meter, spin)?;
        self.in_step = matches!(header, Header::Sample { learn: true, followed: true, .. });
        Ok(header)
    }

    fn forward(&mut self, phase: Phase, slot: usize) -> Result<()> {
        let output = reserve(&mut self.links.output, &self.meter)?;
        let ports = Ports { input: self.links.input.payload(), output, ..Ports::default() };
        self.meter.time(Activity::Forward, || self.executor.run(phase, slot, ports))?;
        self.links.input.release();
        Ok(())
    }

    fn loss(&mut self, slot: usize) -> Result<Trailer> {
        let link = self.links.target.as_mut().expect("a learning pipeline has a link for targets");
        receive(link, &self.meter, None)?;
        let output = self.links.output.reserve()?;
        let ports = Ports { target: link.payload(), output, ..Ports::default() };
        self.meter.time(Activity::Forward, || self.executor.run(Phase::Loss, slot, ports))?;
        link.release();
        Ok(Trailer::of(output))
    }

    fn receive_client_gradient(&mut self, slot: usize) -> Result<bool> {
        let link = self.links.target.as_mut().expect("a learning pipeline has a link for targets");
        let present = receive(link, &self.meter, None)?.has_payload();
        if present {
            let ports = Ports { target: link.payload(), ..Ports::default() };
            self.meter.time(Activity::Forward, || self.executor.run(Phase::Loss, slot, ports))?;
        }
        link.release();
        Ok(present)
    }

    fn send(&mut self, header: Header) -> Result<()> {
        // A stage that learns needs the next one's gradients to go on, and so cannot let it sleep.
        let followed = matches!(
            header,
            Header::Sample { learn: false, followed: true, .. }
                | Header::Output { followed: true, .. }
        );
        self.meter.time(Activity::Transfer, || self.links.output.post(header, followed))
    }

    fn receive_gradient(&mut self) -> Result<bool> {
        let Some(link) = &mut self.links.gradient_in else { return Ok(false) };
        Ok(receive(link, &self.meter, self.in_step.then_some(&mut self.spin))?.has_payload())
    }

    fn backward(&mut self, slot: usize) -> Result<()> {
        let mut ports = Ports::default();
        if let Some(link) = &mut self.links.gradient_out {
            ports.input_gradient = reserve(link, &self.meter)?;
        }
        ports.output_gradient = self.links.gradient_in.as_ref().map_or(&[], Receiver::payload);
        self.meter.time(Activity::Backward, || self.executor.run(Phase::Backward, slot, ports))
    }

    fn send_gradient(&mut self, present: bool) -> Result<()> {
        self.sent = [self.sent[1], present];
        self.meter.time(Activity::Transfer, || {
            self.links.gradient_in.iter_mut().for_each(Receiver::release);
            self.links
                .gradient_out
                .as_mut()
                .map_or(Ok(()), |link| link.send(Header::Gradient { present }))
        })
    }

    fn resend_gradient(&mut self, gradient: Option<&[f32]>) -> Result<()> {
        if let (Some(link), Some(values)) = (&mut self.links.gradient_out, gradient) {
            link.reserve()?.copy_from_slice(values);
        }
        self.send_gradient(gradient.is_some())
    }

    fn sent_gradients(&mut self) -> Result<[Option<Floats>; 2]> {
        let link = self.links.gradient_out.as_ref();
        Ok([0, 1].map(|i| {
            link.filter(|_| self.sent[i]).map(|link| link.sent_payload(2 - i).to_vec().into())
        }))
    }

    fn executor(&mut self) -> &mut dyn Executor {
        &mut *self.executor
    }
}
