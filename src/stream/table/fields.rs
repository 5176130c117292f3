//! Tables whose lines name their own fields: JSON Lines, and `name:value`. Each name is a column.

use std::collections::{HashMap, HashSet};
use std::io;

use super::layout::{Format, Hints, Layout};
use super::lines::Line;
use super::number::is_number;
use super::split::Row;
use super::{json, pairs};

pub const MAX_FIELDS: usize = 1 << 16;
const NEW_FIELDS_NAMED: usize = 8;

/// Names, and values as they were written.
pub type Fields = Vec<(String, String)>;

/// The error completes a sentence that starts with the line.
fn parse(line: &Line, format: Format) -> Result<Fields, String> {
    if format == Format::Json {
        return json::fields(&line.text);
    }
    let fields = pairs::fields(&line.text).ok_or("is not of the form name:value")?;
    let mut names = HashSet::new();
    match fields.iter().find(|(name, _)| !names.insert(name)) {
        Some((name, _)) => Err(format!("has {name:?} twice; give each reading a name of its own")),
        None => Ok(fields),
    }
}

fn has_content(line: &Line) -> bool {
    !line.text.trim().is_empty() && line.comment().is_none()
}

/// Which lines are rows of `name:value`. Settings look the same, but their names do not come again.
fn are_pairs(lines: &[&Line]) -> Vec<bool> {
    let is_reading = |(_, value): &(String, String)| is_number(value);
    let readings =
        |line: &&Line| pairs::fields(&line.text).filter(|fields| fields.iter().any(is_reading));
    let rows: Vec<Fields> = lines.iter().map(|line| readings(line).unwrap_or_default()).collect();
    let mut counts = HashMap::<_, usize>::new();
    rows.iter().flatten().for_each(|(name, _)| *counts.entry(name).or_default() += 1);
    let recurs = |row: &Fields| row.iter().any(|(name, _)| counts[name] > 1);
    let is_only = |at: usize| at + 1 == rows.len() && !rows[at].is_empty();
    // A board's banner may have such lines too, but other text sets them off from the last rows.
    let last: HashSet<_> = rows
        .iter()
        .rfind(|row| !row.is_empty())
        .into_iter()
        .flatten()
        .map(|(name, _)| name)
        .collect();
    let first = rows.iter().position(|row| row.iter().any(|(name, _)| last.contains(name)));
    let banner = rows[..first.unwrap_or(0)].iter().rposition(Vec::is_empty);
    (0..rows.len()).map(|at| Some(at) > banner && (recurs(&rows[at]) || is_only(at))).collect()
}

/// Whether it could be a row of an ordinary table.
fn has_cells(line: &Line) -> bool {
    let numbers =
        |separators: &[char]| line.text.split(separators).filter(|c| is_number(c.trim())).count();
    let is_reading = |fields: Fields| fields.iter().any(|(_, value)| is_number(value));
    (numbers(&[',', ';', '\t', '|']) > 0 || numbers(&[' ']) > 1)
        && !pairs::fields(&line.text).is_some_and(is_reading)
}

/// The first line that `are_rows`, if half of those from there on are, and fewer above have cells.
fn first_row(lines: &[&Line], are_rows: &[bool]) -> Option<usize> {
    let first = are_rows.iter().position(|&is_row| is_row)?;
    let count = are_rows.iter().filter(|&&is_row| is_row).count();
    let others = lines[..first].iter().filter(|line| has_cells(line)).count();
    (2 * count >= lines.len() - first && count >= others).then_some(first)
}

