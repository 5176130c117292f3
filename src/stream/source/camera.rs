//! Video from a device or a URL. A camera is connected again when it drops; a file is read once.

use std::io;
use std::process::Command;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::decoder::{self, Decoder};
use super::decoder_log::DecoderLog;
use super::recording_log;
use super::tunnel::{Trust, Tunnel};
use super::{Kind, Origin, Record, Source, login};
use crate::error::{Error, Result};
use crate::stream::ffmpeg::{self, Ffmpeg};
use crate::stream::{Fault, Faults, Size, StreamOptions, picture};
use crate::tensor::Tensor;

/// For a frame, and for each step of connecting.
pub const TIMEOUT: Duration = Duration::from_secs(15);
/// The first frame waits for a connection, for a key frame and for ffmpeg's look at the stream.
const FIRST_FRAME_TIMEOUT: Duration = Duration::from_secs(30);
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

enum Event {
    Frame(Tensor),
    /// The source has ended properly.
    End,
    /// With the reason.
    Lost(String),
}

/// One run of ffmpeg.
struct Connection {
    decoder: Decoder,
    log: Arc<(Mutex<DecoderLog>, Condvar)>,
    tunnel: Option<Tunnel>,
    frames: u64,
}

fn command(origin: &Origin, size: Option<Size>, tunnel: Option<&Tunnel>) -> Command {
    let (version, timeout) = (ffmpeg::format_version(), TIMEOUT.as_micros().to_string());
    // Only the most detailed log shows the headers that tell a file from a camera.
    let mut command =
        ffmpeg::command_logging(if origin.kind == Kind::Http { "trace" } else { "info" });
    command.args(decoder::NO_DELAY).args(["-fpsprobesize", "0"]);
    recording_log::add_flags(&mut command);
    match origin.kind {
        Kind::Http => command.args(["-rw_timeout", &timeout]),
        Kind::Rtsp => {
            // Before ffmpeg 5, `-timeout` made it listen for a connection.
            let flag = if version < (59, 0) { "-stimeout" } else { "-timeout" };
            command.args(["-rtsp_flags", "prefer_tcp", flag, &timeout])
        }
        _ => command.args(["-f", "v4l2"]),
    };
    match tunnel {
        Some(tunnel) => tunnel.add_input(&mut command),
        None if origin.is_encrypted() => {
            command.args(["-tls_verify", "1"]);
            // Built with OpenSSL, ffmpeg knows of no authorities by itself.
            if let Some(file) = openssl_probe::probe().cert_file {
                command.arg("-ca_file").arg(file);
            }
            command.arg("-i").arg(&origin.path);
        }
        None => drop(command.arg("-i").arg(&origin.path)),
    }
    // It logs a line for each frame, after the decoder's complaints of that frame.
    let marker = if version < (58, 29) { "showinfo" } else { "showinfo=checksum=0" };
    decoder::add_output(&mut command, size, Some(marker));
    command
}

impl Connection {
    fn open(origin: &Origin, size: Option<Size>, trust: Option<&Trust>) -> Result<Self> {
        let tunnel = trust.map(|trust| Tunnel::open(origin, trust)).transpose()?;
        let log = Arc::<(Mutex<DecoderLog>, Condvar)>::default();
        let (command, shared) = (command(origin, size, tunnel.as_ref()), log.clone());
        let ffmpeg = Ffmpeg::start_watched(command, &origin.name, move |line| {
            shared.0.lock().unwrap_or_else(PoisonError::into_inner).note(line);
            shared.1.notify_one();
        })?;
        Ok(Self { decoder: Decoder::new(ffmpeg), log, tunnel, frames: 0 })
    }

    fn log(&self) -> MutexGuard<'_, DecoderLog> {
        self.log.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// What was lost before the frame that has just been read, and whether that frame is sound.
    fn damage(&self) -> (Vec<String>, bool) {
        // The frame's line was written before the frame, but another thread reads it.
        let waited = self.log.1.wait_timeout_while(self.log(), TIMEOUT, |l| l.frames.is_empty());
        let mut log = waited.unwrap_or_else(PoisonError::into_inner).0;
        let (own, undecoded) =
            (log.frames.pop_front().flatten(), std::mem::take(&mut log.undecoded));
        let is_sound = own.is_none();
        ((0..undecoded).map(|_| "it cannot be decoded".into()).chain(own).collect(), is_sound)
    }

    fn next(&mut self, timeout: Duration, mut damaged: impl FnMut(&str)) -> Result<Event> {
        let deadline = Instant::now() + timeout;
        loop {
            match self.decoder.read(Some(deadline.saturating_duration_since(Instant::now()))) {
                Ok(Some(frame)) => {
                    let (damage, is_sound) = self.damage();
                    // A camera is joined midway, so what comes before its first frame is no fault.
                    let is_file = self.log().is_file() == Some(true);
                    if self.frames > 0 && !is_file {
                        damage.iter().for_each(|problem| damaged(problem));
                    }
                    if is_sound || is_file {
                        self.frames += 1;
                        return Ok(Event::Frame(frame));
                    }
                }
                Ok(None) => return self.ending(),
                Err(error) if error.kind() == io::ErrorKind::TimedOut => {
                    self.decoder.ffmpeg.kill();
                    return Ok(Event::Lost(format!("no frame came for {timeout:.0?}")));
                }
                Err(error) => return Ok(Event::Lost(error.to_string())),
            }
        }
    }

