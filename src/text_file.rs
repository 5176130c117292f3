//! Small text files, as people's editors save them.

use std::io::Read;
use std::path::Path;

use crate::error::{Error, Result};

const MAX_BYTES: u64 = 4 << 20;

pub fn read(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|e| Error::file(path, e))?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(Error::file(
            path,
            "is past the limit of 4 MiB for a text file; check that it is the right one",
        ));
    }
    decode(&bytes).ok_or_else(|| Error::file(path, "is not Unicode text; save it as UTF-8"))
}

/// UTF-8, or the UTF-16 that a byte-order mark announces, with any kind of line end.
fn decode(bytes: &[u8]) -> Option<String> {
    let (encoding, mark) = encoding_rs::Encoding::for_bom(bytes).unwrap_or((encoding_rs::UTF_8, 0));
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..])?;
    Some(text.replace("\r\n", "\n").replace('\r', "\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_read_as_windows_saves_it() {
        let windows = "\u{feff}a = \"é\"\r\nb = 2\r\n";
        let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(decode(windows.as_bytes()).unwrap(), "a = \"é\"\nb = 2\n");
        assert_eq!(decode(&utf16).unwrap(), "a = \"é\"\nb = 2\n");
        assert_eq!(decode(b"caf\xe9"), None);
    }
}
