//! Where samples come from, and where their results go.

use std::path::PathBuf;

use super::count;
use crate::cli::print::commas;
use crate::coordinator::StreamSettings;
use crate::error::{Result, invalid};
use crate::model::{Input, Loss};
use crate::stream::{Size, StreamOptions};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum WhenFull {
    /// Slow the source down
    Wait,
    /// Drop the frame that waits, so that latency stays bounded
    Drop,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Samples")]
pub struct SourceFlags {
    /// A video, a camera or URL, a folder of images, an .npy of shape [N, ...], a CIFAR-10 .bin
    /// file, or - for standard input
    #[arg(long, value_name = "SOURCE", allow_hyphen_values = true)]
    input: PathBuf,
    /// An .npy of shape [N, ...]; a target that is all NaN means none
    #[arg(long, value_name = "FILE")]
    targets: Option<PathBuf>,
    /// Resize pictures
    #[arg(long, value_name = "WxH")]
    size: Option<Size>,
    /// End each pass after this many samples
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    frames: Option<u64>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Results")]
pub struct ResultFlags {
    /// An .npy of shape [N, ...]; or for flow and pictures, a video or a folder. Repeat it for a
    /// model's further outputs
    #[arg(long, value_name = "FILE")]
    pub outputs: Vec<PathBuf>,
    /// A table with the columns sample,loss
    #[arg(long, value_name = "FILE.csv")]
    pub losses: Option<PathBuf>,
    /// Print the summary as one JSON object
    #[arg(long)]
    pub json: bool,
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
    source: SourceFlags,
    #[command(flatten)]
    pub results: ResultFlags,
}

impl SourceFlags {
    /// For one pass at full speed, to a model that takes `inputs`.
    pub fn options(&self, inputs: &[Input]) -> StreamOptions {
        StreamOptions {
            input: self.input.clone(),
            targets: self.targets.clone(),
            size: self.size,
            frames: self.frames,
            epochs: 1,
            window: None,
            fps: None,
            channels: inputs[0].shape.first().copied(),
        }
    }
}

impl StreamFlags {
    pub fn options(&self, inputs: &[Input]) -> StreamOptions {
        let Self { epochs, window, fps, .. } = *self;
        StreamOptions { epochs, window, fps, ..self.source.options(inputs) }
    }

    pub fn settings(&self, name: Option<String>) -> StreamSettings {
        StreamSettings {
            name,
            inference_only: self.inference_only,
            drop_oldest: self.when_full == WhenFull::Drop,
        }
    }

    /// Equal for flags that give the same samples, however many passes they make.
    pub fn fingerprint(&self) -> u32 {
        let file = |path: &PathBuf| {
            let size =
                path.metadata().ok().filter(|file| file.is_file()).map_or(0, |file| file.len());
            format!("{} {size}", path.file_name().unwrap_or_default().display())
        };
        let numbers = [
            self.source.frames.unwrap_or(0) as usize,
            self.window.unwrap_or(0),
            usize::from(self.inference_only),
        ];
        let (targets, size) =
            (self.source.targets.as_ref().map(file), self.source.size.map(|size| size.to_string()));
        let parts = [
            file(&self.source.input),
            targets.unwrap_or_default(),
            size.unwrap_or_default(),
            commas(&numbers),
        ];
        crc32fast::hash(parts.join("/").as_bytes())
    }

    /// Refuses a stream from which `loss` could learn nothing.
    pub fn check_targets(&self, loss: Option<Loss>, has_targets: bool) -> Result<()> {
        match loss {
            Some(loss) if loss.needs_target() && !has_targets && !self.inference_only => {
                invalid!(
                    "the loss {loss} needs targets; give --targets, or --inference-only to learn nothing"
                )
            }
            _ if self.source.targets.is_some() && !loss.is_some_and(Loss::needs_target) => {
                tracing::warn!(
                    "--targets is ignored, as the pipeline has no loss that takes targets"
                );
            }
            _ => {}
        }
        Ok(())
    }
}
