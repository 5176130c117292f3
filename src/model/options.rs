//! Names with options, as in `pixelwise:layers=30,features=10`.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;

use crate::error::{Result, invalid};

pub struct Options<'a> {
    pub name: &'a str,
    given: Vec<(&'a str, &'a str)>,
    known: Vec<&'static str>,
}

impl<'a> Options<'a> {
    pub fn parse(text: &'a str) -> Result<Self> {
        let (name, rest) = text.split_once(':').unwrap_or((text, ""));
        let mut given: Vec<(&str, &str)> = Vec::new();
        for option in rest.split(',').filter(|o| !o.trim().is_empty()) {
            let Some((key, value)) = option.split_once('=') else {
                invalid!("the option {option:?} in {text:?} has no value; write it as name=value");
            };
            if given.iter().any(|(earlier, _)| *earlier == key.trim()) {
                invalid!("the option {key:?} stands twice in {text:?}; remove one");
            }
            given.push((key.trim(), value.trim()));
        }
        Ok(Self { name: name.trim(), given, known: Vec::new() })
    }

    pub fn text(&mut self, key: &'static str) -> Option<&'a str> {
        self.known.push(key);
        self.given.iter().find(|(k, _)| *k == key).map(|(_, value)| *value)
    }

    pub fn number<T>(
        &mut self,
        key: &'static str,
        default: T,
        range: RangeInclusive<T>,
    ) -> Result<T>
    where
        T: FromStr + PartialOrd + Display,
    {
        let Some(text) = self.text(key) else { return Ok(default) };
        match text.parse() {
            Ok(value) if range.contains(&value) => Ok(value),
            _ => invalid!(
                "the option {key} of {} must be a number from {} to {}, not {text:?}",
                self.name,
                range.start(),
                range.end()
            ),
        }
    }

    /// Refuses the options that nobody asked for.
    pub fn finish(self) -> Result<()> {
        match self.given.iter().find(|(key, _)| !self.known.contains(key)) {
            Some((key, _)) if self.known.is_empty() => {
                invalid!("{} takes no options; remove {key:?}", self.name)
            }
            Some((key, _)) => {
                invalid!("{} has no option {key:?}; {}", self.name, suggest(key, &self.known))
            }
            None => Ok(()),
        }
    }
}

/// The remedy for an unknown word: the nearest known one, or the list.
pub fn suggest(word: &str, known: &[&str]) -> String {
    let scored =
        known.iter().map(|k| (strsim::normalized_damerau_levenshtein(&word.to_lowercase(), k), k));
    match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((score, nearest)) if score >= 0.6 => format!("did you mean {nearest:?}?"),
        _ if known.len() > 20 => format!("choose from {}, ...", known[..20].join(", ")),
        _ => format!("choose from {}", known.join(", ")),
    }
}
