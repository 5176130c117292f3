//! Where outputs and losses go. A sink that is dropped unfinished leaves no half-written file.

mod frames;
mod line_writer;
mod lines;
mod painter;

use std::io::{BufWriter, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::{extension, npy_header};
use crate::atomic_file::AtomicFile;
use crate::error::{Error, Result, invalid};
use frames::{Encoder, Frames, PngFolder, Y4mFile};
pub use line_writer::Destination;
pub use lines::{Line, LineSink, Names};
use painter::Painter;

/// An [`AtomicFile`] with a buffer.
struct Draft {
    writer: BufWriter<std::fs::File>,
    file: AtomicFile,
    path: PathBuf,
}

impl Draft {
    fn create(path: &Path, start: &[u8]) -> Result<Self> {
        let mut file = AtomicFile::create(path)?;
        let writer = BufWriter::new(file.file().try_clone().map_err(|e| Error::file(path, e))?);
        let mut draft = Self { writer, file, path: path.into() };
        draft.write(start)?;
        Ok(draft)
    }

    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.writer.write_all(bytes).map_err(|e| Error::file(&self.path, e))
    }

    /// `start` overwrites the first bytes.
    fn commit(mut self, start: &[u8]) -> Result<()> {
        let written = self.writer.flush().and_then(|()| self.file.file().write_all_at(start, 0));
        written.map_err(|e| Error::file(&self.path, e))?;
        self.file.commit()
    }
}

pub struct OutputSink {
    shape: Vec<usize>,
    count: u64,
    format: Format,
}

enum Format {
    Array(Draft),
    Pictures(Painter, Box<dyn Frames>),
}

impl OutputSink {
    /// `output_shape` is that of one sample, without the batch dimension.
    pub fn create(path: &Path, output_shape: &[usize]) -> Result<Self> {
        let painter = || Painter::new(output_shape).map_err(|e| Error::file(path, e));
        let is_folder = path.as_os_str().as_encoded_bytes().ends_with(b"/");
        let extension = if is_folder { String::new() } else { extension(path) };
        let format = match extension.as_str() {
            "npy" => Format::Array(Draft::create(path, &npy_header::encode(0, output_shape))?),
            "" => Format::Pictures(painter()?, Box::new(PngFolder::create(path)?)),
            "y4m" => {
                let painter = painter()?;
                let frames = Y4mFile::create(path, painter.size)?;
                Format::Pictures(painter, Box::new(frames))
            }
            "mp4" | "mkv" | "webm" | "avi" | "gif" => {
                let painter = painter()?;
                let frames = Encoder::create(path, painter.size)?;
                Format::Pictures(painter, Box::new(frames))
            }
            _ => {
                let problem = "is not a kind of output; end it in .npy, .jsonl, .csv, .mp4, .mkv, \
                               .webm, .avi, .gif or .y4m, or in / for a folder of images";
                return Err(Error::file(path, problem));
            }
        };
        Ok(Self { shape: output_shape.to_vec(), count: 0, format })
    }

    /// In one output.
    pub fn values(&self) -> usize {
        self.shape.iter().product()
    }

    pub fn write(&mut self, values: &[f32]) -> Result<()> {
        if values.len() != self.values() {
            invalid!(
                "an output of {} values does not fit the shape {:?}",
                values.len(),
                self.shape
            );
        }
        match &mut self.format {
            Format::Array(draft) => {
                let bytes: Vec<_> = values.iter().map(|value| value.to_le_bytes()).collect();
                draft.write(bytes.as_flattened())?;
            }
            Format::Pictures(painter, frames) => frames.write(&painter.paint(values))?,
        }
        self.count += 1;
        Ok(())
    }

    /// With no outputs, an array is written empty, and a video not at all.
    pub fn finish(self) -> Result<()> {
        match self.format {
            Format::Array(draft) => draft.commit(&npy_header::encode(self.count, &self.shape)),
            Format::Pictures(..) if self.count == 0 => Ok(()),
            Format::Pictures(_, frames) => frames.finish(),
        }
    }
}
