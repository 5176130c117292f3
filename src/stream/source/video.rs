//! Video in a file or on a pipe, which ffmpeg decodes.

use std::io;
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::{Arc, Mutex};

use super::bytes::Bytes;
use super::decoder::{self, Decoder};
use super::recording_log::{self, RecordingLog};
use super::{Origin, Record, Source};
use crate::error::{Error, Result};
use crate::stream::ffmpeg::{self, Ffmpeg};
use crate::stream::{Faults, Size};
use crate::sync::locked;

pub struct Video {
    decoder: Decoder,
    log: Arc<Mutex<RecordingLog>>,
    faults: Faults,
    name: PathBuf,
    is_piped: bool,
    next: u64,
}

impl Video {
    /// `piped` is the content of an origin that is a pipe.
    pub fn open(
        origin: &Origin,
        piped: Option<Bytes>,
        size: Option<Size>,
        faults: &Faults,
    ) -> Result<Self> {
        let (mut command, is_piped) = (ffmpeg::command_logging("verbose"), piped.is_some());
        recording_log::add_flags(&mut command);
        match is_piped {
            true => command.args(decoder::NO_DELAY).args(["-i", "pipe:0"]).stdin(Stdio::piped()),
            false => command.arg("-i").arg(ffmpeg::file_argument(&origin.path)),
        };
        decoder::add_output(&mut command, size, None);
        let log = Arc::<Mutex<RecordingLog>>::default();
        let shared = log.clone();
        let mut ffmpeg =
            Ffmpeg::start_watched(command, &origin.name, move |line| locked(&shared).note(line))?;
        if let Some((mut bytes, mut stdin)) = piped.zip(ffmpeg.take_stdin()) {
            // Ends with the input, or at its first write after ffmpeg has gone.
            std::thread::Builder::new()
                .name("ffmpeg-feed".into())
                .spawn(move || io::copy(&mut bytes.reader, &mut stdin))
                .map_err(|e| Error::system("start a thread", e))?;
        }
        let (faults, name) = (faults.clone(), origin.name.clone());
        Ok(Self { decoder: Decoder::new(ffmpeg), log, faults, name, is_piped, next: 0 })
    }

    fn report(&self) {
        locked(&self.log).report(&self.faults, |problem| Error::file(&self.name, problem));
    }

    /// ffmpeg reports success for some truncated files, so its log counts too.
    fn check_ending(&mut self) -> Result<()> {
        let ending = self.decoder.ffmpeg.wait()?;
        let (bad_ending, frames) = (locked(&self.log).bad_ending(), self.next);
        let said = match bad_ending {
            _ if (frames == 0 || !ending.succeeded) && !ending.complaints.is_empty() => {
                ending.complaints
            }
            Some(said) => said,
            None => {
                self.report();
                return Ok(());
            }
        };
        let problem = match (frames, self.is_piped) {
            (0, true) => decoder::unreadable(&said) + "; if it is MP4 or MOV, give it as a file",
            (0, false) => decoder::unreadable(&said),
            (_, true) => format!("broke off after {frames} frames (ffmpeg: {said})"),
            (_, false) => format!(
                "is truncated or damaged (ffmpeg, after {frames} frames: {said}); \
                 encode it again with ffmpeg to keep what can be read"
            ),
        };
        Err(Error::file(&self.name, problem))
    }
}

impl Source for Video {
    fn read(&mut self) -> Result<Option<Record>> {
        let Some(frame) = self.decoder.read(None).map_err(|e| Error::file(&self.name, e))? else {
            return self.check_ending().map(|()| None);
        };
        self.next += 1;
        self.report();
        Ok(Some(frame.into()))
    }

    fn count(&self) -> Option<u64> {
        None
    }
}
