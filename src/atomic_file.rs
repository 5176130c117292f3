//! Files that appear whole or not at all.

use std::fs::{File, Permissions};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, Mode, OFlags, linkat};
use tempfile::{Builder, NamedTempFile, TempPath};

use crate::error::{Error, Result};

const DRAFT_PREFIX: &str = ".partime-";
/// Less the umask.
const MODE: u32 = 0o666;

/// It has no name until [`commit`](Self::commit), so not even SIGKILL leaves half of it behind.
pub struct AtomicFile {
    file: File,
    /// On file systems that have no nameless files. Removed when dropped.
    draft: Option<TempPath>,
    folder: PathBuf,
    path: PathBuf,
}

impl AtomicFile {
    pub fn create(path: &Path) -> Result<Self> {
        if path.exists() && !path.is_file() {
            return Err(Error::file(path, "is not a regular file; give the name of a file"));
        }
        let folder = path.parent().filter(|p| !p.as_os_str().is_empty()).unwrap_or(Path::new("."));
        if !folder.is_dir() {
            return Err(Error::file(path, "its folder does not exist; create it first"));
        }
        let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
        let (file, draft) = match rustix::fs::open(folder, flags, Mode::from(MODE)) {
            Ok(nameless) => (nameless.into(), None),
            Err(_) => Builder::new()
                .prefix(DRAFT_PREFIX)
                .permissions(Permissions::from_mode(MODE))
                .tempfile_in(folder)
                .map(NamedTempFile::into_parts)
                .map(|(file, draft)| (file, Some(draft)))
                .map_err(|e| Error::file(path, format!("cannot be written: {}", e.kind())))?,
        };
        Ok(Self { file, draft, folder: folder.to_owned(), path: path.to_owned() })
    }

    pub fn file(&mut self) -> &mut File {
        &mut self.file
    }

    pub fn commit(self) -> Result<()> {
        let Self { file, draft, folder, path } = self;
        // A link cannot replace a file, so it gets a name of its own first.
        let source = format!("/proc/self/fd/{}", file.as_raw_fd());
        let link = |name: &Path| Ok(linkat(CWD, &source, CWD, name, AtFlags::SYMLINK_FOLLOW)?);
        let name = || {
            Builder::new()
                .prefix(DRAFT_PREFIX)
                .make_in(&folder, link)
                .map(NamedTempFile::into_temp_path)
        };
        file.sync_all()
            .and_then(|()| draft.map_or_else(name, Ok))
            .and_then(|draft| Ok(draft.persist(&path)?))
            .map_err(|e| Error::file(&path, e))
    }

    /// Writes `bytes` and commits.
    pub fn finish(mut self, bytes: &[u8]) -> Result<()> {
        self.file.write_all(bytes).map_err(|e| Error::file(&self.path, e))?;
        self.commit()
    }
}
