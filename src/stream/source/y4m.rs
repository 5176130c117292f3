//! YUV4MPEG2: a line of text, then frames of raw Y, Cb and Cr planes.

use super::bytes::Bytes;
use super::{Record, Source};
use crate::error::Result;
use crate::stream::Size;
use crate::stream::picture;
use crate::stream::resize::Resizer;

pub const MAGIC: &[u8] = b"YUV4MPEG2";
const MAX_LINE: usize = 1024;
const PLAIN_MARKER: &[u8] = b"FRAME\n";

struct Format {
    size: Size,
    /// Pixels across and down for each chroma value; `None` for monochrome.
    subsampling: Option<[usize; 2]>,
    alpha: bool,
    bits: u32,
    full_range: bool,
}

impl Format {
    fn parse(line: &[u8]) -> Result<Self, String> {
        let damaged = "its Y4M header is damaged or cut short";
        let line = String::from_utf8_lossy(line.strip_suffix(b"\n").ok_or(damaged)?);
        let field = |tag: &str| line.split(' ').skip(1).find_map(|word| word.strip_prefix(tag));
        let side = |tag| field(tag).and_then(|text| text.parse().ok()).ok_or(damaged);
        let size = Size { width: side("W")?, height: side("H")? }.checked()?;

        let colours = field("C").unwrap_or("420");
        let unknown = || format!("has the unknown Y4M colour format {colours:?}");
        let layouts = [
            ("420", Some([2, 2])),
            ("422", Some([2, 1])),
            ("411", Some([4, 1])),
            ("444", Some([1, 1])),
            ("mono", None),
        ];
        let (variant, subsampling) = layouts
            .into_iter()
            .find_map(|(name, subsampling)| Some((colours.strip_prefix(name)?, subsampling)))
            .ok_or_else(unknown)?;
        let bits = match variant {
            "" | "jpeg" | "mpeg2" | "paldv" | "alpha" => Some(8),
            depth => depth.trim_start_matches('p').parse().ok(),
        };
        let bits = bits.filter(|bits| (8..=16).contains(bits)).ok_or_else(unknown)?;
        let full_range = field("XCOLORRANGE=").map_or(subsampling.is_none(), |r| r == "FULL");
        Ok(Self { size, subsampling, alpha: variant == "alpha", bits, full_range })
    }

    fn chroma_values(&self) -> usize {
        let Size { width, height } = self.size;
        self.subsampling.map_or(0, |[across, down]| width.div_ceil(across) * height.div_ceil(down))
    }

    fn frame_bytes(&self) -> usize {
        let values = self.size.pixels() * (1 + usize::from(self.alpha)) + 2 * self.chroma_values();
        values * self.bits.div_ceil(8) as usize
    }

    /// Turns three planes of coded Y, Cb and Cr into R, G and B, in place.
    fn make_rgb(&self, planes: &mut [f32]) {
        let unit = (1u32 << (self.bits - 8)) as f32;
        let (black, luma_gain, chroma_gain) = if self.full_range {
            let gain = 1.0 / (256.0 * unit - 1.0);
            (0.0, gain, gain)
        } else {
            (16.0 * unit, 1.0 / (219.0 * unit), 1.0 / (224.0 * unit))
        };
        picture::rgb_from_ycbcr(planes, [black, 128.0 * unit], [luma_gain, chroma_gain]);
    }
}

pub struct Y4m {
    bytes: Bytes,
    format: Format,
    size: Size,
    luma: Resizer,
    chroma: Option<Resizer>,
    count: Option<u64>,
    next: u64,
    buffer: Vec<u8>,
}

impl Y4m {
    pub fn open(mut bytes: Bytes, size: Option<Size>) -> Result<Self> {
        let header = bytes.line(MAX_LINE)?;
        let format = Format::parse(&header).map_err(|e| bytes.error(e))?;
        let count =
            |end| count_frames(&bytes, header.len() as u64, end, format.frame_bytes() as u64);
        let count = bytes.length.map(count).transpose()?;
        let size = size.unwrap_or(format.size);
        let luma = Resizer::new(format.size, size);
        let chroma = format.subsampling.map(|by| Resizer::subsampled(format.size, by, size));
        Ok(Self { bytes, format, size, luma, chroma, count, next: 0, buffer: Vec::new() })
    }

    /// The three planes of a frame, each at the output size.
    fn planes<T: Copy + Into<f32>>(&self, frame: &[T]) -> Vec<f32> {
        let mut planes = Vec::with_capacity(3 * self.size.pixels());
        let (luma, rest) = frame.split_at(self.format.size.pixels());
        self.luma.append(luma, &mut planes);
        if let Some(chroma) = &self.chroma {
            for plane in rest.chunks_exact(self.format.chroma_values()).take(2) {
                chroma.append(plane, &mut planes);
            }
        } else {
            planes.resize(3 * self.size.pixels(), (1u32 << (self.format.bits - 1)) as f32);
        }
        planes
    }
}

impl Source for Y4m {
    fn read(&mut self) -> Result<Option<Record>> {
        let marker = self.bytes.line(MAX_LINE)?;
        if marker.is_empty() {
            return Ok(None);
        }
        let whole = marker_length(&marker).is_some()
            && self.bytes.fill(&mut self.buffer, self.format.frame_bytes())?;
        if !whole {
            return Err(self.bytes.error(broken_after(self.next)));
        }
        self.next += 1;
        let mut planes = if self.format.bits == 8 {
            self.planes(&self.buffer)
        } else {
            let words = self.buffer.as_chunks().0.iter().map(|&pair| u16::from_le_bytes(pair));
            self.planes(&words.collect::<Vec<_>>())
        };
        self.format.make_rgb(&mut planes);
        Ok(Some(picture::from_planes(planes, self.size).into()))
    }

    fn count(&self) -> Option<u64> {
        self.count
    }
}

fn broken_after(frames: u64) -> String {
    format!("is truncated or damaged after {frames} whole frames")
}

/// Of the `FRAME` line that `text` starts with, if it does.
fn marker_length(text: &[u8]) -> Option<usize> {
    text.iter()
        .position(|&byte| byte == b'\n')
        .filter(|_| text.starts_with(b"FRAME"))
        .map(|n| n + 1)
}

/// Frames may carry parameters, so where the length alone does not tell, each marker is visited.
fn count_frames(bytes: &Bytes, mut offset: u64, end: u64, frame_bytes: u64) -> Result<u64> {
    let mut count = 0;
    while offset < end {
        let mut text = vec![0; (end - offset).min(MAX_LINE as u64) as usize];
        bytes.read_at(&mut text, offset)?;
        let stride = marker_length(&text)
            .map(|marker| marker as u64 + frame_bytes)
            .filter(|&stride| stride <= end - offset)
            .ok_or_else(|| bytes.error(broken_after(count)))?;
        if count == 0 && text.starts_with(PLAIN_MARKER) && (end - offset).is_multiple_of(stride) {
            return Ok((end - offset) / stride);
        }
        offset += stride;
        count += 1;
    }
    Ok(count)
}
