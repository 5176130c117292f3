//! What a machine has: its cores, GPUs and libraries, and how they are connected.

use std::collections::BTreeMap;
use std::process::Stdio;
use std::time::Duration;

use serde::Serialize;

use crate::device::Device;
use crate::device::cpu::Cpu;
use crate::device::cuda::{self, GpuInfo, Loaded};
use crate::error::Result;
use crate::host;

/// The variables that steer NVIDIA's libraries. No other is reported, as it could hold a secret.
const SETTINGS: [&str; 5] = ["CUDA_", "CUDNN_", "CUBLAS_", "NCCL_", "PARTIME_CUDA_PATH"];
/// With a broken driver, `nvidia-smi` hangs.
const PATIENCE: Duration = Duration::from_secs(20);

#[derive(Serialize)]
pub struct Machine {
    pub cpu: String,
    pub cores: usize,
    pub free_bytes: u64,
    linux: Option<String>,
    /// Of `/dev/shm`, which NCCL needs between GPUs that have no peer access.
    shared_memory_bytes: Option<u64>,
    driver_release: Option<String>,
    pub gpus: Vec<Gpu>,
    pub libraries: Vec<Library>,
    environment: BTreeMap<String, String>,
    /// As `nvidia-smi topo -m` draws it.
    topology: Option<Vec<String>>,
}

#[derive(Serialize)]
pub struct Gpu {
    #[serde(flatten)]
    pub info: GpuInfo,
    numa_node: Option<String>,
    pcie_speed: Option<String>,
    pcie_lanes: Option<String>,
}

#[derive(Serialize)]
pub struct Library {
    pub name: &'static str,
    #[serde(flatten)]
    pub loaded: Option<Loaded>,
}

fn first_line(path: &str) -> Option<String> {
    std::fs::read_to_string(path).ok()?.lines().next().map(str::to_owned)
}

impl Machine {
    /// Leaves the GPUs alone.
    pub fn new() -> Result<Self> {
        let cpu = Cpu::new(&[])?.describe();
        let variables = std::env::vars_os()
            .filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
        let is_setting = |name: &str| SETTINGS.iter().any(|start| name.starts_with(start));
        Ok(Self {
            cpu: cpu.split(',').next().unwrap_or_default().to_owned(),
            cores: host::core_quota(),
            free_bytes: host::free_memory(),
            linux: first_line("/proc/sys/kernel/osrelease"),
            shared_memory_bytes: rustix::fs::statvfs("/dev/shm")
                .ok()
                .map(|s| s.f_blocks * s.f_frsize),
            driver_release: first_line("/proc/driver/nvidia/version"),
            gpus: Vec::new(),
            libraries: Vec::new(),
            environment: variables.filter(|(name, _)| is_setting(name)).collect(),
            topology: None,
        })
    }

    /// Keeps what it has found if something is missing.
    pub fn find_gpus(&mut self) -> Result<()> {
        let system = cuda::system()?;
        let gpu = |info: &GpuInfo| {
            let read =
                |file| first_line(&format!("/sys/bus/pci/devices/{}/{file}", info.pci_address));
            Gpu {
                info: info.clone(),
                numa_node: read("numa_node"),
                pcie_speed: read("max_link_speed"),
                pcie_lanes: read("current_link_width"),
            }
        };
        self.gpus = system.gpus.iter().map(gpu).collect();
        let library = |name, loaded: &Loaded| Library { name, loaded: Some(loaded.clone()) };
        self.libraries.push(library("driver", &system.driver));
        let found = cuda::libraries()?;
        self.libraries.extend([
            library("cuDNN", &found.cudnn),
            library("cuBLAS", &found.cublas),
            library("NVRTC", &found.nvrtc),
            Library { name: "NCCL", loaded: cuda::nccl().ok().cloned() },
        ]);
        Ok(())
    }

    pub async fn find_topology(&mut self) {
        let mut command = tokio::process::Command::new("nvidia-smi");
        let drawing = command.args(["topo", "-m"]).stdin(Stdio::null()).kill_on_drop(true).output();
        if let Ok(Ok(output)) = tokio::time::timeout(PATIENCE, drawing).await {
            let text = String::from_utf8_lossy(&output.stdout);
            self.topology = Some(text.lines().map(str::to_owned).collect());
        }
    }
}
