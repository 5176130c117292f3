//! Every function, constant and structure of NVIDIA's that we use, under its name in the headers.
//! A test compares each with the real headers.

#![allow(non_snake_case, non_upper_case_globals, clippy::too_many_arguments)]

use std::ffi::{CStr, c_char, c_int, c_uint, c_void};

use libloading::Library;

use crate::error::{Error, Result};

/// Any pointer to something opaque.
pub type Handle = *mut c_void;
/// A place in a GPU's memory.
pub type Address = u64;

/// Declares a table of functions. `checked` ones return a status, which becomes a `Result` through
/// the table's `failure`; `raw` ones are left as they are.
macro_rules! library {
    ($table:ident
     checked { $(fn $name:ident($($argument:ident: $type:ty),*);)* }
     raw { $(fn $raw:ident($($raw_type:ty),*) -> $result:ty;)* }) => {
        pub struct $table {
            $($name: unsafe extern "C" fn($($type),*) -> c_int,)*
            $(pub $raw: unsafe extern "C" fn($($raw_type),*) -> $result,)*
        }

        impl $table {
            /// The name, result and arguments of each function.
            #[cfg(test)]
            pub const FUNCTIONS: &[(&str, &str, &[&str])] = &[
                $((stringify!($name), "c_int", &[$(stringify!($type)),*]),)*
                $((stringify!($raw), stringify!($result), &[$(stringify!($raw_type)),*]),)*
            ];

            /// Fails with the name of the first function that is missing.
            pub fn bind(library: &'static Library) -> Result<Self, &'static str> {
                // SAFETY: the types are those of the headers, and the library stays loaded.
                unsafe {
                    Ok(Self {
                        $($name: symbol(library, stringify!($name))?,)*
                        $($raw: symbol(library, stringify!($raw))?,)*
                    })
                }
            }

            $(pub unsafe fn $name(&self, $($argument: $type),*) -> Result<()> {
                // SAFETY: the caller keeps the function's contract.
                match unsafe { (self.$name)($($argument),*) } {
                    0 => Ok(()),
                    status => Err(self.failure(stringify!($name), status)),
                }
            })*
        }
    };
}

macro_rules! constants {
    ($($name:ident: $type:ty = $value:expr;)*) => {
        $(pub const $name: $type = $value;)*
        #[cfg(test)]
        pub const CONSTANTS: &[(&str, i64)] = &[$((stringify!($name), $name as i64)),*];
    };
}

/// `T` must be the symbol's type.
unsafe fn symbol<T: Copy>(library: &Library, name: &'static str) -> Result<T, &'static str> {
    // SAFETY: the caller vouches for the type.
    unsafe { library.get::<T>(name) }.map(|symbol| *symbol).map_err(|_| name)
}

/// `pointer` must be null or point to a C string.
pub unsafe fn text(pointer: *const c_char) -> String {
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

constants! {
    CUDA_ERROR_OUT_OF_MEMORY: c_int = 2;
    CUDA_ERROR_NOT_READY: c_int = 600;
    CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR: c_int = 75;
    CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR: c_int = 76;
    CU_STREAM_NON_BLOCKING: c_uint = 1;
    CU_STREAM_CAPTURE_MODE_THREAD_LOCAL: c_int = 1;
    CU_EVENT_DEFAULT: c_uint = 0;
    CU_EVENT_DISABLE_TIMING: c_uint = 2;
    MAJOR_VERSION: c_int = 0;
    MINOR_VERSION: c_int = 1;
    CUBLAS_OP_N: c_int = 0;
    CUBLAS_OP_T: c_int = 1;
    CUBLAS_DEFAULT_MATH: c_int = 0;
    CUBLAS_TF32_TENSOR_OP_MATH: c_int = 3;
    CUDNN_DATA_FLOAT: c_int = 0;
    CUDNN_TENSOR_NHWC: c_int = 1;
    CUDNN_CROSS_CORRELATION: c_int = 1;
    CUDNN_DEFAULT_MATH: c_int = 0;
    CUDNN_FMA_MATH: c_int = 3;
    CUDNN_DETERMINISTIC: c_int = 1;
    CUDNN_CONVOLUTION_FWD_ALGO_IMPLICIT_GEMM: c_int = 0;
    CUDNN_CONVOLUTION_FWD_ALGO_COUNT: c_int = 8;
    CUDNN_CONVOLUTION_BWD_DATA_ALGO_1: c_int = 1;
    CUDNN_CONVOLUTION_BWD_DATA_ALGO_COUNT: c_int = 6;
    CUDNN_CONVOLUTION_BWD_FILTER_ALGO_1: c_int = 1;
    CUDNN_CONVOLUTION_BWD_FILTER_ALGO_COUNT: c_int = 7;
    ncclInProgress: c_int = 7;
    ncclFloat32: c_int = 7;
}

library! { Driver
    checked {
        fn cuInit(flags: c_uint);
        fn cuDriverGetVersion(version: *mut c_int);
        fn cuDeviceGetCount(count: *mut c_int);
        fn cuDeviceGet(device: *mut c_int, ordinal: c_int);
        fn cuDeviceGetName(name: *mut c_char, len: c_int, device: c_int);
        fn cuDeviceGetAttribute(value: *mut c_int, attribute: c_int, device: c_int);
        fn cuDeviceTotalMem_v2(bytes: *mut usize, device: c_int);
        fn cuDevicePrimaryCtxRetain(context: *mut Handle, device: c_int);
        fn cuCtxSetCurrent(context: Handle);
        fn cuMemGetInfo_v2(free: *mut usize, total: *mut usize);
        fn cuMemAlloc_v2(address: *mut Address, bytes: usize);
        fn cuMemFree_v2(address: Address);
        fn cuMemHostAlloc(pointer: *mut Handle, bytes: usize, flags: c_uint);
        fn cuMemFreeHost(pointer: Handle);
        fn cuMemcpyHtoDAsync_v2(to: Address, from: *const c_void, bytes: usize, stream: Handle);
        fn cuMemcpyDtoHAsync_v2(to: *mut c_void, from: Address, bytes: usize, stream: Handle);
        fn cuMemcpyDtoDAsync_v2(to: Address, from: Address, bytes: usize, stream: Handle);
        fn cuMemsetD32Async(to: Address, value: c_uint, count: usize, stream: Handle);
        fn cuStreamCreateWithPriority(stream: *mut Handle, flags: c_uint, priority: c_int);
        fn cuStreamDestroy_v2(stream: Handle);
        fn cuStreamSynchronize(stream: Handle);
        fn cuStreamWaitEvent(stream: Handle, event: Handle, flags: c_uint);
        fn cuStreamBeginCapture_v2(stream: Handle, mode: c_int);
        fn cuStreamEndCapture(stream: Handle, graph: *mut Handle);
        fn cuEventCreate(event: *mut Handle, flags: c_uint);
        fn cuEventDestroy_v2(event: Handle);
        fn cuEventRecord(event: Handle, stream: Handle);
        fn cuEventSynchronize(event: Handle);
        // Its `_v2` is missing from drivers before 12.8.
        fn cuEventElapsedTime(milliseconds: *mut f32, start: Handle, end: Handle);
        fn cuGraphInstantiateWithFlags(executable: *mut Handle, graph: Handle, flags: u64);
        fn cuGraphUpload(executable: Handle, stream: Handle);
        fn cuGraphLaunch(executable: Handle, stream: Handle);
        fn cuGraphExecDestroy(executable: Handle);
        fn cuGraphDestroy(graph: Handle);
        fn cuModuleLoadData(module: *mut Handle, image: *const c_void);
        fn cuModuleUnload(module: Handle);
        fn cuModuleGetFunction(function: *mut Handle, module: Handle, name: *const c_char);
        fn cuLaunchKernel(function: Handle, grid_x: c_uint, grid_y: c_uint, grid_z: c_uint,
            block_x: c_uint, block_y: c_uint, block_z: c_uint, shared_bytes: c_uint,
            stream: Handle, arguments: *mut Handle, extra: *mut Handle);
    }
    raw {
        fn cuEventQuery(Handle) -> c_int;
        fn cuGetErrorString(c_int, *mut *const c_char) -> c_int;
    }
}

impl Driver {
    pub fn failure(&self, call: &str, status: c_int) -> Error {
        let mut pointer = std::ptr::null();
        // SAFETY: the driver leaves a static string or null.
        let reason = unsafe {
            (self.cuGetErrorString)(status, &raw mut pointer);
            text(pointer)
        };
        let message = format!("{call} failed: {reason} (CUDA error {status})");
        if status == CUDA_ERROR_OUT_OF_MEMORY {
            Error::OutOfMemory(format!("{message}; free the GPU's memory or use more GPUs"))
        } else {
            Error::Device(message)
        }
    }
}

library! { Nvrtc
    checked {
        fn nvrtcVersion(major: *mut c_int, minor: *mut c_int);
        fn nvrtcGetNumSupportedArchs(count: *mut c_int);
        fn nvrtcGetSupportedArchs(architectures: *mut c_int);
        fn nvrtcCreateProgram(program: *mut Handle, source: *const c_char, name: *const c_char,
            header_count: c_int, headers: *const *const c_char, names: *const *const c_char);
        fn nvrtcDestroyProgram(program: *mut Handle);
        fn nvrtcCompileProgram(program: Handle, count: c_int, options: *const *const c_char);
        fn nvrtcGetProgramLogSize(program: Handle, bytes: *mut usize);
        fn nvrtcGetProgramLog(program: Handle, log: *mut c_char);
        fn nvrtcGetCUBINSize(program: Handle, bytes: *mut usize);
        fn nvrtcGetCUBIN(program: Handle, image: *mut c_char);
        fn nvrtcGetPTXSize(program: Handle, bytes: *mut usize);
        fn nvrtcGetPTX(program: Handle, image: *mut c_char);
    }
    raw {
        fn nvrtcGetErrorString(c_int) -> *const c_char;
    }
}

impl Nvrtc {
    fn failure(&self, call: &str, status: c_int) -> Error {
        // SAFETY: it returns a static string.
        let reason = unsafe { text((self.nvrtcGetErrorString)(status)) };
        Error::Device(format!("{call} failed: {reason}"))
    }
}

library! { Cublas
    checked {
        fn cublasGetProperty(property: c_int, value: *mut c_int);
        fn cublasCreate_v2(handle: *mut Handle);
        fn cublasDestroy_v2(handle: Handle);
        fn cublasSetStream_v2(handle: Handle, stream: Handle);
        fn cublasSetWorkspace_v2(handle: Handle, workspace: Address, bytes: usize);
        fn cublasSetMathMode(handle: Handle, mode: c_int);
        fn cublasSgemm_v2(handle: Handle, a_form: c_int, b_form: c_int, m: c_int, n: c_int,
            k: c_int, alpha: *const f32, a: Address, a_stride: c_int, b: Address, b_stride: c_int,
            beta: *const f32, c: Address, c_stride: c_int);
    }
    raw {
        fn cublasGetStatusString(c_int) -> *const c_char;
    }
}

impl Cublas {
    fn failure(&self, call: &str, status: c_int) -> Error {
        // SAFETY: it returns a static string.
        let reason = unsafe { text((self.cublasGetStatusString)(status)) };
        Error::Device(format!("{call} failed: {reason}"))
    }
}

/// `cudnnConvolutionFwdAlgoPerf_t`, and its two twins for the backward passes.
#[repr(C)]
#[derive(Debug, Clone, Copy, Default)]
pub struct AlgorithmRating {
    pub algo: c_int,
    pub status: c_int,
    pub time: f32,
    pub memory: usize,
    pub determinism: c_int,
    pub mathType: c_int,
    pub reserved: [c_int; 3],
}

library! { Cudnn
    checked {
        fn cudnnCreate(handle: *mut Handle);
        fn cudnnDestroy(handle: Handle);
        fn cudnnSetStream(handle: Handle, stream: Handle);
        fn cudnnCreateTensorDescriptor(tensor: *mut Handle);
        fn cudnnDestroyTensorDescriptor(tensor: Handle);
        fn cudnnSetTensor4dDescriptor(tensor: Handle, format: c_int, data_type: c_int, n: c_int,
            c: c_int, h: c_int, w: c_int);
        fn cudnnCreateFilterDescriptor(filter: *mut Handle);
        fn cudnnDestroyFilterDescriptor(filter: Handle);
        fn cudnnSetFilter4dDescriptor(filter: Handle, data_type: c_int, format: c_int, k: c_int,
            c: c_int, h: c_int, w: c_int);
        fn cudnnCreateConvolutionDescriptor(convolution: *mut Handle);
        fn cudnnDestroyConvolutionDescriptor(convolution: Handle);
        fn cudnnSetConvolution2dDescriptor(convolution: Handle, pad_h: c_int, pad_w: c_int,
            stride_h: c_int, stride_w: c_int, dilation_h: c_int, dilation_w: c_int, mode: c_int,
            compute_type: c_int);
        fn cudnnSetConvolutionGroupCount(convolution: Handle, groups: c_int);
        fn cudnnSetConvolutionMathType(convolution: Handle, math: c_int);
        fn cudnnGetConvolutionForwardAlgorithm_v7(handle: Handle, x: Handle, w: Handle,
            convolution: Handle, y: Handle, wanted: c_int, found: *mut c_int,
            ratings: *mut AlgorithmRating);
        fn cudnnGetConvolutionBackwardDataAlgorithm_v7(handle: Handle, w: Handle, dy: Handle,
            convolution: Handle, dx: Handle, wanted: c_int, found: *mut c_int,
            ratings: *mut AlgorithmRating);
        fn cudnnGetConvolutionBackwardFilterAlgorithm_v7(handle: Handle, x: Handle, dy: Handle,
            convolution: Handle, dw: Handle, wanted: c_int, found: *mut c_int,
            ratings: *mut AlgorithmRating);
        fn cudnnGetConvolutionForwardWorkspaceSize(handle: Handle, x: Handle, w: Handle,
            convolution: Handle, y: Handle, algorithm: c_int, bytes: *mut usize);
        fn cudnnGetConvolutionBackwardDataWorkspaceSize(handle: Handle, w: Handle, dy: Handle,
            convolution: Handle, dx: Handle, algorithm: c_int, bytes: *mut usize);
        fn cudnnGetConvolutionBackwardFilterWorkspaceSize(handle: Handle, x: Handle, dy: Handle,
            convolution: Handle, dw: Handle, algorithm: c_int, bytes: *mut usize);
        fn cudnnConvolutionForward(handle: Handle, alpha: *const f32, x_form: Handle, x: Address,
            w_form: Handle, w: Address, convolution: Handle, algorithm: c_int, workspace: Address,
            bytes: usize, beta: *const f32, y_form: Handle, y: Address);
        fn cudnnConvolutionBackwardData(handle: Handle, alpha: *const f32, w_form: Handle,
            w: Address, dy_form: Handle, dy: Address, convolution: Handle, algorithm: c_int,
            workspace: Address, bytes: usize, beta: *const f32, dx_form: Handle, dx: Address);
        fn cudnnConvolutionBackwardFilter(handle: Handle, alpha: *const f32, x_form: Handle,
            x: Address, dy_form: Handle, dy: Address, convolution: Handle, algorithm: c_int,
            workspace: Address, bytes: usize, beta: *const f32, dw_form: Handle, dw: Address);
    }
    raw {
        fn cudnnGetVersion() -> usize;
        fn cudnnGetCudartVersion() -> usize;
        fn cudnnGetErrorString(c_int) -> *const c_char;
    }
}

impl Cudnn {
    fn failure(&self, call: &str, status: c_int) -> Error {
        // SAFETY: it returns a static string.
        let reason = unsafe { text((self.cudnnGetErrorString)(status)) };
        Error::Device(format!(
            "{call} failed: {reason}; CUDNN_LOGLEVEL_DBG=2 with CUDNN_LOGDEST_DBG=stderr tells more"
        ))
    }
}

#[repr(C)]
#[derive(Clone, Copy)]
pub struct UniqueId(pub [u8; 128]);

/// `ncclConfig_t` as it was in NCCL 2.17. Later versions read `size` bytes and default the rest.
#[repr(C)]
pub struct NcclConfig {
    pub size: usize,
    pub magic: c_uint,
    pub version: c_uint,
    pub blocking: c_int,
    pub cgaClusterSize: c_int,
    pub minCTAs: c_int,
    pub maxCTAs: c_int,
    pub netName: *const c_char,
}

impl NcclConfig {
    pub const VERSION: c_int = 21700;
    pub const NON_BLOCKING: Self = Self {
        size: size_of::<Self>(),
        magic: 0xcafe_beef,
        version: Self::VERSION as c_uint,
        blocking: 0,
        cgaClusterSize: c_int::MIN,
        minCTAs: c_int::MIN,
        maxCTAs: c_int::MIN,
        netName: std::ptr::null(),
    };
}

library! { Nccl
    checked {
        fn ncclGetVersion(version: *mut c_int);
        fn ncclGetUniqueId(id: *mut UniqueId);
        fn ncclCommGetAsyncError(communicator: Handle, status: *mut c_int);
        fn ncclCommAbort(communicator: Handle);
    }
    raw {
        fn ncclCommInitRankConfig(*mut Handle, c_int, UniqueId, c_int, *mut NcclConfig) -> c_int;
        fn ncclSend(Address, usize, c_int, c_int, Handle, Handle) -> c_int;
        fn ncclRecv(Address, usize, c_int, c_int, Handle, Handle) -> c_int;
        fn ncclGetErrorString(c_int) -> *const c_char;
        fn ncclGetLastError(Handle) -> *const c_char;
    }
}

impl Nccl {
    pub fn failure(&self, call: &str, status: c_int) -> Error {
        // SAFETY: both return static strings, and the second ignores its argument.
        let (reason, detail) = unsafe {
            (
                text((self.ncclGetErrorString)(status)),
                text((self.ncclGetLastError)(Handle::default())),
            )
        };
        Error::Device(format!(
            "{call} failed: {}; NCCL_DEBUG=WARN tells more, and --no-nccl goes through host memory instead",
            format!("{reason} {detail}").trim_end()
        ))
    }
}