/// None if the lines are of neither form. The columns are in the order of their first appearance.
pub fn layout(lines: &[Line], hints: &Hints) -> Option<Layout> {
    let lines: Vec<&Line> =
        lines.iter().filter(|line| has_content(line) && !hints.is_declared).collect();
    let are_json: Vec<bool> = lines.iter().map(|line| json::is_json(&line.text)).collect();
    let (format, first) = match first_row(&lines, &are_json) {
        Some(first) => (Format::Json, first),
        None if hints.has_header == Some(true) || has_cells(lines.last()?) => return None,
        None => (Format::Pairs, first_row(&lines, &are_pairs(&lines))?),
    };
    let mut rows: Vec<_> =
        lines[first..].iter().filter_map(|l| Some((l.number, parse(l, format).ok()?))).collect();
    let mut preamble_end = lines[..first].last().map_or(0, |line| line.number);
    // A serial port is opened amid a line, whose names are then the end of the next line's.
    let spelled =
        |fields: &Fields| fields.iter().map(|(name, _)| format!("{name}:")).collect::<String>();
    if let (Format::Pairs, [(line, torn), (_, whole), ..]) = (format, &rows[..])
        && spelled(whole).strip_suffix(&spelled(torn)).is_some_and(|lost| !lost.is_empty())
    {
        preamble_end = *line;
        rows.remove(0);
    }
    let (mut columns, mut names) = (HashMap::new(), Vec::new());
    for (name, _) in rows.iter().flat_map(|(_, fields)| fields) {
        if !columns.contains_key(name) && names.len() < MAX_FIELDS {
            columns.insert(name.clone(), names.len());
            names.push(name.clone());
        }
    }
    // Each row has a cell for every name, however short its line is.
    rows.truncate((64 * MAX_FIELDS / names.len().max(1)).max(1));
    Some(Layout {
        format,
        width: names.len(),
        least_width: names.len(),
        header: Some(Row::new(0, names)),
        preamble_end,
        ends_in_text: rows.last().map(|row| row.0) != lines.last().map(|line| line.number),
        examples: rows.into_iter().map(|(line, fields)| row(line, fields, &columns)).collect(),
        ..Layout::default()
    })
}

fn row(line: u64, fields: Fields, columns: &HashMap<String, usize>) -> Row {
    let mut row = Row::new(line, vec![String::new(); columns.len()]);
    for (name, value) in fields {
        if let Some(&column) = columns.get(&name) {
            row.cells[column] = value;
        }
    }
    // An object without readings is a row of gaps, not a blank line.
    if row.is_blank() {
        row.cells.fill("null".into());
    }
    row
}

pub struct Rows<I> {
    lines: I,
    format: Format,
    columns: HashMap<String, usize>,
    /// The fields that came too late to be columns, and have been warned of. None if the user has
    /// chosen the columns.
    left_out: Option<Vec<String>>,
}

impl<I: Iterator<Item = io::Result<Line>>> Rows<I> {
    pub fn new(lines: I, format: Format, names: &[String], are_chosen: bool) -> Self {
        let columns = names.iter().cloned().zip(0..).collect();
        Self { lines, format, columns, left_out: (!are_chosen).then(Vec::new) }
    }

    pub fn read(&mut self) -> io::Result<Option<Row>> {
        let line =
            self.lines.find(|line| !line.as_ref().is_ok_and(|line| line.text.trim().is_empty()));
        let Some(line) = line.transpose()? else { return Ok(None) };
        Ok(Some(match parse(&line, self.format) {
            _ if !has_content(&line) => {
                Row { is_comment: true, ..Row::new(line.number, Vec::new()) }
            }
            Ok(fields) => {
                self.warn_of_new(&fields, line.number);
                row(line.number, fields, &self.columns)
            }
            Err(problem) => Row { fault: Some(problem), ..Row::new(line.number, Vec::new()) },
        }))
    }

    fn warn_of_new(&mut self, fields: &Fields, line: u64) {
        let Some(left_out) = &mut self.left_out else { return };
        for (name, value) in fields.iter().filter(|(name, _)| !self.columns.contains_key(name)) {
            if left_out.len() < NEW_FIELDS_NAMED && !left_out.contains(name) && is_number(value) {
                tracing::warn!(
                    "the field {name:?} first comes on line {line}, too late to be a column, so it is left out"
                );
                left_out.push(name.clone());
            }
        }
    }
}
