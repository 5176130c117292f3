//! Makes the system's loader find a library under another name.
//!
//! cudarc asks for names such as `libnccl.so`, which pip's wheels lack, and cannot be told a path.
//! But the loader first compares a name with the `SONAME` of all that it has loaded, and looks for
//! a symbol in a library's dependencies too. So an empty library with that `SONAME`, which depends
//! on the real one, stands for it. Unlike a folder of links on `LD_LIBRARY_PATH`, this works in a
//! process that is already running, and leaves nothing on disk.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use libloading::Library;
use rustix::fs::{MemfdFlags, memfd_create};

/// From now on, this process gets `target` when it asks for `name`.
///
/// # Safety
/// `target` is loaded, which runs its initialisers.
pub unsafe fn add(name: &str, target: &Path) -> io::Result<()> {
    let mut file = File::from(memfd_create(name, MemfdFlags::CLOEXEC)?);
    file.write_all(&empty_library(name, target))?;
    // SAFETY: it has no code of its own, and the caller vouches for the target.
    let library = unsafe { Library::new(format!("/proc/self/fd/{}", file.as_raw_fd())) }
        .map_err(|error| io::Error::other(cause(&error)))?;
    // The loader also knows it by its path, so that number must not come to mean another file.
    std::mem::forget((library, file));
    Ok(())
}

/// The loader's own words.
pub fn cause(error: &libloading::Error) -> String {
    std::error::Error::source(error).map_or(error.to_string(), ToString::to_string)
}

/// A 64-bit little-endian ELF file: its header, three segments, the dynamic table, the null symbol
/// and the strings.
fn empty_library(name: &str, target: &Path) -> Vec<u8> {
    const MACHINE: u16 = if cfg!(target_arch = "aarch64") { 183 } else { 62 };
    const TABLE: u64 = 64 + 3 * 56;
    const SYMBOLS: u64 = TABLE + 7 * 16;
    const STRINGS: u64 = SYMBOLS + 24;
    let strings = [b"", name.as_bytes(), target.as_os_str().as_bytes(), b""].join(&0);
    let end = STRINGS + strings.len() as u64;

    let mut bytes = b"\x7fELF\x02\x01\x01\0\0\0\0\0\0\0\0\0".to_vec();
    // A shared object of version 1, with no entry point, sections or flags.
    bytes.extend([3, MACHINE, 1, 0].map(u16::to_le_bytes).concat());
    bytes.extend([0, 64, 0].map(u64::to_le_bytes).concat());
    bytes.extend([0, 0, 64, 56, 3, 0, 0, 0].map(u16::to_le_bytes).concat());
    // Each can be read and written. Without the last, the loader would make the stack executable.
    let (load, dynamic, stack) = (1, 2, 0x6474_e551);
    for (kind, start, len, alignment) in
        [(load, 0, end, 1 << 16), (dynamic, TABLE, SYMBOLS - TABLE, 8), (stack, 0, 0, 16)]
    {
        bytes.extend([kind, 6].map(u32::to_le_bytes).concat());
        bytes.extend([start, start, start, len, len, alignment].map(u64::to_le_bytes).concat());
    }
    let table = [
        [1, name.len() as u64 + 2], // DT_NEEDED
        [14, 1],                    // DT_SONAME
        [5, STRINGS],               // DT_STRTAB
        [10, strings.len() as u64], // DT_STRSZ
        [6, SYMBOLS],               // DT_SYMTAB
        [11, 24],                   // DT_SYMENT
        [0, 0],
    ];
    bytes.extend(table.as_flattened().iter().flat_map(|word| word.to_le_bytes()));
    bytes.resize(STRINGS as usize, 0);
    bytes.extend(strings);
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_alias_leads_to_the_functions_of_its_target() {
        // SAFETY: it is the C library's mathematics, and that is the type of `cbrt`.
        unsafe {
            assert!(Library::new("libalias-test.so").is_err());
            add("libalias-test.so", Path::new("libm.so.6")).unwrap();
            let library = Library::new("libalias-test.so").unwrap();
            assert_eq!(library.get::<extern "C" fn(f64) -> f64>("cbrt").unwrap()(8.0), 2.0);
            let error = add("libalias-other.so", Path::new("/no/such.so")).unwrap_err();
            assert!(error.to_string().contains("/no/such.so"), "{error}");
        }
    }
}
