//! Decoders, one for each kind of input, and the choice between them.

mod bytes;
mod camera;
mod cifar;
mod compressed;
mod decoder;
mod decoder_log;
mod fit;
mod folder;
mod gaps;
mod images;
mod name_order;
mod npy;
pub mod npz;
mod recording_log;
mod sensors;
mod still;
mod tunnel;
mod video;
mod y4m;

use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use super::{Classes, Layout, Size, StreamOptions, extension, npy_header};
use crate::error::{Error, Result};
use crate::model::Input;
use crate::tensor::Tensor;
pub use bytes::Bytes;
use camera::Camera;
use cifar::Cifar;
use images::Images;
pub use npy::Npy;
use sensors::Sensors;
pub use still::is_image;
use video::Video;
use y4m::Y4m;

/// One frame or row. Both tensors are batches of one.
pub struct Record {
    pub input: Tensor,
    pub target: Option<Tensor>,
    /// A row's time stamp or key, or an image's name.
    pub key: Option<String>,
    /// It is the first after a reconnection.
    pub follows_break: bool,
}

impl From<Tensor> for Record {
    fn from(input: Tensor) -> Self {
        Self { input, target: None, key: None, follows_break: false }
    }
}

pub trait Source: Send {
    /// `None` at the end, after which it is not called again.
    fn read(&mut self) -> Result<Option<Record>>;

    /// The number of records, where it is known without decoding them.
    fn count(&self) -> Option<u64>;

    /// The rows so far that `--gaps` left without a record.
    fn skipped(&self) -> u64 {
        0
    }

    /// Whether the last record is the first that a followed log's new file would give on its own.
    fn opens_file(&self) -> bool {
        false
    }

    fn content(&self) -> Content<'_> {
        Content::Pictures
    }

    /// Of the targets that the source carries itself.
    fn target_shape(&self) -> Option<Vec<usize>> {
        None
    }

    /// If those targets are classes that have names.
    fn classes(&self) -> Option<&Classes> {
        None
    }

    /// If each record is a file.
    fn files(&self) -> Option<&[PathBuf]> {
        None
    }

    /// What its records' keys are called, if they have any.
    fn key_name(&self) -> Option<&str> {
        None
    }

    /// What it made of its input, where a user may want to check.
    fn remark(&self) -> Option<String> {
        None
    }
}

/// The options that hold for one of the model's inputs.
pub struct Request<'a> {
    pub options: &'a StreamOptions,
    pub input: &'a Input,
    pub columns: Option<&'a str>,
    pub target_columns: Option<&'a str>,
    pub mean: &'a [f32],
    pub deviation: &'a [f32],
}

impl Request<'_> {
    /// That of the model's input if it is fixed, unless `--size` can be meant for no other input.
    fn picture_size(&self) -> Result<Option<Size>> {
        let StreamOptions { size, model_inputs, .. } = self.options;
        let is_overruled = size.is_some() && !model_inputs.iter().any(|input| input.resizable);
        let shape = &self.input.shape[..];
        let sides = Layout::of(shape).sides(shape);
        match *sides.as_ref().map_or(shape, |sides| &sides[1..]) {
            [height, width] if !self.input.resizable && !is_overruled => {
                Size { width, height }.checked().map(Some).map_err(Error::Invalid)
            }
            _ => Ok(*size),
        }
    }

    /// For a file or a pipe whose name does not tell a table from a video.
    fn suggests_table(&self) -> bool {
        let has_flags =
            self.columns.or(self.target_columns).is_some() || self.options.rows.is_some();
        self.options.any_table
            || self.input.shape.len() != 3
            || has_flags && self.options.inputs.len() == 1
    }
}

pub enum Content<'a> {
    /// RGB, at the size asked for.
    Pictures,
    Arrays {
        shape: &'a [usize],
    },
    Table(&'a TableInput),
}

/// What a sample holds of a table. Columns are named by the header, or else by their numbers.
#[derive(Clone, Debug, PartialEq)]
pub struct TableInput {
    pub columns: Vec<String>,
    pub target_columns: Vec<String>,
    pub rows: usize,
    /// `[columns, rows]` rather than `[rows, columns]`.
    pub columns_first: bool,
}

