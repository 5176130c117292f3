//! CSV and its kin, as loggers and spreadsheets write them, read row by row.

mod columns;
mod key;
mod labels;
mod layout;
mod lines;
mod number;
mod split;

use std::io;
use std::path::PathBuf;

use super::StreamOptions;
use super::source::Bytes;
use crate::error::{Error, Result};
pub use labels::Labels;
use layout::{Hints, Layout};
use lines::{Line, Lines};
pub use number::{Numbers, is_gap, is_number};
pub use split::Row;
use split::Rows;

/// The layout is told from this many lines at most, or from as many as fill these bytes.
const HEAD_LINES: usize = 200;
const HEAD_BYTES: usize = 1 << 20;
const NAMES_SHOWN: usize = 12;

pub struct Table {
    rows: Rows<Box<dyn Iterator<Item = io::Result<Line>> + Send>>,
    layout: Layout,
    name: PathBuf,
}

impl Table {
    /// `lists` are the columns that will be asked for, which helps to find the header.
    pub fn open(bytes: Bytes, lists: &[Option<&str>], options: &StreamOptions) -> Result<Self> {
        let column_names = lists.iter().flatten().flat_map(|list| columns::names(list)).collect();
        let hints = Hints { column_names, classes: &options.classes };
        let (name, is_live) = (bytes.name, bytes.length.is_none());
        let mut lines = Lines::new(bytes.reader).map_err(|e| Error::file(&name, e))?.fuse();
        let (mut head, mut size) = (Vec::new(), 0);
        while head.len() < HEAD_LINES && (size < HEAD_BYTES || head.len() < 4) {
            let Some(line) = lines.next() else { break };
            let line = line.map_err(|e| Error::file(&name, e))?;
            size += line.text.len();
            head.push(line);
            if is_live && Layout::of(&head, &hints).is_settled(&hints) {
                break;
            }
        }
        let layout = Layout::of(&head, &hints);
        let lines: Box<dyn Iterator<Item = _> + Send> =
            Box::new(head.into_iter().map(Ok).chain(lines));
        let mut table = Self { rows: Rows::new(lines, layout.separator), layout, name };
        if table.layout.examples.is_empty() {
            // This reports a quote that has swallowed the rows.
            table.read()?;
            return Err(table.error("has no rows of data among its first lines"));
        }
        Ok(table)
    }

    pub fn error(&self, problem: impl ToString) -> Error {
        Error::file(&self.name, problem)
    }

    /// `problem` completes a sentence that starts with the cell.
    pub fn cell_error(&self, row: &Row, column: usize, problem: &str) -> Error {
        let cell: String = row.cell(column).chars().take(60).collect();
        let (line, column) = (row.line, self.describe(&[column]));
        self.error(format!("line {line}, column {column}: {cell:?} {problem}"))
    }

    /// The first rows of data, which [`read`](Self::read) gives too.
    pub fn examples(&self) -> &[Row] {
        &self.layout.examples
    }

    pub fn width(&self) -> usize {
        self.layout.width
    }

    pub fn choose(&self, list: &str) -> Result<Vec<usize>> {
        columns::choose(list, self.layout.header.as_ref(), self.width()).map_err(|e| self.error(e))
    }

    /// All but an unnamed index, as pandas and R write, and those with neither a name nor a value.
    pub fn columns(&self) -> impl Iterator<Item = usize> {
        (0..self.width()).filter(|&column| match &self.layout.header {
            Some(header) => column > 0 || !header.cell(0).is_empty(),
            None => self.examples().iter().any(|row| !row.cell(column).is_empty()),
        })
    }

    pub fn has_numbers(&self, column: usize) -> bool {
        self.examples().iter().any(|row| is_number(row.cell(column)))
    }

    pub fn numbers(&self, columns: &[usize]) -> Numbers {
        let cells = self.examples().iter().flat_map(|row| columns.iter().map(|&c| row.cell(c)));
        Numbers::new(self.layout.separator, cells)
    }

    /// None if there is no header.
    fn heading(&self, column: usize) -> Option<&str> {
        self.layout.header.as_ref().map(|row| row.cell(column))
    }

    /// From the header, or else its number.
    pub fn column_name(&self, column: usize) -> String {
        let name = self.heading(column).filter(|name| !name.is_empty());
        name.map_or_else(|| (column + 1).to_string(), String::from)
    }

    /// By name, or else by number.
    pub fn describe(&self, columns: &[usize]) -> String {
        let name = |&column: &usize| match self.heading(column) {
            None | Some("") => (column + 1).to_string(),
            Some(name) => format!("{name:?}"),
        };
        let shown = columns.iter().take(NAMES_SHOWN).map(name);
        let more = (columns.len() > NAMES_SHOWN).then(|| "...".into());
        shown.chain(more).collect::<Vec<_>>().join(", ")
    }

    /// The next row of data, which may be blank.
    pub fn read(&mut self) -> Result<Option<Row>> {
        while let Some(row) = self.split()? {
            let repeats_header = self.layout.header.as_ref().is_some_and(|header| {
                header.cells == row.cells && !header.cells.iter().any(|cell| is_number(cell))
            });
            if row.line <= self.layout.preamble_end || repeats_header {
                continue;
            }
            if self.is_totals(&row) {
                return self.end_after_totals(&row);
            }
            let (count, width) = (row.cells.len(), self.width());
            if !row.is_blank() && (count < width || row.used_width() > width) {
                let others = match &self.layout.header {
                    Some(header) => format!("the header on line {} has", header.line),
                    None => "the other rows have".into(),
                };
                let line = row.line;
                return Err(self.error(format!(
                    "line {line} has {count} cells, but {others} {width}; mend it, and quote cells that hold the separator"
                )));
            }
            return Ok(Some(row));
        }
        Ok(None)
    }

    fn split(&mut self) -> Result<Option<Row>> {
        self.rows.read().map_err(|e| self.error(e))
    }

    /// A column of words may have "total" as a value, so only one of figures is trusted.
    fn is_totals(&self, row: &Row) -> bool {
        let has_digits = |row: &Row| row.cell(0).contains(|c: char| c.is_ascii_digit());
        ["total", "totals", "sum"].iter().any(|word| row.cell(0).eq_ignore_ascii_case(word))
            && self.examples().first().is_some_and(has_digits)
    }

    fn end_after_totals(&mut self, totals: &Row) -> Result<Option<Row>> {
        while let Some(row) = self.split()? {
            if !row.is_blank() {
                return Err(self.cell_error(
                    totals,
                    0,
                    "starts a row of sums amid the data; remove it",
                ));
            }
        }
        Ok(None)
    }
}
