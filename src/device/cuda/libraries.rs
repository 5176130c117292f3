//! Loads the driver and a set of libraries that fit it and each other, or says what to install.

use std::ffi::c_int;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use cudarc::cublas::sys::libraryPropertyType_t::{MAJOR_VERSION, MINOR_VERSION};
use cudarc::driver::sys::CUdevice_attribute::{
    CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR, CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR,
};
use libloading::Library;
use serde::Serialize;

use super::alias;
use super::api::{self, Api, call, output};
use super::search::{self, Installation, PATH_VARIABLE};
use crate::error::{Error, Result};
use crate::model::Precision;

/// The oldest architecture of CUDA 13 and of cuDNN 9.11.
const TURING: c_int = 75;
/// Before it, an abort from another thread could hang.
const OLDEST_NCCL: c_int = 21900;

/// A library that cudarc can call.
#[derive(Clone, Serialize)]
pub struct Loaded {
    pub path: PathBuf,
    pub version: String,
}

#[derive(Debug, Clone, Serialize)]
pub struct GpuInfo {
    pub name: String,
    /// 86 for compute capability 8.6.
    pub architecture: c_int,
    pub bytes: u64,
    pub pci_address: String,
    /// The GPUs whose memory it can reach directly.
    pub peers: Vec<c_int>,
}

impl GpuInfo {
    /// What it makes of `wanted`. Tensor cores for bf16 came with Ampere.
    pub fn precision(&self, wanted: Precision) -> Precision {
        if self.architecture >= 80 { wanted } else { Precision::F32 }
    }
}

/// The driver and the GPUs that it shows, of which there is at least one.
pub struct System {
    pub driver: Loaded,
    /// The newest major version of CUDA that the driver and all the GPUs can run.
    pub newest_cuda: usize,
    pub gpus: Vec<GpuInfo>,
}

pub struct Libraries {
    pub nvrtc: Loaded,
    pub cublas: Loaded,
    pub cudnn: Loaded,
    cuda: usize,
    /// With cuDNN's own first.
    places: Vec<Installation>,
}

fn places() -> Vec<Installation> {
    search::installations(|name| std::env::var_os(name))
}

fn once<T>(
    cell: &'static OnceLock<Result<T>>,
    load: impl FnOnce() -> Result<T>,
) -> Result<&'static T> {
    cell.get_or_init(load).as_ref().map_err(Error::clone)
}

pub fn system() -> Result<&'static System> {
    static SYSTEM: OnceLock<Result<System>> = OnceLock::new();
    once(&SYSTEM, System::load)
}

pub fn libraries() -> Result<&'static Libraries> {
    static LIBRARIES: OnceLock<Result<Libraries>> = OnceLock::new();
    once(&LIBRARIES, || {
        let system = system()?;
        let libraries = Libraries::load(places(), system.newest_cuda)?;
        // SAFETY: it takes nothing.
        let dropped_old_gpus = unsafe { api::cudnnGetVersion() } >= 91100;
        match system.gpus.iter().find(|gpu| gpu.architecture < TURING) {
            Some(gpu) if dropped_old_gpus => Err(Error::Device(format!(
                "cuDNN {} no longer runs on {}; run `pip install 'nvidia-cudnn-cu12<9.11'`, or hide that GPU with CUDA_VISIBLE_DEVICES",
                libraries.cudnn.version, gpu.name
            ))),
            _ => Ok(libraries),
        }
    })
}

/// Loaded apart from the others, as only links between GPUs need it.
pub fn nccl() -> Result<&'static Loaded> {
    static NCCL: OnceLock<Result<Loaded>> = OnceLock::new();
    once(&NCCL, || libraries()?.load_nccl())
}

