//! Writers of a sequence of pictures: numbered PNG files, Y4M, and video that ffmpeg encodes.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{ChildStdin, Stdio};

use image::RgbImage;
use image::codecs::png::PngEncoder;

use super::Draft;
use crate::atomic_file::AtomicFile;
use crate::error::{Error, Result};
use crate::stream::ffmpeg::{self, Ffmpeg};
use crate::stream::picture::LUMA;
use crate::stream::{Size, extension};

const FRAME_RATE: &str = "25";

pub trait Frames: Send {
    fn write(&mut self, frame: &RgbImage) -> Result<()>;
    fn finish(self: Box<Self>) -> Result<()>;
}

pub struct PngFolder {
    folder: PathBuf,
    next: u64,
}

impl PngFolder {
    const DIGITS: usize = 6;

    pub fn create(folder: &Path) -> Result<Self> {
        let unusable = |e| Error::file(folder, format!("cannot be used as a folder: {e}"));
        std::fs::create_dir_all(folder).map_err(unusable)?;
        // Such files may be the input, or an earlier run whose tail would pass for this one's.
        let is_numbered = |name: &str| {
            let number = name.strip_suffix(".png").unwrap_or_default();
            number.len() >= Self::DIGITS && number.bytes().all(|byte| byte.is_ascii_digit())
        };
        let mut entries = folder.read_dir().map_err(unusable)?.flatten();
        if entries.any(|entry| is_numbered(&entry.file_name().to_string_lossy())) {
            let problem = "already holds numbered images; remove them, or give another folder";
            return Err(Error::file(folder, problem));
        }
        let sink = Self { folder: folder.into(), next: 0 };
        // A folder that cannot be written should fail now, not at the first output.
        AtomicFile::create(&sink.next_path())?;
        Ok(sink)
    }

    fn next_path(&self) -> PathBuf {
        self.folder.join(format!("{:01$}.png", self.next, Self::DIGITS))
    }
}

impl Frames for PngFolder {
    fn write(&mut self, frame: &RgbImage) -> Result<()> {
        let (path, mut png) = (self.next_path(), Vec::new());
        frame.write_with_encoder(PngEncoder::new(&mut png)).map_err(|e| Error::file(&path, e))?;
        self.next += 1;
        AtomicFile::create(&path)?.finish(&png)
    }

    fn finish(self: Box<Self>) -> Result<()> {
        Ok(())
    }
}

/// 4:4:4 in the limited range of BT.601, which is what players assume of Y4M.
pub struct Y4mFile(Draft);

impl Y4mFile {
    pub fn create(path: &Path, Size { width, height }: Size) -> Result<Self> {
        let header = format!(
            "YUV4MPEG2 W{width} H{height} F{FRAME_RATE}:1 Ip A1:1 C444 XCOLORRANGE=LIMITED\n"
        );
        Draft::create(path, header.as_bytes()).map(Self)
    }
}

impl Frames for Y4mFile {
    fn write(&mut self, frame: &RgbImage) -> Result<()> {
        let pixels = frame.pixels().len();
        let mut planes = vec![0; 3 * pixels];
        for (at, pixel) in frame.pixels().enumerate() {
            let [red, green, blue] = pixel.0.map(|value| f32::from(value) / 255.0);
            let luma = LUMA[0] * red + LUMA[1] * green + LUMA[2] * blue;
            // The halves round.
            planes[at] = (16.5 + 219.0 * luma) as u8;
            planes[pixels + at] = (128.5 + 112.0 / (1.0 - LUMA[2]) * (blue - luma)) as u8;
            planes[2 * pixels + at] = (128.5 + 112.0 / (1.0 - LUMA[0]) * (red - luma)) as u8;
        }
        self.0.write(b"FRAME\n")?;
        self.0.write(&planes)
    }

    fn finish(self: Box<Self>) -> Result<()> {
        self.0.commit(&[])
    }
}

pub struct Encoder {
    ffmpeg: Ffmpeg,
    stdin: ChildStdin,
    file: AtomicFile,
    path: PathBuf,
}

impl Encoder {
    pub fn create(path: &Path, size: Size) -> Result<Self> {
        let mut file = AtomicFile::create(path)?;
        let mut command = ffmpeg::command();
        command.args(["-f", "rawvideo", "-pixel_format", "rgb24", "-framerate", FRAME_RATE]);
        command.args(["-video_size", &size.to_string(), "-i", "pipe:0"]).stdin(Stdio::piped());
        // Players expect 4:2:0, whose sides are even.
        let even = "-vf pad=ceil(iw/2)*2:ceil(ih/2)*2 -pix_fmt yuv420p -colorspace smpte170m";
        let arguments = match extension(path).as_str() {
            // A palette for each frame: one for the whole video would keep it all in memory.
            "gif" => {
                "-vf split[a][b];[a]palettegen=stats_mode=single[p];[b][p]paletteuse=new=1".into()
            }
            // The default bit rates of these two are too low for all but small pictures.
            "avi" => format!("{even} -q:v 2"),
            "webm" => format!("{even} -crf 24 -b:v 0 -cpu-used 5"),
            _ => even.to_owned(),
        };
        // The file has no name yet. Unlike `pipe:1`, this way to it lets ffmpeg seek.
        let format = extension(path).replace("mkv", "matroska");
        command.args(arguments.split(' ')).args(["-f", &format, "-y", "file:/proc/self/fd/1"]);
        command.stdout(file.file().try_clone().map_err(|e| Error::file(path, e))?);
        let mut ffmpeg = Ffmpeg::start(command, path)?;
        let stdin = ffmpeg.take_stdin().expect("the command pipes its input");
        Ok(Self { ffmpeg, stdin, file, path: path.into() })
    }
}

fn cannot_encode(path: &Path, complaints: &str) -> Error {
    Error::file(path, format!("cannot be written (ffmpeg: {complaints}); .y4m needs no encoder"))
}

impl Frames for Encoder {
    fn write(&mut self, frame: &RgbImage) -> Result<()> {
        match self.stdin.write_all(frame) {
            Ok(()) => Ok(()),
            Err(_) => Err(cannot_encode(&self.path, &self.ffmpeg.wait()?.complaints)),
        }
    }

    fn finish(self: Box<Self>) -> Result<()> {
        let Self { mut ffmpeg, stdin, file, path } = *self;
        drop(stdin);
        let ending = ffmpeg.wait()?;
        // Some versions report success although the end of the file could not be written.
        if !ending.succeeded || ending.complaints.contains("Error") {
            return Err(cannot_encode(&path, &ending.complaints));
        }
        file.commit()
    }
}
