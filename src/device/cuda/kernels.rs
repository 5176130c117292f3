//! Our own kernels: compiled by NVRTC for the GPU at hand, and launched by name.
//!
//! To add one, write it in a file of [`SOURCES`] and launch it from `calls`.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::ptr::{from_ref, null, null_mut};
use std::rc::Rc;

use cudarc::driver::sys::{CUfunction, CUmodule};

use super::api::{self, call, output};
use super::driver::{Context, Stream};
use super::memory::Span;
use crate::error::{Error, Result};

/// The size of every block.
pub const THREADS: usize = 256;

/// Joined in this order into one program.
pub const SOURCES: [(&str, &str); 11] = [
    ("common.cu", include_str!("kernels/common.cu")),
    ("function.cu", include_str!("kernels/function.cu")),
    ("layout.cu", include_str!("kernels/layout.cu")),
    ("combine.cu", include_str!("kernels/combine.cu")),
    ("index.cu", include_str!("kernels/index.cu")),
    ("optimizer.cu", include_str!("kernels/optimizer.cu")),
    ("norm.cu", include_str!("kernels/norm.cu")),
    ("rows.cu", include_str!("kernels/rows.cu")),
    ("pool.cu", include_str!("kernels/pool.cu")),
    ("recurrent.cu", include_str!("kernels/recurrent.cu")),
    ("loss.cu", include_str!("kernels/loss.cu")),
];

pub struct Compiled {
    pub image: Vec<u8>,
    pub warnings: String,
}

/// Like [`compile`], it needs the libraries open.
pub fn architectures() -> Result<Vec<c_int>> {
    // SAFETY: the list has the length that NVRTC asks for.
    unsafe {
        let mut list = vec![0; output(|count| call!(nvrtcGetNumSupportedArchs(count)))? as usize];
        call!(nvrtcGetSupportedArchs(list.as_mut_ptr()))?;
        Ok(list)
    }
}

/// Machine code, which any driver of the same major version loads. For a GPU that NVRTC does not
/// know yet it is PTX, which the driver compiles.
pub fn compile(architecture: c_int) -> Result<Compiled> {
    let Some(nearest) = architectures()?.into_iter().filter(|&a| a <= architecture).max() else {
        return Err(Error::Device(format!(
            "this NVRTC no longer compiles for compute capability {}.{}; use CUDA 12 or a newer GPU",
            architecture / 10,
            architecture % 10
        )));
    };
    let native = nearest == architecture;
    let c_string = |text: String| CString::new(text).expect("our own text holds no NUL");
    let source = SOURCES.map(|(name, text)| format!("#line 1 \"{name}\"\n{text}")).concat();
    let source = c_string(source);
    let options = [
        format!("--gpu-architecture={}_{nearest}", if native { "sm" } else { "compute" }),
        format!("-DTHREADS={THREADS}u"),
        "--std=c++17".into(),
        // With contraction, a fused step would round differently from the same step alone.
        "--fmad=false".into(),
    ]
    .map(c_string);
    let options = options.each_ref().map(|option| option.as_ptr());
    // SAFETY: the strings outlive the program, and each buffer has the size that NVRTC asks for.
    unsafe {
        let mut program = output(|program| {
            call!(nvrtcCreateProgram(
                program,
                source.as_ptr(),
                c"kernels.cu".as_ptr(),
                0,
                null(),
                null(),
            ))
        })?;
        let compiled =
            call!(nvrtcCompileProgram(program, options.len() as c_int, options.as_ptr()));
        let log = fetch(&|bytes| call!(nvrtcGetProgramLogSize(program, bytes)), &|log| {
            call!(nvrtcGetProgramLog(program, log))
        });
        let warnings = api::written(&log.unwrap_or_default());
        let image = match compiled {
            Err(error) => Err(Error::Device(format!("{error}\n{warnings}"))),
            Ok(()) if native => {
                fetch(&|bytes| call!(nvrtcGetCUBINSize(program, bytes)), &|image| {
                    call!(nvrtcGetCUBIN(program, image))
                })
            }
            Ok(()) => fetch(&|bytes| call!(nvrtcGetPTXSize(program, bytes)), &|image| {
                call!(nvrtcGetPTX(program, image))
            }),
        };
        call!(nvrtcDestroyProgram(&raw mut program))?;
        Ok(Compiled { image: image?, warnings })
    }
}

/// What `fill` writes, once `size` has said how long it is.
fn fetch(
    size: &dyn Fn(*mut usize) -> Result<()>,
    fill: &dyn Fn(*mut c_char) -> Result<()>,
) -> Result<Vec<u8>> {
    let mut bytes = vec![0u8; output(size)?];
    fill(bytes.as_mut_ptr().cast())?;
    Ok(bytes)
}

/// A value that is laid out like the kernel's parameter.
pub trait Argument {
    fn pointer(&self) -> *mut c_void;
}

impl<T: bytemuck::NoUninit> Argument for T {
    fn pointer(&self) -> *mut c_void {
        from_ref(self).cast_mut().cast()
    }
}

impl Argument for Span {
    fn pointer(&self) -> *mut c_void {
        self.address.pointer()
    }
}

pub struct Kernels {
    context: Rc<Context>,
    module: CUmodule,
    functions: RefCell<HashMap<&'static CStr, CUfunction>>,
}

impl Kernels {
    pub fn load(context: &Rc<Context>) -> Result<Self> {
        let Compiled { image, warnings } = compile(context.info.architecture)?;
        if !warnings.is_empty() {
            tracing::debug!("NVRTC warns: {warnings}");
        }
        // SAFETY: the image is NVRTC's, whole.
        let module =
            output(|module| unsafe { call!(cuModuleLoadData(module, image.as_ptr().cast())) })?;
        Ok(Self { context: context.clone(), module, functions: RefCell::default() })
    }

    /// `arguments` must match the kernel's parameters in number and layout.
    pub unsafe fn launch<const N: usize>(
        &self,
        stream: &Stream,
        name: &'static CStr,
        [x, y]: [usize; 2],
        arguments: [&dyn Argument; N],
    ) -> Result<()> {
        let mut functions = self.functions.borrow_mut();
        let mut pointers = arguments.map(Argument::pointer);
        // SAFETY: the module is alive, and the driver copies the arguments before it returns.
        unsafe {
            let function = match functions.get(name) {
                Some(&function) => function,
                None => output(|function| {
                    call!(cuModuleGetFunction(function, self.module, name.as_ptr()))
                })?,
            };
            functions.insert(name, function);
            let (arguments, threads) = (pointers.as_mut_ptr(), THREADS as u32);
            call!(cuLaunchKernel(
                function,
                x as u32,
                y as u32,
                1,
                threads,
                1,
                1,
                0,
                stream.handle,
                arguments,
                null_mut(),
            ))
        }
    }
}

impl Drop for Kernels {
    fn drop(&mut self) {
        // SAFETY: the module is ours, and the programs that used it are gone.
        self.context.release(|| unsafe { call!(cuModuleUnload(self.module)) });
    }
}