impl System {
    fn load() -> Result<Self> {
        // Toolkits hold stubs and forward-compatible drivers, so only a named folder comes first.
        let named = std::env::var_os(PATH_VARIABLE).is_some_and(|path| !path.is_empty());
        let mut places = if named { places() } else { Vec::new() };
        places.push(Installation::system());
        let (path, _) = open(&places, "libcuda.so.1", None, &api::DRIVER).map_err(|problem| {
            Error::Device(format!(
                "there is no usable NVIDIA driver ({problem}); install version 525 or later, or start the container with --gpus all"
            ))
        })?;
        // SAFETY: these calls write only to the places that they are given.
        let (version, count) = unsafe {
            call!(cuInit(0)).map_err(|error| {
                Error::Device(format!(
                    "the NVIDIA driver offers no GPU ({error}); check nvidia-smi and CUDA_VISIBLE_DEVICES"
                ))
            })?;
            (output(|v| call!(cuDriverGetVersion(v)))?, output(|n| call!(cuDeviceGetCount(n)))?)
        };
        let (major, version) =
            (version / 1000, format!("{}.{}", version / 1000, version % 1000 / 10));
        if major < 12 {
            return Err(Error::Device(format!(
                "the NVIDIA driver runs CUDA {version}, but 12 is needed; install driver 525 or later"
            )));
        }
        let gpus =
            (0..count).map(|ordinal| describe(ordinal, count)).collect::<Result<Vec<_>>>()?;
        let Some(oldest) = gpus.iter().map(|gpu| gpu.architecture).min() else {
            return Err(Error::Device(
                "the NVIDIA driver shows no GPU; check CUDA_VISIBLE_DEVICES".into(),
            ));
        };
        let newest_cuda = if major >= 13 && oldest >= TURING { 13 } else { 12 };
        Ok(Self { driver: Loaded { path, version }, newest_cuda, gpus })
    }
}

fn describe(ordinal: c_int, count: c_int) -> Result<GpuInfo> {
    let (mut name, mut address) = ([0u8; 256], [0u8; 32]);
    // SAFETY: these calls write only to the places that they are given, and the strings have room.
    unsafe {
        let device = output(|device| call!(cuDeviceGet(device, ordinal)))?;
        call!(cuDeviceGetName(name.as_mut_ptr().cast(), name.len() as c_int, device))?;
        // A virtual GPU may have neither an address nor peers.
        api::cuDeviceGetPCIBusId(address.as_mut_ptr().cast(), address.len() as c_int, device);
        let reaches = |&ordinal: &c_int| {
            output(|peer| call!(cuDeviceGet(peer, ordinal)))
                .and_then(|peer| output(|can| call!(cuDeviceCanAccessPeer(can, device, peer))))
                .is_ok_and(|can| can == 1)
        };
        let attribute = |which| output(|value| call!(cuDeviceGetAttribute(value, which, device)));
        Ok(GpuInfo {
            name: api::written(&name),
            architecture: 10 * attribute(CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR)?
                + attribute(CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR)?,
            bytes: output(|bytes| call!(cuDeviceTotalMem_v2(bytes, device)))? as u64,
            pci_address: api::written(&address).to_lowercase(),
            peers: (0..count).filter(|&other| other != ordinal).filter(reaches).collect(),
        })
    }
}

impl Libraries {
    /// cuDNN has one file name for CUDA 12 and 13, so it decides which of them the others are for.
    pub fn load(mut places: Vec<Installation>, newest_cuda: usize) -> Result<Self> {
        let (path, place) = open(&places, "libcudnn.so.9", None, &api::CUDNN)
            .map_err(|problem| missing("cuDNN 9", &problem, newest_cuda))?;
        places[..=place].rotate_right(1);
        // SAFETY: they take nothing.
        let (version, cuda) =
            unsafe { (api::cudnnGetVersion(), api::cudnnGetCudartVersion() / 1000) };
        if !(12..=newest_cuda).contains(&cuda) {
            let problem = format!(
                "{} is for CUDA {cuda}, which does not suit this driver and its GPUs",
                path.display()
            );
            return Err(missing("cuDNN 9", &problem, newest_cuda));
        }
        let version = format!(
            "{}.{}.{} for CUDA {cuda}",
            version / 10000,
            version / 100 % 100,
            version % 100
        );
        let cudnn = Loaded { path, version };

        let (path, _) = open(
            &places,
            &format!("libcublas.so.{cuda}"),
            Some(&format!("libcublasLt.so.{cuda}")),
            &api::CUBLAS,
        )
        .map_err(|problem| missing("cuBLAS", &problem, cuda))?;
        // SAFETY: it writes one number.
        let property = |which| output(|value| unsafe { call!(cublasGetProperty(which, value)) });
        let version = format!("{}.{}", property(MAJOR_VERSION)?, property(MINOR_VERSION)?);
        let cublas = Loaded { path, version };

        let (path, _) = open(
            &places,
            &format!("libnvrtc.so.{cuda}"),
            Some(&format!("libnvrtc-builtins.so.{cuda}.")),
            &api::NVRTC,
        )
        .map_err(|problem| missing("NVRTC", &problem, cuda))?;
        let (mut major, mut minor) = (0, 0);
        // SAFETY: it writes the two numbers.
        unsafe { call!(nvrtcVersion(&raw mut major, &raw mut minor)) }?;
        let nvrtc = Loaded { path, version: format!("{major}.{minor}") };
        Ok(Self { nvrtc, cublas, cudnn, cuda, places })
    }

