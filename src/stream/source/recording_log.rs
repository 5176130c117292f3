//! What ffmpeg's log tells of a recording: what it got past, and whether the file is cut short.
//!
//! ffmpeg reports success in both cases, in much the same words. What tells them apart is whether
//! packets follow the complaint.

use std::process::Command;

use super::decoder_log::UNDECODED;
use crate::error::Error;
use crate::stream::ffmpeg::LogLine;
use crate::stream::{Fault, Faults};

/// These can come early, while ffmpeg looks ahead in a short file.
const CUT_SHORT: [&str; 3] = ["ended prematurely", "ends prematurely", "partial file"];
/// Not logged as errors, although something is lost.
const LOSSES: [&str; 4] =
    ["corrupt input packet", "concealing ", "New video stream", "duplicated MOOV"];
/// A packet's own line may follow the complaint of it.
const SOUND_PACKETS: u64 = 2;

/// Before `-i`, in a command that logs at least verbosely.
pub fn add_flags(command: &mut Command) {
    command.args(["-debug_ts", "-max_error_rate", "1"]);
}

#[derive(Default)]
pub struct RecordingLog {
    /// The first since packets last flowed, and how many have come after the last.
    pending: Option<(String, u64)>,
    has_complained: bool,
    cut_short: Option<String>,
    first_size: Option<String>,
    /// The first that packets have followed, until it is reported.
    got_past: Option<String>,
    /// From what to what, until it is reported.
    resized: Option<[String; 2]>,
    /// The packets that gave no frame, and are not yet counted.
    undecoded: u64,
}

impl RecordingLog {
    pub fn note(&mut self, line: &LogLine) {
        let LogLine { origin, text, is_complaint } = *line;
        let says = |phrases: &[&str]| phrases.iter().any(|words| text.contains(words));
        self.undecoded += u64::from(says(&UNDECODED));
        if text.starts_with("demuxer -> ") && text.contains("type:video") {
            self.pending.iter_mut().for_each(|(_, packets)| *packets += 1);
            let passed = self.pending.take_if(|(_, packets)| *packets >= SOUND_PACKETS);
            self.got_past = self.got_past.take().or(passed.map(|(text, _)| text));
        } else if says(&CUT_SHORT) {
            self.cut_short.get_or_insert(text.into());
        } else if says(&UNDECODED) || says(&["corrupt decoded frame"]) {
            // These repeat the decoder's complaint, one packet later for each of its threads.
            if !self.has_complained {
                self.complain(text);
            }
        } else if is_complaint || says(&LOSSES) {
            self.complain(text);
        } else if let Some(rest) = text.strip_prefix("w:").filter(|_| origin == "graph")
            && let Some((sides, _)) = rest.split_once(" pixfmt:")
        {
            let size = sides.replace(" h:", "x");
            let first = self.first_size.get_or_insert_with(|| size.clone());
            if *first != size {
                self.resized = Some([first.clone(), size]);
            }
        }
    }

    fn complain(&mut self, text: &str) {
        self.pending.get_or_insert((text.into(), 0)).1 = 0;
        self.has_complained = true;
    }

    /// Warns of what is new. `named` adds the source's name.
    pub fn report(&mut self, faults: &Faults, named: impl Fn(&str) -> Error) {
        (0..std::mem::take(&mut self.undecoded)).for_each(|_| faults.add(Fault::Damage));
        if let Some(said) = self.got_past.take() {
            let problem = format!(
                "starts between key frames, is joined or is damaged, so frames may be missing or flawed (ffmpeg: {said})"
            );
            faults.warn(Fault::Damage, named(&problem));
        }
        if let Some([first, now]) = self.resized.take() {
            tracing::warn!(
                "{}",
                named(&format!(
                    "its frames change from {first} to {now}; all are given at one size"
                ))
            );
        }
    }

    /// Once the log has ended: ffmpeg's words, if the file did not end soundly.
    pub fn bad_ending(&self) -> Option<String> {
        self.cut_short.clone().or(self.pending.clone().map(|(text, _)| text))
    }
}
