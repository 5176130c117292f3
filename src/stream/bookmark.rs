//! Notes beside a run's checkpoints, by which it knows its files again after they have grown.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::source::npz;
use super::{StreamOptions, extension};
use crate::atomic_file::AtomicFile;
use crate::error::{Error, Result};

const EXTENSION: &str = "source";
const BYTES_CHECKED: u64 = 1 << 16;

/// A file's length at one time, and a checksum of the start and the end that it had then.
#[derive(PartialEq, Serialize, Deserialize)]
struct Mark {
    length: u64,
    checksum: u32,
}

impl Mark {
    fn at(path: &Path, length: u64) -> Option<Self> {
        let (file, count) = (File::open(path).ok()?, length.min(BYTES_CHECKED));
        let mut bytes = vec![0; 2 * count as usize];
        let (start, end) = bytes.split_at_mut(count as usize);
        file.read_exact_at(start, 0).and(file.read_exact_at(end, length - count)).ok()?;
        Some(Self { length, checksum: crc32fast::hash(&bytes) })
    }

    /// None for a folder or a pipe.
    fn of(path: &Path) -> Option<Self> {
        Self::at(path, path.metadata().ok().filter(|file| file.is_file())?.len())
    }
}

#[derive(Serialize, Deserialize)]
struct Note {
    flags: u32,
    passes: u64,
    marks: Vec<Option<Mark>>,
    /// The number, in the stream, of the first sample that these files give. Not 0 once a followed
    /// log has been rotated.
    first_sample: u64,
}

impl Note {
    fn read(path: &Path) -> Option<Self> {
        serde_json::from_slice(&std::fs::read(path).ok()?).ok()
    }

    /// After a second pass has begun, new rows would shift the samples that it has counted.
    fn fits(&self, files: &[PathBuf]) -> bool {
        let fits = |(mark, file): (&Option<Mark>, &PathBuf)| match mark {
            Some(old) if self.passes == 1 => Mark::at(file, old.length) == *mark,
            _ => Mark::of(file) == *mark,
        };
        self.marks.len() == files.len() && self.marks.iter().zip(files).all(fits)
    }
}

pub struct Bookmark {
    /// The stream's name in checkpoints.
    pub name: String,
    path: PathBuf,
    files: Vec<PathBuf>,
    note: Note,
}

impl Bookmark {
    /// Finds the stream that these files continue; else it is the one of this `name`. `flags` is
    /// equal for flags that make the same samples of the same files.
    pub fn open(folder: &Path, name: String, flags: u32, options: &StreamOptions) -> Self {
        let sources = options.inputs.iter().chain(&options.targets);
        let files: Vec<PathBuf> = sources.map(|path| npz::split(path).0.into()).collect();
        let entries = folder.read_dir().into_iter().flatten().flatten();
        let paths: Vec<PathBuf> = entries.map(|entry| entry.path()).collect();
        let notes = paths.iter().filter(|path| extension(path) == EXTENSION);
        let continued = notes
            .filter_map(|path| Some((path.file_stem()?.to_str()?, Note::read(path)?)))
            .filter(|(_, note)| note.flags == flags && note.fits(&files))
            .max_by_key(|(_, note)| note.marks.iter().flatten().map(|m| m.length).sum::<u64>());
        let path = |name: &str| folder.join(name).with_extension(EXTENSION);
        let (name, first_sample) = match continued {
            Some((name, note)) => (name.into(), note.first_sample),
            None => {
                // A name that has a note is that of other content, of the same length.
                let others = (2..).map(|number| format!("{name}-{number}"));
                let name = [name.clone()].into_iter().chain(others).find(|n| !path(n).exists());
                let name = name.expect("a folder has only so many files");
                let has_results = |path: &PathBuf| extension(path) == "results";
                if paths.iter().any(has_results) && !path(&name).with_extension("results").exists()
                {
                    tracing::warn!(
                        "the input or its flags are not those that {} has a place in, so it is read from its start",
                        folder.display()
                    );
                }
                (name, 0)
            }
        };
        let note = Note { flags, passes: options.epochs, marks: Vec::new(), first_sample };
        Self { path: path(&name), name, files, note }
    }

    pub fn first_sample(&self) -> u64 {
        self.note.first_sample
    }

    /// Notes the files as they are now, and the number of their first sample.
    pub fn write(&mut self, first_sample: u64) -> Result<()> {
        self.note.marks = self.files.iter().map(|file| Mark::of(file)).collect();
        self.note.first_sample = first_sample;
        let text = serde_json::to_vec(&self.note).map_err(|e| Error::file(&self.path, e))?;
        AtomicFile::create(&self.path)?.finish(&text)
    }
}
