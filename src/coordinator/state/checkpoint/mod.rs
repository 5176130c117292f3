//! The folder of checkpoints. Each is a folder of its own, which gets its name only once it is
//! whole and on the disk.

mod format;
mod in_flight;
mod states;
mod version1;
mod waiting;

use std::fs::{self, File, TryLockError};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::coordinator::Settings;
use crate::coordinator::settings::Resumed;
use crate::coordinator::state::snapshot::Snapshot;
use crate::error::{Error, Result};
use crate::model::InputNotes;
use crate::program::Compiler;
use format::Unusable;

const PREFIX: &str = "checkpoint-";
const DRAFT: &str = "unfinished";
const KEPT: usize = 3;

pub struct Store {
    folder: PathBuf,
    settings: Arc<Settings>,
    /// The kernel frees it however the process ends.
    _lock: File,
}

impl Store {
    pub fn open(folder: &Path, settings: &Arc<Settings>) -> Result<Self> {
        let lock = fs::create_dir_all(folder)
            .and_then(|()| File::create(folder.join("lock")))
            .map_err(|e| Error::file(folder, format!("cannot hold checkpoints: {e}")))?;
        // Some network file systems have no locks; that is no reason to refuse them.
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            return Err(Error::file(
                folder,
                "is in use by another pipeline; stop that one, or choose another --checkpoint-dir",
            ));
        }
        Ok(Self { folder: folder.to_owned(), settings: settings.clone(), _lock: lock })
    }

    /// The newest checkpoint that is whole, if there is any checkpoint.
    pub fn restore(&self) -> Result<Option<(Compiler, Snapshot)>> {
        let numbers = numbers(&self.folder)?;
        for path in numbers.iter().map(|&number| path(&self.folder, number)) {
            match format::read(&path, &self.settings) {
                Ok(restored) => {
                    tracing::info!("resuming from {}", path.display());
                    return Ok(Some(restored));
                }
                Err(Unusable::Damaged(problem)) => tracing::warn!(
                    "{} is damaged ({problem}); trying the one before",
                    path.display()
                ),
                Err(Unusable::Unfit(problem)) => return Err(Error::file(path, problem)),
            }
        }
        if numbers.is_empty() {
            return Ok(None);
        }
        Err(Error::file(
            &self.folder,
            "holds only damaged checkpoints; restore it from a backup, or choose another --checkpoint-dir",
        ))
    }

    pub fn newest_time(&self) -> Option<std::time::SystemTime> {
        newest(&self.folder)?.metadata().ok()?.modified().ok()
    }

    /// Returns the new checkpoint's number. Older ones are removed only after it has appeared.
    pub fn write(&self, compiler: &Compiler, snapshot: &Snapshot) -> Result<u64> {
        let numbers = numbers(&self.folder)?;
        let number = numbers.first().map_or(1, |newest| newest + 1);
        let draft = self.folder.join(DRAFT);
        let failed = |e: std::io::Error| {
            Error::file(
                &self.folder,
                format!("cannot take a checkpoint: {e}; the earlier ones are unharmed"),
            )
        };
        let write_all = || -> Result<()> {
            let _ = fs::remove_dir_all(&draft);
            fs::create_dir(&draft).map_err(failed)?;
            format::write(compiler, snapshot, &self.settings, |name, bytes| {
                let file = File::create(draft.join(name));
                file.and_then(|mut file| file.write_all(bytes).and_then(|()| file.sync_all()))
                    .map_err(failed)
            })?;
            if let Some(barrier) = &self.settings.before_checkpoint {
                barrier(&snapshot.progress)?;
            }
            let sync = |folder: &Path| File::open(folder)?.sync_all();
            sync(&draft)
                .and_then(|()| fs::rename(&draft, path(&self.folder, number)))
                .and_then(|()| sync(&self.folder))
                .map_err(failed)
        };
        write_all().inspect_err(|_| drop(fs::remove_dir_all(&draft)))?;
        for &old in numbers.iter().skip(KEPT - 1) {
            let _ = fs::remove_dir_all(path(&self.folder, old));
        }
        Ok(number)
    }
}

fn path(folder: &Path, number: u64) -> PathBuf {
    folder.join(format!("{PREFIX}{number:08}"))
}

fn newest(folder: &Path) -> Option<PathBuf> {
    Some(path(folder, *numbers(folder).ok()?.first()?))
}

/// Newest first.
fn numbers(folder: &Path) -> Result<Vec<u64>> {
    let entries = fs::read_dir(folder).map_err(|e| Error::file(folder, e))?;
    let number =
        |entry: fs::DirEntry| entry.file_name().to_str()?.strip_prefix(PREFIX)?.parse().ok();
    let mut numbers: Vec<u64> = entries.flatten().filter_map(number).collect();
    numbers.sort_by(|a, b| b.cmp(a));
    Ok(numbers)
}

/// Those of the newest checkpoint in `folder` that can be read.
pub fn stored_settings(folder: &Path) -> Option<Resumed> {
    numbers(folder)
        .ok()?
        .into_iter()
        .find_map(|number| format::read_settings(&path(folder, number)))
}

/// Those of the newest checkpoint in `folder`, if there is any.
pub fn stored_notes(folder: &Path) -> Option<InputNotes> {
    Some(InputNotes::read(&newest(folder)?.join(format::WEIGHTS)))
}