/// Where the input comes from.
#[derive(Clone)]
pub struct Origin {
    path: PathBuf,
    kind: Kind,
    /// The one that is named after an `.npz` file.
    array: Option<String>,
    /// As messages show it.
    pub name: PathBuf,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    File,
    /// A file that is read as it grows.
    Followed,
    Folder,
    /// Standard input or a named pipe.
    Pipe,
    Camera,
    Rtsp,
    Http,
}

impl Origin {
    pub fn of(path: &Path) -> Result<Self> {
        let (path, array) = npz::split(path);
        let origin = |kind, name: &Path| Self {
            path: path.into(),
            kind,
            array: array.map(String::from),
            name: name.into(),
        };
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

    pub fn followed(self) -> Result<Self> {
        match self.kind {
            Kind::File => Ok(Self { kind: Kind::Followed, ..self }),
            _ => Err(Error::file(self.name, "is not a file that could grow; leave out --follow")),
        }
    }

    pub fn is_encrypted(&self) -> bool {
        ["https://", "rtsps://"]
            .iter()
            .any(|&scheme| self.path.to_string_lossy().starts_with(scheme))
    }

    pub fn can_repeat(&self) -> bool {
        matches!(self.kind, Kind::File | Kind::Folder)
    }

    pub fn open(&self, request: &Request) -> Result<Box<dyn Source>> {
        let size = || request.picture_size();
        let bytes = match self.kind {
            Kind::File | Kind::Followed | Kind::Pipe => self.open_bytes()?,
            Kind::Folder => {
                return Ok(Box::new(Images::folder(&self.path, size()?, request.options)?));
            }
            _ => return Ok(Box::new(Camera::open(self, size()?, request.options)?)),
        };
        let is_table = bytes.is_table() || request.suggests_table();
        let is_binary = [npy_header::MAGIC, y4m::MAGIC].iter().any(|&m| bytes.starts_with(m));
        if self.kind == Kind::Followed && (is_binary || !is_table) {
            return Err(bytes.error("is not a table, and --follow reads only those; pipe it in"));
        }
        Ok(match extension(&bytes.plain_name).as_str() {
            _ if bytes.starts_with(npy_header::MAGIC) => Box::new(Npy::open(bytes)?),
            _ if bytes.starts_with(y4m::MAGIC) => Box::new(Y4m::open(bytes, size()?)?),
            "npy" => return Err(bytes.error("is not an .npy file; write it with numpy.save")),
            "y4m" => return Err(bytes.error("is not Y4M video, which starts with YUV4MPEG2")),
            "npz" => {
                return Err(bytes.error("is not an archive of arrays; write it with numpy.savez"));
            }
            "xlsx" | "xls" | "ods" => {
                return Err(bytes.error("is a workbook; save its sheet as CSV"));
            }
            "tar" | "tgz" => return Err(bytes.error("is a tar archive; unpack it first")),
            _ if !bytes.members.is_empty() => return Err(bytes.several_files()),
            "bin" if self.kind == Kind::File => Box::new(Cifar::open(bytes, size()?)?),
            _ if bytes.is_compressed && (!is_table || is_image(&bytes.plain_name)) => {
                return Err(bytes.error(
                    "is compressed, but holds no table, array or Y4M video; unpack it first",
                ));
            }
            _ if self.kind == Kind::File && still::is_one_image(&self.path) => {
                Box::new(Images::single(&self.path, size()?))
            }
            _ if is_table => Box::new(Sensors::open(self, bytes, request)?),
            _ => {
                let piped = (self.kind == Kind::Pipe).then_some(bytes);
                Box::new(Video::open(self, piped, size()?, &request.options.faults)?)
            }
        })
    }

    pub fn open_bytes(&self) -> Result<Bytes> {
        match self.kind {
            Kind::File | Kind::Followed | Kind::Pipe => {
                npz::choose(Bytes::open(self)?, self.array.as_deref())
            }
            _ => Err(Error::file(&self.name, "is not an .npy file or a table")),
        }
    }
}

/// The `user:password@` of a URL, which messages leave out; empty if there is none.
fn login(url: &str) -> &str {
    let rest = url.split_once("://").map_or("", |(_, rest)| rest);
    let authority = rest.split('/').next().unwrap_or_default();
    authority.rfind('@').map_or("", |at| &authority[..=at])
}
