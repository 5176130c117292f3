//! CSV and its kin, as loggers and spreadsheets write them, JSON Lines and Parquet, read row by row.
//!
//! Every format becomes `lines`. The first are the `head`, from which the `layout` is told.

mod arff;
mod awaited;
mod body;
mod cell;
mod columns;
mod dialect;
mod fields;
mod follow;
mod head;
mod json;
mod key;
mod labels;
mod layout;
mod lines;
mod number;
mod numeric_header;
mod pairs;
mod parquet;
mod rows;
mod split;
mod start;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::source::Bytes;
use super::{Faults, StreamOptions, extension};
use crate::error::{Error, Result};
use awaited::Awaited;
use follow::Followed;
pub use labels::Labels;
use layout::{Format, Hints, Layout};
use lines::{AnyLines, Line, Lines, Zeros};
pub use number::{Numbers, is_gap, is_number};
pub use parquet::MAGIC as PARQUET_MAGIC;
use rows::Rows;
use split::Dialect;
pub use split::Row;

const NAMES_SHOWN: usize = 12;

pub struct Table {
    /// The lines that the layout was told from, and those after them, until the rows take both.
    head: Vec<Line>,
    rest: Awaited,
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
    /// Knows what the log has been told of this table, which may be opened several times.
    said: Faults,
    /// Each column's classes, if the table declares them.
    declared_classes: Vec<Vec<String>>,
    bad_lines: usize,
    /// The lines above the data that are skipped, as ranges, and the text of the first.
    skipped: Option<(String, String)>,
    /// Of a file that is followed, the lines in the files before it.
    earlier_lines: Arc<AtomicU64>,
}

impl Table {
    /// `lists` are the columns that will be asked for, the inputs first, which helps to find the
    /// header. Of a live table, no more is read than its first row needs.
    pub fn open(mut bytes: Bytes, lists: &[Option<&str>], options: &StreamOptions) -> Result<Self> {
        let given = || lists.iter().flatten();
        let is_parquet =
            bytes.starts_with(PARQUET_MAGIC) || extension(&bytes.plain_name) == "parquet";
        let parquet = (is_parquet && !options.follow).then(|| bytes.as_file(0)).transpose()?;
        let (name, is_live) = (bytes.name.clone(), bytes.is_live);
        let failed = |error| Error::file(&name, error);
        let (lines, earlier_lines): (AnyLines, _) = if let Some(file) = parquet {
            (file.try_clone().and_then(parquet::lines).map_err(failed)?, Arc::default())
        } else if is_parquet {
            return Err(
                bytes.error("is Parquet, which cannot be read as it grows; leave out --follow")
            );
        } else if options.follow {
            let lines = Followed::open(&name).map_err(failed)?;
            let earlier_lines = lines.earlier_lines.clone();
            (Box::new(lines), earlier_lines)
        } else {
            (Box::new(Lines::new(bytes.reader, 0).map_err(failed)?.fuse()), Arc::default())
        };
        let mut table = Self {
            head: Vec::new(),
            rest: Awaited::new(without_zeros(lines, name.clone(), options.faults.clone(), is_live)),
            rows: None,
            layout: Layout::default(),
            hints: Hints {
                column_names: given()
                    .flat_map(|list| columns::names(list))
                    .map(String::from)
                    .collect(),
                column_numbers: given().flat_map(|list| columns::numbers(list)).collect(),
                classes: options.classes.clone(),
                has_header: options.has_header(&name),
                is_declared: false,
            },
            name,
            is_live,
            // A torn row may be two, so nothing could stay in step after it.
            faults: (is_live && options.has_one_source()).then(|| options.faults.clone()),
            are_chosen: lists.first().is_some_and(Option::is_some),
            said: options.faults.clone(),
            declared_classes: Vec::new(),
            bad_lines: 0,
            skipped: None,
            earlier_lines,
        };
        table.read_head()?;
        if table.is_json_document() {
            return Err(table.error(
                "is JSON that spans lines; write each row's object on one line, as `jq -c` does",
            ));
        }
        if table.layout.examples.is_empty() {
            // This reports a quote that has swallowed the rows, or JSON that is malformed.
            table.faults = None;
            table.read()?;
            return Err(table.error("has no rows of data among its first lines"));
        }
        Ok(table)
    }

    /// None if its lines name their fields.
    fn dialect(&self) -> Option<Dialect> {
        let Format::Separated(dialect) = self.layout.format else { return None };
        Some(dialect)
    }

    /// Once the layout is final, and before anything is refused that a wrong guess may cause.
    pub fn warn_of_guesses(&self) {
        if self.said.is_first(&self.name, "guesses") {
            self.layout.guesses.iter().for_each(|guess| tracing::warn!("{}", self.error(guess)));
        }
    }

    /// What is above the data, as the end of a sentence.
    pub fn remark(&self) -> String {
        let header = match &self.layout.header {
            None => "; there is no header".into(),
            Some(header) if header.line == 0 || self.hints.is_declared => String::new(),
            Some(header) => format!("; the header is line {}", header.line),
        };
        let skipped = |(lines, text): &(_, String)| format!("; skipped {lines}, starting {text:?}");
        header + &self.skipped.as_ref().map(skipped).unwrap_or_default()
    }

    fn declared_classes(&self, column: usize) -> Option<&Vec<String>> {
        self.declared_classes.get(column).filter(|names| names.iter().any(|name| !is_number(name)))
    }

    fn is_json_document(&self) -> bool {
        let is_torn_row = self.is_live && self.dialect().is_none() && !self.examples().is_empty();
        let first = self.head.first().map_or("", |line| line.text.trim());
        ["[", "{", "[{"].contains(&first) && !is_torn_row
    }

    /// Whether later rows may show more columns of numbers than the first have.
    pub fn may_gain_columns(&self) -> bool {
        let is_unknown = |column| !self.has_numbers(column) && !self.is_time(column);
        self.dialect().is_none() || !self.are_chosen && self.columns().any(is_unknown)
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
            Some(_) => !self.is_unnamed_index(column),
            None => self.examples().iter().any(|row| !row.cell(column).is_empty()),
        })
    }

    fn is_unnamed_index(&self, column: usize) -> bool {
        let name = self.heading(column);
        column == 0 && name == Some("")
            || name.is_some_and(|name| name.starts_with("__index_level_"))
    }

    pub fn has_numbers(&self, column: usize) -> bool {
        self.examples().iter().any(|row| is_number(row.cell(column)))
    }

    pub fn numbers(&self, columns: &[usize]) -> Numbers {
        let cells = self.examples().iter().flat_map(|row| columns.iter().map(|&c| row.cell(c)));
        match self.dialect() {
            Some(Dialect { separator, .. }) => {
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

/// Tells the log of the zero bytes among the `lines`, and passes over them.
fn without_zeros(lines: AnyLines, name: PathBuf, faults: Faults, is_live: bool) -> AnyLines {
    Box::new(lines.filter(move |line| {
        let zeros = line.as_ref().err().and_then(|error| error.get_ref()?.downcast_ref::<Zeros>());
        let Some(zeros) = zeros else { return true };
        if zeros.is_torn && is_live {
            faults.pass_over(Error::file(&name, zeros));
        } else if faults.is_first(&name, if zeros.is_torn { "torn" } else { "zeros" }) {
            tracing::warn!("{}, as are any more like it", Error::file(&name, zeros));
        }
        false
    }))
}
