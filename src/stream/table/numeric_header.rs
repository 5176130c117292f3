//! Whether the numbers in a table's first row are names, as those of sensors or wavelengths are.

use std::collections::HashSet;

use super::cell::{Kind, kind};
use super::split::Row;

fn value(cell: &str) -> Option<f64> {
    cell.replace(',', ".").parse().ok().filter(|value: &f64| value.is_finite())
}

fn is_whole(cell: &str) -> bool {
    cell.parse::<u64>().is_ok()
}

/// Whether `row` is a header, and whether that is a guess. `kinds` are those of the `later` rows.
pub fn judge(row: &Row, later: &[Row], kinds: &[Kind]) -> (bool, bool) {
    let is_number = |&column: &usize| kind(row.cell(column)) == Kind::Number;
    let columns: Vec<usize> = (0..row.cells.len()).filter(is_number).collect();
    let names = || columns.iter().map(|&column| row.cell(column));
    let below = |column| later.iter().map(move |row| row.cell(column));
    let range = |column| {
        let values = || below(column).filter_map(value);
        Some((value(row.cell(column))?, values().reduce(f64::min)?, values().reduce(f64::max)?))
    };
    let all =
        |test: fn((f64, f64, f64)) -> bool| columns.iter().all(|&c| range(c).is_some_and(test));
    let is_word = |column: usize| {
        matches!(kinds[column], Kind::Number | Kind::Time) && kind(row.cell(column)) == Kind::Word
    };
    let has_word = (0..kinds.len()).any(is_word);
    if names().collect::<HashSet<_>>().len() < columns.len().max(1) {
        return (false, has_word);
    }

    // pandas leaves its index unnamed, and names columns 0, 1, 2, ... if nobody else does.
    let counts_from =
        |first: u64| below(0).zip(first..).take(3).all(|(cell, n)| cell == n.to_string());
    let has_index = matches!(kinds[0], Kind::Time | Kind::Word) || counts_from(0) || counts_from(1);
    let lacks_index = row.cell(0).is_empty() && has_index;
    let counts = names().zip(0..).all(|(name, n)| name == n.to_string());
    if counts && (row.cell(0).is_empty() || columns.len() + usize::from(has_word) > 2) {
        let counts_on = !row.cell(0).is_empty()
            && later
                .first()
                .is_some_and(|next| ["1", &columns.len().to_string()].contains(&next.cell(0)));
        return (!counts_on, !lacks_index);
    }

    let are_whole = names().all(is_whole);
    let has_fractions = |&column: &usize| {
        below(column).any(|cell| value(cell).is_some() && cell.contains(['.', ',']))
    };
    let differ_in_form = are_whole && columns.iter().all(has_fractions);
    let stand_out = all(|(name, low, high)| !(2.0 * low - high..=2.0 * high - low).contains(&name));
    let are_far = columns.len() > 1 && all(|(name, low, high)| name > 10.0 * high.max(-low));
    let lacks_reading = has_word || row.cell(0).is_empty() && kinds[0] != Kind::Gap;
    let is_header = lacks_index
        && (are_far
            || stand_out && later.len() > 2
            || differ_in_form
            || are_whole && kinds[0] != Kind::Word)
        || has_index && is_word(0) && are_whole
        || lacks_reading && (differ_in_form && stand_out || are_far)
        || differ_in_form && are_far;
    let is_odd = (columns.len() > 1 || counts)
        && (differ_in_form || are_whole && stand_out && later.len() > 1);
    (is_header, is_header || lacks_index || has_word || is_odd)
}
