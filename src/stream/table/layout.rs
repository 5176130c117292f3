//! What a table's first lines show: its separator, its header, and where its data start.

use std::cmp::Reverse;
use std::path::Path;

use super::lines::Line;
use super::number::{is_gap, is_number};
use super::split::{Row, Rows};
use super::{columns, json};
use crate::stream::source::is_image;

/// Stands for the separator of a table with one column.
const NO_SEPARATOR: u8 = 0x1F;

/// What the user's flags say of a table.
#[derive(Default)]
pub struct Hints {
    pub column_names: Vec<String>,
    pub classes: Vec<String>,
}

pub struct Layout {
    /// None for JSON Lines.
    pub separator: Option<u8>,
    pub header: Option<Row>,
    pub width: usize,
    /// The last line of the titles, the header and the units; 0 if there are none.
    pub preamble_end: u64,
    /// The first rows of data.
    pub examples: Vec<Row>,
}

impl Layout {
    pub fn of(lines: &[Line], hints: &Hints) -> Self {
        json::layout(lines).unwrap_or_else(|| Self::separated(lines, hints))
    }

    fn separated(lines: &[Line], hints: &Hints) -> Self {
        let (separator, mut rows) = split(lines);
        let mut width = usual_width(&rows).0;
        let (mut header, start) = find_header(&rows, width, hints);
        let preamble_end = rows[..start].last().map_or(0, |row| row.line);
        let examples = rows.split_off(start);
        if let (None, Some(first)) = (&header, examples.first()) {
            // numpy.savetxt writes the header as a comment.
            let above = lines.iter().find(|line| line.number + 1 == first.line);
            let text = above.and_then(Line::comment).unwrap_or_default().into();
            header = parse(&[Line { number: first.line - 1, text }], separator).pop();
            header.take_if(|header| header.cells.len() != width);
        }
        if let Some(header) = &header {
            let used = examples.iter().map(Row::used_width).max().unwrap_or(0);
            width = used.clamp(header.used_width(), header.cells.len());
        }
        Self { separator: Some(separator), header, width, preamble_end, examples }
    }

    /// Whether a live table can start without waiting for more lines.
    pub fn is_settled(&self, hints: &Hints) -> bool {
        let fits = |row: &&Row| row.cells.len() >= self.width && has_number(row);
        let is_named = self.header.as_ref().is_some_and(|header| has_names(header, hints));
        let needed = match (is_named || self.separator.is_none(), &hints.column_names[..]) {
            (true, _) => 1,
            (false, []) => 2 - usize::from(self.header.is_some()),
            (false, _) => 10,
        };
        self.examples.iter().filter(fits).count() >= needed
    }
}

/// The rows that are not blank, up to the first fault.
fn parse(lines: &[Line], separator: u8) -> Vec<Row> {
    let mut rows = Rows::new(lines.iter().cloned().map(Ok), separator, None);
    std::iter::from_fn(|| rows.read().ok()?).filter(|row| !row.is_blank()).collect()
}

/// The later half, which is taken to be past any titles.
fn body(rows: &[Row]) -> &[Row] {
    &rows[rows.len() / 2..]
}

/// The commonest width in the body, and how many of all the rows have it.
fn usual_width(rows: &[Row]) -> (usize, usize) {
    let count = |rows: &[Row], width| rows.iter().filter(|row| row.cells.len() == width).count();
    let widths = body(rows).iter().map(|row| row.cells.len());
    let width = widths.max_by_key(|&width| (count(body(rows), width), width)).unwrap_or(0);
    (width, count(rows, width))
}

/// With the separator that gives the most rows of one width.
fn split(lines: &[Line]) -> (u8, Vec<Row>) {
    let whole = parse(lines, NO_SEPARATOR);
    // "1,5" is one number if its header is one name, or if it stands among numbers like "2".
    let is_lone_number = |row: &Row| is_number(row.cell(0)) || is_gap(row.cell(0));
    let data = whole.iter().rposition(|row| !is_lone_number(row)).map_or(0, |last| last + 1);
    let has_no_comma = |row: &Row| !row.cell(0).contains([',', ' ', '\t', ';']);
    let is_one_column = data < whole.len()
        && data <= whole.len() / 2
        && whole[data.saturating_sub(1)..].iter().any(has_no_comma);
    let tables =
        [b'\t', b';', b',', b'|', b' '].map(|separator| (separator, parse(lines, separator)));
    let fit = |(separator, rows): &(u8, Vec<Row>)| {
        // Names have spaces too.
        let is_numbers = |row: &Row| row.cells.iter().filter(|cell| is_number(cell)).count() > 1;
        let (width, count) = usual_width(rows);
        let is_usable = width > 1 && (*separator != b' ' || rows.last().is_some_and(is_numbers));
        Reverse(is_usable.then_some((*separator != b' ', count)))
    };
    let best = tables.into_iter().min_by_key(fit).filter(|table| fit(table).0.is_some());
    best.filter(|_| !is_one_column).unwrap_or((NO_SEPARATOR, whole))
}

