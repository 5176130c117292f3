//! Decoders, one for each kind of input, and the choice between them.

mod bytes;
mod cifar;
mod images;
mod npy;
mod video;
mod y4m;

use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use super::{Size, extension, npy_header};
use crate::error::{Error, Result};
use crate::tensor::Tensor;
use bytes::Bytes;
use cifar::Cifar;
use images::Images;
pub use npy::Npy;
use video::Video;
use y4m::Y4m;

/// One frame or row. Both tensors are batches of one.
pub struct Record {
    pub input: Tensor,
    pub target: Option<Tensor>,
}

impl From<Tensor> for Record {
    fn from(input: Tensor) -> Self {
        Self { input, target: None }
    }
}

pub trait Source: Send {
    /// `None` at the end, after which it is not called again.
    fn read(&mut self) -> Result<Option<Record>>;

    /// The number of records, where it is known without decoding them.
    fn count(&self) -> Option<u64>;

    fn content(&self) -> Content<'_> {
        Content::Pictures
    }

    /// Of the targets that the source carries itself.
    fn target_shape(&self) -> Option<Vec<usize>> {
        None
    }
}

pub enum Content<'a> {
    /// RGB, at the size asked for.
    Pictures,
    Arrays {
        shape: &'a [usize],
    },
}

/// Where the input comes from.
pub struct Origin {
    path: PathBuf,
    kind: Kind,
    /// As messages show it.
    pub name: PathBuf,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    File,
    Folder,
    /// Standard input or a named pipe.
    Pipe,
    Camera,
    Rtsp,
    Http,
}

impl Origin {
    pub fn of(path: &Path) -> Result<Self> {
        let origin = |kind, name: &Path| Self { path: path.into(), kind, name: name.into() };
        let text = path.to_string_lossy();
        if text == "-" {
            return Ok(origin(Kind::Pipe, Path::new("standard input")));
        }
        if let Some((scheme, rest)) = text.split_once("://") {
            let name = format!("{scheme}://{}", &rest[login(&text).len()..]);
            match scheme {
                "rtsp" | "rtsps" => return Ok(origin(Kind::Rtsp, name.as_ref())),
                "http" | "https" => return Ok(origin(Kind::Http, name.as_ref())),
                _ if path.exists() => {}
                _ => return Err(Error::file(name, "only rtsp(s):// and http(s):// URLs are read")),
            }
        }
        let file_type = path.metadata().map_err(|e| bytes::cannot_read(path, e))?.file_type();
        let is_camera =
            || path.canonicalize().is_ok_and(|p| p.to_string_lossy().starts_with("/dev/video"));
        let kind = match file_type {
            t if t.is_dir() => Kind::Folder,
            t if t.is_file() => Kind::File,
            t if t.is_fifo() => Kind::Pipe,
            t if t.is_char_device() && is_camera() => Kind::Camera,
            _ => return Err(Error::file(path, "is not a file, a folder, a pipe or a camera")),
        };
        Ok(origin(kind, path))
    }

    pub fn can_repeat(&self) -> bool {
        matches!(self.kind, Kind::File | Kind::Folder)
    }

    pub fn open(&self, size: Option<Size>) -> Result<Box<dyn Source>> {
        let bytes = match self.kind {
            Kind::File | Kind::Pipe => Bytes::open(self)?,
            Kind::Folder => return Ok(Box::new(Images::folder(&self.path, size)?)),
            _ => return Ok(Box::new(Video::open(self, None, size)?)),
        };
        Ok(match extension(&self.path).as_str() {
            _ if bytes.starts_with(npy_header::MAGIC) => Box::new(Npy::open(bytes)?),
            _ if bytes.starts_with(y4m::MAGIC) => Box::new(Y4m::open(bytes, size)?),
            "npy" => return Err(bytes.error("is not an .npy file; write it with numpy.save")),
            "y4m" => return Err(bytes.error("is not Y4M video, which starts with YUV4MPEG2")),
            _ if self.kind == Kind::Pipe => Box::new(Video::open(self, Some(bytes), size)?),
            "bin" => Box::new(Cifar::open(bytes, size)?),
            // ffmpeg would render a text file as a video of its characters.
            "csv" | "tsv" | "txt" | "npz" => {
                return Err(
                    bytes.error("is not a kind of input; save it as .npy of shape [N, ...]")
                );
            }
            _ if images::is_image(&self.path) => Box::new(Images::single(&self.path, size)),
            _ => Box::new(Video::open(self, None, size)?),
        })
    }

    pub fn open_array(&self) -> Result<Npy> {
        match self.kind {
            Kind::File | Kind::Pipe => Npy::open(Bytes::open(self)?),
            _ => Err(Error::file(&self.name, "is not an .npy file")),
        }
    }
}

/// The `user:password@` of a URL, which messages leave out; empty if there is none.
fn login(url: &str) -> &str {
    let rest = url.split_once("://").map_or("", |(_, rest)| rest);
    let authority = rest.split('/').next().unwrap_or_default();
    authority.rfind('@').map_or("", |at| &authority[..=at])
}
