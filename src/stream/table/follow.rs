//! The lines of a log as it grows, and then those of each file that takes its place.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use super::lines::{Line, Lines, bad_line};

const POLL: Duration = Duration::from_millis(50);
const BYTES_REMEMBERED: usize = 256;

/// One file, which ends only when it is replaced or emptied.
struct Tail {
    path: PathBuf,
    file: File,
    offset: u64,
    /// What came just before the offset. A file that was emptied may have grown past it since.
    last: Vec<u8>,
}

impl Tail {
    fn was_emptied(&self) -> bool {
        let mut now = vec![0; self.last.len()];
        let read = self.file.read_exact_at(&mut now, self.offset - self.last.len() as u64);
        read.is_err() || now != self.last
    }

    /// A writer goes on with the renamed file until it has opened the new one.
    fn has_successor(&self) -> io::Result<bool> {
        let own = self.file.metadata()?;
        let named = self.path.metadata();
        Ok(named.is_ok_and(|new| (new.dev(), new.ino()) != (own.dev(), own.ino()) && new.len() > 0))
    }
}

impl Read for Tail {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let is_finished = self.has_successor()?;
            let count = self.file.read_at(buffer, self.offset)?;
            if self.was_emptied() {
                return Ok(0);
            }
            if count > 0 || is_finished {
                self.offset += count as u64;
                self.last.extend(&buffer[count.saturating_sub(BYTES_REMEMBERED)..count]);
                self.last.drain(..self.last.len().saturating_sub(BYTES_REMEMBERED));
                return Ok(count);
            }
            std::thread::sleep(POLL);
        }
    }
}

/// Lines are numbered on from one file to the next.
pub struct Followed {
    path: PathBuf,
    lines: Lines<BufReader<Tail>>,
    /// The number of lines before the file that is being read.
    pub earlier_lines: Arc<AtomicU64>,
}

fn open(path: &Path, lines_before: u64) -> io::Result<Lines<BufReader<Tail>>> {
    let file = loop {
        match File::open(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => std::thread::sleep(POLL),
            opened => break opened?,
        }
    };
    let tail = Tail { path: path.into(), file, offset: 0, last: Vec::new() };
    Lines::new(BufReader::with_capacity(1 << 16, tail), lines_before)
}

impl Followed {
    pub fn open(path: &Path) -> io::Result<Self> {
        Ok(Self { path: path.into(), lines: open(path, 0)?, earlier_lines: Arc::default() })
    }

    fn read(&mut self) -> io::Result<Line> {
        loop {
            let line = if self.lines.is_cut_short { None } else { self.lines.next() };
            match line.transpose()? {
                Some(Line { number, .. }) if self.lines.is_cut_short => {
                    return Err(bad_line(format!("line {number} was cut short by a rotation")));
                }
                Some(line) => return Ok(line),
                None => {
                    tracing::info!("{}: going on with the new file", self.path.display());
                    self.earlier_lines.store(self.lines.number(), Ordering::Relaxed);
                    self.lines = open(&self.path, self.lines.number())?;
                }
            }
        }
    }
}

impl Iterator for Followed {
    type Item = io::Result<Line>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(self.read())
    }
}
