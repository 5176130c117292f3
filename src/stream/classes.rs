//! The names of classes, and their numbers.

use std::collections::{BTreeSet, HashMap};

use super::composed;
use crate::error::{Result, invalid};
use crate::model::suggest;

pub const MAX_CLASSES: usize = 100_000;
const NAMES_SHOWN: usize = 20;

#[derive(Clone, Debug, PartialEq)]
pub struct Classes {
    names: Vec<String>,
    numbers: HashMap<String, usize>,
    /// By `--classes`, rather than found in the data.
    is_given: bool,
}

impl Classes {
    fn new(names: Vec<String>, is_given: bool) -> Self {
        Self {
            numbers: names.iter().map(|name| composed(name)).zip(0..).collect(),
            names,
            is_given,
        }
    }

    pub fn given(names: &[String]) -> Option<Self> {
        (!names.is_empty()).then(|| Self::new(names.to_vec(), true))
    }

    /// By code point, as torchvision's `ImageFolder` and scikit-learn's `LabelEncoder` sort them.
    pub fn found(names: BTreeSet<String>) -> Self {
        Self::new(names.into_iter().collect(), false)
    }

    pub fn names(&self) -> &[String] {
        &self.names
    }

    /// The error completes a sentence that starts with the name.
    pub fn number(&self, name: &str) -> Result<f32, String> {
        let name = &composed(name);
        // pandas writes 3 as 3.0 in a column that has gaps.
        let number = self.numbers.get(name).or_else(|| self.numbers.get(name.strip_suffix(".0")?));
        number.map(|&number| number as f32).ok_or_else(|| {
            let known: Vec<&str> = self.names.iter().map(String::as_str).collect();
            format!("is not among --classes; {}", suggest(name, &known))
        })
    }

    /// A set that lacks a class would shift the numbers of the others, so found classes must be as
    /// many as those of the model's `output`, which has a batch dimension.
    pub fn check(&self, output: &[usize]) -> Result<()> {
        // One probability tells two classes apart.
        let (count, wanted) = (self.names.len(), output.get(1).map_or(2, |&size| size.max(2)));
        if count > wanted {
            invalid!(
                "there are {count} classes ({self}), but the model has {wanted}; mend the labels, or change the model"
            );
        }
        if count < wanted && !self.is_given {
            invalid!(
                "the labels name {count} classes ({self}), but the model has {wanted}; list them in the model's order with --classes"
            );
        }
        Ok(())
    }
}

impl std::fmt::Display for Classes {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let shown = self.names.len().min(NAMES_SHOWN);
        let more = if shown < self.names.len() { ",..." } else { "" };
        write!(f, "{}{more}", self.names[..shown].join(","))
    }
}
