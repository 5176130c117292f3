//! The header of NumPy's `.npy` format, and the element types that it can name.

use std::io::Read;

use half::f16;

pub const MAGIC: &[u8] = b"\x93NUMPY";
const MAX_TEXT_BYTES: usize = 1 << 16;
const MAX_DIMENSIONS: usize = 32;
const DAMAGED: &str = "its .npy header is damaged or cut short; save the array again";

/// Appends the elements in some bytes to a list, as `f32`.
type Decode = fn(&[u8], &mut Vec<f32>);

pub struct Header {
    pub shape: Vec<usize>,
    pub fortran_order: bool,
    pub element_bytes: usize,
    pub decode: Decode,
    /// Where the elements start in the file.
    pub data_offset: u64,
}

impl Header {
    pub fn read(reader: &mut impl Read) -> Result<Self, String> {
        let mut start = [0; 8];
        if reader.read_exact(&mut start).is_err() || !start.starts_with(MAGIC) {
            return Err("is not an .npy file; write it with numpy.save".into());
        }
        let length_bytes = match start[6] {
            1 => 2,
            2 | 3 => 4,
            version => return Err(format!("has .npy version {version}; 1 to 3 can be read")),
        };
        let mut length = [0; 4];
        reader.read_exact(&mut length[..length_bytes]).map_err(|_| DAMAGED)?;
        let length = u32::from_le_bytes(length) as usize;
        if length > MAX_TEXT_BYTES {
            return Err(DAMAGED.into());
        }
        let mut text = vec![0; length];
        reader.read_exact(&mut text).map_err(|_| DAMAGED)?;
        let text = String::from_utf8_lossy(&text).replace('"', "'").replace([' ', '\t'], "");

        let descr = match between(&text, "'descr':'", '\'') {
            None if text.contains("'descr':[") => "record",
            descr => descr.ok_or(DAMAGED)?,
        };
        let (element_bytes, decode) = element_type(descr).ok_or_else(|| {
            format!("holds elements of type {descr:?}; save plain numbers, as with astype('f4')")
        })?;
        let fortran_order = text.contains("'fortran_order':True");
        if !fortran_order && !text.contains("'fortran_order':False") {
            return Err(DAMAGED.into());
        }
        // Python 2 wrote long integers with an L.
        let shape: Vec<usize> = between(&text, "'shape':(", ')')
            .ok_or(DAMAGED)?
            .split_terminator(',')
            .map(|size| size.trim_end_matches('L').parse().map_err(|_| DAMAGED))
            .collect::<Result<_, _>>()?;
        if shape.len() > MAX_DIMENSIONS {
            return Err(format!("has more than the limit of {MAX_DIMENSIONS} dimensions"));
        }
        let data_offset = (start.len() + length_bytes + length) as u64;
        Ok(Self { shape, fortran_order, element_bytes, decode, data_offset })
    }
}

fn between<'a>(text: &'a str, start: &str, end: char) -> Option<&'a str> {
    Some(text.split_once(start)?.1.split_once(end)?.0)
}

fn element_type(descr: &str) -> Option<(usize, Decode)> {
    let big_endian = descr.starts_with('>');
    macro_rules! of {
        ($type:ty, $to_f32:expr) => {{
            let little: Decode = |bytes, out| {
                out.extend(
                    bytes.as_chunks().0.iter().map(|&b| <$type>::from_le_bytes(b)).map($to_f32),
                )
            };
            let big: Decode = |bytes, out| {
                out.extend(
                    bytes.as_chunks().0.iter().map(|&b| <$type>::from_be_bytes(b)).map($to_f32),
                )
            };
            (size_of::<$type>(), if big_endian { big } else { little })
        }};
    }
    Some(match descr.strip_prefix(['<', '>', '|', '=']).unwrap_or(descr) {
        "b1" | "u1" => of!(u8, f32::from),
        "u2" => of!(u16, f32::from),
        "u4" => of!(u32, |v| v as f32),
        "u8" => of!(u64, |v| v as f32),
        "i1" => of!(i8, f32::from),
        "i2" => of!(i16, f32::from),
        "i4" => of!(i32, |v| v as f32),
        "i8" => of!(i64, |v| v as f32),
        "f2" => of!(f16, f32::from),
        "f4" => of!(f32, f32::from),
        "f8" => of!(f64, |v| v as f32),
        _ => return None,
    })
}

/// The header of `count` samples of little-endian `f32`. Its length does not depend on `count`.
pub fn encode(count: u64, sample_shape: &[usize]) -> Vec<u8> {
    let rest: String = sample_shape.iter().map(|size| format!(" {size},")).collect();
    let text = |count: u64| {
        format!("{{'descr': '<f4', 'fortran_order': False, 'shape': ({count},{rest}), }}")
    };
    let start = MAGIC.len() + 4;
    let length = (start + text(u64::MAX).len() + 1).next_multiple_of(64) - start;
    let padded = format!("{:1$}\n", text(count), length - 1);
    [MAGIC, &[1, 0], &(length as u16).to_le_bytes(), padded.as_bytes()].concat()
}
