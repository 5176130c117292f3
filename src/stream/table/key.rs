//! The columns that say which row it is, rather than what was measured.

use super::{Table, is_gap, is_number};

const TIMES: [&str; 12] = [
    "time",
    "timestamp",
    "ts",
    "date",
    "datetime",
    "epoch",
    "unix",
    "unixtime",
    "millis",
    "elapsed",
    "year",
    "day",
];
const UNITS: [&str; 9] = ["s", "sec", "secs", "seconds", "ms", "us", "ns", "utc", "stamp"];
const INDICES: [&str; 10] =
    ["id", "index", "idx", "no", "seq", "sequence", "row", "sample", "step", "frame"];

/// In the order of preference.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Key {
    Time,
    Index,
    Text,
}

/// Seconds since 1970 for the years 2001 to 2039, or thousandths of them, and so on.
fn is_epoch(value: f64) -> bool {
    [1.0, 1e3, 1e6, 1e9].iter().any(|unit| (1e9..2.2e9).contains(&(value / unit)))
}

/// In lower case, without a unit, and without the objects that a field is nested in.
fn stem(name: &str) -> String {
    let name = name.split(['(', '[']).next().unwrap_or_default().trim_end_matches('.');
    let name = name.rsplit('.').next().unwrap_or_default().to_lowercase();
    let mut words: Vec<_> = name.split(|c: char| !c.is_alphanumeric()).collect();
    words.retain(|word| !word.is_empty());
    words.pop_if(|word| UNITS.contains(word));
    words.concat()
}

pub fn is_key_name(name: &str) -> bool {
    let stem = stem(name);
    TIMES.contains(&stem.as_str()) || INDICES.contains(&stem.as_str())
}

impl Table {
    fn key_kind(&self, column: usize) -> Option<Key> {
        let cells = self.examples().iter().map(|row| row.cell(column)).filter(|cell| !is_gap(cell));
        let cells: Vec<&str> = cells.collect();
        let (first, name) = (*cells.first()?, self.heading(column));
        let stem = stem(name.unwrap_or_default());
        let is_time = TIMES.contains(&stem.as_str());
        if !cells.iter().any(|cell| is_number(cell)) {
            let is_date = first.starts_with(char::is_numeric) && first.contains([':', '-', '/']);
            // InfluxDB puts the query's start and stop before each row's time.
            let is_fixed = cells.len() > 2 && cells.iter().all(|&cell| cell == first);
            return Some(if is_time || is_date && !is_fixed { Key::Time } else { Key::Text });
        }
        let values = cells.iter().filter_map(|cell| cell.replace(',', ".").parse().ok());
        let values: Vec<f64> = values.collect();
        let (start, rises) = (*values.first()?, values.is_sorted_by(|a, b| a < b));
        // A "time" that goes up and down is a duration, and such an "index" is a reading too.
        let is_ordered = values.is_sorted() || values.iter().rev().is_sorted();
        let are_epochs = values.iter().copied().all(is_epoch);
        // "t" is also a temperature.
        let is_clock = name == Some("t") && rises && (start == 0.0 || values.len() >= 10);
        if is_time && (is_ordered || are_epochs) || are_epochs && values.is_sorted() || is_clock {
            return Some(Key::Time);
        }
        let is_named = INDICES.contains(&stem.as_str()) || name == Some("#");
        let is_index = is_named && is_ordered || self.is_unnamed_index(column);
        (is_index && values.iter().all(|v| v.fract() == 0.0)).then_some(Key::Index)
    }

    pub(super) fn is_time(&self, column: usize) -> bool {
        self.key_kind(column) == Some(Key::Time)
    }

    /// Whether the column holds times, indices or words.
    pub fn is_key(&self, column: usize) -> bool {
        self.key_kind(column).is_some()
    }

    /// The first column of times, else of indices, else of words, that is not among the `targets`.
    pub fn key(&self, targets: &[usize]) -> Option<usize> {
        let columns = (0..self.width()).filter(|column| !targets.contains(column));
        Some(columns.filter_map(|column| Some((self.key_kind(column)?, column))).min()?.1)
    }
}
