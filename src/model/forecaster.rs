//! The `forecaster` preset, whose sizes follow from a table.

use std::fmt;

use super::Model;
use super::options::Options;
use crate::console::commas;
use crate::error::{Result, invalid};

/// The last rows from which columns tell of each other.
const RECENT_ROWS: usize = 8;
/// That map grows with the square of the columns. Past this many weights, each sees only itself.
const MOST_MIXING_WEIGHTS: usize = 1 << 20;
const MOST_WEIGHTS: usize = 1 << 27;

#[derive(Debug, Clone, PartialEq)]
pub struct Forecaster {
    pub columns: usize,
    pub rows: usize,
    /// None until it is known.
    pub horizon: Option<usize>,
    /// The columns to forecast, from 0; empty for all.
    pub targets: Vec<usize>,
}

impl Forecaster {
    pub const NAME: &str = "forecaster";
    pub const MOST_ROWS: usize = 10_000;

    /// None for any other model.
    pub fn parse(text: &str) -> Result<Option<Self>> {
        if text.split(':').next().map(str::trim) != Some(Self::NAME) {
            return Ok(None);
        }
        let mut options = Options::parse(text)?;
        let columns = options.number("columns", 1, 1..=1 << 16)?;
        let rows = options.number("rows", 96, 1..=Self::MOST_ROWS)?;
        let horizon = Some(options.number("horizon", 0, 1..=Self::MOST_ROWS)?).filter(|&h| h > 0);
        let target =
            |word: &str| word.parse::<usize>().ok()?.checked_sub(1).filter(|&c| c < columns);
        let listed = options.text("targets").into_iter().flat_map(|list| list.split('+'));
        let Some(targets) = listed.map(target).collect() else {
            invalid!(
                "the option targets of forecaster takes columns from 1 to {columns}, as in 2+5"
            );
        };
        options.finish()?;
        Ok(Some(Self { columns, rows, horizon, targets }))
    }

    pub(super) fn build(&self) -> Result<Model> {
        let Self { columns, rows, .. } = *self;
        let Some(horizon) = self.horizon else {
            invalid!(
                "the forecaster needs to know how far ahead to look; give --forecast H with a table, or its sizes, as in forecaster:columns=7,horizon=24"
            );
        };
        let wanted =
            if self.targets.is_empty() { (0..columns).collect() } else { self.targets.clone() };
        let (outputs, recent) = (wanted.len() * horizon, RECENT_ROWS.min(rows));
        if outputs * rows > MOST_WEIGHTS {
            invalid!(
                "the forecaster would need more than {MOST_WEIGHTS} weights; lower --rows or --forecast, or choose --target-columns"
            );
        }
        let margin = (rows / 2).min(4);
        let mixes = !self.targets.is_empty() || outputs * recent * columns <= MOST_MIXING_WEIGHTS;
        // The rows before it; the first two have later ones instead.
        let neighbours = |back: usize| {
            let place = |row: usize| row.checked_sub(back).unwrap_or(row + 3 - back).min(rows - 1);
            format!("[{}]", commas(&(0..rows).map(place).collect::<Vec<_>>()))
        };
        let words = [
            ("COLUMNS", columns.to_string()),
            ("ROWS", rows.to_string()),
            ("HORIZON", horizon.to_string()),
            ("COUNT", wanted.len().to_string()),
            ("OUTPUTS", outputs.to_string()),
            ("RECENT", recent.to_string()),
            ("GROUPS", if mixes { 1 } else { columns }.to_string()),
            // Adam moves each weight equally far, so a map that has more must take smaller steps.
            ("PACE", (56.0 / rows.max(RECENT_ROWS) as f64).to_string()),
            ("MIXING", (0.18 / (columns as f64).sqrt()).to_string()),
            ("SMOOTHING", (2 * margin + 1).to_string()),
            ("MARGIN", margin.to_string()),
            ("WANTED", format!("[{}]", commas(&wanted))),
            ("NEIGHBOURS", neighbours(1)),
            ("OTHERS", neighbours(2)),
        ];
        let fill = |text: String, (word, value): &(&str, String)| text.replace(word, value);
        Model::parse(
            &self.to_string(),
            &words.iter().fold(include_str!("forecaster.toml").into(), fill),
        )
    }
}

/// As `--model` takes it.
impl fmt::Display for Forecaster {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:columns={},rows={}", Self::NAME, self.columns, self.rows)?;
        self.horizon.iter().try_for_each(|horizon| write!(f, ",horizon={horizon}"))?;
        let before = |index| if index == 0 { ",targets=" } else { "+" };
        self.targets.iter().enumerate().try_for_each(|(i, c)| write!(f, "{}{}", before(i), c + 1))
    }
}
