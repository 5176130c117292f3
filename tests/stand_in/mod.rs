//! Builds the stand-in for NVIDIA's libraries, described in `gpu.h`, and points commands at it.

use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use tempfile::TempDir;

const NAMES: [&str; 7] = [
    "libcuda.so.1",
    "libcudnn.so.9",
    "libnccl.so.2",
    "libcublas.so.12",
    "libcublas.so.13",
    "libnvrtc.so.12",
    "libnvrtc.so.13",
];

/// None without a C++ compiler. Each version of the source is built once.
fn build() -> Option<PathBuf> {
    let compiler = std::env::var("CXX").unwrap_or("c++".into());
    Command::new(&compiler).arg("--version").output().ok()?;
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stand_in");
    let mut files: Vec<_> =
        fs::read_dir(&source).unwrap().map(|entry| entry.unwrap().path()).collect();
    files.retain(|file| file.extension().is_some_and(|kind| kind == "h" || kind == "cpp"));
    files.sort();
    let mut hasher = DefaultHasher::new();
    files.iter().for_each(|file| (&compiler, fs::read(file).unwrap()).hash(&mut hasher));
    let folder =
        Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("stand-in-{:x}", hasher.finish()));
    fs::create_dir_all(&folder).unwrap();
    let lock = File::create(folder.join("lock")).unwrap();
    lock.lock().unwrap();
    if !folder.join("libstand_in.so").exists() {
        for header in ["kernel_prelude.h", "kernel_info.h"] {
            fs::copy(source.join(header), folder.join(header)).unwrap();
        }
        let built = Command::new(&compiler)
            .args(["-std=c++17", "-O1", "-shared", "-fPIC", "-fvisibility=hidden", "-pthread"])
            .arg(format!("-DHOST_COMPILER={compiler:?}"))
            .args([source.join("all.cpp"), "-ldl".into(), "-o".into(), folder.join("new.so")])
            .output()
            .unwrap();
        assert!(built.status.success(), "{}", String::from_utf8_lossy(&built.stderr));
        fs::rename(folder.join("new.so"), folder.join("libstand_in.so")).unwrap();
    }
    Some(folder.join("libstand_in.so"))
}

/// What one process has done, in the order of `Count` in `gpu.h`.
#[repr(C)]
#[derive(Debug, Clone, Copy, PartialEq, bytemuck::AnyBitPattern)]
pub struct Counts {
    pub graph_launches: u64,
    /// Of kernels, ours or a library's.
    pub direct_launches: u64,
    /// Of memory, streams, events and graphs.
    pub allocations: u64,
    pub device_syncs: u64,
    pub stream_syncs: u64,
    pub pageable_copies: u64,
    pub sends: u64,
    pub receives: u64,
    pub aborts: u64,
    pub faults: u64,
    /// The most blocks, each on an SM of its own, that a transfer may take.
    pub transfer_blocks: u64,
}

pub struct Process {
    pub gpu: usize,
    pub pid: u32,
    pub counts: Counts,
}

/// A machine with eight GPUs, until its variables say otherwise.
pub struct StandIn {
    folder: TempDir,
    variables: Vec<(String, String)>,
}

impl StandIn {
    /// Says "skipped" if it cannot be built.
    pub fn new() -> Option<Self> {
        static LIBRARY: OnceLock<Option<PathBuf>> = OnceLock::new();
        let Some(library) = LIBRARY.get_or_init(build) else {
            crate::support::skip("there is no C++ compiler to build the CUDA stand-in");
            return None;
        };
        let folder = tempfile::tempdir().unwrap();
        fs::create_dir(folder.path().join("counts")).unwrap();
        for name in NAMES {
            std::os::unix::fs::symlink(library, folder.path().join(name)).unwrap();
        }
        let path = folder.path().to_str().unwrap().to_owned();
        let variables = vec![
            ("STAND_IN_COUNTS".into(), format!("{path}/counts")),
            ("PARTIME_CUDA_PATH".into(), path),
        ];
        Some(Self { folder, variables })
    }

    pub fn with(mut self, variable: &str, value: impl ToString) -> Self {
        self.variables.push((variable.into(), value.to_string()));
        self
    }

    pub fn without(self, library: &str) -> Self {
        fs::remove_file(self.folder.path().join(library)).unwrap();
        self
    }

    /// The environment of a command that is to run on this machine.
    pub fn variables(&self) -> Vec<(String, String)> {
        self.variables.clone()
    }

    /// Those that have opened a GPU, living or not, ordered by GPU.
    pub fn processes(&self) -> Vec<Process> {
        let read = |entry: std::io::Result<fs::DirEntry>| {
            let entry = entry.unwrap();
            let name = entry.file_name().into_string().unwrap();
            let (gpu, pid) = name.split_once('-').unwrap();
            let counts = bytemuck::pod_read_unaligned(&fs::read(entry.path()).unwrap());
            Process { gpu: gpu.parse().unwrap(), pid: pid.parse().unwrap(), counts }
        };
        let mut processes: Vec<_> =
            fs::read_dir(self.folder.path().join("counts")).unwrap().map(read).collect();
        processes.sort_by_key(|process| (process.gpu, process.pid));
        processes
    }
}
