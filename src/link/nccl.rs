//! Payloads that go from GPU to GPU. Their headers still travel on a host link.
//!
//! A send or a receive stalls its stream until the other end's is posted, so both ends of a link
//! post in one order, and only for a sample that a header has announced:
//!
//! ```text
//! sample k    left stage                    right stage
//!             receive gradient k - 2   <-   send gradient k - 2     (if there is one)
//!             send activations k       ->   receive activations k
//! ```
//!
//! Nothing is left posted when the stream pauses. Each stage posts on its left link before its
//! right one, so all transfers have one global order, by sample and then by link, and the chain
//! cannot deadlock even on a GPU that runs its streams one after another.

use std::rc::Rc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::{Header, LinkCost, Receiver, Sender};
use crate::device::cuda::{Communicator, Context, Event, LinkId, Shared, Stream, Watch, poll};
use crate::error::{Error, Result};

/// Where peer-to-peer access is set up wrongly, NCCL hangs without an error.
const CONNECT_PATIENCE: Duration = Duration::from_secs(60);
const PROBE_LEN: usize = 4 << 20;
const PROBE_ROUNDS: usize = 4;

/// Where a neighbour is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Side {
    Left,
    Right,
}

/// A stage's NCCL links. Drop it before anything else on its GPU.
pub struct NcclLinks {
    communicators: [Option<Communicator>; 2],
    streams: [Stream; 2],
}

impl NcclLinks {
    pub fn new(context: &Rc<Context>) -> Result<Self> {
        let streams = [Stream::for_transfers(context)?, Stream::for_transfers(context)?];
        Ok(Self { communicators: [None, None], streams })
    }

    pub fn has(&self, side: Side) -> bool {
        self.communicators[side as usize].is_some()
    }

    /// Both ends call it, and come to the same verdict. The inner error is why the link is of no
    /// use, which leaves the GPU and the other link as they were.
    pub fn connect(
        &mut self,
        id: &LinkId,
        end: &mut HostEnd,
        messages: [&Shared; 2],
    ) -> Result<Result<()>> {
        let side = end.neighbour();
        let Err(refusal) = self.try_to_connect(id, end, messages).and_then(|()| end.meet()) else {
            return Ok(Ok(()));
        };
        // An abort may wait for the neighbour's, so the neighbour hears first.
        end.hang_up();
        self.communicators[side as usize] = None;
        // Old versions of NCCL share a failed job's state with this thread's next call.
        match self.streams[side as usize].context.finish_aborts() {
            true => Ok(Err(refusal)),
            false => Err(Error::Device(format!(
                "NCCL cannot be stopped after a link failed ({refusal}); use --no-nccl"
            ))),
        }
    }

    /// Also moves one message each way. NCCL allocates and loads kernels on a first transfer, which
    /// could deadlock behind one that waits on the other link.
    fn try_to_connect(&mut self, id: &LinkId, end: &HostEnd, messages: [&Shared; 2]) -> Result<()> {
        let (side, start) = (end.neighbour(), Instant::now());
        let silence = "NCCL moved nothing between two GPUs for a minute; try NCCL_P2P_DISABLE=1, or --no-nccl";
        let watch = &|| match start.elapsed() < CONNECT_PATIENCE {
            true => end.check_open(),
            false => Err(Error::Device(silence.into())),
        };
        let context = &self.streams[side as usize].context;
        self.communicators[side as usize] =
            Some(Communicator::connect(context, id, side == Side::Left, watch)?);
        self.round_trip(side, messages, watch)
    }

    /// Posts the transfer of activations, which go to the right.
    pub fn activations(&self, side: Side, message: &Shared, watch: Watch) -> Result<()> {
        self.transfer(side, side == Side::Right, message, watch)
    }

    /// Posts the transfer of a gradient, which goes to the left.
    pub fn gradient(&self, side: Side, message: &Shared, watch: Watch) -> Result<()> {
        self.transfer(side, side == Side::Left, message, watch)
    }

    /// Fails if a transfer has.
    pub fn check(&self) -> Result<()> {
        self.communicators.iter().flatten().try_for_each(Communicator::check)
    }

    fn transfer(&self, side: Side, sends: bool, message: &Shared, watch: Watch) -> Result<()> {
        let communicator =
            self.communicators[side as usize].as_ref().expect("the side is connected");
        match &self.streams[side as usize] {
            _ if message.span().len == 0 => Ok(()),
            stream if sends => communicator.send(stream, message, watch),
            stream => communicator.receive(stream, message, watch),
        }
    }

    fn round_trip(&self, side: Side, messages: [&Shared; 2], watch: Watch) -> Result<()> {
        let stream = &self.streams[side as usize];
        let done = Event::new(&stream.context)?;
        for (post, message) in [Self::activations, Self::gradient].into_iter().zip(messages) {
            post(self, side, message, watch)?;
            stream.record(&done)?;
            poll(|| Ok(done.is_done()? || self.check().and_then(|()| watch()).map(|()| false)?))?;
        }
        Ok(())
    }
}

/// One end of a host link, by which the ends of an NCCL link watch each other while they connect.
pub enum HostEnd {
    Left(Sender),
    Right(Receiver),
}

impl HostEnd {
    fn neighbour(&self) -> Side {
        match self {
            Self::Left(_) => Side::Right,
            Self::Right(_) => Side::Left,
        }
    }

    fn check_open(&self) -> Result<()> {
        match self {
            Self::Left(link) => link.check_open(),
            Self::Right(link) => link.check_open(),
        }
    }

    fn hang_up(&self) {
        match self {
            Self::Left(link) => link.hang_up(),
            Self::Right(link) => link.hang_up(),
        }
    }

    /// Succeeds at both ends once both have come to it, or at neither.
    fn meet(&mut self) -> Result<()> {
        match self {
            Self::Left(link) => link.send(Header::Data).and_then(|()| link.flush()),
            Self::Right(link) => link.receive().map(|_| link.release()),
        }
    }
}

/// Times a link. Both ends call it. The inner error is that of [`NcclLinks::connect`].
pub fn probe_nccl(
    context: &Rc<Context>,
    id: &LinkId,
    mut end: HostEnd,
) -> Result<Result<LinkCost>> {
    let stream = Stream::for_transfers(context)?;
    let (large, small) = (Shared::new(&stream, PROBE_LEN)?, Shared::new(&stream, 1)?);
    let mut links = NcclLinks::new(context)?;
    if let Err(refusal) = links.connect(id, &mut end, [&large, &large])? {
        return Ok(Err(refusal));
    }
    let (side, watch) = (end.neighbour(), &|| end.check_open());
    let one_way = |message: &Shared| -> Result<f64> {
        let mut best = f64::INFINITY;
        for _ in 0..PROBE_ROUNDS {
            let start = Instant::now();
            links.round_trip(side, [message, message], watch)?;
            best = best.min(start.elapsed().as_secs_f64() / 2.0);
        }
        Ok(best)
    };
    let (full, empty) = (one_way(&large)?, one_way(&small)?);
    // Neither end may abort before the other is done.
    end.meet()?;
    Ok(Ok(LinkCost {
        seconds_per_message: empty,
        seconds_per_byte: (full - empty).max(0.0) / large.span().bytes() as f64,
    }))
}
