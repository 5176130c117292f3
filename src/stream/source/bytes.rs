//! A file or a pipe whose first bytes can be looked at before it is read.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Chain, Cursor, IsTerminal, Read};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::{Kind, Origin, y4m};
use crate::error::{Error, Result};
use crate::stream::npy_header;

/// The last three are byte-order marks.
const MAGICS: [&[u8]; 5] =
    [npy_header::MAGIC, y4m::MAGIC, b"\xEF\xBB\xBF", b"\xFF\xFE", b"\xFE\xFF"];

pub struct Bytes {
    pub reader: BufReader<Chain<Cursor<Vec<u8>>, File>>,
    /// Known for a file, but not for a pipe.
    pub length: Option<u64>,
    pub name: PathBuf,
}

pub fn cannot_read(path: &Path, error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::NotFound => Error::file(path, "does not exist"),
        _ => Error::file(path, format!("cannot be read: {error}")),
    }
}

impl Bytes {
    pub fn open(origin: &Origin) -> Result<Self> {
        let name = origin.name.clone();
        let failed = |error| cannot_read(&origin.name, error);
        let file = if origin.path.as_os_str() == "-" {
            io::stdin().as_fd().try_clone_to_owned().map(File::from)
        } else {
            File::open(&origin.path)
        };
        let file = file.map_err(failed)?;
        if file.is_terminal() {
            return Err(Error::file(
                name,
                "is a terminal; pipe a video, a table or an .npy file into it",
            ));
        }
        let mut magic = Vec::new();
        // No byte is waited for that cannot matter: a live table's first row may be very short.
        while MAGICS.iter().any(|whole| whole.len() > magic.len() && whole.starts_with(&magic)) {
            if (&file).take(1).read_to_end(&mut magic).map_err(failed)? == 0 {
                if origin.kind != Kind::Followed {
                    break;
                }
                std::thread::sleep(std::time::Duration::from_millis(50));
            }
        }
        if magic.is_empty() {
            return Err(Error::file(name, "is empty"));
        }
        let length = (origin.kind == Kind::File).then_some(file.metadata().map_err(failed)?.len());
        let reader = BufReader::with_capacity(1 << 16, Cursor::new(magic).chain(file));
        Ok(Self { reader, length, name })
    }

    pub fn starts_with(&self, magic: &[u8]) -> bool {
        self.reader.get_ref().get_ref().0.get_ref().starts_with(magic)
    }

    pub fn error(&self, problem: impl ToString) -> Error {
        Error::file(&self.name, problem)
    }

    /// Replaces the content of `buffer` with the next `count` bytes; `false` if they are not all
    /// there. The buffer grows with what arrives, so a header's claim alone allocates nothing.
    pub fn fill(&mut self, buffer: &mut Vec<u8>, count: usize) -> Result<bool> {
        buffer.clear();
        let read = self.reader.by_ref().take(count as u64).read_to_end(buffer);
        Ok(read.map_err(|e| cannot_read(&self.name, e))? == count)
    }

    /// The next line with its line end, or its first `limit` bytes.
    pub fn line(&mut self, limit: usize) -> Result<Vec<u8>> {
        let mut line = Vec::new();
        let read = self.reader.by_ref().take(limit as u64).read_until(b'\n', &mut line);
        read.map_err(|e| cannot_read(&self.name, e))?;
        Ok(line)
    }

    /// For files only. Does not move the reader.
    pub fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        let file = self.reader.get_ref().get_ref().1;
        file.read_exact_at(buffer, offset).map_err(|e| cannot_read(&self.name, e))
    }
}
