//! Where a table's data start, and which row above them is its header.
//!
//! The [`Body`] shows which columns hold numbers and times. The data start at the first row that
//! has those rather than words there. Of the rows above, the header is the one that names the most
//! columns, and the others are skipped: titles, settings, units and whatever else a logger writes.

use std::collections::HashSet;
use std::path::Path;

use super::body::Body;
use super::cell::{Kind, is_unit, kind};
use super::key::is_key_name;
use super::layout::Hints;
use super::number::is_gap;
use super::numeric_header;
use super::split::Row;
use crate::stream::source::is_image;

/// Both are indices of rows.
pub struct Start {
    pub header: Option<usize>,
    pub data: usize,
    /// The row that could as well be the header as the first row of data.
    pub doubt: Option<usize>,
}

pub struct Search<'a> {
    pub rows: &'a [Row],
    pub body: &'a Body<'a>,
    pub kinds: &'a [Kind],
    pub hints: &'a Hints,
    /// The first column is quoted, so a header may have no cell for it.
    pub has_row_names: bool,
}

fn has_file(row: &Row) -> bool {
    row.cells.iter().any(|cell| is_image(Path::new(cell)))
}

/// Whether it starts with a comment's mark, in a table whose `first` column holds no words.
pub fn is_remark(row: &Row, first: Kind) -> bool {
    let cell = row.cell(0);
    first != Kind::Word && cell.starts_with(['#', '%', '/', ';']) && kind(cell) == Kind::Word
}

impl<'a> Search<'a> {
    pub fn start(&self) -> Start {
        let Self { rows, hints, .. } = *self;
        let is_beside = |row: &Row| row.cells.len() < self.body.width || self.is_title(row);
        let first_whole = rows.iter().take_while(|row| is_beside(row)).count();
        let (header, data, is_guess) = match hints.has_header {
            Some(false) => {
                let is_above =
                    |row: &&Row| !self.fits(row) || self.is_title(row) || self.is_remark(row);
                (None, rows.iter().take_while(is_above).count(), false)
            }
            _ if !self.kinds.contains(&Kind::Number) => self.among_words(first_whole),
            _ => self.among_numbers(),
        };
        let takes_first = hints.has_header == Some(true) && header.is_none() && data < rows.len();
        let doubt = (is_guess && hints.has_header.is_none()).then(|| header.unwrap_or(data));
        match takes_first {
            true => Start { header: Some(data), data: data + 1, doubt },
            false => Start { header, data, doubt },
        }
    }

    /// The header, the first row of data, and whether that is a guess.
    fn among_numbers(&self) -> (Option<usize>, usize, bool) {
        let (rows, plain) = (self.rows, self.first_plain_row());
        let is_set_off = |at: usize| self.follows_blank(at + 1) || self.is_text(&rows[at]);
        let last_text = (0..plain).rfind(|&at| is_set_off(at));
        let is_pair = |row: &Row| row.used_width() == 2 && self.tally(row).starts_with_word;
        let has_settings = rows[..plain].iter().filter(|row| is_pair(row)).count() > 1;
        // A row of readings with a word among them is data, and is reported if that cell is used.
        let is_above = |at: usize| {
            let (row, is_narrow) = (&rows[at], rows[at].cells.len() < self.body.width);
            self.is_text(row)
                || self.tally(row).starts_with_word
                    && (is_narrow || Some(at) <= last_text || has_settings && is_pair(row))
        };
        let is_named = |at: usize| at < rows.len() && self.hints.are_in(&rows[at]);
        let candidates =
            (0..=plain).filter(|&at| is_named(at) || at < plain && self.may_name(&rows[at]));
        let header = candidates.max_by_key(|&at| (is_named(at), self.merit(&rows[at])));
        let is_torn = |row: &Row| {
            header.is_none() && row.cells.len() < self.body.width && !self.has_all_readings(row)
        };
        // Under a header, a row with a word for its time or its index is one of units.
        let has_key = |header: usize| {
            self.kinds[0] == Kind::Time
                || self.kinds[0] == Kind::Number && is_key_name(rows[header].cell(0))
        };
        let is_units = |row: &Row| header.is_some_and(has_key) && self.tally(row).starts_with_word;
        let below = header.map_or(0, |header| header + 1);
        let data = (below..plain)
            .find(|&at| !(is_above(at) || is_torn(&rows[at]) || is_units(&rows[at])))
            .unwrap_or(plain.max(below));
        let is_enough = |at| is_named(at) || self.names(&rows[at]) >= self.figures().count();
        if header.is_some_and(is_enough) || data == rows.len() || !self.fits(&rows[data]) {
            return (header, data, false);
        }
        match numeric_header::judge(&rows[data], &rows[data + 1..], self.kinds) {
            (true, is_guess) => {
                let units = rows[data + 1..].iter().take_while(|row| self.is_text(row)).count();
                (Some(data), data + 1 + units, is_guess)
            }
            (false, is_guess) => (header, data, is_guess && header.is_none()),
        }
    }

