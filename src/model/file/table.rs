//! Typed reads from a TOML table that remember where each value stands.

use std::fmt::Debug;
use std::ops::RangeInclusive;
use std::str::FromStr;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::model::options::suggest;

const MAX_WINDOW: i64 = crate::model::window::MAX_WINDOW as i64;

pub struct Mistake {
    /// In bytes from the start of the text.
    pub offset: usize,
    pub problem: String,
}

pub type Parsed<T> = Result<T, Mistake>;

pub struct Table<'a>(Spanned<DeTable<'a>>);

impl<'a> Table<'a> {
    pub fn parse(text: &'a str) -> Parsed<Self> {
        DeTable::parse(text).map(Self).map_err(|e| Mistake {
            offset: e.span().map_or(0, |span| span.start),
            problem: format!("this is not valid TOML: {}", e.message()),
        })
    }

    /// Fails at the line of `key`, or of the table if it lacks the key.
    pub fn refuse<T>(&self, key: &str, problem: impl ToString) -> Parsed<T> {
        let span = self.0.get_ref().get(key).map_or(self.0.span(), Spanned::span);
        Err(Mistake { offset: span.start, problem: problem.to_string() })
    }

    pub fn allow(&self, keys: &[&str]) -> Parsed<()> {
        match self
            .0
            .get_ref()
            .keys()
            .map(|key| key.get_ref().as_ref())
            .find(|key| !keys.contains(key))
        {
            Some(key) => {
                self.refuse(key, format!("the key {key:?} is unknown here; {}", suggest(key, keys)))
            }
            None => Ok(()),
        }
    }

    fn get<T>(
        &self,
        key: &str,
        wanted: &str,
        read: impl Fn(&DeValue) -> Option<T>,
    ) -> Parsed<Option<T>> {
        match self.0.get_ref().get(key).map(|value| read(value.get_ref())) {
            Some(None) => self.refuse(key, format!("`{key}` must be {wanted}")),
            value => Ok(value.flatten()),
        }
    }

    pub fn flag(&self, key: &str) -> Parsed<Option<bool>> {
        self.get(key, "true or false", |value| value.as_bool())
    }

    pub fn text(&self, key: &str) -> Parsed<Option<String>> {
        self.get(key, "text in quotes", text)
    }

    pub fn choice<T: Copy>(&self, key: &str, choices: &[(&str, T)]) -> Parsed<Option<T>> {
        let Some(name) = self.text(key)? else { return Ok(None) };
        let names: Vec<&str> = choices.iter().map(|choice| choice.0).collect();
        match choices.iter().find(|choice| choice.0 == name) {
            Some(choice) => Ok(Some(choice.1)),
            None => {
                self.refuse(key, format!("there is no {key} {name:?}; {}", suggest(&name, &names)))
            }
        }
    }

    pub fn reals(&self, key: &str) -> Parsed<Option<Vec<f32>>> {
        let finite = |value: &DeValue| real(value).filter(|n: &f32| n.is_finite());
        self.get(key, "a number, or a list of numbers", |value| one_or_many(value, finite))
    }

    pub fn texts(&self, key: &str) -> Parsed<Option<Vec<String>>> {
        self.get(key, "a name in quotes, or a list of names", |value| one_or_many(value, text))
    }

    pub fn integers(&self, key: &str) -> Parsed<Option<Vec<i64>>> {
        self.get(key, "a list of whole numbers", |value| one_or_many(value, integer))
    }

    pub fn count(&self, key: &str, range: RangeInclusive<usize>) -> Parsed<Option<usize>> {
        let wanted = format!("a whole number from {} to {}", range.start(), range.end());
        self.get(key, &wanted, |value| {
            integer(value)?.try_into().ok().filter(|n| range.contains(n))
        })
    }

    pub fn real<T: FromStr + PartialOrd + Debug>(
        &self,
        key: &str,
        range: RangeInclusive<T>,
    ) -> Parsed<Option<T>> {
        self.get(key, &format!("a number from {:?} to {:?}", range.start(), range.end()), |value| {
            real(value).filter(|n| range.contains(n))
        })
    }

    /// `[vertical, horizontal]`, or one number for both.
    pub fn pair(&self, key: &str, least: i64) -> Parsed<Option<[usize; 2]>> {
        let wanted = format!(
            "a whole number from {least} to {MAX_WINDOW}, or two of them as [vertical, horizontal]"
        );
        self.get(key, &wanted, |value| {
            let size = |v: &DeValue| {
                integer(v).filter(|n| (least..=MAX_WINDOW).contains(n)).map(|n| n as usize)
            };
            match one_or_many(value, size)?[..] {
                [both] => Some([both; 2]),
                [vertical, horizontal] => Some([vertical, horizontal]),
                _ => None,
            }
        })
    }

    pub fn tables(&self, key: &str) -> Parsed<Vec<Table<'a>>> {
        let Some(value) = self.0.get_ref().get(key) else { return Ok(Vec::new()) };
        let tables = value.get_ref().as_array().and_then(|items| {
            let table = |item: &Spanned<DeValue<'a>>| {
                Some(Self(Spanned::new(item.span(), item.get_ref().as_table()?.clone())))
            };
            items.iter().map(table).collect()
        });
        tables.map_or_else(
            || {
                self.refuse(
                    key,
                    format!("`{key}` must be a list of tables such as {{ type = \"relu\" }}"),
                )
            },
            Ok,
        )
    }
}

fn text(value: &DeValue) -> Option<String> {
    value.as_str().map(str::to_owned)
}

fn integer(value: &DeValue) -> Option<i64> {
    value.as_integer().and_then(|n| i64::from_str_radix(n.as_str(), n.radix()).ok())
}

fn real<T: FromStr>(value: &DeValue) -> Option<T> {
    let text = value.as_float().map(|f| f.as_str().to_owned());
    text.or(integer(value).map(|n| n.to_string()))?.parse().ok()
}

fn one_or_many<T>(value: &DeValue, read: impl Fn(&DeValue) -> Option<T>) -> Option<Vec<T>> {
    match value.as_array() {
        Some(items) => items.iter().map(|item| read(item.get_ref())).collect(),
        None => Some(vec![read(value)?]),
    }
}
