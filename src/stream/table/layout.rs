//! What a table's first lines show: its format, its header, and its first rows of data.

use std::collections::HashSet;

use super::body::{Body, has_number};
use super::cell::{Kind, is_unit, kind};
use super::key::is_key_name;
use super::lines::Line;
use super::split::{Dialect, Row};
use super::start::{Search, Start, is_remark};
use super::{columns, dialect, fields};

/// What the user's flags say of a table, or its own declarations.
#[derive(Default)]
pub struct Hints {
    pub column_names: Vec<String>,
    /// From 0: the first of each range.
    pub column_numbers: Vec<usize>,
    pub classes: Vec<String>,
    pub has_header: Option<bool>,
    /// It is plain CSV, and its first line is its header.
    pub is_declared: bool,
}

impl Hints {
    /// Whether the row has all the columns that are asked for by name.
    pub fn are_in(&self, row: &Row) -> bool {
        let names = &self.column_names;
        !names.is_empty() && names.iter().all(|name| !columns::named(row, name).is_empty())
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Format {
    Separated(Dialect),
    #[default]
    Json,
    /// `name:value`.
    Pairs,
}

#[derive(Default)]
pub struct Layout {
    pub format: Format,
    /// With a cell for each column.
    pub header: Option<Row>,
    pub width: usize,
    /// The cells that a row must have: fewer, if the header is longer than the rows.
    pub least_width: usize,
    /// The rows above the data as they were written, the header too.
    pub preamble: Vec<Row>,
    /// Its last line; 0 if there is none.
    pub preamble_end: u64,
    /// What the first column holds.
    pub first_kind: Option<Kind>,
    /// The first row, if it may have more or fewer words at its end than the others.
    pub odd_first_line: Option<u64>,
    /// The last line is no row, so those that look like rows may be part of a banner.
    pub ends_in_text: bool,
    /// The first rows of data.
    pub examples: Vec<Row>,
    /// What could not be told for sure, for the log.
    pub guesses: Vec<String>,
}

impl Layout {
    pub fn of(lines: &[Line], hints: &Hints) -> Self {
        fields::layout(lines, hints).unwrap_or_else(|| Self::separated(lines, hints))
    }

    fn separated(lines: &[Line], hints: &Hints) -> Self {
        let dialect = if hints.is_declared { Dialect::CSV } else { dialect::of(lines) };
        let (rows, comments) = dialect::parse(lines, dialect);
        let (body, has_row_names) = (Body::of(&rows), dialect::quotes_first_cell(lines));
        let kinds = body.kinds();
        // numpy.savetxt writes the header as a comment.
        let comment_above = |at: usize| {
            let is_above = |row: &&Row| rows.get(at).is_some_and(|first| row.line < first.line);
            let above = || comments.iter().filter(is_above).filter(|row| !has_number(row));
            let fits = |row: &&Row| row.cells.len() == body.width;
            let named = above().filter(fits).rfind(|row| hints.are_in(row));
            let last = above().next_back().filter(|row| row.line + 1 == rows[at].line);
            named.or(last.filter(fits)).filter(|_| hints.has_header != Some(false))
        };
        let search = Search { rows: &rows, body: &body, kinds: &kinds, hints, has_row_names };
        let mut start = search.start();
        if hints.is_declared && !rows.is_empty() {
            start = Start { header: Some(0), data: 1, doubt: None };
        }
        let (preamble, data) = rows.split_at(start.data);
        let mut layout = Self {
            format: Format::Separated(dialect),
            header: start.header.map(|at| &rows[at]).or_else(|| comment_above(start.data)).cloned(),
            width: body.width,
            least_width: body.width,
            preamble: preamble.into(),
            preamble_end: preamble.last().map_or(0, |row| row.line),
            first_kind: kinds.first().copied(),
            odd_first_line: data
                .first()
                .filter(|row| {
                    start.header.is_none() && has_number(row) && search.has_all_readings(row)
                })
                .map(|row| row.line),
            ..Self::default()
        };
        layout.examples = data.iter().filter(|row| layout.skips(row).is_none()).cloned().collect();
        layout.guesses.extend(start.doubt.map(|at| match (rows[at].line, at < start.data) {
            (line, true) => {
                format!("line {line} is taken for the header; if it is data, give --header no")
            }
            (line, false) => {
                format!("line {line} is taken for data; if it is a header, give --header yes")
            }
        }));
        if let Some(header) = layout.header.take() {
            let header =
                if hints.is_declared { header } else { layout.align(header, &body, &kinds) };
            let used = layout.examples.iter().map(Row::used_width).max().unwrap_or(0);
            layout.width = used.clamp(header.used_width(), header.cells.len());
            layout.least_width =
                if hints.is_declared { layout.width } else { layout.width.min(body.width) };
            layout.header = Some(header);
        }
        layout
    }

    /// Puts each name over its column, if the header is longer or shorter than the rows.
    fn align(&mut self, mut header: Row, body: &Body, kinds: &[Kind]) -> Row {
        let is_name = |cell: &str| kind(cell) != Kind::Number || cell.parse::<u64>().is_ok();
        let are_names = body.cells(0).all(is_name)
            && body.cells(0).collect::<HashSet<_>>().len() == body.rows.len();
        let (line, names) = (header.line, &mut header.cells);
        if names.len() > body.width {
            if matches!(self.format, Format::Separated(Dialect { separator: b' ', .. })) {
                names.dedup_by(|unit, name| {
                    unit.starts_with(['(', '[']) && {
                        *name += &format!(" {unit}");
                        true
                    }
                });
            }
            // A comment's mark, or a separator before the first name.
            let is_column = are_names && names[0].is_empty() || kinds.first() == Some(&Kind::Gap);
            let is_mark = !is_column && !names[0].contains(char::is_alphanumeric);
            if is_mark && names.len() == body.width + 1 && !names[body.width].is_empty() {
                names.remove(0);
            }
        }
        let used = body.rows.iter().map(|row| row.used_width()).max().unwrap_or(0);
        if header.used_width() + 1 == used && header.cells.len() < body.width {
            let is_first = are_names && !is_key_name(header.cell(0)) || kinds[1] == Kind::Time;
            header.cells.insert(if is_first { 0 } else { used - 1 }, String::new());
            let place = if is_first { "first" } else { "last" };
            self.guesses.push(format!(
                "the header on line {line} is one name short, so the {place} column is taken to have none"
            ));
        } else if header.used_width() > body.width {
            self.guesses.push(format!(
                "the header on line {line} is longer than the rows, so its last names are taken to have no readings"
            ));
        }
        header
    }

    /// Why a row among the data is none, if so. It completes a sentence that starts with the line.
    pub fn skips(&self, row: &Row) -> Option<&'static str> {
        let (first, header) = (row.cell(0), self.header.as_ref().map(|header| header.line));
        // A logger that starts again may write other values in its settings.
        let is_label =
            |above: &Row| self.first_kind != Some(Kind::Word) && Some(above.line) != header;
        let repeats = |above: &Row| match above.cell(0) == first {
            true if is_label(above) && kind(first) == Kind::Word => true,
            is_same => is_same && kind(first) != Kind::Number && above.cells == row.cells,
        };
        if row.is_comment || self.first_kind.is_some_and(|kind| is_remark(row, kind)) {
            return Some("is a comment");
        }
        self.preamble.iter().any(repeats).then_some("repeats a line above the data")
    }

    pub fn fits(&self, row: &Row) -> bool {
        row.fits(self.least_width, self.width) || self.odd_first_line == Some(row.line)
    }

    /// Whether its rows could all be settings, above a table that is still to come.
    pub fn may_be_settings(&self) -> bool {
        let mut names = HashSet::new();
        self.examples.iter().all(|row| {
            row.used_width() <= 2 && kind(row.cell(0)) == Kind::Word && names.insert(row.cell(0))
        })
    }

    /// Whether enough rows have come to tell the data from what may stand above them.
    pub fn is_settled(&self, hints: &Hints) -> bool {
        let rows: Vec<_> =
            self.examples.iter().filter(|row| self.fits(row) && has_number(row)).collect();
        let is_named = self.header.as_ref().is_some_and(|header| hints.are_in(header));
        let has_time = self.header.as_ref().is_some_and(|header| is_key_name(header.cell(0)));
        let may_be_units = rows.first().is_some_and(|row| {
            kind(row.cell(0)) == Kind::Word
                && (has_time || row.cells.iter().any(|cell| is_unit(cell)))
        });
        let needed = match self.format {
            Format::Json => 1,
            Format::Pairs if self.ends_in_text && !is_named => 10,
            Format::Pairs => 1 + usize::from(self.width == 1 && !is_named),
            _ if may_be_units && self.header.is_some() => 3,
            _ if !self.guesses.is_empty() => 2,
            _ if is_named || hints.has_header == Some(false) => 1,
            _ if !hints.column_names.is_empty() || self.may_be_settings() => 10,
            _ => 1 + usize::from(self.header.is_none()),
        };
        rows.len() >= needed
    }
}
