//! From lines to rows of cells.

use std::io::{self, Cursor, Read};

use super::lines::{Line, MAX_ROW_BYTES};

#[derive(Clone)]
pub struct Row {
    /// On which it ends.
    pub line: u64,
    /// Without the spaces around them.
    pub cells: Vec<String>,
    /// Why it could not be split. It completes a sentence that starts with the line.
    pub fault: Option<String>,
}

impl Row {
    pub fn new(line: u64, cells: Vec<String>) -> Self {
        Self { line, cells, fault: None }
    }

    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", String::as_str)
    }

    /// Up to the last cell that holds anything.
    pub fn used_width(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)
    }

    pub fn fits(&self, width: usize) -> bool {
        self.cells.len() >= width && self.used_width() <= width
    }

    pub fn is_blank(&self) -> bool {
        self.used_width() == 0
    }
}

/// Hands the CSV parser one line at a time, so that it never waits for more than its row.
struct Feed<I> {
    lines: I,
    separator: u8,
    current: Cursor<String>,
    line: u64,
    /// The first line of the row that is being read, and its bytes so far.
    row: Option<(u64, usize)>,
    /// If rows may be torn: a line with this many cells starts a row, even after an open quote.
    whole_width: Option<usize>,
    /// The line that showed the row before it to be torn.
    held: Option<Line>,
}

impl<I: Iterator<Item = io::Result<Line>>> Feed<I> {
    fn advance(&mut self) -> io::Result<()> {
        let inside_row = self.row.is_some();
        let is_comment = |line: &Line| !inside_row && line.comment().is_some();
        let next = match self.held.take() {
            None => self.lines.find(|line| !line.as_ref().is_ok_and(is_comment)).transpose()?,
            held => held,
        };
        let separator = char::from(self.separator);
        let starts_row = |line: &Line, width| {
            line.text.split(separator).count() >= width
                && line.text.matches('"').count().is_multiple_of(2)
        };
        let is_torn = |width| inside_row && next.as_ref().is_none_or(|l| starts_row(l, width));
        if self.whole_width.is_some_and(is_torn) {
            self.held = Some(next.unwrap_or(Line { number: self.line, text: String::new() }));
            self.current = Cursor::new("\"\n".into());
            return Ok(());
        }
        let Line { number, mut text } = match (next, self.row) {
            (Some(line), None | Some((_, ..MAX_ROW_BYTES))) => line,
            (None, None) => return Ok(()),
            (_, Some((line, _))) => {
                return Err(io::Error::other(format!(
                    "line {line} has a quote that is not closed"
                )));
            }
        };
        if separator == ' ' {
            text = text.split_whitespace().collect::<Vec<_>>().join(" ");
        } else if text.contains(" \"") {
            text = text.replace(&format!("{separator} \""), &format!("{separator}\""));
        }
        // The parser would pass over an empty line, which may stand for a gap.
        text.push_str(if text.is_empty() { " \n" } else { "\n" });
        self.row.get_or_insert((number, 0)).1 += text.len();
        (self.line, self.current) = (number, Cursor::new(text));
        Ok(())
    }
}

impl<I: Iterator<Item = io::Result<Line>>> Read for Feed<I> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.current.position() == self.current.get_ref().len() as u64 {
            self.advance()?;
        }
        self.current.read(buffer)
    }
}

/// Leaves out comments, and keeps blank lines.
pub struct Rows<I> {
    parser: csv::Reader<Feed<I>>,
    record: csv::StringRecord,
}

impl<I: Iterator<Item = io::Result<Line>>> Rows<I> {
    /// A space as the `separator` stands for any run of spaces.
    pub fn new(lines: I, separator: u8, whole_width: Option<usize>) -> Self {
        let current = Cursor::default();
        let feed = Feed { lines, separator, current, line: 0, row: None, whole_width, held: None };
        let mut builder = csv::ReaderBuilder::new();
        builder.delimiter(separator).has_headers(false).flexible(true);
        Self { parser: builder.from_reader(feed), record: csv::StringRecord::new() }
    }

    pub fn read(&mut self) -> csv::Result<Option<Row>> {
        self.parser.get_mut().row = None;
        Ok(self.parser.read_record(&mut self.record)?.then(|| Row {
            line: self.parser.get_ref().line,
            cells: self.record.iter().map(|cell| cell.trim().into()).collect(),
            fault: self
                .parser
                .get_ref()
                .held
                .as_ref()
                .map(|_| "has a quote that is not closed".into()),
        }))
    }
}
