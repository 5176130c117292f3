//! Columns as users choose them: by name, by number from 1, or by a range of numbers.

use std::ops::RangeInclusive;

use super::split::Row;
use crate::model::suggest;
use crate::stream::composed;

fn words(list: &str) -> impl Iterator<Item = &str> {
    list.split(',').map(str::trim)
}

fn range(word: &str) -> Option<RangeInclusive<usize>> {
    let (first, last) = word.split_once('-').unwrap_or((word, word));
    Some(first.parse().ok()?..=last.parse().ok()?)
}

/// The words of a list that are not numbers.
pub fn names(list: &str) -> impl Iterator<Item = &str> {
    words(list).filter(|word| range(word).is_none())
}

/// Counted from 0: the first of each range in a list.
pub fn numbers(list: &str) -> impl Iterator<Item = usize> {
    words(list).filter_map(|word| range(word)?.start().checked_sub(1))
}

/// The columns of exactly this name; else of its letters and digits; else of those before a unit.
pub fn named(header: &Row, name: &str) -> Vec<usize> {
    let plain =
        |text: &str| composed(text).to_lowercase().replace(|c: char| !c.is_alphanumeric(), "");
    let wanted = Some(plain(name)).filter(|wanted| !wanted.is_empty());
    let before = |cell: &str, marks: &[char]| {
        cell.split_once(marks).is_some_and(|(start, _)| Some(plain(start)) == wanted)
    };
    let tests: [&dyn Fn(&str) -> bool; 4] = [
        &|cell| cell == name,
        &|cell| Some(plain(cell)) == wanted,
        &|cell| before(cell, &['(', '[']),
        &|cell| before(cell, &[',']),
    ];
    let found = |test: &dyn Fn(&str) -> bool| -> Vec<usize> {
        (0..header.cells.len()).filter(|&column| test(header.cell(column))).collect()
    };
    tests.into_iter().map(found).find(|columns| !columns.is_empty()).unwrap_or_default()
}

/// Counted from 0.
pub fn choose(list: &str, header: Option<&Row>, width: usize) -> Result<Vec<usize>, String> {
    let mut columns = Vec::new();
    for word in words(list) {
        match (range(word), header) {
            (Some(range), _) if range.is_empty() || *range.start() == 0 || *range.end() > width => {
                return Err(format!("has no column {word}; its columns are 1 to {width}"));
            }
            (Some(range), _) => columns.extend(range.map(|number| number - 1)),
            (None, None) => {
                return Err(format!("has no header with {word:?}; give numbers from 1 to {width}"));
            }
            (None, Some(header)) => match named(header, word)[..] {
                [column] => columns.push(column),
                [] => {
                    let known: Vec<&str> = header.cells.iter().map(String::as_str).collect();
                    return Err(format!("has no column {word:?}; {}", suggest(word, &known)));
                }
                [a, b, ..] => {
                    let (a, b) = (a + 1, b + 1);
                    return Err(format!("has {word:?} as columns {a} and {b}; give the number"));
                }
            },
        }
    }
    Ok(columns)
}
