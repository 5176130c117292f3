//! gzip, zstd and zip, unpacked as they are read. Each reader ends in an error unless its data are whole.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use flate2::CrcReader;
use flate2::bufread::{DeflateDecoder, MultiGzDecoder};
use zip::{CompressionMethod, ZipArchive};

pub type Reader = Box<dyn Read + Send>;

#[derive(Clone, Copy, PartialEq)]
pub enum Packing {
    Gzip,
    Zstd,
    Zip,
    /// With the program that unpacks it.
    Other(&'static str),
}

pub const MAGICS: [(&[u8], Packing); 8] = [
    (b"\x1F\x8B", Packing::Gzip),
    (b"\x28\xB5\x2F\xFD", Packing::Zstd),
    // pzstd starts with a frame that is to be skipped.
    (b"P*M\x18", Packing::Zstd),
    (b"PK\x03\x04", Packing::Zip),
    (b"\xFD7zXZ", Packing::Other("xz")),
    (b"BZh91AY&SY", Packing::Other("bzip2")),
    (b"\x04\x22\x4D\x18", Packing::Other("lz4")),
    (b"7z\xBC\xAF", Packing::Other("7z")),
];
pub const EXTENSIONS: [&str; 5] = ["gz", "gzip", "zst", "zstd", "zip"];
/// 128 MiB, as the zstd program allows.
const MAX_WINDOW_BITS: u32 = 27;

fn damaged(format: &str, cause: impl std::fmt::Display) -> io::Error {
    io::Error::other(format!("its {format} data are truncated or damaged ({cause}); copy it again"))
}

/// Gives a decoder's errors one kind, which no reader takes for a fault that it may pass over.
struct Decoded<R>(&'static str, R);

impl<R: Read> Read for Decoded<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1.read(buffer).map_err(|error| match error.kind() {
            io::ErrorKind::Interrupted => error,
            _ if error.to_string().contains("too much memory") => io::Error::other(
                "its zstd window is past the limit of 128 MiB; compress it without --long",
            ),
            _ => damaged(self.0, error),
        })
    }
}

pub fn gzip(packed: impl BufRead + Send + 'static) -> Reader {
    Box::new(Decoded("gzip", MultiGzDecoder::new(packed)))
}

pub fn zstd(packed: impl BufRead + Send + 'static) -> io::Result<Reader> {
    let mut decoder = zstd::Decoder::with_buffer(packed)?;
    decoder.window_log_max(MAX_WINDOW_BITS)?;
    Ok(Box::new(Decoded("zstd", decoder)))
}

/// Reads on from an offset of its own, so that several can share a file.
pub struct FileFrom(pub Arc<File>, pub u64);

impl Read for FileFrom {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read_at(buffer, self.1).inspect(|&count| self.1 += count as u64)
    }
}

/// A file in a zip archive. The `zip` crate's own reader could not outlive a call, as it borrows.
pub struct Member {
    pub name: String,
    archive: Arc<File>,
    start: u64,
    packed_bytes: u64,
    /// None if it is encrypted.
    method: Option<CompressionMethod>,
    checksum: u32,
}

/// Without the folders and the hidden files, such as those that macOS adds.
pub fn members(archive: &Arc<File>) -> io::Result<Vec<Member>> {
    let mut zip = ZipArchive::new(BufReader::new(&**archive)).map_err(|e| damaged("zip", e))?;
    let mut members = Vec::new();
    for index in 0..zip.len() {
        let file = zip.by_index_raw(index).map_err(|e| damaged("zip", e))?;
        let name = String::from_utf8_lossy(file.name_raw()).into_owned();
        if !file.is_dir() && !name.rsplit('/').next().is_some_and(|last| last.starts_with('.')) {
            members.push(Member {
                name,
                archive: archive.clone(),
                start: file.data_start().ok_or_else(|| damaged("zip", "a file has no start"))?,
                packed_bytes: file.compressed_size(),
                method: (!file.encrypted()).then(|| file.compression()),
                checksum: file.crc32(),
            });
        }
    }
    Ok(members)
}

impl Member {
    pub fn reader(&self) -> io::Result<Reader> {
        let packed = FileFrom(self.archive.clone(), self.start).take(self.packed_bytes);
        let reader: Reader = match self.method {
            Some(CompressionMethod::STORE) => Box::new(packed),
            Some(CompressionMethod::DEFLATE) => {
                Box::new(DeflateDecoder::new(BufReader::new(packed)))
            }
            _ => {
                let problem = "it has a password, or another method than deflate; unzip it first";
                return Err(io::Error::other(problem));
            }
        };
        Ok(Box::new(Decoded("zip", Checked(CrcReader::new(reader), self.checksum))))
    }
}

struct Checked(CrcReader<Reader>, u32);

impl Read for Checked {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.0.read(buffer)? {
            0 if !buffer.is_empty() && self.0.crc().sum() != self.1 => {
                Err(io::Error::other("the checksum differs"))
            }
            count => Ok(count),
        }
    }
}