    pub fn load_nccl(&self) -> Result<Loaded> {
        let (path, _) = open(&self.places, "libnccl.so.2", None, &api::NCCL)
            .map_err(|problem| missing("NCCL", &problem, self.cuda))?;
        // SAFETY: it writes one number.
        let code = output(|code| unsafe { call!(ncclGetVersion(code)) })?;
        let version = format!("{}.{}.{}", code / 10000, code / 100 % 100, code % 100);
        if code < OLDEST_NCCL {
            let problem = format!("{} is version {version}, older than 2.19", path.display());
            return Err(missing("NCCL", &problem, self.cuda));
        }
        Ok(Loaded { path, version })
    }
}

fn missing(what: &str, problem: &str, cuda: usize) -> Error {
    let wheels = match cuda {
        12 => "nvidia-cudnn-cu12 nvidia-cublas-cu12 nvidia-cuda-nvrtc-cu12 nvidia-nccl-cu12",
        _ => "nvidia-cudnn-cu13 'nvidia-cublas==13.*' 'nvidia-cuda-nvrtc==13.*' nvidia-nccl-cu13",
    };
    Error::Device(format!(
        "there is no usable {what} ({problem}); run `pip install {wheels}`, or name the folders that hold the libraries in {PATH_VARIABLE}"
    ))
}

/// Gives cudarc the first `name` that loads and has every function. Returns its path, and the index
/// of its place.
///
/// The library opens its `companion` by name, which not every installation lets the loader find,
/// so the files beside it whose names start so are loaded first. Nothing is ever unloaded.
fn open(
    places: &[Installation],
    name: &str,
    companion: Option<&str>,
    api: &Api,
) -> Result<(PathBuf, usize), String> {
    // SAFETY: loading runs the library's initialisers; NVIDIA's have no preconditions.
    let load =
        |path: &Path| unsafe { Library::new(path) }.map(|library| &*Box::leak(Box::new(library)));
    let lacks = |library: &Library| {
        // SAFETY: the symbols are only looked up.
        api.functions.iter().find(|&&name| unsafe { library.get::<*const ()>(name) }.is_err())
    };
    let mut problem = None;
    for (index, place) in places.iter().enumerate() {
        for path in place.candidates(name) {
            if let Some((folder, companion)) = path.parent().zip(companion) {
                search::children(folder, companion).iter().for_each(|file| drop(load(file)));
            }
            match load(&path).map(lacks) {
                Ok(None) => return hand_over(&path, api).map(|()| (path, index)),
                Ok(Some(function)) => {
                    problem.get_or_insert(format!(
                        "{} is too old: it lacks {function}",
                        path.display()
                    ));
                }
                Err(error) => {
                    let cause = alias::cause(&error);
                    if !cause.starts_with(&format!("{name}: cannot open")) {
                        problem.get_or_insert(cause);
                    }
                }
            }
        }
    }
    Err(problem.unwrap_or_else(|| format!("{name} was not found")))
}

fn hand_over(path: &Path, api: &Api) -> Result<(), String> {
    // SAFETY: both load what is loaded already.
    match unsafe { alias::add(api.name, path).map(|()| (api.is_present)()) } {
        Ok(true) => Ok(()),
        Ok(false) => Err(format!("{} cannot be loaded as {}", path.display(), api.name)),
        Err(error) => Err(format!("{} cannot be loaded as {}: {error}", path.display(), api.name)),
    }
}
