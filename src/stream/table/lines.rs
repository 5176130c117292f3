//! Lines of text, each given out as soon as its end has arrived.

use std::io::{self, BufRead, Read};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, WINDOWS_1252};

/// Of a line, and of a row whose quoted cells span lines.
pub const MAX_ROW_BYTES: usize = 4 << 20;

/// Of the zeros that a power cut leaves in a file, or that a logger has set aside.
const MAX_ZEROS: usize = 64 << 20;
/// Fewer amid a line are noise, or show that the file is not text.
const MIN_ZEROS: usize = 4;

pub type AnyLines = Box<dyn Iterator<Item = io::Result<Line>> + Send>;

/// A run of zero bytes. Reading can go on after it, even in a file.
#[derive(Debug, thiserror::Error)]
#[error("line {line} {}", if *.is_torn { "is cut short by zero bytes, so it is skipped" } else { "starts with zero bytes, which are skipped" })]
pub struct Zeros {
    line: u64,
    /// The text before them, which is left out, may have lost its end.
    pub is_torn: bool,
}

#[derive(Clone)]
pub struct Line {
    /// From 1.
    pub number: u64,
    pub text: String,
}

impl Line {
    /// A `#` needs a space after it, since `#N/A` and `#id` are cells.
    pub fn comment(&self) -> Option<&str> {
        let text = self.text.trim_start();
        let is_markup = text == "#" || text.starts_with("```");
        let is_hint = self.number == 1 && text.trim_start_matches('"').starts_with("sep=");
        text.strip_prefix("# ").or((is_markup || is_hint).then_some(""))
    }
}

pub struct Lines<R> {
    reader: R,
    encoding: &'static Encoding,
    number: u64,
    after_carriage_return: bool,
    /// The rest of a line that was refused is still to come.
    is_in_bad_line: bool,
    /// The number of the line has been given out, with the zeros that it starts with.
    is_after_zeros: bool,
    /// The input ended before the last line did.
    pub is_cut_short: bool,
}

/// Reading can go on after it, with the next line.
pub fn bad_line(problem: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, problem)
}

pub fn is_bad_line(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::InvalidData
}

impl<R: BufRead> Lines<R> {
    /// The first line has the number `lines_before + 1`.
    pub fn new(mut reader: R, lines_before: u64) -> io::Result<Self> {
        let (encoding, mark) = Encoding::for_bom(reader.fill_buf()?).unwrap_or((UTF_8, 0));
        reader.consume(mark);
        Ok(Self {
            reader,
            encoding,
            number: lines_before,
            after_carriage_return: false,
            is_in_bad_line: false,
            is_after_zeros: false,
            is_cut_short: false,
        })
    }

    /// Of the line that was read last.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// The next code unit, which is also appended to `bytes`.
    fn unit(&mut self, bytes: &mut Vec<u8>, width: usize) -> io::Result<Option<u16>> {
        let mut unit = [0; 2];
        for (index, byte) in unit[..width].iter_mut().enumerate() {
            *byte = match self.reader.by_ref().bytes().next().transpose()? {
                Some(byte) => byte,
                None if index == 0 => return Ok(None),
                None => return Err(io::Error::other("is truncated inside a character")),
            };
        }
        bytes.extend_from_slice(&unit[..width]);
        let big_endian = self.encoding == UTF_16BE;
        Ok(Some(if big_endian { u16::from_be_bytes(unit) } else { u16::from_le_bytes(unit) }))
    }

    /// Passes over the code units that are zero, and says whether the input ends with them.
    fn skip_zeros(&mut self, width: usize) -> io::Result<(usize, bool)> {
        let mut count = 0;
        while count <= MAX_ZEROS {
            let buffer = self.reader.fill_buf()?;
            let (zeros, length) =
                (buffer.iter().take_while(|&&byte| byte == 0).count(), buffer.len());
            self.reader.consume(zeros - zeros % width);
            count += zeros;
            if zeros < length.max(width) {
                return Ok((count, length == 0));
            }
        }
        let line = self.number;
        Err(io::Error::other(format!("line {line} is past the limit of 64 MiB of zero bytes")))
    }

    fn read(&mut self) -> io::Result<Option<Line>> {
        let (mut bytes, width) = (Vec::new(), if self.encoding == UTF_8 { 1 } else { 2 });
        self.number += u64::from(!std::mem::take(&mut self.is_after_zeros) && !self.is_in_bad_line);
        loop {
            if width == 1 {
                let buffer = self.reader.fill_buf()?;
                let plain = buffer.iter().position(|&byte| byte <= 0x0D && byte != b'\t');
                // The last is left, so that it meets the checks below.
                let plain = plain.unwrap_or(buffer.len()).saturating_sub(1);
                bytes.extend_from_slice(&buffer[..plain]);
                self.reader.consume(plain);
            }
            let Some(unit) = self.unit(&mut bytes, width)? else {
                if bytes.is_empty() || self.is_in_bad_line {
                    return Ok(None);
                }
                self.is_cut_short = true;
                break;
            };
            let follows_return = std::mem::replace(&mut self.after_carriage_return, unit == 0x0D);
            match unit {
                0x0A if follows_return => bytes.clear(),
                0x0A | 0x0D if self.is_in_bad_line => {
                    (self.is_in_bad_line, self.number) = (false, self.number + 1);
                    bytes.clear();
                }
                0x0A | 0x0D => {
                    bytes.truncate(bytes.len() - width);
                    break;
                }
                0 if !self.is_in_bad_line => {
                    let (line, is_torn) = (self.number, bytes.len() > width);
                    let (more, is_end) = self.skip_zeros(width)?;
                    if !is_torn || is_end || more + width >= MIN_ZEROS {
                        self.is_after_zeros = true;
                        return Err(io::Error::other(Zeros { line, is_torn }));
                    }
                    self.is_in_bad_line = true;
                    return Err(bad_line(format!(
                        "is not a table: line {line} has a zero byte; save it as CSV in UTF-8"
                    )));
                }
                _ if bytes.len() > MAX_ROW_BYTES => {
                    self.is_in_bad_line = true;
                    let line = self.number;
                    return Err(bad_line(format!("line {line} is past the limit of 4 MiB")));
                }
                _ => {}
            }
        }
        // Numbers are the same in every code page, and this one keeps different names different.
        let text = self.encoding.decode_without_bom_handling_and_without_replacement(&bytes);
        let fallback = if self.encoding == UTF_8 { WINDOWS_1252 } else { self.encoding };
        let text = text.unwrap_or_else(|| fallback.decode_without_bom_handling(&bytes).0);
        // Files that were joined keep each one's byte-order mark.
        let text = text.trim_start_matches('\u{feff}');
        // Instruments frame their lines with STX and ETX, and DOS ends a file with Ctrl-Z.
        Ok(Some(Line {
            number: self.number,
            text: text.trim_matches(['\x02', '\x03', '\x1A']).into(),
        }))
    }
}

impl<R: BufRead> Iterator for Lines<R> {
    type Item = io::Result<Line>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read().transpose()
    }
}
