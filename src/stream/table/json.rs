//! The fields of a line of JSON, nested ones by dotted names.

use std::fmt;

use serde::de::{Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use super::fields::{Fields, MAX_FIELDS};

const MAX_NAME_BYTES: usize = 255;
const MAX_DEPTH: usize = 16;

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

/// The error completes a sentence that starts with the line.
pub fn fields(text: &str) -> Result<Fields, String> {
    let parse = |text: &str| {
        let mut fields = Fields::new();
        flatten(text.trim(), "", 0, &mut fields).map(|()| fields)
    };
    parse(text).or_else(|_| parse(&quote_non_finite(text)))
}

/// Whether it is meant as JSON, though it may be malformed.
pub fn is_json(text: &str) -> bool {
    let text = text.trim_start();
    let inside = text.trim_start_matches('[').strip_prefix('{').map(str::trim_start);
    inside.is_some_and(|rest| rest.is_empty() || rest.starts_with(['"', '\'', '}']))
        || text.starts_with('[') && fields(text).is_ok()
}
