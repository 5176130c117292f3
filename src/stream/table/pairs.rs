//! Lines of `name:value` or `name=value`, as sketches print them for Arduino's serial plotter.

use super::cell::is_unit;
use super::fields::Fields;
use super::number::is_number;

const SEPARATORS: [char; 4] = [',', ';', '\t', '|'];

fn is_space(c: char) -> bool {
    c == ' ' || SEPARATORS.contains(&c)
}

/// Splits what lies between two marks into a value and the next name.
fn split(text: &str) -> Option<(&str, &str)> {
    let text = text.trim_end().trim_start_matches(' ');
    let by_space = || {
        let (value, rest) = text.split_once(' ')?;
        let unit = rest.split_once(' ').filter(|(word, _)| is_unit(word));
        Some((value, unit.map_or(rest, |(_, name)| name)))
    };
    text.rsplit_once(SEPARATORS).or_else(|| text.rsplit_once("  ")).or_else(by_space)
}

fn without_unit(value: &str) -> String {
    let value = value.trim_matches(is_space);
    let (number, unit) = value
        .split_at(value.find(|c: char| !c.is_ascii_digit() && !"+-.".contains(c)).unwrap_or(0));
    match is_number(number) && is_unit(unit.trim()) {
        true => number.into(),
        // "2,500" may be two readings, so it must not pass for one.
        false => value.replace(',', ", "),
    }
}

/// None unless the line starts with a name and its mark.
pub fn fields(text: &str) -> Option<Fields> {
    // Arduino's monitor puts the time before each line, and Teleplot wants a `>`.
    let (time, text) =
        text.split_once(" -> ").map_or((None, text), |(time, text)| (Some(time), text));
    let text = text.trim().trim_start_matches('>');
    let mut fields: Fields =
        time.map(|time| ("time".into(), time.trim().into())).into_iter().collect();
    let (mut name, mut start, mut last_mark) = (None::<&str>, 0, 0);
    for (at, _) in text.match_indices([':', '=']) {
        let before = &text[std::mem::replace(&mut last_mark, at + 1)..at];
        let next = if name.is_none() { Some(before) } else { split(before).map(|(_, next)| next) };
        let is_hour = |next: &str| {
            next.rsplit(' ').next().is_some_and(|word| word.parse::<u8>().is_ok())
                && text[at + 1..].starts_with(char::is_numeric)
        };
        let is_name = |next: &&str| {
            next.starts_with(char::is_alphabetic) && !next.contains(SEPARATORS) && !is_hour(next)
        };
        match (next.map(str::trim).filter(is_name), name) {
            (None, None) => return None,
            (None, Some(_)) => {}
            (Some(next), _) => {
                let value = text[start..at].trim_end().strip_suffix(next)?;
                fields.extend(name.map(|name| (name.into(), without_unit(value))));
                (name, start) = (Some(next), at + 1);
            }
        }
    }
    fields.push((name?.into(), without_unit(&text[start..])));
    Some(fields)
}
