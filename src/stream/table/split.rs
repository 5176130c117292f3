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
    pub is_comment: bool,
}

impl Row {
    pub fn new(line: u64, cells: Vec<String>) -> Self {
        Self { line, cells, fault: None, is_comment: false }
    }

    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", String::as_str)
    }

    /// Up to the last cell that holds anything.
    pub fn used_width(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)
    }

    pub fn fits(&self, least: usize, most: usize) -> bool {
        self.cells.len() >= least && self.used_width() <= most
    }

    pub fn is_blank(&self) -> bool {
        self.used_width() == 0
    }
}

#[derive(Clone, Copy, PartialEq)]
pub struct Dialect {
    /// A space stands for any run of spaces.
    pub separator: u8,
    /// What may follow the last cell.
    pub terminator: Option<char>,
}

impl Dialect {
    pub const CSV: Self = Self { separator: b',', terminator: None };

    fn unterminated(self, text: &str) -> &str {
        self.terminator.and_then(|mark| text.trim_end().strip_suffix(mark)).unwrap_or(text)
    }

    /// With no regard to quotes.
    fn cells(self, text: &str) -> Vec<String> {
        match (char::from(self.separator), self.unterminated(text)) {
            (' ', text) => text.split_whitespace().map(String::from).collect(),
            (separator, text) => text.split(separator).map(|cell| cell.trim().into()).collect(),
        }
    }
}

/// Hands the CSV parser one line at a time, so that it never waits for more than its row.
struct Feed<I> {
    lines: I,
    dialect: Dialect,
    current: Cursor<String>,
    line: u64,
    /// The first line of the row that is being read, and its bytes so far.
    row: Option<(u64, usize)>,
    /// If rows may be torn: a line with this many cells starts a row, even after an open quote.
    whole_width: Option<usize>,
    /// The first line of the next row. After a row has been read, it showed that one to be torn.
    held: Option<Line>,
}

impl<I: Iterator<Item = io::Result<Line>>> Feed<I> {
    fn next_line(&mut self) -> io::Result<Option<Line>> {
        self.held.take().map(Ok).or_else(|| self.lines.next()).transpose()
    }

    fn advance(&mut self) -> io::Result<()> {
        let inside_row = self.row.is_some();
        let next = self.next_line()?;
        let separator = char::from(self.dialect.separator);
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
        text.truncate(self.dialect.unterminated(&text).len());
        if separator == ' ' {
            text = text.split_whitespace().collect::<Vec<_>>().join(" ");
        } else if text.contains(" \"") {
            text = text.replace(&format!("{separator} \""), &format!("{separator}\""));
        }
        text.push('\n');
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

/// Gives comments and blank lines too.
pub struct Rows<I> {
    parser: csv::Reader<Feed<I>>,
    record: csv::StringRecord,
}

impl<I: Iterator<Item = io::Result<Line>>> Rows<I> {
    pub fn new(lines: I, dialect: Dialect, whole_width: Option<usize>) -> Self {
        let current = Cursor::default();
        let feed = Feed { lines, dialect, current, line: 0, row: None, whole_width, held: None };
        let mut builder = csv::ReaderBuilder::new();
        builder.delimiter(dialect.separator).has_headers(false).flexible(true);
        Self { parser: builder.from_reader(feed), record: csv::StringRecord::new() }
    }

    pub fn read(&mut self) -> csv::Result<Option<Row>> {
        let feed = self.parser.get_mut();
        let Some(line) = feed.next_line()? else { return Ok(None) };
        let comment = line.comment();
        if comment.is_some() || !line.text.contains('"') {
            let cells = feed.dialect.cells(comment.unwrap_or(&line.text));
            return Ok(Some(Row { is_comment: comment.is_some(), ..Row::new(line.number, cells) }));
        }
        (feed.row, feed.held) = (None, Some(line));
        Ok(self.parser.read_record(&mut self.record)?.then(|| {
            let Feed { line, held, .. } = self.parser.get_ref();
            let fault = held.as_ref().map(|_| "has a quote that is not closed".into());
            Row {
                fault,
                ..Row::new(*line, self.record.iter().map(|cell| cell.trim().into()).collect())
            }
        }))
    }
}
