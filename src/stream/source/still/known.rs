//! Which files are images, by their names and by their first bytes.

use std::fs::File;
use std::io::{Read, Seek};
use std::os::unix::fs::FileExt;
use std::path::Path;

use image::ImageFormat;

use crate::stream::extension;

pub const FORMATS: &str = "PNG, JPEG, GIF, BMP, TIFF, WebP, PNM, JPEG 2000 or AVIF";
const EXTENSIONS: [&str; 13] =
    ["png", "jpg", "jpeg", "jfif", "jp2", "bmp", "tif", "tiff", "webp", "pbm", "pgm", "ppm", "pnm"];
/// A file of these may also be video.
const ANIMATED_EXTENSIONS: [&str; 2] = ["gif", "avif"];
/// These start as TIFF does, but what a decoder would find is their preview.
const RAW_EXTENSIONS: [&str; 7] = ["dng", "nef", "nrw", "cr2", "arw", "pef", "srw"];
/// How far into a file a second frame is looked for.
const SEARCHED_BYTES: u64 = 64 << 20;

#[derive(Clone, Copy)]
pub enum Format {
    Own(ImageFormat),
    /// Only ffmpeg decodes it.
    Foreign(&'static str),
}

impl Format {
    /// Stricter than the `image` crate's guess, which takes a table of "BMI" or "P1" for an image.
    pub fn of(file: &File) -> Option<Self> {
        let mut start = [0; 32];
        let count = file.read_at(&mut start, 0).ok()?;
        let has = |at: usize, bytes: &[u8]| start[at.min(count)..count].starts_with(bytes);
        let is_pnm = |rest: &[u8]| {
            let rest = rest.trim_ascii_start();
            rest.starts_with(b"WIDTH") || matches!(rest.first(), Some(b'#' | b'0'..=b'9'))
        };
        Some(Self::Own(match start {
            _ if has(0, b"\x89PNG\r\n") => ImageFormat::Png,
            _ if has(0, b"\xFF\xD8\xFF") => ImageFormat::Jpeg,
            _ if has(0, b"GIF87a") || has(0, b"GIF89a") => ImageFormat::Gif,
            _ if has(0, b"RIFF") && has(8, b"WEBP") => ImageFormat::WebP,
            // The length of its header has three high bytes of zero.
            _ if has(0, b"BM") && has(15, &[0; 3]) => ImageFormat::Bmp,
            [b'I', b'I', 42 | 43, 0, ..] | [b'M', b'M', 0, 42 | 43, ..] => ImageFormat::Tiff,
            [b'P', b'1'..=b'7', b' ' | b'\t' | b'\r' | b'\n', ref rest @ ..] if is_pnm(rest) => {
                ImageFormat::Pnm
            }
            _ if has(4, b"jP  \r\n") || has(0, b"\xFF\x4F\xFF\x51") => {
                return Some(Self::Foreign("JPEG 2000"));
            }
            _ if has(4, b"ftypavif") => return Some(Self::Foreign("AVIF")),
            _ => return None,
        }))
    }
}

/// By its name alone.
pub fn is_image(path: &Path) -> bool {
    EXTENSIONS.iter().chain(&ANIMATED_EXTENSIONS).any(|known| extension(path) == *known)
}

fn open(path: &Path) -> Option<(File, Format)> {
    let file = File::open(path).ok().filter(|_| !RAW_EXTENSIONS.contains(&&*extension(path)))?;
    Format::of(&file).map(|format| (file, format))
}

pub fn starts_as_image(path: &Path) -> bool {
    open(path).is_some()
}

/// Rather than video, which an animation is, and so are images one after the other (Motion JPEG).
pub fn is_one_image(path: &Path) -> bool {
    let is_single = |(mut file, format): (File, Format)| {
        let Format::Own(format) = format else { return true };
        let mut bytes = Vec::new();
        if format == ImageFormat::Tiff {
            return true;
        } else if super::is_animation(&file, format) && format != ImageFormat::WebP
            || file
                .rewind()
                .and_then(|()| file.take(SEARCHED_BYTES).read_to_end(&mut bytes))
                .is_err()
        {
            return false;
        }
        let (start, rest) = match format {
            ImageFormat::Jpeg => (3, super::jpeg::end(&bytes).unwrap_or(bytes.len())),
            _ => (bytes.len().min(8), 1),
        };
        !bytes[rest..].windows(start).any(|window| *window == bytes[..start])
    };
    EXTENSIONS.contains(&extension(path).as_str()) || open(path).is_some_and(is_single)
}
