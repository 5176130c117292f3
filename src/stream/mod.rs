//! Sources and sinks: video, images and arrays.
