//! Where samples come from, and where their results go.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::{ForecastFlag, ResultFlags, count, seconds};
use crate::console::commas;
use crate::coordinator::StreamSettings;
use crate::error::{Result, invalid};
use crate::model::Input;
use crate::runner::messages::Task;
use crate::stream::{Gaps, Size, Stream, StreamOptions};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum WhenFull {
    /// Slow the source down
    Wait,
    /// Drop the frame that waits, so that latency stays bounded
    Drop,
}

/// Under a name of its own, so that clap takes a whole list as one value.
type Numbers = Vec<f32>;

fn numbers(text: &str) -> Result<Numbers, String> {
    let number = |word: &str| word.trim().parse().ok().filter(|value: &f32| value.is_finite());
    let numbers: Option<_> = text.split(',').map(number).collect();
    numbers.ok_or("give numbers with commas between them, as in 0.485,0.456,0.406".into())
}

#[derive(clap::Args)]
#[command(next_help_heading = "Samples")]
pub struct SourceFlags {
    /// A video, a camera or URL, a folder of images or of classes, a CSV or JSON Lines table, an .npy
    /// or F.npz:NAME of shape [N, ...], a CIFAR-10 .bin file, or - for standard input. Repeat it for a
    /// model's further inputs
    #[arg(long, value_name = "SOURCE", allow_hyphen_values = true, required = true)]
    input: Vec<PathBuf>,
    /// An .npy of shape [N, ...], or a table; NaN or an empty cell means no target. Repeat it for a
    /// loss's further targets
    #[arg(long, value_name = "FILE")]
    targets: Vec<PathBuf>,
    /// A table's input columns, by name or by number from 1, as in x,y,5-7 [default: all that hold
    /// numbers and are not targets]
    #[arg(long, value_name = "LIST")]
    columns: Vec<String>,
    /// The target columns: those of each --targets in turn, else those of the input table
    #[arg(long, value_name = "LIST")]
    target_columns: Vec<String>,
    /// Whether a table has a header, where that cannot be told: once for all, or for each --input
    /// and then each --targets
    #[arg(long, value_name = "yes|no", value_parser = ["yes", "no"], hide_possible_values = true)]
    header: Vec<String>,
    /// Make each sample of a table's last N rows [default: as many as the model takes]
    #[arg(long, value_name = "N", value_parser = count(1 << 28))]
    rows: Option<usize>,
    /// The classes' names, in the order of the model's outputs [default: the labels, sorted]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    classes: Vec<String>,
    /// Subtract this from the inputs: one number, or one for each channel or column
    #[arg(long, value_name = "LIST", value_parser = numbers, allow_hyphen_values = true)]
    mean: Vec<Numbers>,
    /// Then divide them by this
    #[arg(long, value_name = "LIST", value_parser = numbers, allow_hyphen_values = true)]
    std: Vec<Numbers>,
    /// Resize pictures [default: the model's size, if that is fixed]
    #[arg(long, value_name = "WxH")]
    size: Option<Size>,
    /// End each pass after this many samples
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    frames: Option<u64>,
    /// What to do when a table's row lacks a reading
    #[arg(long, default_value = "hold")]
    gaps: Gaps,
    /// Read a table as it grows, and go on with the new file when it is rotated
    #[arg(long)]
    follow: bool,
    /// How long to wait for a camera to come back; for submit, also for a coordinator with
    /// checkpoints
    #[arg(long, value_name = "SECONDS", default_value = "300", value_parser = seconds)]
    patience: Duration,
    /// Trust this certificate, or this authority, for https:// and rtsps:// [default: the system's
    /// authorities]
    #[arg(long, value_name = "FILE.pem")]
    camera_certificate: Option<PathBuf>,
    #[command(flatten)]
    pub forecast: ForecastFlag,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Stream")]
pub struct StreamFlags {
    /// Passes over the source
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..))]
    epochs: u64,
    /// Learn from a replay window of the last N samples
    #[arg(long, value_name = "N", value_parser = count(1 << 20))]
    window: Option<usize>,
    /// Send no more than this many frames a second
    #[arg(long)]
    fps: Option<f64>,
    /// What to do when the source outruns the pipeline
    #[arg(long, default_value = "wait")]
    when_full: WhenFull,
    /// Leave the network as it is; losses are still found
    #[arg(long)]
    inference_only: bool,
    #[command(flatten)]
    pub source: SourceFlags,
    #[command(flatten)]
    pub results: ResultFlags,
}

