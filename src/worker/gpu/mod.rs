//! The engine for a GPU. Its calls only put work on streams, so that copies and transfers overlap
//! with compute; messages take turns on two lanes.
//!
//! A neighbour that dies leaves the GPU waiting for ever, so the host never blocks on the GPU.
//! While the GPU has work the host polls, and once it has none the host sleeps in a link.

mod ports;
mod stopwatch;

use super::actor::Engine;
use super::host::Links;
use super::meter::{Activity, Meter};
use super::state::Floats;
use crate::device::Executor;
use crate::device::cuda::{LANES, Pinned, Resident, poll};
use crate::error::Result;
use crate::link::{Header, NcclLinks, Side};
use crate::program::{ALIGNMENT, Phase, Space, Trailer};
use ports::{Inlet, Outlet};
use stopwatch::Stopwatch;

pub struct GpuEngine {
    /// First, so that it is dropped first.
    nccl: NcclLinks,
    resident: Resident,
    stopwatch: Stopwatch,
    /// The end of the output, which holds the trailer.
    loss: Pinned,
    input: Inlet,
    output: Outlet,
    target: Option<Inlet>,
    gradient_in: Option<Inlet>,
    gradient_out: Option<Outlet>,
    meter: Meter,
    /// The outputs sent.
    samples: u64,
    /// The gradients sent, those that were absent included.
    gradients: usize,
    /// Whether each of the last two was present, oldest first.
    sent: [bool; 2],
    /// Whether the gradient for this sample is coming over NCCL.
    announced: bool,
}

impl GpuEngine {
    /// `links` carry only headers to the neighbours that `nccl` reaches.
    pub fn new(nccl: NcclLinks, resident: Resident, links: Links, meter: Meter) -> Result<Self> {
        let [left, right] = [Side::Left, Side::Right].map(|side| !nccl.has(side));
        let inlet = |link, space, payloads| Inlet::new(link, &resident, space, payloads);
        let outlet = |link, space, payloads| Outlet::new(link, &resident, space, payloads);
        Ok(Self {
            stopwatch: Stopwatch::new(resident.context())?,
            loss: Pinned::new(resident.context(), ALIGNMENT)?,
            input: inlet(links.input, Space::Input, left)?,
            output: outlet(links.output, Space::Output, right)?,
            target: links.target.map(|link| inlet(link, Space::Target, true)).transpose()?,
            gradient_in: links
                .gradient_in
                .map(|link| inlet(link, Space::OutputGradient, right))
                .transpose()?,
            gradient_out: links
                .gradient_out
                .map(|link| outlet(link, Space::InputGradient, left))
                .transpose()?,
            nccl,
            resident,
            meter,
            samples: 0,
            gradients: 0,
            sent: [false; 2],
            announced: false,
        })
    }

    fn sample_lane(&self) -> usize {
        self.samples as usize % LANES
    }

    /// It is also the lane of the gradient made two samples ago.
    fn gradient_lane(&self) -> usize {
        self.gradients % LANES
    }

    /// Fails if the GPU may be waiting for a transfer that will never end.
    fn watch(&self) -> Result<()> {
        if self.nccl.has(Side::Left) {
            self.input.link.check_open()?;
        }
        if self.nccl.has(Side::Right) {
            self.output.link.check_open()?;
        }
        self.nccl.check()
    }

    fn is_idle(&self) -> bool {
        self.stopwatch.is_idle()
            && self.output.is_empty()
            && self.gradient_out.as_ref().is_none_or(Outlet::is_empty)
    }

    /// Passes on whatever the GPU finishes, until `ready`.
    fn until(&mut self, ready: impl Fn(&Self) -> Result<bool>) -> Result<()> {
        poll(|| {
            self.output.deliver(&self.meter)?;
            self.gradient_out.as_mut().map_or(Ok(()), |outlet| outlet.deliver(&self.meter))?;
            self.stopwatch.collect(&self.meter)?;
            Ok(ready(self)? || self.watch().map(|()| false)?)
        })
    }

    /// The inlet that fills a space.
    fn inlet(&self, space: Space) -> &Inlet {
        match space {
            Space::Input => Some(&self.input),
            Space::Target => self.target.as_ref(),
            _ => self.gradient_in.as_ref(),
        }
        .expect("the learning rule reads only the links that a stage has")
    }

    /// Takes the next message for `space`, and starts its upload unless it comes over NCCL.
    fn take(&mut self, space: Space, lane: usize, over_nccl: bool) -> Result<Header> {
        self.until(|this| Ok(this.is_idle() || this.inlet(space).link.is_ready()))?;
        if !over_nccl {
            self.until(|this| this.inlet(space).has_room(lane))?;
        }
        let inlet = match space {
            Space::Input => Some(&mut self.input),
            Space::Target => self.target.as_mut(),
            _ => self.gradient_in.as_mut(),
        }
        .expect("found above");
        let header = inlet.link.receive()?;
        if header.has_payload() && !over_nccl {
            inlet.upload(header, &self.resident, lane, &self.meter)?;
        }
        inlet.link.release();
        Ok(header)
    }