fn has_number(row: &Row) -> bool {
    row.cells.iter().any(|cell| is_number(cell))
}

fn has_names(row: &Row, hints: &Hints) -> bool {
    let names = &hints.column_names;
    !names.is_empty() && names.iter().all(|name| !columns::named(row, name).is_empty())
}

/// A number, a date or a time, or what a spreadsheet shows when it has none.
fn is_figure(cell: &str) -> bool {
    let is_fault = ["inf", "-inf", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!"].contains(&cell);
    is_fault || is_number(cell) || cell.starts_with(char::is_numeric)
}

/// Whether its numbers could be names, as those of sensors or wavelengths are.
fn has_only_rising_integers(row: &Row) -> bool {
    let numbers =
        row.cells.iter().filter(|cell| is_number(cell)).map(|cell| cell.parse::<u64>().ok());
    numbers.collect::<Option<Vec<_>>>().is_some_and(|numbers| numbers.is_sorted_by(|a, b| a < b))
}

/// pandas names columns 0, 1, 2, ... if nobody else does, and leaves its index unnamed.
fn is_counting(row: &Row) -> bool {
    let has_index = row.cell(0).is_empty();
    let names = &row.cells[usize::from(has_index)..];
    (has_index || names.len() > 2) && names.iter().zip(0..).all(|(name, n)| *name == n.to_string())
}

/// The header, and the index of the first row of data.
fn find_header(rows: &[Row], width: usize, hints: &Hints) -> (Option<Row>, usize) {
    let columns_of = |test: fn(&str) -> bool| -> Vec<usize> {
        let count = |column| body(rows).iter().filter(|row| test(row.cell(column))).count();
        (0..width).filter(|&column| 2 * count(column) >= body(rows).len()).collect()
    };
    let (numbers, figures) = (columns_of(is_number), columns_of(is_figure));
    let filled = |row: &Row| row.cells.iter().filter(|cell| !cell.is_empty()).count();
    // A full row of readings with a word among them is faulty data, and must be reported as that.
    let is_faulty = |row: &Row| {
        row.cells.len() == width && filled(row) == width && !has_only_rising_integers(row)
    };
    let is_worded = |row: &Row| {
        !is_faulty(row)
            && figures
                .iter()
                .map(|&column| row.cell(column))
                .any(|cell| !is_figure(cell) && !is_gap(cell))
    };
    let is_data = |row: &Row| {
        let count = numbers.iter().filter(|&&column| is_number(row.cell(column))).count();
        row.cells.len() == width && 2 * count > numbers.len() && !is_worded(row)
    };
    let is_title = |row: &Row| filled(row) == 1 && row.cell(width - 1).is_empty();
    let may_name = |row: &Row| {
        !is_title(row) && (!has_number(row) || row.cells.len() == width) && is_worded(row)
    };
    let preamble = &rows[..rows.iter().position(is_data).unwrap_or(rows.len())];

    let (header, first) = if numbers.is_empty() {
        let is_file = |row: &Row| row.cells.iter().any(|cell| is_image(Path::new(cell)));
        let is_above = |row: &Row| row.cells.len() != width || is_title(row) && !is_file(row);
        let first = rows.iter().take_while(|row| is_above(row)).count();
        let is_header = |row: &Row| !is_file(row) && !is_label(row, &rows[first + 1..], hints);
        (rows.get(first).filter(|row| is_header(row)).map(|_| first), first)
    } else {
        // Rows of groups above the names, and of units below them, are no fuller than they.
        let candidates = (0..preamble.len()).filter(|&index| may_name(&rows[index]));
        let header = candidates.min_by_key(|&index| Reverse(filled(&rows[index])));
        let is_above = |row: &Row| {
            row.cells.len() < width
                || is_worded(row)
                || is_title(row) && !has_number(row) && !is_gap(row.cell(0))
        };
        let first = preamble.iter().take_while(|row| is_above(row)).count();
        let counts_on = |row: &Row| row.cell(0) == "1";
        let is_pandas =
            rows.get(first).is_some_and(is_counting) && !rows.get(first + 1).is_some_and(counts_on);
        (header.or(is_pandas.then_some(first)), first)
    };
    let named = rows.iter().take(preamble.len() + 1).position(|row| has_names(row, hints));
    let Some(header) = named.or(header) else { return (None, first) };
    let is_units = |row: &&Row| !numbers.is_empty() && is_worded(row) && !has_number(row);
    let units = rows[header + 1..].iter().take_while(is_units).count();
    (Some(rows[header].clone()), header + 1 + units)
}

/// In a table of words, the first row is data if it is like the `later` ones.
fn is_label(row: &Row, later: &[Row], hints: &Hints) -> bool {
    let recurs = |column, cell: &String| later.iter().any(|row| row.cell(column) == cell);
    row.cells[..row.used_width()].iter().enumerate().any(|(column, cell)| {
        is_figure(cell) || is_gap(cell) || hints.classes.contains(cell) || recurs(column, cell)
    })
}
