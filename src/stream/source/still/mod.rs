//! One still image, decoded and turned upright.

mod jpeg;
mod known;
mod tiff;

use std::fs::File;
use std::io::{BufRead, BufReader, Cursor, Seek};
use std::path::Path;

use image::codecs::{gif::GifDecoder, png::PngDecoder, webp::WebPDecoder};
use image::metadata::Orientation;
use image::{AnimationDecoder, DynamicImage, ImageDecoder, ImageError, ImageFormat, ImageReader};

use super::bytes::cannot_read;
use super::decoder::{self, Decoder};
use crate::error::{Error, Result};
use crate::stream::ffmpeg::{self, Ffmpeg};
use crate::stream::{Layout, Size, picture};
use crate::tensor::Tensor;
use known::Format;
pub use known::{FORMATS, is_image, is_one_image, starts_as_image};

pub struct Still {
    pub picture: Tensor,
    /// What a user might not expect of it.
    pub warning: Option<&'static str>,
}

const HAS_MORE: &str = "holds several pages or frames, and only its first is read";

enum Refusal {
    /// ffmpeg would make up what is missing, or is known to misread it.
    Final(String),
    /// With the turn that the picture needs, if ffmpeg does not know it.
    TryFfmpeg(String, Orientation),
}

impl From<ImageError> for Refusal {
    fn from(error: ImageError) -> Self {
        match error {
            ImageError::Unsupported(_) | ImageError::Decoding(_) => {
                Self::TryFfmpeg(error.to_string(), Orientation::NoTransforms)
            }
            _ => Self::Final(error.to_string()),
        }
    }
}

impl From<std::io::Error> for Refusal {
    fn from(error: std::io::Error) -> Self {
        Self::Final(error.to_string())
    }
}

pub fn read(path: &Path) -> Result<Still> {
    let open = || File::open(path).map_err(|e| cannot_read(path, e));
    // The decoders assert some things of a file that a damaged one need not keep.
    let decoded = open().map(|file| std::panic::catch_unwind(|| decode(file)))?;
    let problem = match decoded.unwrap_or_else(|_| Err(Refusal::Final("it is damaged".into()))) {
        Ok(still) => return Ok(still),
        Err(Refusal::Final(problem)) => problem,
        Err(Refusal::TryFfmpeg(problem, turn)) => match by_ffmpeg(open()?, path) {
            Ok(picture) => return Ok(Still { picture: turned(picture, turn), warning: None }),
            Err(said) => format!("{} ({said})", problem.trim_end().trim_end_matches('.')),
        },
    };
    Err(Error::file(path, format!("cannot be read as an image: {problem}; save it again, as PNG")))
}

fn decode(mut file: File) -> Result<Still, Refusal> {
    let format = match Format::of(&file) {
        None => return Err(Refusal::Final(format!("it is none of {FORMATS}"))),
        Some(Format::Foreign(name)) => {
            return Err(Refusal::TryFfmpeg(format!("it is {name}"), Orientation::NoTransforms));
        }
        Some(Format::Own(ImageFormat::Tiff)) => return tiff::decode(file),
        Some(Format::Own(ImageFormat::Jpeg)) => {
            let (bytes, warning) = jpeg::whole(file)?;
            let picture = by_image_crate(Cursor::new(bytes), ImageFormat::Jpeg)?;
            return Ok(Still { picture, warning });
        }
        Some(Format::Own(format)) => format,
    };
    let picture = by_image_crate(BufReader::new(&file), format)?;
    file.rewind()?;
    Ok(Still { picture, warning: is_animation(&file, format).then_some(HAS_MORE) })
}

fn checked((width, height): (u32, u32)) -> Result<Size, Refusal> {
    Size { width: width as usize, height: height as usize }.checked().map_err(Refusal::Final)
}

fn by_image_crate(bytes: impl BufRead + Seek, format: ImageFormat) -> Result<Tensor, Refusal> {
    let mut decoder = ImageReader::with_format(bytes, format).into_decoder()?;
    let size = checked(decoder.dimensions())?;
    let turn = decoder.orientation().unwrap_or(Orientation::NoTransforms);
    let image = DynamicImage::from_decoder(decoder)?;
    let picture = match image.color().bytes_per_pixel() / image.color().channel_count() {
        1 => picture::from_pixels(&image.into_rgb8(), u8::MAX.into(), size),
        _ => picture::from_pixels(&image.into_rgb16(), u16::MAX.into(), size),
    };
    Ok(turned(picture, turn))
}

fn is_animation(file: &File, format: ImageFormat) -> bool {
    let bytes = BufReader::new(file);
    match format {
        ImageFormat::Gif => GifDecoder::new(bytes).is_ok_and(|gif| {
            checked(gif.dimensions()).is_ok() && gif.into_frames().nth(1).is_some()
        }),
        ImageFormat::Png => PngDecoder::new(bytes).and_then(|png| png.is_apng()).unwrap_or(false),
        ImageFormat::WebP => WebPDecoder::new(bytes).is_ok_and(|webp| webp.has_animation()),
        _ => false,
    }
}

fn turned(picture: Tensor, turn: Orientation) -> Tensor {
    if turn == Orientation::NoTransforms {
        return picture;
    }
    let Size { width, height } = picture::size_of(&picture);
    let pixels = Layout::ChannelsFirst.convert(picture, Layout::ChannelsLast).data;
    let image = image::Rgb32FImage::from_raw(width as u32, height as u32, pixels);
    let mut image = DynamicImage::from(image.expect("a picture has three channels"));
    image.apply_orientation(turn);
    let size = Size { width: image.width() as usize, height: image.height() as usize };
    picture::from_pixels(&image.into_rgb32f(), 1.0, size)
}

/// Only a picture of which ffmpeg has no complaint is taken.
fn by_ffmpeg(file: File, name: &Path) -> Result<Tensor, String> {
    let mut command = ffmpeg::command();
    command.args(["-xerror", "-max_pixels"]);
    command.arg((crate::stream::options::MAX_SAMPLE_VALUES / 3).to_string());
    // By this name, ffmpeg goes by the content alone, and can seek.
    command.args(["-i", "file:/proc/self/fd/0", "-frames:v", "1"]).stdin(file);
    decoder::add_output(&mut command, None, None);
    let missing = |_| "ffmpeg may read it, but is not on the PATH";
    let mut decoder = Decoder::new(Ffmpeg::start(command, name).map_err(missing)?);
    let picture = decoder.read(None).map_err(|e| e.to_string())?;
    let ending = decoder.ffmpeg.wait().map_err(|e| e.to_string())?;
    let picture = picture.filter(|_| ending.complaints.is_empty());
    picture.ok_or_else(|| format!("ffmpeg: {}", ending.complaints))
}
