//! TIFF. Its decoder unpacks the samples, and what they mean is worked out here.
//!
//! The decoder refuses palettes, and the `image` crate also YCbCr, grey floats and grey with alpha.
//! So every file is shown to the decoder as plain grey bands, which it leaves as they are.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;

use image::metadata::Orientation;
use tiff::TiffError;
use tiff::decoder::{Decoder, DecodingResult, Limits};
use tiff::tags::{
    ByteOrder, CompressionMethod, PhotometricInterpretation as Colours, SampleFormat, Tag,
};

use super::{HAS_MORE, Refusal, Still, checked, turned};
use crate::stream::options::sample_values;
use crate::stream::{Size, picture};

const UNSCALED: &str =
    "holds signed or 32-bit whole numbers, which are not scaled; give --std to bring them near 1";

impl From<TiffError> for Refusal {
    fn from(error: TiffError) -> Self {
        match error {
            TiffError::UnsupportedError(_) | TiffError::FormatError(_) => {
                Self::TryFfmpeg(error.to_string(), Orientation::NoTransforms)
            }
            _ => Self::Final(error.to_string()),
        }
    }
}

/// A file in which the byte at one place reads as "black is zero".
struct AsGrey<'a>(&'a File, u64);

impl Read for AsGrey<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let at = self.1.checked_sub(self.0.stream_position()?);
        let count = self.0.read(buffer)?;
        if let Some(byte) = at.and_then(|at| buffer[..count].get_mut(at as usize)) {
            *byte = Colours::BlackIsZero.to_u16() as u8;
        }
        Ok(count)
    }
}

impl Seek for AsGrey<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.0.seek(to)
    }
}

/// Of the low byte of the first page's photometric interpretation.
fn place_of_colours(file: &File, directory: u64, order: ByteOrder) -> io::Result<u64> {
    let short = |at: u64| {
        let mut bytes = [0; 2];
        file.read_exact_at(&mut bytes, at)?;
        let read =
            if order == ByteOrder::BigEndian { u16::from_be_bytes } else { u16::from_le_bytes };
        io::Result::Ok(read(bytes))
    };
    // BigTIFF has counts and values of eight bytes.
    let (mut entry, width) = if short(2)? == 43 { (directory + 8, 8) } else { (directory + 2, 4) };
    while short(entry)? != Tag::PhotometricInterpretation.to_u16() {
        entry += 4 + 2 * width;
    }
    let is_long = short(entry + 2)? == 4;
    Ok(entry + 4 + width + u64::from(order == ByteOrder::BigEndian) * if is_long { 3 } else { 1 })
}

pub fn decode(file: File) -> Result<Still, Refusal> {
    let mut tags = Decoder::new(BufReader::new(&file))?;
    let turn = tags.find_tag_unsigned(Tag::Orientation).ok().flatten();
    let turn = turn.and_then(Orientation::from_exif).unwrap_or(Orientation::NoTransforms);
    let compression = tags.find_tag_unsigned(Tag::Compression)?;
    let is_jpeg = [CompressionMethod::JPEG, CompressionMethod::ModernJPEG]
        .iter()
        .any(|jpeg| Some(jpeg.to_u16()) == compression);
    match decode_page(&file, &mut tags, is_jpeg) {
        Ok(Still { picture, warning }) => {
            let warning = warning.or(tags.more_images().then_some(HAS_MORE));
            Ok(Still { picture: turned(picture, turn), warning })
        }
        Err(Refusal::TryFfmpeg(problem, _)) if !is_jpeg => Err(Refusal::TryFfmpeg(problem, turn)),
        Err(Refusal::TryFfmpeg(problem, _) | Refusal::Final(problem)) => {
            Err(Refusal::Final(problem))
        }
    }
}