    /// In a table of words, the `first` row is data if it is like the later ones.
    fn among_words(&self, first: usize) -> (Option<usize>, usize, bool) {
        let Self { rows, hints, .. } = *self;
        let first = first + rows[first..].iter().take_while(|row| !self.fits(row)).count();
        let header = rows.iter().take(first + 2).position(|row| hints.are_in(row));
        let Some(row) = rows.get(first).filter(|_| header.is_none()) else {
            return (header, header.map_or(first, |header| header + 1), false);
        };
        let is_label = |(column, cell): (usize, &String)| {
            kind(cell) != Kind::Word
                || cell.starts_with(char::is_numeric)
                || hints.classes.contains(cell)
                || rows[first + 1..].iter().any(|row| row.cell(column) == cell)
        };
        if has_file(row) || row.cells[..row.used_width()].iter().enumerate().any(is_label) {
            return (None, first, false);
        }
        let is_usual =
            |cell: &String| ["label", "class", "target"].contains(&&*cell.to_lowercase());
        let is_sure = row.cells.iter().any(is_usual) || rows.last().is_some_and(has_file);
        (Some(first), first + 1, !is_sure)
    }

    /// Settings can be like the rows of data. A row of new names below them shows what they are.
    fn first_plain_row(&self) -> usize {
        let Self { rows, body, .. } = *self;
        let is_plain = |row: &Row| {
            let Tally { readings, words, .. } = self.tally(row);
            self.fits(row)
                && !self.is_remark(row)
                && words == 0
                && 2 * readings > self.figures().count()
        };
        let from = |start: usize| (start..rows.len()).find(|&at| is_plain(&rows[at]));
        let in_body =
            || rows.iter().position(|row| body.rows.first().is_some_and(|b| b.line == row.line));
        let first = from(0).or_else(in_body).unwrap_or(rows.len());
        let is_header = |row: &Row| {
            self.may_name(row) && self.names(row) >= body.width.max(2) - usize::from(body.width > 2)
        };
        let is_new = |at: usize| {
            let names: HashSet<_> = rows[at].cells.iter().collect();
            !rows[..at].iter().any(|row| row.cells.iter().collect::<HashSet<_>>() == names)
        };
        let has_header = rows[..first].iter().any(is_header);
        let settings =
            body.are_settings[first..].iter().take_while(|&&is_setting| is_setting).count();
        let restarts = |&at: &usize| {
            let is_named = self.hints.are_in(&rows[at]);
            is_header(&rows[at])
                && (self.follows_blank(at) || !has_header && body.width > 1 || is_named)
                && is_new(at)
        };
        let mut later = first + 1..rows.len().min(first + settings.max(1) + 1);
        later.find(restarts).and_then(from).unwrap_or(first)
    }

    /// Whether more lines lie between this row and the one before than between the last two.
    fn follows_blank(&self, at: usize) -> bool {
        let step = |at: usize| Some(self.rows.get(at)?.line - self.rows[at.checked_sub(1)?].line);
        step(at) > step(self.rows.len() - 1)
    }

