//! Weka's ARFF, turned into the lines of a CSV file.

use std::io;

use super::fields::MAX_FIELDS;
use super::lines::{AnyLines, Line, MAX_ROW_BYTES, bad_line};

pub struct Declarations {
    /// With the number of the `@data` line.
    pub header: Line,
    /// For each column; none unless it is nominal.
    pub classes: Vec<Vec<String>>,
}

fn after_keyword<'a>(line: &'a Line, keyword: &str) -> Option<&'a str> {
    let (start, rest) = line.text.trim_start().split_at_checked(keyword.len())?;
    (start.eq_ignore_ascii_case(keyword) && !rest.starts_with(char::is_alphanumeric))
        .then_some(rest)
}

pub fn is_start(line: &Line) -> bool {
    after_keyword(line, "@relation").is_some()
}

/// The first value of `text`, which is quoted or runs up to one of the `ends`, and what follows it.
fn value<'a>(text: &'a str, ends: &[char]) -> (String, &'a str) {
    let text = text.trim_start();
    let Some(quote) = text.chars().next().filter(|c| ['"', '\''].contains(c)) else {
        let (value, rest) = text.split_at(text.find(ends).unwrap_or(text.len()));
        return (value.trim().into(), rest);
    };
    let (mut value, mut rest) = (String::new(), text[1..].chars());
    while let Some(c) = rest.next().filter(|&c| c != quote) {
        value.extend(if c == '\\' { rest.next() } else { Some(c) });
    }
    (value, rest.as_str())
}

/// Up to any comment.
fn values(mut text: &str) -> Vec<String> {
    let ends: &[char] = if text.contains(',') { &[',', '%'] } else { &[' ', '\t', '%'] };
    let mut values = Vec::new();
    while !text.trim().is_empty() && !text.trim_start().starts_with('%') {
        let (value, rest) = value(text, ends);
        values.push(value);
        text = rest.trim_start().strip_prefix(',').unwrap_or(rest);
    }
    values
}

fn csv(cells: &[String]) -> String {
    let quoted = |cell: &String| match cell.contains([',', '"', '#', '`', '=']) {
        true => format!("\"{}\"", cell.replace('"', "\"\"")),
        false => cell.clone(),
    };
    cells.iter().map(quoted).collect::<Vec<_>>().join(",")
}

/// Reads from after `@relation` to `@data`.
pub fn declarations(lines: &mut AnyLines) -> io::Result<Declarations> {
    let (mut names, mut classes, mut size) = (Vec::new(), Vec::new(), 0);
    for line in lines {
        let line = line?;
        size += line.text.len() + 1;
        if size > MAX_ROW_BYTES || names.len() > MAX_FIELDS {
            return Err(io::Error::other(
                "has declarations past the limit of 4 MiB or 65536 attributes",
            ));
        }
        if after_keyword(&line, "@data").is_some() {
            return Ok(Declarations { header: Line { text: csv(&names), ..line }, classes });
        }
        if let Some(text) = after_keyword(&line, "@attribute") {
            let (name, kind) = value(text, &[' ', '\t', '{']);
            if kind.trim().eq_ignore_ascii_case("relational") {
                return Err(io::Error::other(format!(
                    "has the relational attribute {name:?}; save it with a column for each value"
                )));
            }
            let listed = kind.trim().strip_prefix('{').and_then(|list| list.rsplit_once('}'));
            classes.push(listed.map_or(Vec::new(), |(list, _)| values(list)));
            names.push(name);
        }
    }
    Err(io::Error::other("is ARFF without a line of @data"))
}

/// The lines after the declarations. A file that was joined on may repeat those.
pub fn as_csv(mut lines: AnyLines, declared: Declarations) -> AnyLines {
    Box::new(std::iter::from_fn(move || {
        let next = lines.next()?;
        let convert = |line: Line| {
            let number = line.number;
            if is_start(&line) {
                return match declarations(&mut lines)?.header {
                    header if header.text == declared.header.text => Ok(header),
                    _ => Err(io::Error::other(format!(
                        "line {number} starts a relation with other attributes"
                    ))),
                };
            }
            let text = match line.text.trim_start().chars().next() {
                Some('%') => "#".into(),
                Some('{') => {
                    return Err(bad_line(format!(
                        "line {number} is sparse ARFF; save it with every value"
                    )));
                }
                _ => csv(&values(&line.text)),
            };
            Ok(Line { number, text })
        };
        Some(next.and_then(convert))
    }))
}
