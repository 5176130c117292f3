//! One pass of one convolution, as cuDNN is told of it.

use std::ffi::{c_int, c_void};

use cudarc::cudnn::sys::{
    cudnnConvolutionBwdDataAlgo_t as DataAlgorithm,
    cudnnConvolutionBwdFilterAlgo_t as FilterAlgorithm, cudnnConvolutionDescriptor_t,
    cudnnConvolutionFwdAlgo_t as ForwardAlgorithm, cudnnConvolutionMode_t, cudnnDataType_t,
    cudnnDeterminism_t, cudnnFilterDescriptor_t, cudnnHandle_t, cudnnMathType_t, cudnnStatus_t,
    cudnnTensorDescriptor_t, cudnnTensorFormat_t,
};

use super::rounding::Rounding;
use super::{Operands, Pass};
use crate::device::cuda::api::{self, call, output, pointer};
use crate::device::cuda::memory::Span;
use crate::error::Result;
use crate::program::{ConvShape, Dims};

/// Twice the algorithms of any pass, as each may be rated with and without tensor cores.
const MOST_RATINGS: c_int = 16;

#[derive(Clone, Copy, PartialEq)]
enum Id {
    Forward(ForwardAlgorithm),
    Data(DataAlgorithm),
    Filter(FilterAlgorithm),
}

#[derive(Clone, Copy)]
pub struct Algorithm {
    id: Id,
    /// In `f32` values.
    pub workspace: usize,
    pub deterministic: bool,
}

impl Algorithm {
    /// As in cuDNN's headers.
    pub fn number(self) -> u32 {
        match self.id {
            Id::Forward(id) => id as u32,
            Id::Data(id) => id as u32,
            Id::Filter(id) => id as u32,
        }
    }
}

/// What a convolution multiplies.
pub enum Factors {
    F32,
    /// `f32` tensors, which cuDNN may round to TF32.
    Tf32,
    /// The sums are `f32`, but cuDNN has one type for all three tensors, so it rounds the result.
    Bf16(Rounding),
}

/// The handle must outlive it.
pub struct Problem {
    handle: cudnnHandle_t,
    pass: Pass,
    rounding: Option<Rounding>,
    x: cudnnTensorDescriptor_t,
    weight: cudnnFilterDescriptor_t,
    slide: cudnnConvolutionDescriptor_t,
    y: cudnnTensorDescriptor_t,
}

impl Problem {
    pub fn new(
        handle: cudnnHandle_t,
        shape: &ConvShape,
        pass: Pass,
        factors: Factors,
    ) -> Result<Self> {
        let float = cudnnDataType_t::CUDNN_DATA_FLOAT;
        let layout = cudnnTensorFormat_t::CUDNN_TENSOR_NHWC;
        let mode = cudnnConvolutionMode_t::CUDNN_CROSS_CORRELATION;
        let (stored, math, rounding) = match factors {
            Factors::F32 => (float, cudnnMathType_t::CUDNN_FMA_MATH, None),
            Factors::Tf32 => (float, cudnnMathType_t::CUDNN_DEFAULT_MATH, None),
            Factors::Bf16(rounding) => (
                cudnnDataType_t::CUDNN_DATA_BFLOAT16,
                cudnnMathType_t::CUDNN_TENSOR_OP_MATH,
                Some(rounding),
            ),
        };
        let ints = |pair: [usize; 2]| pair.map(|n| n as c_int);
        let window = &shape.window;
        let [[r, s], [pad_h, pad_w], [u, v], [gap_h, gap_w]] =
            [window.kernel, window.padding, window.stride, window.dilation].map(ints);
        let [k, c] = ints([shape.output.channels, shape.input.channels / shape.groups]);
        let (x, weight, slide, y) = Default::default();
        let mut this = Self { handle, pass, rounding, x, weight, slide, y };
        // SAFETY: each descriptor is made before it is set, and `this` destroys those that were.
        unsafe {
            for (tensor, dims) in [(&mut this.x, shape.input), (&mut this.y, shape.output)] {
                let Dims { batch, channels, height, width } = dims;
                let [n, c, h, w] = [batch, channels, height, width].map(|n| n as c_int);
                call!(cudnnCreateTensorDescriptor(tensor))?;
                call!(cudnnSetTensor4dDescriptor(*tensor, layout, stored, n, c, h, w))?;
            }
            call!(cudnnCreateFilterDescriptor(&raw mut this.weight))?;
            call!(cudnnSetFilter4dDescriptor(this.weight, stored, layout, k, c, r, s))?;
            call!(cudnnCreateConvolutionDescriptor(&raw mut this.slide))?;
            call!(cudnnSetConvolution2dDescriptor(
                this.slide, pad_h, pad_w, u, v, gap_h, gap_w, mode, float
            ))?;
            call!(cudnnSetConvolutionGroupCount(this.slide, shape.groups as c_int))?;
            call!(cudnnSetConvolutionMathType(this.slide, math))?;
        }
        Ok(this)
    }

