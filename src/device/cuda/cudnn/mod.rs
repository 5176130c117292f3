//! Convolutions through cuDNN, with tensors and filters channels-last.

mod problem;

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use cudarc::cudnn::sys::cudnnHandle_t;

use super::api::{call, output};
use super::driver::Stream;
use super::memory::{Memory, Span};
use crate::error::{Error, Result};
use crate::program::ConvShape;
use problem::{Algorithm, Problem};

/// Fixed, so that the choice of algorithm, and with it every bit, does not depend on free memory.
const MAX_WORKSPACE_BYTES: usize = 1 << 30;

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

pub struct Convolutions {
    handle: cudnnHandle_t,
    stream: Rc<Stream>,
    tf32: bool,
    chosen: RefCell<HashMap<(ConvShape, Pass), (Problem, Algorithm)>>,
}

impl Convolutions {
    pub fn new(stream: &Rc<Stream>, tf32: bool) -> Result<Self> {
        // SAFETY: it writes one handle.
        let handle = output(|handle| unsafe { call!(cudnnCreate(handle)) })?;
        let this = Self { handle, stream: stream.clone(), tf32, chosen: RefCell::default() };
        // SAFETY: `this` keeps both alive.
        unsafe { call!(cudnnSetStream(handle, stream.handle.cast())) }?;
        Ok(this)
    }

    /// The workspace that [`choose`](Self::choose) is expected to ask for, given `room` values.
    pub fn expected_workspace(&self, shape: &ConvShape, pass: Pass, room: usize) -> Result<usize> {
        let problem = Problem::new(self.handle, shape, pass, self.tf32)?;
        let workspaces = candidates(&problem).into_iter().map(|algorithm| algorithm.workspace);
        Ok(workspaces.min_by_key(|&workspace| workspace.max(room)).unwrap_or(0))
    }

    /// Settles on the best algorithm that really runs, and returns its workspace in values.
    pub fn choose(&self, shape: &ConvShape, pass: Pass) -> Result<usize> {
        if let Some((_, algorithm)) = self.chosen.borrow().get(&(*shape, pass)) {
            return Ok(algorithm.workspace);
        }
        let problem = Problem::new(self.handle, shape, pass, self.tf32)?;
        let memory = |len| Memory::new(&self.stream, len);
        let (x, y) = (memory(shape.input.len())?, memory(shape.output.len())?);
        let weight = memory(
            shape.output.channels * shape.window.taps() * (shape.input.channels / shape.groups),
        )?;
        let operands = Operands { x: x.span, weight: weight.span, y: y.span };
        let mut refusal = "it offers no algorithm".to_owned();
        for algorithm in candidates(&problem) {
            let tried = memory(algorithm.workspace)
                .and_then(|workspace| problem.run(algorithm, operands, workspace.span));
            self.stream.synchronize()?;
            if let Err(error) = tried {
                refusal = error.to_string();
                continue;
            }
            if !algorithm.deterministic {
                tracing::warn!(
                    "cuDNN has no deterministic {pass:?} for {shape:?}, so runs may differ in their last bits"
                );
            }
            self.chosen.borrow_mut().insert((*shape, pass), (problem, algorithm));
            return Ok(algorithm.workspace);
        }
        Err(Error::Device(format!("cuDNN cannot run {pass:?} of {shape:?}: {refusal}")))
    }

    /// The pass must have been chosen.
    pub fn run(
        &self,
        shape: &ConvShape,
        pass: Pass,
        operands: Operands,
        workspace: Span,
    ) -> Result<()> {
        let (problem, algorithm) = &self.chosen.borrow()[&(*shape, pass)];
        problem.run(*algorithm, operands, workspace)
    }
}

/// Deterministic ones first, in the order of cuDNN's heuristics.
fn candidates(problem: &Problem) -> Vec<Algorithm> {
    let mut algorithms = problem.algorithms();
    algorithms.sort_by_key(|a| (!a.deterministic, a.workspace.max(MAX_WORKSPACE_BYTES / 4)));
    algorithms
}

impl Drop for Convolutions {
    fn drop(&mut self) {
        // SAFETY: the handle is ours.
        self.stream.context.release(|| unsafe { call!(cudnnDestroy(self.handle)) });
    }
}