    /// The columns of numbers and times.
    fn figures(&self) -> impl Iterator<Item = usize> + use<'a> {
        let kinds = self.kinds;
        (0..kinds.len()).filter(move |&column| matches!(kinds[column], Kind::Number | Kind::Time))
    }

    fn tally(&self, row: &Row) -> Tally {
        let mut tally = Tally::default();
        for (index, column) in self.figures().take_while(|&c| c < row.cells.len()).enumerate() {
            let cell = row.cell(column);
            if kind(cell) == self.kinds[column] || self.hints.classes.iter().any(|c| c == cell) {
                tally.readings += 1;
                // 1 is the unit of a count.
                tally.starts_with_reading |=
                    index == 0 && !(cell == "1" && row.cells.iter().any(|c| is_unit(c)));
            } else if !is_gap(cell) {
                tally.words += 1;
                tally.starts_with_word |= index == 0;
                tally.has_label |= is_unit(cell) || is_key_name(cell);
            }
        }
        tally
    }

    /// Whether it differs from the later rows only in the words after its last reading.
    pub fn has_all_readings(&self, row: &Row) -> bool {
        self.tally(row).readings == self.figures().count()
            && row.cells.iter().skip(self.body.width).all(|cell| kind(cell) != Kind::Number)
    }

    fn fits(&self, row: &Row) -> bool {
        row.cells.len() == self.body.width || row.fits(self.body.width, self.body.width)
    }

    fn is_remark(&self, row: &Row) -> bool {
        self.kinds.first().is_some_and(|&first| is_remark(row, first))
    }

    fn is_title(&self, row: &Row) -> bool {
        let filled = || row.cells.iter().filter(|cell| !cell.is_empty());
        filled().count() == 1
            && row.cell(self.body.width.saturating_sub(1)).is_empty()
            && filled().all(|cell| kind(cell) == Kind::Word)
            && !has_file(row)
    }

    fn is_text(&self, row: &Row) -> bool {
        let Tally { readings, words, has_label, starts_with_reading, .. } = self.tally(row);
        let chosen = &self.hints.column_numbers;
        let is_number = |&column: &usize| kind(row.cell(column)) == Kind::Number;
        let serves = !chosen.is_empty() && chosen.iter().all(is_number);
        let is_worded = has_label || words > readings && !serves;
        let is_units = has_label && words > readings && !serves && self.kinds[0] != Kind::Time;
        self.is_remark(row)
            || self.is_title(row)
            || (is_units || is_worded && !starts_with_reading) && !has_file(row)
    }

    fn may_name(&self, row: &Row) -> bool {
        let names_one = self.has_row_names && self.body.width == 2 && row.cells.len() == 1;
        let is_setting = self.tally(row).readings > 0 && row.cells.len() < self.body.width;
        let is_prose = self.is_remark(row) && row.used_width().abs_diff(self.body.width) > 1;
        self.is_text(row) && (names_one || !self.is_title(row)) && !is_setting && !is_prose
    }

    /// The different words that it has over the table's columns.
    fn names(&self, row: &Row) -> usize {
        let cells = row.cells.iter().take(self.body.width).skip(self.is_remark(row).into());
        let is_name =
            |cell: &&String| kind(cell) == Kind::Word && cell.contains(char::is_alphanumeric);
        cells.filter(is_name).collect::<HashSet<_>>().len()
    }

    /// As a header. A unit or a number is half a name. Of equals, the last is taken.
    fn merit(&self, row: &Row) -> (usize, bool) {
        let cells: HashSet<_> = row.cells.iter().take(self.body.width).collect();
        let units = cells
            .iter()
            .filter(|cell| {
                is_unit(cell) || kind(cell) == Kind::Word && cell.starts_with(char::is_numeric)
            })
            .count();
        let numbers = cells.iter().filter(|cell| matches!(kind(cell), Kind::Number | Kind::Time));
        let is_near = row.used_width().abs_diff(self.body.width) <= 1;
        let lacks_index =
            row.cell(0).is_empty() || self.has_row_names && !self.fits(row) && is_near;
        let halves = 2 * self.names(row) + numbers.count() + usize::from(lacks_index);
        (halves.saturating_sub(units), is_near)
    }
}

/// What a row has in the columns of numbers and times.
#[derive(Default)]
struct Tally {
    readings: usize,
    words: usize,
    starts_with_reading: bool,
    starts_with_word: bool,
    /// A unit, or a name such as "time".
    has_label: bool,
}
