//! Files that appear whole or not at all.

use std::fs::{File, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use crate::error::{Error, Result};

/// Written beside its destination and renamed by [`commit`](Self::commit); removed if dropped.
pub struct AtomicFile {
    draft: NamedTempFile,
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
        // The draft keeps the extension, by which other programs choose a format.
        let suffix = path.extension().map(|e| format!(".{}", e.to_string_lossy()));
        let draft = tempfile::Builder::new()
            .prefix(".partime-")
            .suffix(&suffix.unwrap_or_default())
            .permissions(Permissions::from_mode(0o666))
            .tempfile_in(folder)
            .map_err(|e| Error::file(path, format!("cannot be written: {}", e.kind())))?;
        Ok(Self { draft, path: path.to_owned() })
    }

    pub fn file(&mut self) -> &mut File {
        self.draft.as_file_mut()
    }

    /// Where the content is until it is committed.
    pub fn draft_path(&self) -> &Path {
        self.draft.path()
    }

    pub fn commit(self) -> Result<()> {
        self.draft.as_file().sync_all().map_err(|e| Error::file(&self.path, e))?;
        self.draft.persist(&self.path).map_err(|e| Error::file(&self.path, e.error))?;
        Ok(())
    }

    /// Writes `bytes` and commits.
    pub fn finish(self, bytes: &[u8]) -> Result<()> {
        self.draft.as_file().write_all(bytes).map_err(|e| Error::file(&self.path, e))?;
        self.commit()
    }
}
