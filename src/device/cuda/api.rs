//! The functions of cudarc that we call, and their statuses as errors.
//!
//! cudarc panics at a function that its library lacks. So every call goes through these lists,
//! which are checked when a library is opened.

use std::ffi::{CStr, c_char};

use cudarc::cublas::sys::cublasStatus_t;
use cudarc::cudnn::sys::cudnnStatus_t;
use cudarc::driver::sys::{CUdeviceptr, CUevent, CUresult};
use cudarc::nccl::sys::ncclResult_t;
use cudarc::nvrtc::sys::nvrtcResult;

use crate::error::{Error, Result};

/// A place in a GPU's memory.
pub type Address = CUdeviceptr;

/// One of NVIDIA's libraries, as cudarc knows it.
pub struct Api {
    /// The first file name that cudarc asks the loader for.
    pub name: &'static str,
    pub functions: &'static [&'static str],
    pub is_present: unsafe fn() -> bool,
}

macro_rules! api {
    ($api:ident, $module:ident, $name:literal: $($function:ident)* $(; $own:ident)?) => {
        pub use cudarc::$module::sys::{$($function),*};
        pub const $api: Api = Api {
            name: $name,
            functions: &[$(stringify!($function),)* $(stringify!($own))?],
            is_present: cudarc::$module::sys::is_culib_present,
        };
    };
}

api! { DRIVER, driver, "libcuda.so":
    cuInit cuDriverGetVersion cuGetErrorString
    cuDeviceGetCount cuDeviceGet cuDeviceGetName cuDeviceGetAttribute cuDeviceTotalMem_v2
    cuDeviceGetPCIBusId cuDeviceCanAccessPeer cuDevicePrimaryCtxRetain cuCtxSetCurrent
    cuMemGetInfo_v2 cuMemAlloc_v2 cuMemFree_v2 cuMemHostAlloc cuMemFreeHost
    cuMemcpyHtoDAsync_v2 cuMemcpyDtoHAsync_v2 cuMemcpyDtoDAsync_v2 cuMemsetD32Async
    cuStreamCreateWithPriority cuStreamDestroy_v2 cuStreamSynchronize cuStreamWaitEvent
    cuStreamBeginCapture_v2 cuStreamEndCapture
    cuEventCreate cuEventDestroy_v2 cuEventRecord cuEventRecordWithFlags
    cuEventQuery cuEventSynchronize
    cuGraphInstantiateWithFlags cuGraphUpload cuGraphLaunch cuGraphExecDestroy cuGraphDestroy
    cuModuleLoadData cuModuleUnload cuModuleGetFunction cuLaunchKernel;
    cuEventElapsedTime
}

api! { NVRTC, nvrtc, "libnvrtc.so":
    nvrtcVersion nvrtcGetErrorString nvrtcGetNumSupportedArchs nvrtcGetSupportedArchs
    nvrtcCreateProgram nvrtcDestroyProgram nvrtcCompileProgram
    nvrtcGetProgramLogSize nvrtcGetProgramLog nvrtcGetCUBINSize nvrtcGetCUBIN
    nvrtcGetPTXSize nvrtcGetPTX
}

api! { CUBLAS, cublas, "libcublas.so":
    cublasGetProperty cublasGetStatusString cublasCreate_v2 cublasDestroy_v2
    cublasSetStream_v2 cublasSetWorkspace_v2 cublasSetMathMode
    cublasSgemm_v2 cublasSgemmStridedBatched cublasGemmStridedBatchedEx
}

api! { CUDNN, cudnn, "libcudnn.so":
    cudnnGetVersion cudnnGetCudartVersion cudnnGetErrorString cudnnCreate cudnnDestroy cudnnSetStream
    cudnnCreateTensorDescriptor cudnnDestroyTensorDescriptor cudnnSetTensor4dDescriptor
    cudnnCreateFilterDescriptor cudnnDestroyFilterDescriptor cudnnSetFilter4dDescriptor
    cudnnCreateConvolutionDescriptor cudnnDestroyConvolutionDescriptor
    cudnnSetConvolution2dDescriptor cudnnSetConvolutionGroupCount cudnnSetConvolutionMathType
    cudnnGetConvolutionForwardAlgorithm_v7 cudnnGetConvolutionForwardWorkspaceSize
    cudnnGetConvolutionBackwardDataAlgorithm_v7 cudnnGetConvolutionBackwardDataWorkspaceSize
    cudnnGetConvolutionBackwardFilterAlgorithm_v7 cudnnGetConvolutionBackwardFilterWorkspaceSize
    cudnnConvolutionForward cudnnConvolutionBackwardData cudnnConvolutionBackwardFilter
}

api! { NCCL, nccl, "libnccl.so":
    ncclGetVersion ncclGetErrorString ncclGetLastError ncclGetUniqueId
    ncclCommInitRankConfig ncclCommGetAsyncError ncclCommCount ncclCommAbort ncclSend ncclRecv
}

