//! What ffmpeg's log tells of a connection: whether a file or a camera is behind it, which frames
//! are damaged, and whether it ended properly.

use std::collections::VecDeque;

use super::recording_log::RecordingLog;
use crate::stream::ffmpeg::LogLine;

/// Cameras that must state a length state an absurd one.
const ENDLESS_BYTES: u64 = 1 << 40;
/// A packet gave no frame, in the words of ffmpeg up to 6.0, and of later ones.
pub const UNDECODED: [&str; 3] =
    ["Error while decoding stream", "Error submitting packet to decoder", "Decoding error"];

#[derive(Default)]
pub struct DecoderLog {
    /// ffmpeg has looked at the input, and has begun to decode it.
    is_decoding: bool,
    /// As ffmpeg names the container.
    format: String,
    has_duration: bool,
    has_length: bool,
    is_multipart: bool,
    had_last_chunk: bool,
    lost_playlist: bool,
    /// Of the frame that is being decoded.
    damage: Option<String>,
    /// For each frame that ffmpeg has given out and that is not yet taken, its damage.
    pub frames: VecDeque<Option<String>>,
    /// The packets that gave no frame, and are not yet counted.
    pub undecoded: u64,
    /// The last since the last frame.
    pub complaint: Option<String>,
    /// It counts if the source is a file.
    pub recording: RecordingLog,
}

impl DecoderLog {
    pub fn note(&mut self, line: &LogLine) {
        let LogLine { origin, text, is_complaint } = *line;
        self.recording.note(line);
        if is_complaint {
            self.complaint = Some(text.into());
        }
        if text.starts_with("Chunked encoding data size: ") {
            self.had_last_chunk = text.trim_end_matches('\'').ends_with(": 0");
        } else if !self.is_decoding {
            self.note_opening(text);
        } else if origin.contains("showinfo") && text.starts_with("n:") {
            self.frames.push_back(self.damage.take());
            self.complaint = None;
        } else if UNDECODED.iter().any(|words| text.contains(words)) {
            (self.undecoded, self.damage) = (self.undecoded + 1, None);
        } else if text.contains("corrupt decoded frame") || is_complaint && origin == "mjpeg" {
            // JPEG's decoder marks no frame. The others also complain of what does no harm.
            self.damage = Some(self.complaint.take().unwrap_or("corrupt decoded frame".into()));
        } else if text.starts_with("Failed to reload playlist") {
            self.lost_playlist = true;
        }
    }

    fn note_opening(&mut self, text: &str) {
        if text.starts_with("http_code=") {
            // Those before it were redirections, or asked for a password.
            (self.has_length, self.is_multipart) = (false, false);
        } else if let Some((name, value)) =
            text.strip_prefix("header='").and_then(|h| h.split_once(':'))
        {
            let value = value.trim_end_matches('\'').trim().to_lowercase();
            let is_length = |bytes: &str| bytes.parse().is_ok_and(|n: u64| n < ENDLESS_BYTES);
            match name.to_lowercase().as_str() {
                "content-length" => self.has_length |= is_length(&value),
                "content-range" => self.has_length |= value.rsplit('/').take(1).any(is_length),
                "content-type" => self.is_multipart = value.starts_with("multipart/"),
                _ => {}
            }
        } else if let Some(rest) = text.strip_prefix("Input #0, ") {
            self.format = rest.split(',').next().unwrap_or_default().into();
        } else if let Some(rest) = text.strip_prefix("Duration: ") {
            self.has_duration = !rest.starts_with("N/A") && !rest.starts_with("00:00:00.00");
        } else if text.starts_with("Stream mapping") {
            self.is_decoding = true;
        }
    }

    /// Whether the source has stated its end. None until that is known.
    pub fn is_file(&self) -> Option<bool> {
        self.is_decoding.then_some(match self.format.as_str() {
            _ if self.is_multipart => false,
            // A playlist has a length of its own, and a live MP4 the duration of its first part.
            "hls" | "dash" => self.has_duration,
            "mov" => self.has_length,
            _ => self.has_length || self.has_duration,
        })
    }

    /// Whether a source that had stated no end has said that it is over, rather than hung up.
    pub fn said_farewell(&self) -> bool {
        match self.format.as_str() {
            "hls" => !self.lost_playlist,
            format => self.had_last_chunk && !self.is_multipart && format != "mpjpeg",
        }
    }
}