    fn ending(&mut self) -> Result<Event> {
        let ending = self.decoder.ffmpeg.wait()?;
        let log = self.log();
        let is_file = log.is_file() == Some(true);
        // ffmpeg reports success for a truncated file and for a camera that hangs up.
        let bad_ending = log.recording.bad_ending();
        let is_proper = if is_file { bad_ending.is_none() } else { log.said_farewell() };
        let said = match is_file || self.frames == 0 {
            true => Some(ending.complaints).filter(|said| !said.is_empty()).or(bad_ending),
            false => log.complaint.clone().filter(|said| !said.contains("ends prematurely")),
        };
        Ok(match (self.tunnel.as_ref().and_then(Tunnel::problem), said) {
            _ if ending.succeeded && is_proper => Event::End,
            (Some(problem), _) => Event::Lost(problem),
            (_, Some(said)) if said.to_lowercase().contains("certificate") => {
                Event::Lost(Trust::refusal(&format!("ffmpeg: {said}")))
            }
            (_, Some(said)) if self.frames == 0 => Event::Lost(decoder::unreadable(&said)),
            (_, Some(said)) => Event::Lost(format!("ffmpeg: {said}")),
            (_, None) => Event::Lost("it hung up".into()),
        })
    }
}

pub struct Camera {
    origin: Origin,
    size: Option<Size>,
    /// If the connection is made by a tunnel.
    trust: Option<Trust>,
    patience: Duration,
    faults: Faults,
    connection: Connection,
    /// Of the first frame. A camera may come back in another mode.
    first_size: Option<Size>,
}

impl Camera {
    pub fn open(origin: &Origin, size: Option<Size>, options: &StreamOptions) -> Result<Self> {
        let own = options.camera_certificate.as_deref();
        let needs_tunnel = origin.is_encrypted() && (origin.kind == Kind::Rtsp || own.is_some());
        let trust = needs_tunnel.then(|| Trust::new(own)).transpose()?;
        Ok(Self {
            connection: Connection::open(origin, size, trust.as_ref())?,
            origin: origin.clone(),
            size,
            trust,
            patience: options.patience,
            faults: options.faults.clone(),
            first_size: None,
        })
    }

    /// ffmpeg may quote the URL, whose password no message shows.
    fn error(&self, problem: &str) -> Error {
        Error::file(
            &self.origin.name,
            problem.replace(login(&self.origin.path.to_string_lossy()), ""),
        )
    }

    fn next(&mut self, timeout: Duration) -> Result<Event> {
        let mut damage = Vec::new();
        let event = self.connection.next(timeout, |problem| damage.push(problem.to_owned()))?;
        for problem in damage {
            self.faults.pass_over(self.error(&format!("a frame is damaged: {problem}")));
        }
        if self.is_file() {
            self.connection.log().recording.report(&self.faults, |problem| self.error(problem));
        }
        Ok(event)
    }

    fn is_file(&self) -> bool {
        self.connection.log().is_file() == Some(true)
    }

    /// The first frame of a new connection.
    fn reconnect(&mut self, mut reason: String) -> Result<Tensor> {
        let (lost, patience, mut pause) = (Instant::now(), self.patience, FIRST_PAUSE);
        let warning = format!("lost the camera ({reason}); trying again for {patience:.0?}");
        self.faults.warn(Fault::Reconnection, self.error(&warning));
        let left = || patience.saturating_sub(lost.elapsed());
        loop {
            std::thread::sleep(pause.min(left()));
            pause = LONGEST_PAUSE.min(2 * pause);
            self.connection = Connection::open(&self.origin, self.size, self.trust.as_ref())?;
            // An attempt that has begun is given time, however little patience is left.
            match self.next(left().clamp(LONGEST_PAUSE, FIRST_FRAME_TIMEOUT))? {
                Event::Frame(frame) if !self.is_file() => {
                    self.faults.add(Fault::Reconnection);
                    return Ok(frame);
                }
                Event::Frame(_) => reason = "it gives a file in place of a stream".into(),
                Event::Lost(problem) => reason = problem,
                Event::End => {}
            }
            self.connection.decoder.ffmpeg.kill();
            if left().is_zero() {
                return Err(self.error(&format!(
                    "the camera stayed away past the --patience of {patience:.0?}: {reason}"
                )));
            }
        }
    }
}

impl Source for Camera {
    fn read(&mut self) -> Result<Option<Record>> {
        let frames = self.connection.frames;
        let timeout = if frames == 0 { FIRST_FRAME_TIMEOUT } else { TIMEOUT };
        let (frame, follows_break) = match self.next(timeout)? {
            Event::Frame(frame) => (frame, false),
            Event::End => return Ok(None),
            Event::Lost(problem) if frames == 0 => return Err(self.error(&problem)),
            Event::Lost(problem) if self.is_file() => {
                return Err(self.error(&format!("broke off after {frames} frames ({problem})")));
            }
            Event::Lost(problem) => (self.reconnect(problem)?, true),
        };
        let size = *self.first_size.get_or_insert(picture::size_of(&frame));
        Ok(Some(Record { follows_break, ..picture::resized(frame, Some(size)).into() }))
    }

    fn count(&self) -> Option<u64> {
        None
    }
}
