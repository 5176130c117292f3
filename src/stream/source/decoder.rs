//! Frames out of ffmpeg. They arrive as PPM, whose header gives their size after rotation.

use std::io::{self, BufRead, BufReader, Read};
use std::process::{ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, poll};

use crate::stream::ffmpeg::{self, Ffmpeg};
use crate::stream::{Size, picture};
use crate::tensor::Tensor;

/// Before `-i`: each further thread of a decoder holds one frame back.
pub const NO_DELAY: [&str; 2] = ["-threads", "1"];

/// Completes a command that has its input. A `filter` sees each frame last.
pub fn add_output(command: &mut Command, size: Option<Size>, filter: Option<&str>) {
    // A capital V passes over cover art.
    command.args(["-map", "0:V:0"]);
    let is_old = ffmpeg::format_version() < (59, 27);
    command.args([if is_old { "-vsync" } else { "-fps_mode" }, "passthrough"]);
    let scale = size.map(|Size { width, height }| {
        format!("scale={width}:{height}:flags=bilinear+accurate_rnd+full_chroma_int,format=rgb24")
    });
    let filters: Vec<&str> = scale.as_deref().into_iter().chain(filter).collect();
    if !filters.is_empty() {
        command.arg("-vf").arg(filters.join(","));
    }
    // One thread, since a threaded encoder holds frames back.
    command.args(["-pix_fmt", "rgb24", "-c:v", "ppm", "-threads", "1"]);
    command.args(["-flush_packets", "1", "-f", "image2pipe", "pipe:1"]).stdout(Stdio::piped());
}

struct Pipe {
    output: ChildStdout,
    deadline: Option<Instant>,
}

impl Read for Pipe {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if let Some(deadline) = self.deadline {
            let left = deadline.saturating_duration_since(Instant::now()).try_into().ok();
            if poll(&mut [PollFd::new(&self.output, PollFlags::IN)], left.as_ref())? == 0 {
                return Err(io::ErrorKind::TimedOut.into());
            }
        }
        self.output.read(buffer)
    }
}

pub struct Decoder {
    pub ffmpeg: Ffmpeg,
    frames: BufReader<Pipe>,
    buffer: Vec<u8>,
}

impl Decoder {
    pub fn new(mut ffmpeg: Ffmpeg) -> Self {
        let output = ffmpeg.take_stdout().expect("the command pipes its output");
        Self { ffmpeg, frames: BufReader::new(Pipe { output, deadline: None }), buffer: Vec::new() }
    }

    /// `None` when ffmpeg's output has ended, for whatever reason.
    pub fn read(&mut self, timeout: Option<Duration>) -> io::Result<Option<Tensor>> {
        self.frames.get_mut().deadline = timeout.map(|timeout| Instant::now() + timeout);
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
            result => result.map(|()| Some(picture::from_pixels(&self.buffer, 255.0, size))),
        }
    }
}

/// What to say of a source that gave no frame, from what ffmpeg `said`.
pub fn unreadable(said: &str) -> String {
    match said.contains("matches no streams") {
        true => "holds no video".into(),
        false => format!("cannot be read as video (ffmpeg: {said})"),
    }
}
