//! `--forecast`, and the preset that takes its sizes from the table.

use clap::builder::RangedU64ValueParser;

use super::NetworkFlags;
use crate::error::{Result, invalid};
use crate::model::{Forecaster, Input, InputNotes, Loss, Model};
use crate::runner::forecast::Forecast;
use crate::runner::messages::Task;
use crate::stream::{Stream, StreamOptions};

#[derive(clap::Args)]
pub struct ForecastFlag {
    /// Learn to predict a table's next H rows, or the frame H ahead, as they come; with 0, the
    /// sample itself
    #[arg(long = "forecast", value_name = "H", value_parser = RangedU64ValueParser::<usize>::new().range(0..=Forecaster::MOST_ROWS as u64))]
    pub horizon: Option<usize>,
}

/// For the preset, which takes any table.
fn table_options(preset: &Forecaster, options: StreamOptions) -> Result<StreamOptions> {
    if !options.mean.is_empty() || !options.deviation.is_empty() {
        invalid!("the forecaster scales the columns by itself; leave out --mean and --std");
    }
    if options.rows.is_some_and(|rows| rows > Forecaster::MOST_ROWS) || !options.targets.is_empty()
    {
        invalid!(
            "the forecaster takes one table, and up to {} --rows of it; choose what to forecast with --target-columns",
            Forecaster::MOST_ROWS
        );
    }
    Ok(StreamOptions { any_table: true, rows: options.rows.or(Some(preset.rows)), ..options })
}

impl ForecastFlag {
    /// Opens the model and its source, whichever the other depends on first.
    pub fn open(
        &self,
        network: &NetworkFlags,
        notes: &InputNotes,
        options: impl Fn(&[Input]) -> StreamOptions,
    ) -> Result<(Model, StreamOptions, Stream)> {
        let Some(preset) = Forecaster::parse(&network.model)? else {
            let mut model = network.model()?;
            if self.horizon.is_some() {
                model.default_loss.get_or_insert(Loss::Mse);
            }
            let mut options = options(&model.inputs);
            return Stream::open_like(&mut options, notes).map(|source| (model, options, source));
        };
        if self.horizon.is_none_or(|horizon| horizon == 0) {
            invalid!(
                "the forecaster needs to know how many rows ahead to look; give --forecast H, from 1"
            );
        }
        let mut options = table_options(&preset, options(&[Input::default()]))?;
        let source = Stream::open_like(&mut options, notes)?;
        let Some(table) = source.table() else {
            invalid!(
                "the forecaster takes a table, such as CSV or JSON Lines; for other input, give a model of your own"
            );
        };
        let place = |name: &String| match table.columns.iter().position(|column| column == name) {
            Some(place) => Ok(place),
            None => invalid!("the forecaster needs the past of {name:?}; add it to --columns"),
        };
        let targets = table.target_columns.iter().map(place).collect::<Result<_>>()?;
        let sized = Forecaster {
            columns: table.columns.len(),
            rows: table.rows,
            horizon: self.horizon,
            targets,
        };
        Ok((network.model_named(&sized.to_string())?, options, source))
    }

    /// For a running pipeline of this `model`.
    pub fn remote_options(model: &str, options: StreamOptions) -> Result<StreamOptions> {
        match Forecaster::parse(model) {
            Ok(Some(preset)) if preset.horizon.is_some() => table_options(&preset, options),
            _ => Ok(options),
        }
    }

    /// For a `loss` that takes so many `targets`, and a model whose first output has this shape.
    pub fn task(
        &self,
        (loss, targets): (Option<Loss>, usize),
        source: &mut Stream,
        output: &[usize],
    ) -> Result<Task> {
        if let Some(loss) = loss.as_ref().filter(|_| self.horizon.is_some() && targets != 1) {
            invalid!(
                "--forecast makes one target, but the loss {loss} takes {targets}; use one such as --loss mse"
            );
        }
        if !matches!(loss, Some(Loss::Graph(_))) {
            source.arrange_target_like(output);
        }
        let forecast = self.horizon.map(|horizon| Forecast::new(horizon, source, output));
        Ok(Task { loss, forecast: forecast.transpose()? })
    }
}
