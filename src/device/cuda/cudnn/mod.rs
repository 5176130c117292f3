//! Convolutions through cuDNN, with tensors and filters channels-last.

mod algorithms;
mod problem;
mod rounding;

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;

use cudarc::cudnn::sys::cudnnHandle_t;

pub use algorithms::Algorithms;

use super::api::{call, output};
use super::driver::{Event, Stream};
use super::kernels::Kernels;
use super::libraries::libraries;
use super::memory::{Memory, Span};
use crate::error::{Error, Result};
use crate::model::Precision;
use crate::program::ConvShape;
use algorithms::name;
use problem::{Algorithm, Factors, Problem};
use rounding::Rounding;

/// An algorithm that needs more is a last resort.
const MOST_WORKSPACE: usize = 1 << 28;
const TIMINGS: usize = 3;
/// An algorithm must beat those that cuDNN rates higher by this much, so that noise seldom decides.
const MARGIN: f64 = 1.05;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Pass {
    Forward,
    InputGradient,
    WeightGradient,
}

/// The three tensors of a convolution, or their gradients. Each pass writes one from the others.
#[derive(Clone, Copy)]
pub struct Operands {
    pub x: Span,
    pub weight: Span,
    pub y: Span,
}

/// How a program runs each of its convolutions.
pub type Chosen = HashMap<(ConvShape, Pass), Convolution>;

/// A pass with its algorithm. The [`Convolutions`] that made it must outlive its runs.
pub struct Convolution {
    problem: Problem,
    algorithm: Algorithm,
}

impl Convolution {
    /// In values.
    pub fn workspace(&self) -> usize {
        self.algorithm.workspace
    }

    pub fn run(&self, operands: Operands, workspace: Span) -> Result<()> {
        self.problem.run(self.algorithm, operands, workspace)
    }
}

pub struct Convolutions {
    handle: cudnnHandle_t,
    stream: Rc<Stream>,
    kernels: Rc<Kernels>,
    tf32: bool,
    /// The GPU and its cuDNN.
    machine: String,
    adopted: RefCell<Algorithms>,
    has_warned: Cell<bool>,
}

impl Convolutions {
    pub fn new(stream: &Rc<Stream>, kernels: &Rc<Kernels>, tf32: bool) -> Result<Self> {
        let (gpu, version) = (&stream.context.info.name, &libraries()?.cudnn.version);
        let this = Self {
            // SAFETY: it writes one handle.
            handle: output(|handle| unsafe { call!(cudnnCreate(handle)) })?,
            stream: stream.clone(),
            kernels: kernels.clone(),
            tf32,
            machine: format!("{gpu}, cuDNN {version}"),
            adopted: RefCell::default(),
            has_warned: Cell::new(false),
        };
        // SAFETY: `this` keeps both alive.
        unsafe { call!(cudnnSetStream(this.handle, stream.handle.cast())) }?;
        Ok(this)
    }

    /// They come first from now on. What they leave open, cuDNN's heuristics decide.
    pub fn adopt(&self, algorithms: Algorithms) {
        *self.adopted.borrow_mut() = algorithms;
    }

    /// All that an algorithm's speed and rounding depend on, but for the convolution.
    fn kind(&self, precision: Precision) -> String {
        let rounding = match self.stream.context.info.precision(precision) {
            Precision::Bf16 => ", bf16",
            Precision::F32 if self.tf32 => ", TF32",
            Precision::F32 => "",
        };
        format!("{}{rounding}", self.machine)
    }

    /// The shape and what cuDNN offers decide how it rounds. Timing and free memory never do.
    fn problem(&self, shape: &ConvShape, pass: Pass, precision: Precision) -> Result<Problem> {
        let may_round = self.stream.context.info.precision(precision) == Precision::Bf16;
        if may_round && Rounding::suits(shape) {
            let factors = Factors::Bf16(Rounding::new(&self.kernels, &self.stream, shape));
            let problem = Problem::new(self.handle, shape, pass, factors)?;
            if problem.algorithms().iter().any(|algorithm| algorithm.deterministic) {
                return Ok(problem);
            }
        }
        let factors = if may_round || self.tf32 { Factors::Tf32 } else { Factors::F32 };
        Problem::new(self.handle, shape, pass, factors)
    }

    /// The workspace that [`choose`](Self::choose) is expected to ask for.
    pub fn expected_workspace(
        &self,
        shape: &ConvShape,
        pass: Pass,
        precision: Precision,
        room: usize,
    ) -> Result<usize> {
        let problem = self.problem(shape, pass, precision)?;
        let timed = self.adopted.borrow().get(&self.kind(precision), shape, pass);
        Ok(ranked(&problem, timed, room).first().map_or(0, |best| best.workspace))
    }

