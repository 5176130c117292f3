//! The rows near the end of a table's first lines that are surely data, and what their columns hold.

use std::collections::{HashMap, HashSet};

use super::cell::{Kind, kind};
use super::number::is_number;
use super::split::Row;

pub struct Body<'a> {
    /// All have `width` cells.
    pub rows: Vec<&'a Row>,
    pub width: usize,
    /// For each of the table's rows: whether it starts with a word that starts no other, as a
    /// setting or a line of a summary does.
    pub are_settings: Vec<bool>,
}

pub fn has_number(row: &Row) -> bool {
    row.cells.iter().any(|cell| is_number(cell))
}

/// The commonest, and of those the widest.
fn usual_width<'a>(rows: impl Iterator<Item = &'a Row>) -> usize {
    let mut counts = HashMap::<_, usize>::new();
    rows.for_each(|row| *counts.entry(row.cells.len()).or_default() += 1);
    counts.into_iter().max_by_key(|&(width, count)| (count, width)).map_or(0, |(width, _)| width)
}

impl<'a> Body<'a> {
    /// The later half of the rows that have numbers and are no settings. In a table whose rows each
    /// have a name of their own, or no numbers, it is the later half of the rows that end it.
    pub fn of(rows: &'a [Row]) -> Self {
        let mut starts = HashMap::<_, usize>::new();
        rows.iter().for_each(|row| *starts.entry(row.cell(0)).or_default() += 1);
        // A logger that starts again repeats what stood above its first row.
        let is_led = |row: &Row| kind(row.cell(0)) == Kind::Word;
        let top = &rows[..rows.iter().position(|row| !is_led(row) && has_number(row)).unwrap_or(0)];
        let top = top.iter().filter(|_| !top.last().is_some_and(has_number));
        let top: HashSet<_> =
            top.filter(|row| row.cells.len() > 1).map(|row| row.cell(0)).collect();
        let is_repeat =
            |row: &Row| is_led(row) && starts[row.cell(0)] > 1 && top.contains(row.cell(0));
        let is_setting = |row: &Row| is_led(row) && starts[row.cell(0)] == 1 || is_repeat(row);
        let are_settings: Vec<bool> = rows.iter().map(is_setting).collect();
        let is_sure = |&at: &usize| !are_settings[at] && has_number(&rows[at]);
        let sure: Vec<usize> = (0..rows.len()).filter(is_sure).collect();
        let rest = &rows[sure.last().map_or(0, |last| last + 1)..];
        let of_width = |rows: &'a [Row], width| -> Vec<&Row> {
            rows.iter().filter(|row| row.cells.len() == width).collect()
        };
        if sure.is_empty()
            || rest.iter().filter(|row| has_number(row) && !is_repeat(row)).count() > sure.len()
        {
            let width = usual_width(rest.iter().rev().take(3));
            let mut rows = of_width(rest, width);
            return Self { rows: rows.split_off(rows.len() / 2), width, are_settings };
        }
        // With five, torn rows are outvoted.
        let first = sure[(sure.len() / 2).min(sure.len().saturating_sub(5))];
        let later = &rows[first..rows.len() - rest.len()];
        let width = usual_width(later.iter().filter(|row| has_number(row) && !is_repeat(row)));
        let mut rows = of_width(later, width);
        rows.retain(|row| !is_repeat(row) && (width == 1 || has_number(row) || is_setting(row)));
        Self { rows, width, are_settings }
    }

    pub fn cells(&self, column: usize) -> impl Iterator<Item = &'a str> + Clone {
        self.rows.iter().map(move |row| row.cell(column))
    }

    /// What most of each column's filled cells hold.
    pub fn kinds(&self) -> Vec<Kind> {
        let usual = |column| {
            let mut counts = [0; 4];
            self.cells(column).for_each(|cell| counts[kind(cell) as usize] += 1);
            let kinds = [Kind::Word, Kind::Time, Kind::Number].into_iter();
            let present = kinds.filter(|&kind| counts[kind as usize] > 0);
            present.max_by_key(|&kind| counts[kind as usize]).unwrap_or(Kind::Gap)
        };
        (0..self.width).map(usual).collect()
    }
}
