//! Video that ffmpeg decodes. Frames arrive as PPM, whose header gives their size after rotation.

use std::io::{self, BufRead, BufReader, Read};
use std::path::PathBuf;
use std::process::{ChildStdout, Command, Stdio};

use super::bytes::Bytes;
use super::{Kind, Origin, Record, Source, login};
use crate::error::{Error, Result};
use crate::stream::ffmpeg::{self, Ffmpeg};
use crate::stream::{Size, picture};

const NETWORK_TIMEOUT_MICROSECONDS: &str = "15000000";

pub struct Video {
    ffmpeg: Ffmpeg,
    frames: BufReader<ChildStdout>,
    name: PathBuf,
    kind: Kind,
    login: String,
    next: u64,
    buffer: Vec<u8>,
}

/// A live feed is joined midway and may lose packets: there, damage is no reason to stop.
fn is_live(kind: Kind) -> bool {
    matches!(kind, Kind::Camera | Kind::Rtsp)
}

fn command(origin: &Origin, size: Option<Size>) -> Command {
    let version = ffmpeg::format_version();
    let mut command = ffmpeg::command();
    if !is_live(origin.kind) {
        command.arg("-xerror");
    }
    match origin.kind {
        Kind::File | Kind::Folder => command.arg("-i").arg(ffmpeg::file_argument(&origin.path)),
        Kind::Pipe => command.args(["-i", "pipe:0"]).stdin(Stdio::piped()),
        Kind::Camera => command.args(["-f", "v4l2", "-i"]).arg(&origin.path),
        Kind::Http => {
            command.args(["-rw_timeout", NETWORK_TIMEOUT_MICROSECONDS, "-i"]).arg(&origin.path)
        }
        Kind::Rtsp => {
            // Before ffmpeg 5, `-timeout` made it listen for a connection.
            let timeout = if version < (59, 0) { "-stimeout" } else { "-timeout" };
            command.args(["-rtsp_flags", "prefer_tcp", timeout, NETWORK_TIMEOUT_MICROSECONDS]);
            command.arg("-i").arg(&origin.path)
        }
    };
    // A capital V passes over cover art.
    command.args(["-map", "0:V:0"]);
    command.args([if version < (59, 27) { "-vsync" } else { "-fps_mode" }, "passthrough"]);
    if let Some(Size { width, height }) = size {
        let flags = "bilinear+accurate_rnd+full_chroma_int";
        command.arg("-vf").arg(format!("scale={width}:{height}:flags={flags}"));
    }
    // One thread, since a threaded encoder holds frames back.
    command.args(["-pix_fmt", "rgb24", "-c:v", "ppm", "-threads", "1"]);
    command.args(["-flush_packets", "1", "-f", "image2pipe", "pipe:1"]).stdout(Stdio::piped());
    command
}

impl Video {
    /// `piped` is the content of an origin that is a pipe.
    pub fn open(origin: &Origin, piped: Option<Bytes>, size: Option<Size>) -> Result<Self> {
        let mut ffmpeg = Ffmpeg::start(command(origin, size), &origin.name)?;
        if let Some((mut bytes, mut stdin)) = piped.zip(ffmpeg.take_stdin()) {
            // Ends with the input, or at its first write after ffmpeg has gone.
            std::thread::Builder::new()
                .name("ffmpeg-feed".into())
                .spawn(move || io::copy(&mut bytes.reader, &mut stdin))
                .map_err(|e| Error::system("start a thread", e))?;
        }
        let frames = BufReader::new(ffmpeg.take_stdout().expect("the command pipes its output"));
        let login = login(&origin.path.to_string_lossy()).to_owned();
        let (name, kind) = (origin.name.clone(), origin.kind);
        Ok(Self { ffmpeg, frames, name, kind, login, next: 0, buffer: Vec::new() })
    }

    /// Reads a frame into the buffer. `None` when ffmpeg's output has ended, for whatever reason.
    fn read_frame(&mut self) -> io::Result<Option<Size>> {
        let mut header = String::new();
        for _ in 0..3 {
            if self.frames.by_ref().take(32).read_line(&mut header)? == 0 {
                return Ok(None);
            }
        }
        let size = header.strip_prefix("P6\n").and_then(|rest| rest.strip_suffix("\n255\n"));
        let size = size.ok_or_else(|| io::Error::other("ffmpeg sent something other than PPM"))?;
        let size: Size = size.replace(' ', "x").parse().map_err(io::Error::other)?;
        self.buffer.resize(3 * size.pixels(), 0);
        match self.frames.read_exact(&mut self.buffer) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(None),
            result => result.map(|()| Some(size)),
        }
    }

    /// ffmpeg reports success for some truncated files, so its log counts too.
    fn check_ending(&mut self) -> Result<()> {
        let ending = self.ffmpeg.wait()?;
        if ending.succeeded && (ending.complaints.is_empty() || is_live(self.kind)) {
            return Ok(());
        }
        let (said, frames) = (ending.complaints.replace(&self.login, ""), self.next);
        let problem = match (frames, self.kind) {
            (0, _) if said.contains("matches no streams") => "holds no video".into(),
            (0, Kind::Pipe) => format!(
                "cannot be read as video (ffmpeg: {said}); if it is MP4 or MOV, give it as a file"
            ),
            (0, _) => format!("cannot be read as video (ffmpeg: {said})"),
            (_, Kind::File) => format!(
                "is truncated or damaged (ffmpeg, after {frames} frames: {said}); \
                 encode it again with ffmpeg to keep what can be read"
            ),
            _ => format!("broke off after {frames} frames (ffmpeg: {said})"),
        };
        Err(Error::file(&self.name, problem))
    }
}

impl Source for Video {
    fn read(&mut self) -> Result<Option<Record>> {
        let Some(size) = self.read_frame().map_err(|e| Error::file(&self.name, e))? else {
            return self.check_ending().map(|()| None);
        };
        self.next += 1;
        Ok(Some(picture::from_pixels(&self.buffer, 255.0, size).into()))
    }

    fn count(&self) -> Option<u64> {
        None
    }
}
