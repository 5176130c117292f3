//! The ends of host links, joined to a GPU's messages through pinned memory.

use std::collections::VecDeque;

use crate::device::cuda::{LANES, Pinned, Resident, Stream};
use crate::error::Result;
use crate::link::{Header, Receiver, Sender};
use crate::program::Space;
use crate::worker::meter::{Activity, Meter};

/// Each direction has a stream of its own, so that no copy queues behind one that waits.
struct Staging {
    space: Space,
    stream: Stream,
    lanes: Vec<Pinned>,
}

impl Staging {
    /// Without `payloads`, the link carries only headers.
    fn new(resident: &Resident, space: Space, payloads: bool) -> Result<Self> {
        let (context, len) = (resident.context(), resident.program.space_len(space));
        let lanes = (0..LANES).filter(|_| payloads).map(|_| Pinned::new(context, len));
        Ok(Self {
            space,
            stream: Stream::for_transfers(context)?,
            lanes: lanes.collect::<Result<_>>()?,
        })
    }
}

pub struct Inlet {
    staging: Staging,
    pub link: Receiver,
}

impl Inlet {
    pub fn new(link: Receiver, resident: &Resident, space: Space, payloads: bool) -> Result<Self> {
        Ok(Self { staging: Staging::new(resident, space, payloads)?, link })
    }

    /// Whether [`upload`](Self::upload) can start without waiting.
    pub fn has_room(&self, lane: usize) -> Result<bool> {
        self.staging.lanes[lane].copied.is_done()
    }

    /// Starts the payload held on its way to the GPU, and gives its slot back.
    pub fn upload(
        &mut self,
        header: Header,
        resident: &Resident,
        lane: usize,
        meter: &Meter,
    ) -> Result<()> {
        let Staging { space, stream, lanes } = &mut self.staging;
        meter.time(Activity::Transfer, || {
            let len = header.filled(self.link.payload().len());
            lanes[lane].values()?[..len].copy_from_slice(&self.link.payload()[..len]);
            lanes[lane].upload_first(len, stream, resident.message(*space, lane))?;
            self.link.release();
            Ok(())
        })
    }
}

pub struct Outlet {
    staging: Staging,
    /// Messages whose payloads are on their way from the GPU, and their lanes.
    queue: VecDeque<(Header, usize)>,
    pub link: Sender,
}

impl Outlet {
    pub fn new(link: Sender, resident: &Resident, space: Space, payloads: bool) -> Result<Self> {
        Ok(Self {
            staging: Staging::new(resident, space, payloads)?,
            queue: VecDeque::with_capacity(LANES),
            link,
        })
    }

    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub fn has_room(&self) -> bool {
        self.queue.len() < LANES
    }

    /// Needs room. A header alone leaves at once; with a payload it leaves by [`deliver`](Self::deliver).
    pub fn post(&mut self, header: Header, resident: &Resident, lane: usize) -> Result<()> {
        let Staging { space, stream, lanes } = &mut self.staging;
        let Some(pinned) = lanes.get_mut(lane) else { return self.link.send(header) };
        if header.has_payload() {
            pinned.download(stream, resident.message(*space, lane))?;
        }
        self.queue.push_back((header, lane));
        Ok(())
    }

    /// Sends, in order, the messages that have reached the host.
    pub fn deliver(&mut self, meter: &Meter) -> Result<()> {
        while let Some(&(header, lane)) = self.queue.front() {
            if header.has_payload() {
                let pinned = &mut self.staging.lanes[lane];
                if !pinned.copied.is_done()? {
                    break;
                }
                let (slot, values) = (self.link.reserve()?, pinned.values()?);
                meter.time(Activity::Transfer, || slot.copy_from_slice(values));
            }
            self.link.send(header)?;
            self.queue.pop_front();
        }
        Ok(())
    }
}
