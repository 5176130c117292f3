//! The content of a file or a pipe, unpacked, whose first bytes can be looked at before it is read.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Chain, Cursor, IsTerminal, Read, Seek};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::compressed::{self, FileFrom, Member, Packing, Reader};
use super::{Kind, Origin, y4m};
use crate::error::{Error, Result};
use crate::stream::table::PARQUET_MAGIC;
use crate::stream::{extension, npy_header};

/// The last three are byte-order marks.
const MAGICS: [&[u8]; 6] =
    [npy_header::MAGIC, y4m::MAGIC, PARQUET_MAGIC, b"\xEF\xBB\xBF", b"\xFF\xFE", b"\xFE\xFF"];
const BUFFER_BYTES: usize = 1 << 16;
/// Of a temporary copy.
const MAX_COPY_BYTES: u64 = 1 << 30;

/// The first bytes, and the rest.
type Peeked = BufReader<Chain<Cursor<Vec<u8>>, BufReader<Reader>>>;

pub struct Bytes {
    pub reader: Peeked,
    /// Known for a file, but not for a pipe or compressed data.
    pub length: Option<u64>,
    pub name: PathBuf,
    /// Whose extension tells the format: without `.gz` and the like, or the name in an archive.
    pub plain_name: PathBuf,
    /// Its bytes may have to be waited for.
    pub is_live: bool,
    pub is_compressed: bool,
    /// Of a zip archive of several files, which is left as it is. See [`member`](Self::member).
    pub members: Vec<Member>,
    /// Where the length is known.
    file: Option<Arc<File>>,
}

pub fn cannot_read(path: &Path, error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::NotFound => Error::file(path, "does not exist"),
        _ => Error::file(path, format!("cannot be read: {error}")),
    }
}

fn peeked(first: Vec<u8>, rest: BufReader<Reader>) -> Peeked {
    BufReader::with_capacity(BUFFER_BYTES, Cursor::new(first).chain(rest))
}

impl Bytes {
    pub fn open(origin: &Origin) -> Result<Self> {
        let failed = |error| cannot_read(&origin.name, error);
        let file = if origin.path.as_os_str() == "-" {
            io::stdin().as_fd().try_clone_to_owned().map(File::from)
        } else {
            File::open(&origin.path)
        };
        let file = Arc::new(file.map_err(failed)?);
        if file.is_terminal() {
            let problem = "is a terminal; pipe a video, a table or an .npy file into it";
            return Err(Error::file(&origin.name, problem));
        }
        let mut bytes = Self::new(Box::new(file.clone()), &origin.name, origin.kind)?;
        if origin.kind == Kind::File {
            bytes.length = Some(file.metadata().map_err(failed)?.len());
            bytes.file = Some(file);
        }
        match bytes.packing() {
            None => Ok(bytes),
            Some(_) if origin.kind == Kind::Followed => Err(bytes.error(
                "is compressed, so --follow cannot read it as it grows; leave that out, or pipe it in",
            )),
            Some(packing) => bytes.unpack(packing),
        }
    }

    fn new(reader: Reader, name: &Path, kind: Kind) -> Result<Self> {
        let (mut reader, mut first) = (BufReader::with_capacity(BUFFER_BYTES, reader), Vec::new());
        let magics = || MAGICS.into_iter().chain(compressed::MAGICS.map(|(magic, _)| magic));
        // No byte is waited for that cannot matter: a live table's first row may be very short.
        while magics().any(|whole| whole.len() > first.len() && whole.starts_with(&first)) {
            let read = reader.by_ref().take(1).read_to_end(&mut first);
            if read.map_err(|e| cannot_read(name, e))? == 0 {
                if kind != Kind::Followed {
                    break;
                }
                std::thread::sleep(std::time::Duration::from_millis(50));
            }
        }
        if first.is_empty() {
            return Err(Error::file(name, "is empty"));
        }
        let has_suffix = compressed::EXTENSIONS.contains(&extension(name).as_str());
        Ok(Self {
            reader: peeked(first, reader),
            length: None,
            name: name.into(),
            plain_name: if has_suffix { name.with_extension("") } else { name.into() },
            is_live: kind != Kind::File,
            is_compressed: false,
            members: Vec::new(),
            file: None,
        })
    }

    fn packing(&self) -> Option<Packing> {
        Some(compressed::MAGICS.iter().find(|(magic, _)| self.starts_with(magic))?.1)
    }