impl SourceFlags {
    /// For one pass at full speed, to a model that takes `inputs`.
    pub fn options(&self, inputs: &[Input]) -> StreamOptions {
        StreamOptions {
            targets: self.targets.clone(),
            columns: self.columns.clone(),
            target_columns: self.target_columns.clone(),
            headers: self.header.iter().map(|answer| answer == "yes").collect(),
            rows: self.rows,
            classes: self.classes.iter().map(|name| name.trim().into()).collect(),
            mean: self.mean.clone(),
            deviation: self.std.clone(),
            size: self.size,
            frames: self.frames,
            targets_are_inputs: self.forecast.horizon.is_some(),
            gaps: self.gaps,
            follow: self.follow,
            patience: self.patience,
            camera_certificate: self.camera_certificate.clone(),
            ..StreamOptions::new(inputs.to_vec(), self.input.clone())
        }
    }
}

impl StreamFlags {
    pub fn options(&self, inputs: &[Input]) -> StreamOptions {
        let Self { epochs, window, fps, .. } = *self;
        StreamOptions { epochs, window, fps, ..self.source.options(inputs) }
    }

    pub fn settings(&self, name: Option<String>, task: &Task) -> StreamSettings {
        StreamSettings {
            name,
            inference_only: self.inference_only,
            drop_oldest: self.when_full == WhenFull::Drop,
            ..task.stream_settings()
        }
    }

    /// The stream's name for the checkpoints in `folder`; none if the source cannot go back.
    pub fn keep_place(&self, source: &mut Stream, folder: &Path) -> Option<String> {
        let name = format!("run-{:08x}", self.fingerprint(true));
        source.keep_place(folder, name, self.fingerprint(false))
    }

    /// Equal for flags that give the same samples, however many passes they make.
    fn fingerprint(&self, with_sizes: bool) -> u32 {
        let file = |path: &PathBuf| {
            let file = path.metadata().ok().filter(|file| with_sizes && file.is_file());
            let size = file.map_or(0, |file| file.len());
            format!("{} {size}", path.file_name().unwrap_or_default().display())
        };
        let numbers = [
            self.source.frames.unwrap_or(0) as usize,
            self.window.unwrap_or(0),
            usize::from(self.inference_only),
        ];
        let (targets, size) = (
            self.source.targets.iter().map(file).collect::<Vec<_>>(),
            self.source.size.map(|size| size.to_string()),
        );
        let mut parts = vec![
            self.source.input.iter().map(file).collect::<Vec<_>>().join("/"),
            targets.join("/"),
            size.unwrap_or_default(),
            commas(&numbers),
        ];
        // Flags that are not given add nothing, so that stored checkpoints keep their names.
        let SourceFlags { columns, target_columns, rows, classes, mean, std, .. } = &self.source;
        let lists = |lists: &[Numbers]| lists.iter().map(|list| commas(list)).collect::<Vec<_>>();
        let others = [
            columns.join(";"),
            target_columns.join(";"),
            commas(rows.as_slice()),
            commas(classes),
            lists(mean).join(";"),
            lists(std).join(";"),
        ];
        if others.iter().any(|part| !part.is_empty()) {
            parts.extend(others);
        }
        parts.extend(self.source.header.iter().map(|answer| format!("header {answer}")));
        parts.extend((self.source.gaps == Gaps::Skip).then(|| "skip".into()));
        parts.extend(self.source.forecast.horizon.map(|horizon| format!("forecast {horizon}")));
        crc32fast::hash(parts.join("/").as_bytes())
    }

    /// Refuses a stream from which a `loss` that takes `wanted` targets could learn nothing, or the
    /// wrong classes. `outputs` are the model's shapes.
    pub fn check_targets(
        &self,
        (loss, wanted): (&str, usize),
        source: &Stream,
        outputs: &[Vec<usize>],
    ) -> Result<()> {
        match (wanted, source.target_shapes().len()) {
            _ if self.source.forecast.horizon.is_some() => {}
            (1.., 0) if !self.inference_only => {
                invalid!(
                    "the loss {loss} needs targets; give --targets or --target-columns, or --inference-only to learn nothing"
                )
            }
            (1.., given @ 1..) if given != wanted => {
                invalid!(
                    "the loss takes {wanted} targets, not {given}; give --targets once for each"
                )
            }
            (1.., _) if loss != "graph" => {
                source.classes().map_or(Ok(()), |classes| classes.check(&outputs[0]))?
            }
            (0, _) if !self.source.targets.is_empty() || !self.source.target_columns.is_empty() => {
                tracing::warn!(
                    "the targets are ignored, as the pipeline has no loss that takes targets"
                );
            }
            _ => {}
        }
        Ok(())
    }
}
