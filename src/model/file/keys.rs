//! Typed reads from a TOML table that remember where each value stands.

use std::fmt::Debug;
use std::ops::RangeInclusive;
use std::str::FromStr;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::model::options::suggest;
use crate::ops::shape::check_size;
use crate::tensor::{AnyTensor, DType, Data};

const MAX_WINDOW: i64 = crate::ops::window::MAX_WINDOW as i64;
pub const MAX_SIZE: usize = i32::MAX as usize;

pub struct Mistake {
    /// In bytes from the start of the text.
    pub offset: usize,
    pub problem: String,
}

pub type Parsed<T> = Result<T, Mistake>;

pub struct Keys<'a>(Spanned<DeTable<'a>>);

impl<'a> Keys<'a> {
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

    pub fn has(&self, key: &str) -> bool {
        self.0.get_ref().contains_key(key)
    }

    pub fn needed<T>(&self, key: &str, value: Option<T>) -> Parsed<T> {
        let kind = self.text("type")?.unwrap_or_else(|| "this entry".into());
        value.map_or_else(|| self.refuse(key, format!("{kind} needs `{key}`")), Ok)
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

    pub fn size(&self, key: &str) -> Parsed<Option<usize>> {
        self.count(key, 1..=MAX_SIZE)
    }

    pub fn number(&self, key: &str, default: f32) -> Parsed<f32> {
        Ok(self.real(key, f32::MIN..=f32::MAX)?.unwrap_or(default))
    }

    pub fn whole(&self, key: &str, default: i64) -> Parsed<i64> {
        Ok(self.real(key, -(MAX_SIZE as i64)..=MAX_SIZE as i64)?.unwrap_or(default))
    }

    pub fn list(&self, key: &str, least: i64) -> Parsed<Vec<i64>> {
        let list = self.needed(key, self.integers(key)?)?;
        if !list.iter().all(|n| (least..=MAX_SIZE as i64).contains(n)) {
            return self
                .refuse(key, format!("`{key}` must hold numbers from {least} to {MAX_SIZE}"));
        }
        Ok(list)
    }

    pub fn sizes(&self, key: &str, least: i64) -> Parsed<Vec<usize>> {
        Ok(self.list(key, least)?.into_iter().map(|n| n as usize).collect())
    }

    pub fn dim(&self) -> Parsed<isize> {
        Ok(self.whole("dim", 1)? as isize)
    }

    pub fn epsilon(&self) -> Parsed<f32> {
        Ok(self.real("eps", 1e-30..=1.0)?.unwrap_or(1e-5))
    }

    pub fn dtype(&self) -> Parsed<DType> {
        Ok(self.choice("dtype", &DType::NAMED)?.unwrap_or_default())
    }

    pub fn shape(&self) -> Parsed<Vec<usize>> {
        let shape = self.sizes("shape", 1)?;
        check_size("a tensor", &shape).or_else(|problem| self.refuse("shape", problem))?;
        Ok(shape)
    }

    /// From `shape` and `values`. A single value stands for all.
    pub fn literal(&self, dtype: DType) -> Parsed<AnyTensor> {
        let (shape, values) = match dtype {
            DType::F32 => (self.shape()?, self.reals("values")?.map(Data::F32)),
            _ => (self.shape()?, self.integers("values")?.map(Data::I64)),
        };
        let data = self.needed("values", values)?.converted(dtype);
        let data = data.or_else(|problem| self.refuse("values", format!("it holds {problem}")))?;
        if ![1, shape.iter().product()].contains(&data.len()) {
            return self.refuse("values", format!("give one value, or all that fill {shape:?}"));
        }
        Ok(AnyTensor { shape, data })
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

    pub fn tables(&self, key: &str) -> Parsed<Vec<Keys<'a>>> {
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