    /// Those that cuDNN says it supports, in the order of its heuristics.
    pub fn algorithms(&self) -> Vec<Algorithm> {
        let Self { handle, x, weight, slide, y, .. } = *self;
        macro_rules! rated {
            ($function:ident($a:ident, $b:ident, $c:ident), $id:path, $last_resort:expr) => {{
                let mut ratings = Vec::with_capacity(MOST_RATINGS as usize);
                let list = ratings.as_mut_ptr();
                // SAFETY: the handles are alive, and it fills as many ratings as it says.
                unsafe {
                    let found = output(|found| {
                        call!($function(handle, $a, $b, slide, $c, MOST_RATINGS, found, list))
                    });
                    ratings.set_len(found.unwrap_or(0).clamp(0, MOST_RATINGS) as usize);
                }
                ratings.retain(|rating| rating.status == cudnnStatus_t::CUDNN_STATUS_SUCCESS);
                let repeats = cudnnDeterminism_t::CUDNN_DETERMINISTIC;
                let rated = ratings.iter().map(|r| ($id(r.algo), r.determinism == repeats));
                rated.chain([($id($last_resort), true)]).collect()
            }};
        }
        // The last resort is the most general of the algorithms documented as deterministic.
        let rated: Vec<(Id, bool)> = match self.pass {
            Pass::Forward => rated!(
                cudnnGetConvolutionForwardAlgorithm_v7(x, weight, y),
                Id::Forward,
                ForwardAlgorithm::CUDNN_CONVOLUTION_FWD_ALGO_IMPLICIT_GEMM
            ),
            Pass::InputGradient => rated!(
                cudnnGetConvolutionBackwardDataAlgorithm_v7(weight, y, x),
                Id::Data,
                DataAlgorithm::CUDNN_CONVOLUTION_BWD_DATA_ALGO_1
            ),
            Pass::WeightGradient => rated!(
                cudnnGetConvolutionBackwardFilterAlgorithm_v7(x, y, weight),
                Id::Filter,
                FilterAlgorithm::CUDNN_CONVOLUTION_BWD_FILTER_ALGO_1
            ),
        };
        let mut algorithms = Vec::<Algorithm>::new();
        for (id, deterministic) in rated {
            if algorithms.iter().all(|algorithm| algorithm.id != id)
                && let Ok(bytes) = self.workspace_bytes(id)
            {
                let copies = self.rounding.as_ref().map_or(0, Rounding::workspace);
                let workspace = copies + bytes.div_ceil(4);
                algorithms.push(Algorithm { id, workspace, deterministic });
            }
        }
        algorithms
    }

    fn workspace_bytes(&self, id: Id) -> Result<usize> {
        let Self { handle, x, weight: w, slide, y, .. } = *self;
        // SAFETY: the handles are alive, and it writes one number.
        output(|bytes| unsafe {
            match id {
                Id::Forward(id) => call!(cudnnGetConvolutionForwardWorkspaceSize(
                    handle, x, w, slide, y, id, bytes
                )),
                Id::Data(id) => call!(cudnnGetConvolutionBackwardDataWorkspaceSize(
                    handle, w, y, slide, x, id, bytes
                )),
                Id::Filter(id) => call!(cudnnGetConvolutionBackwardFilterWorkspaceSize(
                    handle, x, y, slide, w, id, bytes
                )),
            }
        })
    }

    /// `algorithm` is one of its own.
    pub fn run(&self, algorithm: Algorithm, operands: Operands, workspace: Span) -> Result<()> {
        // Only its own share, so that a larger neighbour cannot change how it runs.
        let workspace = workspace.slice(0..algorithm.workspace);
        let convolve = |operands, workspace| self.convolve(algorithm.id, operands, workspace);
        match &self.rounding {
            Some(rounding) => rounding.around(self.pass, operands, workspace, convolve),
            None => convolve(operands, workspace),
        }
    }

    fn convolve(&self, id: Id, operands: Operands, workspace: Span) -> Result<()> {
        let Self { handle, x: x_form, weight: w_form, slide, y: y_form, .. } = *self;
        let [x, w, y, room] = [operands.x, operands.weight, operands.y, workspace]
            .map(|span| pointer::<c_void>(span.address));
        let [one, zero] = [&1f32, &0f32].map(|factor| std::ptr::from_ref(factor).cast());
        let bytes = workspace.bytes();
        // SAFETY: the handles are alive, and cuDNN reads the two factors before it returns.
        unsafe {
            match id {
                Id::Forward(id) => call!(cudnnConvolutionForward(
                    handle, one, x_form, x, w_form, w, slide, id, room, bytes, zero, y_form, y,
                )),
                Id::Data(id) => call!(cudnnConvolutionBackwardData(
                    handle, one, w_form, w, y_form, y, slide, id, room, bytes, zero, x_form, x,
                )),
                Id::Filter(id) => call!(cudnnConvolutionBackwardFilter(
                    handle, one, x_form, x, y_form, y, slide, id, room, bytes, zero, w_form, w,
                )),
            }
        }
    }
}

impl Drop for Problem {
    fn drop(&mut self) {
        // SAFETY: the descriptors are ours, and cuDNN ignores one that is still null.
        unsafe {
            api::cudnnDestroyTensorDescriptor(self.x);
            api::cudnnDestroyFilterDescriptor(self.weight);
            api::cudnnDestroyConvolutionDescriptor(self.slide);
            api::cudnnDestroyTensorDescriptor(self.y);
        }
    }
}
