//! What separates a table's cells, and what ends its rows.

use std::cmp::Reverse;

use super::body::{Body, has_number};
use super::cell::{Kind, kind};
use super::lines::Line;
use super::number::{is_gap, is_number};
use super::split::{Dialect, Row, Rows};

/// Stands for the separator of a table with one column.
const NO_SEPARATOR: u8 = 0x1F;
const SEPARATORS: [u8; 5] = [b'\t', b';', b',', b'|', b' '];
const TERMINATORS: [char; 6] = [';', ',', '|', '*', '#', '$'];

/// The rows that are not blank, up to the first fault, and apart from them the comments.
pub fn parse(lines: &[Line], dialect: Dialect) -> (Vec<Row>, Vec<Row>) {
    let mut rows = Rows::new(lines.iter().cloned().map(Ok), dialect, None);
    let rows = std::iter::from_fn(|| rows.read().ok()?).filter(|row| !row.is_blank());
    rows.partition(|row| !row.is_comment)
}

/// The dialect that gives the most rows of one width.
pub fn of(lines: &[Line]) -> Dialect {
    let last_lines = lines.iter().rev().filter(|line| line.comment().is_none());
    let last_lines = last_lines.map(|line| line.text.trim_end()).filter(|text| !text.is_empty());
    // A word may end in any mark but a semicolon, as "C#" does.
    let ends = |&mark: &char| {
        let mut texts = last_lines.clone().take(3).filter_map(|text| text.strip_suffix(mark));
        texts.any(|text| mark == ';' || text.trim_end().ends_with(|c: char| c.is_ascii_digit()))
    };
    let dialect = |separator: u8| {
        let terminator =
            TERMINATORS.into_iter().filter(|&mark| mark != separator.into()).find(ends);
        Dialect { separator, terminator }
    };
    let fit = |&separator: &u8| {
        let rows = parse(lines, dialect(separator)).0;
        let Body { rows: body, width, are_settings } = Body::of(&rows);
        let last = body.last().filter(|_| width > 1)?;
        // Names have spaces too.
        let is_name = |cell: &String| cell.contains([',', ';']) && kind(cell) == Kind::Word;
        let numbers = last.cells.iter().filter(|cell| kind(cell) != Kind::Word).count();
        let has_names = last.cells.iter().any(is_name) && numbers <= width / 2 + 1;
        if separator == b' ' && (numbers < 2 || !has_number(last) || has_names) {
            return None;
        }
        let whole = || rows.iter().zip(&are_settings).filter(|(row, _)| row.cells.len() == width);
        let sure = whole().filter(|&(row, &is_setting)| !is_setting && has_number(row)).count();
        let splits = body.iter().any(|row| row.used_width() > 1 || has_number(row));
        // Rows that each start with a name of their own, such as "day 1 10:00", are never sure.
        let has_data = sure > 0 || separator != b' ' && has_number(last);
        Some((has_data, splits, separator != b' ', sure, whole().count()))
    };
    let fits = SEPARATORS.iter().filter_map(|separator| Some((*separator, fit(separator)?)));
    let best = fits.min_by_key(|&(_, fit)| Reverse(fit)).filter(|_| !is_one_column(lines));
    dialect(best.map_or(NO_SEPARATOR, |(separator, _)| separator))
}

/// As R does with the names of rows.
pub fn quotes_first_cell(lines: &[Line]) -> bool {
    let last = lines.iter().map(|line| line.text.trim()).rfind(|text| !text.is_empty());
    last.is_some_and(|text| text.starts_with('"') && !text.ends_with('"'))
}

/// "1,5" is one number if its header is one name, or if it stands among numbers like "2".
fn is_one_column(lines: &[Line]) -> bool {
    let rows = parse(lines, Dialect { separator: NO_SEPARATOR, terminator: None }).0;
    let cells: Vec<&str> = rows.iter().map(|row| row.cell(0)).collect();
    let is_lone = |cell: &&str| (is_number(cell) || is_gap(cell)) && !cell.ends_with(',');
    let (above, data) =
        cells.split_at(cells.iter().rposition(|c| !is_lone(c)).map_or(0, |at| at + 1));
    let is_whole = |cell: &&str| !cell.contains([',', ' ', '\t', ';']);
    let is_under_name = above.last().is_some_and(|name| !name.contains(char::is_numeric))
        && !above.iter().any(|cell| cell.starts_with(char::is_numeric));
    // Under two names, a row without a comma is torn.
    let has_two_names = above.last().is_some_and(|name| name.contains(',') && !name.contains(", "))
        && 2 * data.iter().filter(|cell| cell.contains(',')).count() >= data.len();
    !data.is_empty()
        && (above.len() <= data.len() || is_under_name)
        && above.last().into_iter().chain(data).any(is_whole)
        && !has_two_names
        && !quotes_first_cell(lines)
}
