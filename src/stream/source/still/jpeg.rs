//! What JPEG files need before the decoder sees them.

use std::fs::File;
use std::io::Read;

use super::Refusal;

const MAX_BYTES: u64 = 1 << 30;
/// Webcams leave out the standard Huffman tables. The decoder supplies them after this segment,
/// and still prefers a file's own.
const MOTION_JPEG: &[u8] = b"\xFF\xE0\x00\x08AVI1\0\0";

const UNENDED: &str = "ends in zeros without JPEG's end marker, so its last rows may be made up";

/// Refuses a file that lacks its end marker, as the decoder would make up the missing part. Some
/// webcams fill their buffer with zeros instead, which gives a warning.
pub fn whole(file: File) -> Result<(Vec<u8>, Option<&'static str>), Refusal> {
    if file.metadata()?.len() > MAX_BYTES {
        return Err(Refusal::Final("it is past the limit of 1 GiB".into()));
    }
    let mut bytes = Vec::new();
    file.take(MAX_BYTES).read_to_end(&mut bytes)?;
    let warning = match end(&bytes) {
        Some(_) => None,
        None if bytes.ends_with(&[0; 16]) => Some(UNENDED),
        None => return Err(Refusal::Final("it is truncated".into())),
    };
    Ok((
        [b"\xFF\xD8", MOTION_JPEG, bytes.get(2..).unwrap_or_default(), b"\xFF\xD9"].concat(),
        warning,
    ))
}

/// The place after the first image's end marker.
pub fn end(bytes: &[u8]) -> Option<usize> {
    let mut at = 0;
    loop {
        at += bytes.get(at..)?.iter().position(|&byte| byte == 0xFF)? + 1;
        match bytes[at..] {
            [0xD9, ..] => return Some(at + 1),
            // Application segments may hold a thumbnail, with an end marker of its own.
            [0xE0..=0xEF, high, low, ..] => at += 1 + usize::from(u16::from_be_bytes([high, low])),
            _ => {}
        }
    }
}