/// cudarc for CUDA 13 declares only its `_v2`, which drivers before 12.8 lack.
#[expect(non_snake_case)]
pub unsafe fn cuEventElapsedTime(milliseconds: *mut f32, start: CUevent, end: CUevent) -> CUresult {
    type Function = unsafe extern "C" fn(*mut f32, CUevent, CUevent) -> CUresult;
    // SAFETY: that is its type in `cuda.h`, and the caller keeps its contract.
    unsafe {
        let function = cudarc::driver::sys::culib().get::<Function>("cuEventElapsedTime");
        function.map_or(CUresult::CUDA_ERROR_NOT_FOUND, |call| call(milliseconds, start, end))
    }
}

/// Calls a function of this module, and makes a `Result` of its status. Its library must be open.
macro_rules! call {
    ($function:ident($($argument:expr),* $(,)?)) => {
        $crate::device::cuda::api::Status::check(
            $crate::device::cuda::api::$function($($argument),*),
            stringify!($function),
        )
    };
}
pub(super) use call;

pub trait Status: Copy + PartialEq {
    const SUCCESS: Self;

    fn failure(self, call: &str) -> Error;

    fn check(self, call: &str) -> Result<()> {
        if self == Self::SUCCESS { Ok(()) } else { Err(self.failure(call)) }
    }
}

impl Status for CUresult {
    const SUCCESS: Self = Self::CUDA_SUCCESS;

    fn failure(self, call: &str) -> Error {
        let mut pointer = std::ptr::null();
        // SAFETY: the driver leaves a static string or null.
        let reason = unsafe {
            cuGetErrorString(self, &raw mut pointer);
            text(pointer)
        };
        let message = format!("{call} failed: {reason} (CUDA error {})", self as u32);
        if self == Self::CUDA_ERROR_OUT_OF_MEMORY {
            Error::OutOfMemory(format!("{message}; free the GPU's memory or use more GPUs"))
        } else {
            Error::Device(message)
        }
    }
}

impl Status for nvrtcResult {
    const SUCCESS: Self = Self::NVRTC_SUCCESS;

    fn failure(self, call: &str) -> Error {
        // SAFETY: it returns a static string.
        let reason = unsafe { text(nvrtcGetErrorString(self)) };
        Error::Device(format!("{call} failed: {reason}"))
    }
}

impl Status for cublasStatus_t {
    const SUCCESS: Self = Self::CUBLAS_STATUS_SUCCESS;

    fn failure(self, call: &str) -> Error {
        // SAFETY: it returns a static string.
        let reason = unsafe { text(cublasGetStatusString(self)) };
        Error::Device(format!("{call} failed: {reason}"))
    }
}

impl Status for cudnnStatus_t {
    const SUCCESS: Self = Self::CUDNN_STATUS_SUCCESS;

    fn failure(self, call: &str) -> Error {
        // SAFETY: it returns a static string.
        let reason = unsafe { text(cudnnGetErrorString(self)) };
        Error::Device(format!(
            "{call} failed: {reason}; CUDNN_LOGLEVEL_DBG=2 with CUDNN_LOGDEST_DBG=stderr tells more"
        ))
    }
}

impl Status for ncclResult_t {
    const SUCCESS: Self = Self::ncclSuccess;

    fn failure(self, call: &str) -> Error {
        // SAFETY: both return static strings, and the second ignores its argument.
        let (reason, detail) = unsafe {
            (text(ncclGetErrorString(self)), text(ncclGetLastError(std::ptr::null_mut())))
        };
        let detail = if detail.is_empty() { detail } else { format!(" ({})", detail.trim_end()) };
        Error::Device(format!(
            "{call} failed: {reason}{detail}; NCCL_DEBUG=WARN tells more, and --no-nccl does without NCCL"
        ))
    }
}

/// `pointer` must be null or point to a C string.
unsafe fn text(pointer: *const c_char) -> String {
    if pointer.is_null() {
        return "unknown error".into();
    }
    // SAFETY: the caller vouches for it.
    unsafe { CStr::from_ptr(pointer) }.to_string_lossy().into_owned()
}

/// The C string that a call has written to `buffer`.
pub fn written(buffer: &[u8]) -> String {
    String::from_utf8_lossy(buffer.split(|&byte| byte == 0).next().unwrap_or_default()).into_owned()
}

/// The value that `call` writes through its pointer.
pub fn output<T: Default>(call: impl FnOnce(*mut T) -> Result<()>) -> Result<T> {
    let mut value = T::default();
    call(&raw mut value)?;
    Ok(value)
}

/// For the libraries, which take an address as a pointer.
pub fn pointer<T>(address: Address) -> *mut T {
    std::ptr::without_provenance_mut(address as usize)
}
