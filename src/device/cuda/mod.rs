//! An NVIDIA GPU as a device. cudarc loads its libraries at run time, so building needs none.
//!
//! cuDNN runs convolutions, cuBLAS matrix products, and the kernels in `kernels/` everything else.

mod alias;
mod api;
mod arguments;
mod calls;
pub mod check;
mod cublas;
mod cudnn;
mod driver;
mod kernels;
mod libraries;
mod memory;
mod nccl;
mod resident;
mod search;
mod storage;
#[cfg(test)]
mod tests;

use std::rc::Rc;

pub use cudnn::Algorithms;
pub use driver::{Context, Event, Stream, poll};
pub use libraries::{GpuInfo, Loaded, libraries, nccl, system};
pub use memory::{Pinned, Shared};
pub use nccl::{Communicator, LinkId, Watch, nccl_environment};
pub use resident::Resident;

use super::{Device, Executor};
use crate::error::Result;
use crate::program::Program;
use storage::{Layout, MESSAGES};

/// How many sets of messages a stage keeps when its transfers overlap with its work.
pub const LANES: usize = 2;

/// What the programs on one GPU share.
struct Gpu {
    kernels: Rc<kernels::Kernels>,
    convolutions: cudnn::Convolutions,
    products: cublas::Products,
    stream: Rc<Stream>,
}

pub struct Cuda {
    gpu: Rc<Gpu>,
    /// Whether the programs that it loads are captured, or launched call by call.
    pub graphs: bool,
}

impl Cuda {
    pub fn new(ordinal: usize, graphs: bool, tf32: bool) -> Result<Self> {
        libraries()?;
        let context = Context::open(ordinal)?;
        let stream = Rc::new(Stream::for_compute(&context)?);
        let kernels = Rc::new(kernels::Kernels::load(&context)?);
        let gpu = Gpu {
            convolutions: cudnn::Convolutions::new(&stream, &kernels, tf32)?,
            products: cublas::Products::new(&stream, tf32)?,
            kernels,
            stream,
        };
        Ok(Self { gpu: Rc::new(gpu), graphs })
    }

    pub fn context(&self) -> &Rc<Context> {
        &self.gpu.stream.context
    }

    /// Loads a program with all its [`LANES`].
    pub fn load_overlapped(&self, program: &Program) -> Result<Resident> {
        Resident::new(self, program, LANES)
    }

    /// `known`, and the fastest algorithm for each convolution of `program` that it lacks.
    pub fn time_algorithms(&self, program: &Program, mut known: Algorithms) -> Result<Algorithms> {
        Layout::new(program, |shape, pass| {
            self.gpu
                .convolutions
                .time(shape, pass, program.precision, self.graphs, &mut known)
                .map(|()| 0)
        })?;
        Ok(known)
    }

    /// For the programs that it loads from now on.
    pub fn adopt(&self, algorithms: Algorithms) {
        self.gpu.convolutions.adopt(algorithms);
    }

    /// The values that are free for cuDNN once the rest of a program has its memory.
    fn room_for_workspace(&self, program: &Program) -> Result<usize> {
        let rest = bytes_with_messages(&Layout::new(program, |_, _| Ok(0))?, program);
        let room = self.free_memory()?.unwrap_or(0).saturating_sub(rest) as usize / 4;
        // The layout rounds a workspace up, to less than this.
        Ok(room & !0x3ff)
    }
}

fn bytes_with_messages(layout: &Layout, program: &Program) -> u64 {
    let messages: usize = MESSAGES.iter().map(|&space| program.space_len(space)).sum();
    4 * (layout.len + LANES * messages) as u64
}

impl Device for Cuda {
    fn describe(&self) -> String {
        self.context().info.name.clone()
    }

    fn as_cuda(&self) -> Option<&Cuda> {
        Some(self)
    }

    /// Less a reserve for graphs, NCCL's buffers and the kernels that libraries have yet to load.
    fn free_memory(&self) -> Result<Option<u64>> {
        let free = self.context().free_bytes()?;
        Ok(Some(free - (free / 4).min(1 << 30)))
    }

    /// There and back, with the host's own copy into and out of pinned memory.
    fn host_copy_speed(&self) -> Result<f64> {
        let (stream, context) = (&*self.gpu.stream, self.context());
        let mut values = vec![1.0; 1 << 20];
        let (message, mut pinned) =
            (Shared::new(stream, values.len())?, Pinned::new(context, values.len())?);
        let mut best = f64::INFINITY;
        for _ in 0..4 {
            let start = std::time::Instant::now();
            pinned.values()?.copy_from_slice(&values);
            pinned.upload(stream, &message)?;
            pinned.download(stream, &message)?;
            values.copy_from_slice(pinned.values()?);
            best = best.min(start.elapsed().as_secs_f64());
        }
        Ok(2.0 * message.span().bytes() as f64 / best)
    }

    fn bytes_needed(&self, program: &Program) -> Result<u64> {
        let room = self.room_for_workspace(program)?;
        let layout = Layout::new(program, |shape, pass| {
            self.gpu.convolutions.expected_workspace(shape, pass, program.precision, room)
        })?;
        Ok(bytes_with_messages(&layout, program))
    }

    fn load(&self, program: &Program) -> Result<Box<dyn Executor>> {
        Ok(Box::new(Resident::new(self, program, 1)?))
    }
}
