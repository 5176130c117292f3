//! Sources and sinks: video, images and arrays.
//!
//! A `source` decodes records, a `pass` makes samples of them and finds their targets, and
//! [`Stream`] repeats passes through the replay window at the chosen pace.

mod colour_wheel;
mod ffmpeg;
mod npy_header;
mod options;
mod pass;
mod picture;
mod resize;
mod samples;
mod scene;
mod sink;
mod source;
#[cfg(test)]
mod tests;
mod window;

pub use colour_wheel::flow_picture;
pub use options::{Size, StreamOptions};
pub use samples::{Item, Stream};
pub use scene::{Scene, ScenePair};
pub use sink::{LossSink, OutputSink};

/// In lower case; empty if there is none.
fn extension(path: &std::path::Path) -> String {
    path.extension().unwrap_or_default().to_string_lossy().to_lowercase()
}