    fn unpack(mut self, packing: Packing) -> Result<Self> {
        let (name, kind) = (self.name.clone(), if self.is_live { Kind::Pipe } else { Kind::File });
        let failed = |error| cannot_read(&name, error);
        match packing {
            Packing::Gzip => Self::unpacked(compressed::gzip(self.reader), &name, kind),
            Packing::Zstd => {
                Self::unpacked(compressed::zstd(self.reader).map_err(failed)?, &name, kind)
            }
            Packing::Zip => {
                self.members = compressed::members(&self.as_file(0)?).map_err(failed)?;
                match &self.members[..] {
                    [] => Err(self.error("is an archive without files")),
                    [only] => self.member(only),
                    _ => Ok(self),
                }
            }
            Packing::Other(program) => Err(self.error(format!(
                "is compressed by {program}, but only gzip, zstd and zip are read; unpack it, or pipe it through {program}"
            ))),
        }
    }

    fn unpacked(reader: Reader, name: &Path, kind: Kind) -> Result<Self> {
        let bytes = Self { is_compressed: true, ..Self::new(reader, name, kind)? };
        match bytes.packing() {
            None => Ok(bytes),
            Some(_) => Err(bytes.error("is compressed twice; unpack it first")),
        }
    }

    /// The content of one of its `members`. Several may be read side by side.
    pub fn member(&self, member: &Member) -> Result<Self> {
        let reader = member.reader().map_err(|e| cannot_read(&self.name, e))?;
        let bytes = Self::unpacked(reader, &self.name, Kind::File)?;
        Ok(Self { plain_name: member.name.clone().into(), ..bytes })
    }

    /// For formats that are not read in order: its file, or else a temporary copy, without the
    /// first `offset` bytes, which have been read. From then on the length is known.
    pub fn as_file(&mut self, offset: u64) -> Result<Arc<File>> {
        if let Some(file) = &self.file {
            return Ok(file.clone());
        }
        let mut copy = || -> io::Result<_> {
            let mut file = tempfile::tempfile()?;
            file.seek(io::SeekFrom::Start(offset))?;
            let count = io::copy(&mut self.reader.by_ref().take(MAX_COPY_BYTES + 1), &mut file)?;
            Ok((Arc::new(file), count))
        };
        let copied = copy();
        let (file, count) =
            copied.map_err(|e| self.error(format!("cannot be copied to a temporary file: {e}")))?;
        if count > MAX_COPY_BYTES {
            return Err(self.error(
                "is past the limit of 1 GiB for what cannot be read in order; give it as a plain file",
            ));
        }
        let rest: Reader = Box::new(FileFrom(file.clone(), offset));
        self.reader = peeked(Vec::new(), BufReader::new(rest));
        (self.length, self.file, self.is_live) = (Some(offset + count), Some(file.clone()), false);
        Ok(file)
    }

    pub fn starts_with(&self, magic: &[u8]) -> bool {
        self.reader.get_ref().get_ref().0.get_ref().starts_with(magic)
    }

    /// By its name or its first bytes.
    pub fn is_table(&self) -> bool {
        let extensions = ["csv", "tsv", "tab", "txt", "jsonl", "ndjson", "arff", "lvm", "parquet"];
        extensions.contains(&extension(&self.plain_name).as_str())
            || self.starts_with(b"{")
            || self.starts_with(PARQUET_MAGIC)
    }

    pub fn error(&self, problem: impl ToString) -> Error {
        Error::file(&self.name, problem)
    }

    /// The refusal of an archive that has `members`.
    pub fn several_files(&self) -> Error {
        let (count, first) = (self.members.len(), &self.members[0].name);
        self.error(format!(
            "is an archive of {count} files, such as {first:?}; unzip it, or pipe one in with `unzip -p`"
        ))
    }

    /// Replaces the content of `buffer` with the next `count` bytes; `false` if they are not all
    /// there. The buffer grows with what arrives, so a header's claim alone allocates nothing.
    pub fn fill(&mut self, buffer: &mut Vec<u8>, count: usize) -> Result<bool> {
        buffer.clear();
        let read = self.reader.by_ref().take(count as u64).read_to_end(buffer);
        let is_whole = read.map_err(|e| cannot_read(&self.name, e))? == count;
        // The checksum comes after the last sample, where a reader that knows their number stops.
        if self.is_compressed && !self.is_live {
            self.reader.fill_buf().map_err(|e| cannot_read(&self.name, e))?;
        }
        Ok(is_whole)
    }

    /// The next line with its line end, or its first `limit` bytes.
    pub fn line(&mut self, limit: usize) -> Result<Vec<u8>> {
        let mut line = Vec::new();
        let read = self.reader.by_ref().take(limit as u64).read_until(b'\n', &mut line);
        read.map_err(|e| cannot_read(&self.name, e))?;
        Ok(line)
    }

    /// Only where the length is known. Does not move the reader.
    pub fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        let file = self.file.as_ref().expect("the length is known");
        file.read_exact_at(buffer, offset).map_err(|e| cannot_read(&self.name, e))
    }
}
