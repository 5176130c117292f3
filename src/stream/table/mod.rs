//! CSV and its kin, as loggers and spreadsheets write them, and JSON Lines, read row by row.

mod columns;
mod follow;
mod json;
mod key;
mod labels;
mod layout;
mod lines;
mod number;
mod rows;
mod split;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::source::Bytes;
use super::{Faults, StreamOptions};
use crate::error::{Error, Result};
use follow::Followed;
pub use labels::Labels;
use layout::{Hints, Layout};
use lines::{Line, Lines, is_bad_line};
pub use number::{Numbers, is_gap, is_number};
use rows::{AnyLines, Rows};
pub use split::Row;

/// The layout is told from this many lines at most, or from as many as fill these bytes.
const HEAD_LINES: usize = 200;
const HEAD_BYTES: usize = 1 << 20;
const NAMES_SHOWN: usize = 12;

pub struct Table {
    /// The lines that the layout was told from, and those after them, until the rows take both.
    head: Vec<Line>,
    rest: AnyLines,
    rows: Option<Rows>,
    hints: Hints,
    layout: Layout,
    name: PathBuf,
    /// Its rows may have to be waited for.
    pub is_live: bool,
    /// Where damaged rows are counted, if they are passed over.
    faults: Option<Faults>,
    /// Whether the user has chosen the input columns.
    are_chosen: bool,
    had_bad_line: bool,
    /// Of a file that is followed, the lines in the files before it.
    earlier_lines: Arc<AtomicU64>,
}

impl Table {
    /// `lists` are the columns that will be asked for, the inputs first, which helps to find the
    /// header. Of a live table, no more is read than its first row needs.
    pub fn open(bytes: Bytes, lists: &[Option<&str>], options: &StreamOptions) -> Result<Self> {
        let names = lists.iter().flatten().flat_map(|list| columns::names(list));
        let column_names = names.map(String::from).collect();
        let hints = Hints { column_names, classes: options.classes.clone() };
        let (name, is_live) = (bytes.name, bytes.is_live);
        let failed = |error| Error::file(&name, error);
        let (rest, earlier_lines): (AnyLines, _) = if options.follow {
            let lines = Followed::open(&name).map_err(failed)?;
            let earlier_lines = lines.earlier_lines.clone();
            (Box::new(lines), earlier_lines)
        } else {
            (Box::new(Lines::new(bytes.reader, 0).map_err(failed)?.fuse()), Arc::default())
        };
        let mut table = Self {
            head: Vec::new(),
            rest,
            rows: None,
            layout: Layout::of(&[], &hints),
            hints,
            name,
            is_live,
            // A torn row may be two, so nothing could stay in step after it.
            faults: (is_live && options.has_one_source()).then(|| options.faults.clone()),
            are_chosen: lists.first().is_some_and(Option::is_some),
            had_bad_line: false,
            earlier_lines,
        };
        if is_live {
            while table.look_further()? && !table.layout.is_settled(&table.hints) {}
        } else {
            while table.extend_head()? {}
            table.layout = Layout::of(&table.head, &table.hints);
        }
        if table.layout.examples.is_empty() {
            // This reports a quote that has swallowed the rows, or JSON that is malformed.
            table.faults = None;
            table.read()?;
            return Err(table.error("has no rows of data among its first lines"));
        }
        Ok(table)
    }

    fn extend_head(&mut self) -> Result<bool> {
        let size: usize = self.head.iter().map(|line| line.text.len()).sum();
        if self.head.len() == HEAD_LINES || size >= HEAD_BYTES && self.head.len() >= 4 {
            return Ok(false);
        }
        match self.rest.next() {
            None => return Ok(false),
            Some(Ok(line)) => self.head.push(line),
            // A serial line may start with noise, but more of it is no table.
            Some(Err(error)) if is_bad_line(&error) && !self.had_bad_line => {
                self.had_bad_line = true;
                self.pass_over(self.error(error))?;
            }
            Some(Err(error)) => return Err(self.error(error)),
        }
        Ok(true)
    }

    /// Before the first [`read`](Self::read): waits for one more line, and tells the layout anew.
    /// False if there is none, or if as many have been seen as of a file.
    pub fn look_further(&mut self) -> Result<bool> {
        if !self.extend_head()? {
            return Ok(false);
        }
        let mut layout = Layout::of(&self.head, &self.hints);
        // The cells of a torn row may stand in the wrong columns.
        let width = layout.width;
        if layout.examples.iter().any(|row| row.fits(width)) {
            layout.examples.retain(|row| row.fits(width));
        }
        self.layout = layout;
        Ok(true)
    }

    /// Whether later rows may show more columns of numbers than the first have.
    pub fn may_gain_columns(&self) -> bool {
        let is_unknown = |column| !self.has_numbers(column) && !self.is_time(column);
        self.layout.separator.is_none() || !self.are_chosen && self.columns().any(is_unknown)
    }

    /// Why no column holds numbers, as far as that can be told.
    pub fn lack_of_numbers(&self) -> Error {
        match self.head.first().map(|line| line.text.trim()) {
            Some("[" | "{" | "[{") => self.error(
                "is JSON that spans lines; write each row's object on one line, as `jq -c` does",
            ),
            _ => self.error("has no column of numbers to take as input"),
        }
    }

    /// Of a file that is followed: the lines in the files that it has replaced.
    pub fn earlier_lines(&self) -> u64 {
        self.earlier_lines.load(Ordering::Relaxed)
    }

    /// A live table counts a damaged row, and goes on. For any other, it is an error.
    pub fn pass_over(&self, damage: Error) -> Result<()> {
        let Some(faults) = &self.faults else { return Err(damage) };
        faults.pass_over(damage);
        Ok(())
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
        match self.layout.separator {
            Some(separator) => {
                Numbers::new(separator, cells).keeping_first_mark(self.faults.is_some())
            }
            None => Numbers::with_points(),
        }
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
}
