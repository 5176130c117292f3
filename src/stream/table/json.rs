//! JSON Lines: each line is a row, and its fields are the columns, nested ones by dotted names.

use std::collections::HashMap;
use std::{fmt, io};

use serde::de::{Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use super::layout::Layout;
use super::lines::Line;
use super::number::is_number;
use super::split::Row;

const MAX_FIELDS: usize = 1 << 16;
const MAX_NAME_BYTES: usize = 255;
const MAX_DEPTH: usize = 16;
const NEW_FIELDS_NAMED: usize = 8;

/// Names, and values as they were written.
type Fields = Vec<(String, String)>;

/// Gives an object's members in their order, or an array's, numbered from 1.
struct Members;

impl<'a> Visitor<'a> for Members {
    type Value = Vec<(String, &'a RawValue)>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut object: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| object.next_entry().transpose()).collect()
    }

    fn visit_seq<A: SeqAccess<'a>>(self, mut array: A) -> Result<Self::Value, A::Error> {
        let values = std::iter::from_fn(|| array.next_element().transpose());
        values.zip(1u32..).map(|(value, number)| Ok((number.to_string(), value?))).collect()
    }
}

/// The errors complete a sentence that starts with the line.
fn flatten(text: &str, prefix: &str, depth: usize, fields: &mut Fields) -> Result<(), String> {
    let malformed = |error: serde_json::Error| {
        format!("is not one JSON object: {}", error.to_string().replace("line 1 column", "byte"))
    };
    let mut parser = serde_json::Deserializer::from_str(text);
    let members = parser.deserialize_any(Members).map_err(malformed)?;
    parser.end().map_err(malformed)?;
    for (name, value) in members {
        let (name, value) = (format!("{prefix}{name}"), value.get());
        if fields.len() == MAX_FIELDS || name.len() > MAX_NAME_BYTES || depth == MAX_DEPTH {
            return Err(format!(
                "is past the limit of {MAX_FIELDS} fields, {MAX_DEPTH} deep, with names of {MAX_NAME_BYTES} bytes"
            ));
        }
        match value.as_bytes()[0] {
            b'{' if depth == 0 && text.starts_with('[') => {
                return Err("is a list of objects; write each on a line of its own".into());
            }
            b'{' | b'[' => flatten(value, &(name + "."), depth + 1, fields)?,
            b'"' => {
                let value: String = serde_json::from_str(value).map_err(malformed)?;
                fields.push((name, value.trim().into()));
            }
            _ => fields.push((name, value.into())),
        }
    }
    Ok(())
}

/// Python and C write `NaN` and `Infinity` bare, which JSON does not allow.
fn quote_non_finite(text: &str) -> String {
    let (mut quoted, mut in_string, mut is_escaped) = (String::new(), false, false);
    for piece in text.split_inclusive(['"', '\\', ',', ':', '[', ']', '}']) {
        let word = piece.trim_end_matches([',', ']', '}']).trim();
        let is_bare = |name: &&str| word.trim_start_matches('-').eq_ignore_ascii_case(name);
        match ["NaN", "inf", "Infinity"].into_iter().find(is_bare).filter(|_| !in_string) {
            Some(name) => quoted += &piece.replace(word, &format!("\"{name}\"")),
            None => quoted += piece,
        }
        let is_plain = !(is_escaped && piece.len() == 1);
        in_string ^= is_plain && piece.ends_with('"');
        is_escaped = is_plain && piece.ends_with('\\');
    }
    quoted
}

fn fields(line: &Line) -> Result<Fields, String> {
    let parse = |text: &str| {
        let mut fields = Fields::new();
        flatten(text.trim(), "", 0, &mut fields).map(|()| fields)
    };
    parse(&line.text).or_else(|_| parse(&quote_non_finite(&line.text)))
}

fn has_content(line: &Line) -> bool {
    !line.text.trim().is_empty() && line.comment().is_none()
}

/// None unless half of the lines are JSON. The columns are in the order of their first appearance.
pub fn layout(lines: &[Line]) -> Option<Layout> {
    let lines: Vec<&Line> = lines.iter().filter(|line| has_content(line)).collect();
    let is_json = |line: &Line| {
        let text = line.text.trim_start();
        let inside = text.trim_start_matches('[').strip_prefix('{').map(str::trim_start);
        inside.is_some_and(|rest| rest.is_empty() || rest.starts_with(['"', '\'', '}']))
            || text.starts_with('[') && fields(line).is_ok()
    };
    if 2 * lines.iter().filter(|line| is_json(line)).count() < lines.len().max(1) {
        return None;
    }
    let rows: Vec<_> = lines.iter().filter_map(|l| Some((l.number, fields(l).ok()?))).collect();
    let (mut columns, mut names) = (HashMap::new(), Vec::new());
    for (name, _) in rows.iter().flat_map(|(_, fields)| fields) {
        if !columns.contains_key(name) && names.len() < MAX_FIELDS {
            columns.insert(name.clone(), names.len());
            names.push(name.clone());
        }
    }
    Some(Layout {
        separator: None,
        width: names.len(),
        header: Some(Row::new(0, names)),
        preamble_end: 0,
        examples: rows.into_iter().map(|(line, fields)| row(line, fields, &columns)).collect(),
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
    columns: HashMap<String, usize>,
    /// The fields that came too late to be columns, and have been warned of. None if the user has
    /// chosen the columns.
    left_out: Option<Vec<String>>,
}

impl<I: Iterator<Item = io::Result<Line>>> Rows<I> {
    pub fn new(lines: I, names: &[String], are_chosen: bool) -> Self {
        let columns = names.iter().cloned().zip(0..).collect();
        Self { lines, columns, left_out: (!are_chosen).then(Vec::new) }
    }

    pub fn read(&mut self) -> io::Result<Option<Row>> {
        let line = self.lines.find(|line| line.as_ref().map_or(true, has_content));
        let Some(line) = line.transpose()? else { return Ok(None) };
        Ok(Some(match fields(&line) {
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
