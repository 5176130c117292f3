//! Frames out of ffmpeg. They arrive as PAM, whose header gives their depth and their size after rotation.

use std::io::{self, BufRead, BufReader, Read};
use std::process::{ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, poll};

use crate::stream::ffmpeg::{self, Ffmpeg};
use crate::stream::{Size, picture};
use crate::tensor::Tensor;

/// Before `-i`: each further thread of a decoder holds one frame back.
pub const NO_DELAY: [&str; 2] = ["-threads", "1"];

const HEADER_LINES: usize = 7;

/// Completes a command that has its input. A `filter` sees each frame last.
pub fn add_output(command: &mut Command, size: Option<Size>, filter: Option<&str>) {
    // A capital V passes over cover art.
    command.args(["-map", "0:V:0"]);
    let is_old = ffmpeg::format_version() < (59, 27);
    command.args([if is_old { "-vsync" } else { "-fps_mode" }, "passthrough"]);
    // ffmpeg chooses the format that loses least. Black and white would be resized to dots.
    let scale = size.map(|Size { width, height }| {
        let flags = "bilinear+accurate_rnd+full_chroma_int";
        format!("scale={width}:{height}:flags={flags},format=rgb24|rgb48be|gray16be")
    });
    let filters: Vec<&str> = scale.as_deref().into_iter().chain(filter).collect();
    if !filters.is_empty() {
        command.arg("-vf").arg(filters.join(","));
    }
    // One thread, since a threaded encoder holds frames back.
    command.args(["-c:v", "pam", "-threads", "1"]);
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
        for _ in 0..HEADER_LINES {
            if self.frames.by_ref().take(32).read_line(&mut header)? == 0 {
                return Ok(None);
            }
        }
        let numbers = header.split_whitespace().filter_map(|word| word.parse().ok());
        let [width, height, bands @ 1..=4, white] = numbers.collect::<Vec<usize>>()[..] else {
            return Err(io::Error::other("ffmpeg sent something other than PAM"));
        };
        let size = Size { width, height }.checked().map_err(io::Error::other)?;
        let is_deep = white > 255;
        self.buffer.resize((bands * size.pixels()) << u8::from(is_deep), 0);
        match self.frames.read_exact(&mut self.buffer) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(None),
            result => result?,
        }
        let words = self.buffer.as_chunks().0.iter().map(|&pair| u16::from_be_bytes(pair));
        Ok(Some(match is_deep {
            true => rgb(&words.collect::<Vec<_>>(), bands, white as f32, size),
            false => rgb(&self.buffer, bands, white as f32, size),
        }))
    }
}

/// From interleaved grey or RGB, either of which may have alpha.
fn rgb<T: Copy + Into<f32>>(samples: &[T], bands: usize, white: f32, size: Size) -> Tensor {
    if bands == 3 {
        return picture::from_pixels(samples, white, size);
    }
    let mut planes = Vec::with_capacity(3 * size.pixels());
    for band in if bands < 3 { [0; 3] } else { [0, 1, 2] } {
        planes.extend(samples[band..].iter().step_by(bands).map(|&value| value.into() / white));
    }
    picture::from_planes(planes, size)
}

/// What to say of a source that gave no frame, from what ffmpeg `said`.
pub fn unreadable(said: &str) -> String {
    match said.contains("matches no streams") {
        true => "holds no video".into(),
        false => format!("cannot be read as video (ffmpeg: {said})"),
    }
}
