//! Convolutions through cuDNN, with tensors and filters channels-last.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ffi::c_int;
use std::rc::Rc;

use super::api::{self, AlgorithmRating, Cudnn, Handle, output};
use super::driver::Stream;
use super::memory::{Memory, Span};
use crate::error::{Error, Result};
use crate::program::{ConvShape, Dims};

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

struct Descriptor {
    api: &'static Cudnn,
    handle: Handle,
    destroy: unsafe fn(&Cudnn, Handle) -> Result<()>,
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        // SAFETY: the handle is ours, and `destroy` is the function for its kind.
        let _ = unsafe { (self.destroy)(self.api, self.handle) };
    }
}

/// Of the input, the weight, the convolution and the output.
struct Descriptors([Descriptor; 4]);

impl Descriptors {
    fn new(api: &'static Cudnn, shape: &ConvShape, tf32: bool) -> Result<Self> {
        let (float, layout) = (api::CUDNN_DATA_FLOAT, api::CUDNN_TENSOR_NHWC);
        let ints = |pair: [usize; 2]| pair.map(|n| n as c_int);
        let ([pad_h, pad_w], [step_h, step_w]) =
            (ints(shape.window.padding), ints(shape.window.stride));
        let ([taps_h, taps_w], [gap_h, gap_w]) =
            (ints(shape.window.kernel), ints(shape.window.dilation));
        let [outputs, inputs] = ints([shape.output.channels, shape.input.channels / shape.groups]);
        // SAFETY: each descriptor is made, set and destroyed by the functions for its kind.
        unsafe {
            let make = |create: unsafe fn(&Cudnn, *mut Handle) -> Result<()>, destroy| {
                output(|handle| create(api, handle)).map(|handle| Descriptor {
                    api,
                    handle,
                    destroy,
                })
            };
            let tensor = |dims: Dims| -> Result<Descriptor> {
                let tensor =
                    make(Cudnn::cudnnCreateTensorDescriptor, Cudnn::cudnnDestroyTensorDescriptor)?;
                let [n, c, h, w] =
                    [dims.batch, dims.channels, dims.height, dims.width].map(|n| n as c_int);
                api.cudnnSetTensor4dDescriptor(tensor.handle, layout, float, n, c, h, w)?;
                Ok(tensor)
            };
            let filter =
                make(Cudnn::cudnnCreateFilterDescriptor, Cudnn::cudnnDestroyFilterDescriptor)?;
            api.cudnnSetFilter4dDescriptor(
                filter.handle,
                float,
                layout,
                outputs,
                inputs,
                taps_h,
                taps_w,
            )?;
            let slide = make(
                Cudnn::cudnnCreateConvolutionDescriptor,
                Cudnn::cudnnDestroyConvolutionDescriptor,
            )?;
            let mode = api::CUDNN_CROSS_CORRELATION;
            api.cudnnSetConvolution2dDescriptor(
                slide.handle,
                pad_h,
                pad_w,
                step_h,
                step_w,
                gap_h,
                gap_w,
                mode,
                float,
            )?;
            api.cudnnSetConvolutionGroupCount(slide.handle, shape.groups as c_int)?;
            // cuDNN's default allows TF32.
            let math = if tf32 { api::CUDNN_DEFAULT_MATH } else { api::CUDNN_FMA_MATH };
            api.cudnnSetConvolutionMathType(slide.handle, math)?;
            Ok(Self([tensor(shape.input)?, filter, slide, tensor(shape.output)?]))
        }
    }

    fn handles(&self) -> [Handle; 4] {
        self.0.each_ref().map(|descriptor| descriptor.handle)
    }
}

#[derive(Clone, Copy)]
struct Algorithm {
    id: c_int,
    /// In `f32` values.
    workspace: usize,
    deterministic: bool,
}

pub struct Convolutions {
    api: &'static Cudnn,
    handle: Handle,
    stream: Rc<Stream>,
    tf32: bool,
    chosen: RefCell<HashMap<(ConvShape, Pass), (Descriptors, Algorithm)>>,
}

impl Convolutions {
    pub fn new(api: &'static Cudnn, stream: &Rc<Stream>, tf32: bool) -> Result<Self> {
        // SAFETY: it writes one handle.
        let handle = output(|handle| unsafe { api.cudnnCreate(handle) })?;
        let this = Self { api, handle, stream: stream.clone(), tf32, chosen: RefCell::default() };
        // SAFETY: `this` keeps both alive.
        unsafe { api.cudnnSetStream(handle, stream.handle) }?;
        Ok(this)
    }

    /// The workspace, in values, that [`choose`](Self::choose) is expected to ask for.
    pub fn expected_workspace(&self, shape: &ConvShape, pass: Pass) -> Result<usize> {
        let descriptors = Descriptors::new(self.api, shape, self.tf32)?;
        Ok(self.candidates(&descriptors, pass).first().map_or(0, |algorithm| algorithm.workspace))
    }

    /// Settles on the best algorithm that really runs, and returns its workspace in values.
    pub fn choose(&self, shape: &ConvShape, pass: Pass) -> Result<usize> {
        if let Some((_, algorithm)) = self.chosen.borrow().get(&(*shape, pass)) {
            return Ok(algorithm.workspace);
        }
        let descriptors = Descriptors::new(self.api, shape, self.tf32)?;
        let memory = |len| Memory::new(&self.stream, len);
        let (x, y) = (memory(shape.input.len())?, memory(shape.output.len())?);
        let weight = memory(
            shape.output.channels * shape.window.taps() * (shape.input.channels / shape.groups),
        )?;
        let operands = Operands { x: x.span, weight: weight.span, y: y.span };
        let mut problem = "it offers no algorithm".to_owned();
        for algorithm in self.candidates(&descriptors, pass) {
            let workspace = memory(algorithm.workspace)?;
            let tried = self.convolve(&descriptors, pass, algorithm, operands, workspace.span);
            self.stream.synchronize()?;
            if let Err(error) = tried {
                problem = error.to_string();
                continue;
            }
            if !algorithm.deterministic {
                tracing::warn!(
                    "cuDNN has no deterministic {pass:?} for {shape:?}, so runs may differ in their last bits"
                );
            }
            self.chosen.borrow_mut().insert((*shape, pass), (descriptors, algorithm));
            return Ok(algorithm.workspace);
        }
        Err(Error::Device(format!("cuDNN cannot run {pass:?} of {shape:?}: {problem}")))
    }

