//! Where a stream's results go.

use std::path::PathBuf;

use tokio_util::sync::CancellationToken;

use crate::console::{to_stderr, to_stdout};
use crate::error::Result;
use crate::runner::forecast::Forecast;
use crate::runner::messages::Task;
use crate::runner::recorder::Recorder;
use crate::runner::result_files::{Destinations, Presentation, ResultFiles};
use crate::stream::{Names, Stream, StreamOptions};

#[derive(clap::Args)]
#[command(next_help_heading = "Results")]
pub struct ResultFlags {
    /// A line for each result as it comes: .jsonl, .csv, a named pipe, or - for standard output. Or
    /// an .npy of shape [N, ...]; or for flow and pictures, a video or a folder. Repeat it for a
    /// model's further outputs
    #[arg(long, value_name = "FILE")]
    outputs: Vec<PathBuf>,
    /// The same lines with only the sample and its loss
    #[arg(long, value_name = "FILE")]
    losses: Option<PathBuf>,
    /// Draw a table's last forecasts beside what then came
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    /// Print the summary as one JSON object
    #[arg(long)]
    json: bool,
}

/// The flags, once their pipes are open.
pub struct Results {
    destinations: Destinations,
    pub json: bool,
    /// Files of lines keep what they hold.
    pub appends: bool,
}

impl ResultFlags {
    /// Call this before the source is opened, which may wait for whoever reads the results.
    pub fn open(&self) -> Result<Results> {
        let destinations =
            Destinations::open(&self.outputs, self.losses.as_deref(), self.plot.as_deref())?;
        Ok(Results { destinations, json: self.json, appends: false })
    }
}

impl Results {
    /// `shapes` are those of the model's outputs. Unless they are fixed, the first result gives them.
    pub fn recorder(
        &self,
        task: &Task,
        (options, source): (&StreamOptions, &Stream),
        (shapes, are_fixed): (&[Vec<usize>], bool),
        stop: &CancellationToken,
    ) -> Result<Recorder> {
        self.destinations
            .check_apart(&options.inputs.iter().chain(&options.targets).collect::<Vec<_>>())?;
        let classes = source.classes().map_or(&options.classes[..], |classes| classes.names());
        let values = match (task.forecast.as_ref(), source.table()) {
            (Some(Forecast { horizon: 0, .. }), Some(table)) => table.columns,
            (Some(forecast), _) => forecast.value_names(),
            (None, table) => {
                table.filter(|_| classes.is_empty()).map(|it| it.target_columns).unwrap_or_default()
            }
        };
        let names =
            Names { key: source.key_name().map(String::from), values, classes: classes.into() };
        let presentation = Presentation {
            names,
            layout: task.layout(),
            appends: self.appends,
            stop: stop.clone(),
        };
        let mut files = ResultFiles::new(self.destinations.clone(), presentation, shapes.len())?;
        files.fix_shapes(shapes.iter().filter(|_| are_fixed))?;
        Ok(Recorder::new(files, task, options.faults.clone(), source.expected_len()))
    }

    /// A summary stays out of the way of results on standard output.
    pub fn print(&self, summary: &str) {
        if self.destinations.take_stdout() { to_stderr(summary) } else { to_stdout(summary) }
    }
}
