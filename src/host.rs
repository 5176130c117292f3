//! What this machine, or its container, offers: cores and memory.

use std::fs::read_to_string;
use std::num::NonZero;
use std::path::Path;

use rustix::process::{Resource, getrlimit};
use rustix::thread::{CpuSet, sched_getaffinity};

/// The cores that this process may use, with the hardware threads of one core side by side.
pub fn cores() -> Vec<usize> {
    let topology = |core: usize, name: &str| {
        number(format!("/sys/devices/system/cpu/cpu{core}/topology/{name}"))
    };
    let mut cores: Vec<usize> = match sched_getaffinity(None) {
        Ok(set) => (0..CpuSet::MAX_CPU).filter(|&core| set.is_set(core)).collect(),
        Err(_) => (0..core_quota()).collect(),
    };
    cores.sort_by_cached_key(|&core| {
        (topology(core, "physical_package_id"), topology(core, "core_id"), core)
    });
    cores
}

/// How many cores may be busy at once. A container's quota can make it less than [`cores`].
pub fn core_quota() -> usize {
    std::thread::available_parallelism().map_or(1, NonZero::get)
}

/// The bytes that this process can still take.
pub fn free_memory() -> u64 {
    shared_memory_room().min(own_memory_room().unwrap_or(u64::MAX))
}

/// Under `ulimit -v` or `-d`, which hold for each process apart.
pub fn own_memory_room() -> Option<u64> {
    let room = |(resource, used)| {
        let used = 1024 * field("/proc/self/status", used).unwrap_or(0);
        Some(getrlimit(resource).current?.saturating_sub(used))
    };
    [(Resource::As, "VmSize:"), (Resource::Data, "VmData:")].into_iter().filter_map(room).min()
}

/// The bytes that all processes together can take, without swapping or passing a container's limit.
pub fn shared_memory_room() -> u64 {
    let machine = field("/proc/meminfo", "MemAvailable:").map(|kib| kib * 1024);
    let groups = read_to_string("/proc/self/cgroup").unwrap_or_default();
    machine
        .into_iter()
        .chain(group_headroom(Path::new("/sys/fs/cgroup"), &groups))
        .min()
        .unwrap_or(u64::MAX)
}

/// The least room in the process's memory control groups (version 1 or 2) and their parents.
fn group_headroom(root: &Path, groups: &str) -> Option<u64> {
    let headroom = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(":/")?;
        let (root, [limit, used, cache]) = match controllers {
            "" => (root.to_owned(), ["memory.max", "memory.current", "inactive_file"]),
            "memory" => (
                root.join("memory"),
                ["memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"],
            ),
            _ => return None,
        };
        let room = |group: &Path| {
            let folder = root.join(group);
            let reclaimable = field(folder.join("memory.stat"), cache).unwrap_or(0);
            let used = number(folder.join(used))?.saturating_sub(reclaimable);
            Some(number(folder.join(limit))?.saturating_sub(used))
        };
        Path::new(group).ancestors().filter_map(room).min()
    };
    groups.lines().filter_map(headroom).min()
}

/// The most memory that this process has held, in bytes.
pub fn peak_memory() -> u64 {
    field("/proc/self/status", "VmHWM:").unwrap_or(0) * 1024
}

/// Gives freed memory back to the system, and makes [`peak_memory`] count from now on.
pub fn forget_peak_memory() {
    #[cfg(target_env = "gnu")]
    {
        // SAFETY: this is glibc's declaration, and any argument is sound.
        unsafe extern "C" {
            safe fn malloc_trim(keep: usize) -> std::ffi::c_int;
        }
        malloc_trim(0);
    }
    // Where this is refused, the peak includes the start.
    let _ = std::fs::write("/proc/self/clear_refs", "5");
}

/// Equal for processes that can reach each other's abstract sockets, and so share memory.
pub fn identity() -> String {
    if let Ok(given) = std::env::var("PARTIME_HOST_ID") {
        return given;
    }
    let boot = read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    let network = std::fs::read_link("/proc/self/ns/net").unwrap_or_default();
    format!("{}/{}", boot.trim(), network.display())
}

/// This process's executable.
pub fn own_program() -> std::path::PathBuf {
    // The link in /proc still leads to the running build after an upgrade has replaced the file.
    std::env::current_exe().ok().filter(|path| path.exists()).unwrap_or("/proc/self/exe".into())
}

fn number(path: impl AsRef<Path>) -> Option<u64> {
    read_to_string(path).ok()?.trim().parse().ok()
}

fn field(path: impl AsRef<Path>, name: &str) -> Option<u64> {
    let text = read_to_string(path).ok()?;
    text.split_whitespace().skip_while(|word| *word != name).nth(1)?.parse().ok()
}

/// For people: "1.5 GiB".
pub fn format_bytes(bytes: u64) -> String {
    let unit = (bytes.max(1).ilog2() as usize / 10).clamp(1, 4);
    format!(
        "{:.1} {}iB",
        bytes as f64 / (1u64 << (10 * unit)) as f64,
        ["K", "M", "G", "T"][unit - 1]
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_control_group_sets_the_limit() {
        let root = tempfile::tempdir().unwrap();
        for (group, limit, used) in [("job", "1000", "700"), ("job/step", "max", "100")] {
            let folder = root.path().join(group);
            std::fs::create_dir(&folder).unwrap();
            std::fs::write(folder.join("memory.max"), limit).unwrap();
            std::fs::write(folder.join("memory.current"), used).unwrap();
            std::fs::write(folder.join("memory.stat"), "anon 5\ninactive_file 50\n").unwrap();
        }
        assert_eq!(group_headroom(root.path(), "0::/job/step\n"), Some(350));
        assert_eq!(group_headroom(root.path(), "0::/\n"), None);
    }
}