    fn launch(&mut self, phase: Phase, sample: u64, slot: usize, lane: usize) -> Result<()> {
        self.until(|this| Ok(this.stopwatch.has_room()))?;
        let activity =
            if phase == Phase::Backward { Activity::Backward } else { Activity::Forward };
        let marks = self.stopwatch.begin(activity, sample);
        self.resident.launch(phase, slot, lane, Some(marks))
    }
}

impl Engine for GpuEngine {
    fn receive(&mut self) -> Result<Header> {
        let (lane, over_nccl) = (self.sample_lane(), self.nccl.has(Side::Left));
        let header = self.take(Space::Input, lane, over_nccl)?;
        if let (Header::Sample { learn, .. }, true) = (header, over_nccl) {
            let watch = &|| self.watch();
            if learn && self.sent[0] {
                self.nccl.gradient(
                    Side::Left,
                    self.resident.message(Space::InputGradient, self.gradient_lane()),
                    watch,
                )?;
            }
            self.nccl.activations(Side::Left, self.resident.message(Space::Input, lane), watch)?;
        }
        Ok(header)
    }

    fn forward(&mut self, phase: Phase, slot: usize) -> Result<()> {
        self.launch(phase, self.samples, slot, self.sample_lane())
    }

    fn loss(&mut self, slot: usize) -> Result<Trailer> {
        let lane = self.sample_lane();
        self.take(Space::Target, lane, false)?;
        self.launch(Phase::Loss, self.samples, slot, lane)?;
        // The backward pass waits for this, so it does not wait for the rest of the output.
        self.loss.download(self.resident.stream(), self.resident.message(Space::Output, lane))?;
        self.until(|this| this.loss.copied.is_done())?;
        Ok(Trailer::of(self.loss.values()?))
    }

    fn receive_client_gradient(&mut self, slot: usize) -> Result<bool> {
        let sample = self.samples - 1;
        let lane = sample as usize % LANES;
        let present = self.take(Space::Target, lane, false)?.has_payload();
        if present {
            self.launch(Phase::Loss, sample, slot, lane)?;
        }
        Ok(present)
    }

    fn send(&mut self, header: Header) -> Result<()> {
        let lane = self.sample_lane();
        self.until(|this| Ok(this.output.has_room()))?;
        self.output.post(header, &self.resident, lane)?;
        if let Header::Marker(_) = header {
            // What follows a marker blocks on the GPU.
            return self.until(|this| Ok(this.is_idle()));
        }
        self.samples += 1;
        if let (Header::Sample { learn, .. }, true) = (header, self.nccl.has(Side::Right)) {
            let gradient_lane = self.gradient_lane();
            self.announced =
                learn && self.take(Space::OutputGradient, gradient_lane, true)?.has_payload();
            let watch = &|| self.watch();
            if self.announced {
                self.nccl.gradient(
                    Side::Right,
                    self.resident.message(Space::OutputGradient, gradient_lane),
                    watch,
                )?;
            }
            self.nccl.activations(
                Side::Right,
                self.resident.message(Space::Output, lane),
                watch,
            )?;
        }
        Ok(())
    }

    fn receive_gradient(&mut self) -> Result<bool> {
        if self.nccl.has(Side::Right) {
            return Ok(self.announced);
        }
        Ok(self.take(Space::OutputGradient, self.gradient_lane(), false)?.has_payload())
    }

    fn backward(&mut self, slot: usize) -> Result<()> {
        // The sample's output has been sent.
        self.launch(Phase::Backward, self.samples - 1, slot, self.gradient_lane())
    }

    fn send_gradient(&mut self, present: bool) -> Result<()> {
        let lane = self.gradient_lane();
        self.until(|this| Ok(this.gradient_out.as_ref().is_none_or(Outlet::has_room)))?;
        (self.sent, self.gradients) = ([self.sent[1], present], self.gradients + 1);
        let header = Header::Gradient { present };
        self.gradient_out
            .as_mut()
            .map_or(Ok(()), |outlet| outlet.post(header, &self.resident, lane))
    }

    fn resend_gradient(&mut self, gradient: Option<&[f32]>) -> Result<()> {
        if let Some(values) = gradient {
            self.resident.write_message(Space::InputGradient, self.gradient_lane(), values)?;
        }
        self.send_gradient(gradient.is_some())
    }

    fn sent_gradients(&mut self) -> Result<[Option<Floats>; 2]> {
        let read = |age: usize| {
            let present = self.gradient_out.is_some() && self.sent[age];
            let read =
                || self.resident.read_message(Space::InputGradient, (self.gradients + age) % LANES);
            present.then(read).transpose().map(|values| values.map(Floats::from))
        };
        Ok([read(0)?, read(1)?])
    }

    fn executor(&mut self) -> &mut dyn Executor {
        &mut self.resident
    }
}

/// An abort may wait for the neighbour's, so the neighbours hear of the end first.
impl Drop for GpuEngine {
    fn drop(&mut self) {
        self.input.link.hang_up();
        self.output.link.hang_up();
    }
}