fn decode_page(
    file: &File,
    tags: &mut Decoder<BufReader<&File>>,
    is_jpeg: bool,
) -> Result<Still, Refusal> {
    let unusual =
        |what: &str| Refusal::TryFfmpeg(format!("it has {what}"), Orientation::NoTransforms);
    let size = checked(tags.dimensions()?)?;
    let bands: usize = tags.find_tag_unsigned(Tag::SamplesPerPixel)?.unwrap_or(1);
    sample_values(&[bands, size.height, size.width]).map_err(Refusal::Final)?;
    if tags.find_tag_unsigned(Tag::FillOrder)? == Some(2u16) {
        return Err(unusual("its bits in reverse"));
    }
    let colours = Colours::from_u16(tags.get_tag_unsigned(Tag::PhotometricInterpretation)?);
    let is_subsampled = tags.find_tag_unsigned_vec(Tag::ChromaSubsampling)? != Some(vec![1u16, 1]);
    let used = match colours {
        Some(Colours::BlackIsZero | Colours::WhiteIsZero | Colours::RGBPalette) => 1,
        Some(Colours::YCbCr) if is_subsampled && !is_jpeg => {
            return Err(unusual("subsampled YCbCr"));
        }
        Some(Colours::RGB | Colours::YCbCr) => 3,
        Some(Colours::CMYK) => 4,
        _ => return Err(Refusal::Final("its colours are of an unusual kind, such as Lab".into())),
    };
    if bands < used {
        return Err(Refusal::Final("it has too few bands for its colours".into()));
    }
    let palette = tags.find_tag_unsigned_vec::<u16>(Tag::ColorMap)?.unwrap_or_default();
    let directory = tags.ifd_pointer().map_or(0, |pointer| pointer.0);
    let mut grey = AsGrey(file, place_of_colours(file, directory, tags.byte_order())?);
    grey.rewind()?;
    let mut limits = Limits::default();
    (limits.decoding_buffer_size, limits.intermediate_buffer_size) = (1 << 30, 1 << 30);
    let decoder = Decoder::new(BufReader::new(grey))?.with_limits(limits);
    let Samples { mut planes, white, is_unscaled } = Samples::read(decoder, size, bands, used)?;

    if colours == Some(Colours::RGBPalette) {
        // The palette lists all reds, then all greens and all blues. Most writers fill the high
        // bytes only, or repeat them.
        let is_narrow = palette.iter().all(|value| value & 0xFF == 0);
        let white = if is_narrow { 0xFF00 } else { u16::MAX };
        let runs = palette.chunks_exact((palette.len() / 3).max(1)).take(3);
        let looked_up = runs.flat_map(|run| planes.iter().map(|&index| run.get(index as usize)));
        let scaled = looked_up.map(|value| Some(f32::from(*value?) / f32::from(white)));
        let whole = scaled.collect::<Option<Vec<_>>>().filter(|rgb| rgb.len() == 3 * planes.len());
        planes = whole.ok_or_else(|| Refusal::Final("its palette is too short".into()))?;
    } else {
        planes.iter_mut().for_each(|value| *value /= white);
    }
    match colours {
        Some(Colours::BlackIsZero) => planes = planes.repeat(3),
        Some(Colours::WhiteIsZero) => {
            planes = planes.iter().map(|value| 1.0 - value).collect::<Vec<_>>().repeat(3);
        }
        Some(Colours::YCbCr) => {
            picture::rgb_from_ycbcr(&mut planes, [0.0, 128.0 / 255.0], [1.0; 2])
        }
        Some(Colours::CMYK) => {
            let black = planes.split_off(3 * size.pixels());
            let inks = planes.iter_mut().zip(black.iter().cycle());
            inks.for_each(|(ink, black)| *ink = (1.0 - *ink) * (1.0 - black));
        }
        _ => {}
    }
    Ok(Still {
        picture: picture::from_planes(planes, size),
        warning: is_unscaled.then_some(UNSCALED),
    })
}

struct Samples {
    planes: Vec<f32>,
    /// The value that stands for 1.
    white: f32,
    is_unscaled: bool,
}

impl Samples {
    /// The first `used` of the `bands`. Strip by strip or tile by tile, since the decoder's way to
    /// read a whole image misplaces the tiles of separate planes.
    fn read(
        mut decoder: Decoder<impl Read + Seek>,
        size: Size,
        bands: usize,
        used: usize,
    ) -> Result<Self, Refusal> {
        let bits = usize::from(decoder.colortype()?.bit_depth());
        let layout = decoder.image_buffer_layout()?;
        let (chunk_width, chunk_height) = decoder.chunk_dimensions();
        let (chunk_width, chunk_height) = (chunk_width as usize, chunk_height as usize);
        let across = size.width.div_ceil(chunk_width);
        let in_plane = across * size.height.div_ceil(chunk_height);
        // Bands that lie in planes of their own, or side by side.
        let (apart, together) = if layout.planes > 1 { (used, 1) } else { (1, bands) };
        let mut planes = vec![0.0; used * size.pixels()];
        for chunk in 0..apart * in_plane {
            let (plane, place) = (chunk / in_plane, chunk % in_plane);
            let (top, left) = (place / across * chunk_height, place % across * chunk_width);
            let row_values = chunk_width.min(size.width - left) * together;
            let values = reals(decoder.read_chunk(chunk as u32)?, bits, row_values)?;
            for (y, row) in (top..size.height).zip(values.chunks_exact(row_values)) {
                for band in 0..together.min(used) {
                    let line =
                        &mut planes[(plane + band) * size.pixels() + y * size.width + left..];
                    let samples = row[band..].iter().step_by(together);
                    line.iter_mut().zip(samples).for_each(|(to, from)| *to = *from);
                }
            }
        }
        let is_scaled = layout.sample_format == SampleFormat::Uint && bits <= 16;
        let white = if is_scaled { ((1u32 << bits) - 1) as f32 } else { 1.0 };
        let is_unscaled = !is_scaled && layout.sample_format != SampleFormat::IEEEFP;
        Ok(Self { planes, white, is_unscaled })
    }
}

fn reals(chunk: DecodingResult, bits: usize, row_values: usize) -> Result<Vec<f32>, Refusal> {
    fn all<T>(values: Vec<T>, real: impl Fn(T) -> f32) -> Vec<f32> {
        values.into_iter().map(real).collect()
    }
    Ok(match chunk {
        // Each row starts at a whole byte.
        DecodingResult::U8(bytes) if [1, 2, 4].contains(&bits) => {
            let value = |row: &[u8], bit: usize| f32::from(row[bit / 8] << (bit % 8) >> (8 - bits));
            let rows = bytes.chunks_exact((row_values * bits).div_ceil(8));
            rows.flat_map(|row| (0..row_values).map(move |x| value(row, x * bits))).collect()
        }
        _ if bits < 8 => return Err(Refusal::Final(format!("it has samples of {bits} bits"))),
        DecodingResult::U8(values) => all(values, f32::from),
        DecodingResult::U16(values) => all(values, f32::from),
        DecodingResult::U32(values) => all(values, |v| v as f32),
        DecodingResult::U64(values) => all(values, |v| v as f32),
        DecodingResult::I8(values) => all(values, f32::from),
        DecodingResult::I16(values) => all(values, f32::from),
        DecodingResult::I32(values) => all(values, |v| v as f32),
        DecodingResult::I64(values) => all(values, |v| v as f32),
        DecodingResult::F16(values) => all(values, f32::from),
        DecodingResult::F32(values) => values,
        DecodingResult::F64(values) => all(values, |v| v as f32),
    })
}