    /// The pass must have been chosen.
    pub fn run(
        &self,
        shape: &ConvShape,
        pass: Pass,
        operands: Operands,
        workspace: Span,
    ) -> Result<()> {
        let (descriptors, algorithm) = &self.chosen.borrow()[&(*shape, pass)];
        self.convolve(descriptors, pass, *algorithm, operands, workspace)
    }

    /// Deterministic ones first, in the order of cuDNN's heuristics. Timing them would let the
    /// choice, and so the results, vary from run to run.
    fn candidates(&self, descriptors: &Descriptors, pass: Pass) -> Vec<Algorithm> {
        let (api, handle, [x, w, slide, y]) = (self.api, self.handle, descriptors.handles());
        // The last resort is the most general of the algorithms documented as deterministic.
        let (count, last_resort) = match pass {
            Pass::Forward => (
                api::CUDNN_CONVOLUTION_FWD_ALGO_COUNT,
                api::CUDNN_CONVOLUTION_FWD_ALGO_IMPLICIT_GEMM,
            ),
            Pass::InputGradient => {
                (api::CUDNN_CONVOLUTION_BWD_DATA_ALGO_COUNT, api::CUDNN_CONVOLUTION_BWD_DATA_ALGO_1)
            }
            Pass::WeightGradient => (
                api::CUDNN_CONVOLUTION_BWD_FILTER_ALGO_COUNT,
                api::CUDNN_CONVOLUTION_BWD_FILTER_ALGO_1,
            ),
        };
        let mut ratings = vec![AlgorithmRating::default(); count as usize];
        let list = ratings.as_mut_ptr();
        // SAFETY: the handles are alive, and the list has room for `count` ratings.
        let found = output(|found| unsafe {
            match pass {
                Pass::Forward => api.cudnnGetConvolutionForwardAlgorithm_v7(
                    handle, x, w, slide, y, count, found, list,
                ),
                Pass::InputGradient => api.cudnnGetConvolutionBackwardDataAlgorithm_v7(
                    handle, w, y, slide, x, count, found, list,
                ),
                Pass::WeightGradient => api.cudnnGetConvolutionBackwardFilterAlgorithm_v7(
                    handle, x, y, slide, w, count, found, list,
                ),
            }
        });
        let supported =
            ratings.iter().take(found.unwrap_or(0) as usize).filter(|rating| rating.status == 0);
        let rated =
            supported.map(|rating| (rating.algo, rating.determinism == api::CUDNN_DETERMINISTIC));
        let sized = |(id, deterministic)| {
            // SAFETY: the handles are alive, and it writes one number.
            let bytes = output(|bytes| unsafe {
                match pass {
                    Pass::Forward => api
                        .cudnnGetConvolutionForwardWorkspaceSize(handle, x, w, slide, y, id, bytes),
                    Pass::InputGradient => api.cudnnGetConvolutionBackwardDataWorkspaceSize(
                        handle, w, y, slide, x, id, bytes,
                    ),
                    Pass::WeightGradient => api.cudnnGetConvolutionBackwardFilterWorkspaceSize(
                        handle, x, y, slide, w, id, bytes,
                    ),
                }
            });
            bytes.ok().map(|bytes| Algorithm { id, workspace: bytes.div_ceil(4), deterministic })
        };
        let mut algorithms: Vec<_> = rated.chain([(last_resort, true)]).filter_map(sized).collect();
        algorithms.sort_by_key(|a| (!a.deterministic, a.workspace.max(MAX_WORKSPACE_BYTES / 4)));
        algorithms
    }

    fn convolve(
        &self,
        descriptors: &Descriptors,
        pass: Pass,
        algorithm: Algorithm,
        operands: Operands,
        workspace: Span,
    ) -> Result<()> {
        let (api, handle, [x_form, w_form, slide, y_form]) =
            (self.api, self.handle, descriptors.handles());
        let [x, w, y] = [operands.x, operands.weight, operands.y].map(|span| span.address);
        // Only its own share, so that a larger neighbour cannot change how it runs.
        let workspace = workspace.slice(0..algorithm.workspace);
        let (id, room, bytes) = (algorithm.id, workspace.address, workspace.bytes());
        // SAFETY: the handles are alive, and cuDNN reads the two factors before it returns.
        unsafe {
            match pass {
                Pass::Forward => api.cudnnConvolutionForward(
                    handle, &1.0, x_form, x, w_form, w, slide, id, room, bytes, &0.0, y_form, y,
                ),
                Pass::InputGradient => api.cudnnConvolutionBackwardData(
                    handle, &1.0, w_form, w, y_form, y, slide, id, room, bytes, &0.0, x_form, x,
                ),
                Pass::WeightGradient => api.cudnnConvolutionBackwardFilter(
                    handle, &1.0, x_form, x, y_form, y, slide, id, room, bytes, &0.0, w_form, w,
                ),
            }
        }
    }
}

impl Drop for Convolutions {
    fn drop(&mut self) {
        // SAFETY: the handle is ours.
        self.stream.context.release(|_| unsafe { self.api.cudnnDestroy(self.handle) });
    }
}