    /// Takes the best algorithm that really runs, if possible with a workspace of `room` values.
    pub fn choose(
        &self,
        shape: &ConvShape,
        pass: Pass,
        precision: Precision,
        room: usize,
    ) -> Result<Convolution> {
        let (problem, kind) = (self.problem(shape, pass, precision)?, self.kind(precision));
        let (adopted, name) = (self.adopted.borrow(), name(shape, pass));
        let timed = adopted.get(&kind, shape, pass);
        let tensors = Tensors::new(&self.stream, shape)?;
        let (mut refusal, mut crowded) = ("it offers no algorithm".to_owned(), false);
        for algorithm in ranked(&problem, timed, room) {
            let tried = Memory::new(&self.stream, algorithm.workspace)
                .and_then(|workspace| problem.run(algorithm, tensors.operands(), workspace.span));
            self.stream.synchronize()?;
            if let Err(error) = tried {
                crowded |= matches!(error, Error::OutOfMemory(_));
                refusal = error.to_string();
                continue;
            }
            let best = |room| ranked(&problem, timed, room)[0].number();
            if !algorithm.deterministic {
                self.warn(format!("cuDNN can run no deterministic algorithm for the {name}"));
            } else if crowded || best(room) != best(usize::MAX) {
                self.warn(format!("the GPU has no memory for the best algorithm for the {name}"));
            } else if timed.is_some_and(|number| number != algorithm.number()) {
                self.warn(format!("cuDNN refuses the algorithm that was timed for the {name}"));
            } else if !adopted.is_empty() && !adopted.knows(&kind) {
                self.warn(format!("the stored algorithms were not timed on {kind}"));
            }
            return Ok(Convolution { problem, algorithm });
        }
        Err(Error::Device(format!("cuDNN cannot run the {name}: {refusal}")))
    }

    /// Notes the fastest deterministic algorithm in `timed`, unless that has one.
    pub fn time(
        &self,
        shape: &ConvShape,
        pass: Pass,
        precision: Precision,
        graphs: bool,
        timed: &mut Algorithms,
    ) -> Result<()> {
        let kind = self.kind(precision);
        if timed.get(&kind, shape, pass).is_some() {
            return Ok(());
        }
        let problem = self.problem(shape, pass, precision)?;
        let tensors = match Tensors::new(&self.stream, shape) {
            // The planner has more to say about that.
            Err(Error::OutOfMemory(_)) => return Ok(()),
            tensors => tensors?,
        };
        let mut best = f64::INFINITY;
        for algorithm in problem.algorithms() {
            if !algorithm.deterministic || algorithm.workspace > MOST_WORKSPACE {
                continue;
            }
            let seconds = Memory::new(&self.stream, algorithm.workspace).and_then(|workspace| {
                self.seconds(graphs, || problem.run(algorithm, tensors.operands(), workspace.span))
            });
            // A refusal only rules this algorithm out, but a fault of the GPU shows here.
            self.stream.synchronize()?;
            if let Some(seconds) = seconds.ok().filter(|seconds| seconds * MARGIN < best) {
                best = seconds;
                timed.set(&kind, shape, pass, algorithm.number());
            }
        }
        Ok(())
    }

    fn seconds(&self, graphs: bool, run: impl Fn() -> Result<()>) -> Result<f64> {
        let stream = &*self.stream;
        let (start, end) = (Event::timed(&stream.context)?, Event::timed(&stream.context)?);
        // The first run loads its kernels.
        run()?;
        let graph = graphs.then(|| stream.capture(&run)).transpose()?;
        (0..TIMINGS).try_fold(f64::INFINITY, |best, _| {
            stream.record(&start)?;
            graph.as_ref().map_or_else(&run, |graph| stream.replay(graph))?;
            stream.record(&end)?;
            end.synchronize()?;
            Ok(end.seconds_since(&start)?.min(best))
        })
    }

    fn warn(&self, cause: String) {
        if !self.has_warned.replace(true) {
            tracing::warn!("{cause}, so results may differ from another run's in their last bits");
        }
    }
}

/// Deterministic before not, fitting before not, the timed one, and then as cuDNN rates them.
fn ranked(problem: &Problem, timed: Option<u32>, room: usize) -> Vec<Algorithm> {
    let mut algorithms = problem.algorithms();
    algorithms.sort_by_key(|a| {
        (!a.deterministic, a.workspace.max(room.min(MOST_WORKSPACE)), Some(a.number()) != timed)
    });
    algorithms
}

/// The values of each tensor, in the order of [`Operands`].
fn lens(ConvShape { input, output, window, groups }: &ConvShape) -> [usize; 3] {
    [input.len(), output.channels * window.taps() * (input.channels / groups), output.len()]
}

/// Zeros for an algorithm to be tried on.
struct Tensors([Memory; 3]);

impl Tensors {
    fn new(stream: &Stream, shape: &ConvShape) -> Result<Self> {
        let [x, weight, y] = lens(shape).map(|len| Memory::new(stream, len));
        Ok(Self([x?, weight?, y?]))
    }

    fn operands(&self) -> Operands {
        let [x, weight, y] = self.0.each_ref().map(|memory| memory.span);
        Operands { x, weight, y }
    }
}

impl Drop for Convolutions {
    fn drop(&mut self) {
        // SAFETY: the handle is ours.
        self.stream.context.release(|| unsafe { call!(cudnnDestroy(self.handle)) });
    }
}
