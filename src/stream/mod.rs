//! Sources and sinks: video, images, arrays and tables.
//!
//! A `source` decodes records, a `feed` forms them for one of the model's inputs, and a `pass` joins
//! the feeds and their targets into samples. [`Stream`] repeats passes through the replay window at
//! the chosen pace.

mod bookmark;
mod classes;
mod colour_wheel;
mod faults;
mod feed;
mod ffmpeg;
mod file_names;
mod form;
mod layout;
mod notes;
mod npy_header;
mod options;
mod pass;
mod picture;
mod resize;
mod samples;
mod scene;
mod sink;
mod source;
mod table;
mod targets;
#[cfg(test)]
mod tests;
mod window;

pub use classes::Classes;
pub use colour_wheel::flow_picture;
pub use faults::{Fault, Faults};
pub use layout::Layout;
pub use options::{Gaps, Size, StreamOptions};
pub use samples::{Item, Stream};
pub use scene::{Scene, ScenePair};
pub use sink::{Destination, Line, LineSink, Names, OutputSink};
pub use source::TableInput;

/// macOS spells an accented letter in a file's name as two characters, and most programs as one.
fn composed(name: &str) -> String {
    unicode_normalization::UnicodeNormalization::nfc(name).collect()
}

/// In lower case; empty if there is none.
fn extension(path: &std::path::Path) -> String {
    path.extension().unwrap_or_default().to_string_lossy().to_lowercase()
}
