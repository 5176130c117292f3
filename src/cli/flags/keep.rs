//! What is kept of a pipeline's learning, and how it is kept running.

use std::path::PathBuf;
use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::seconds;
use crate::atomic_file::AtomicFile;
use crate::balance::SavedPlan;
use crate::coordinator::{Pipeline, Settings};
use crate::error::Result;

const DEFAULT_RESTARTS: usize = 10;

#[derive(clap::Args)]
#[command(next_help_heading = "Keeping what is learned")]
pub struct KeepFlags {
    /// Write the weights to this safetensors file at the end
    #[arg(long, value_name = "FILE")]
    save: Option<PathBuf>,
    /// Write the cuts to this file, for --plan
    #[arg(long, value_name = "FILE")]
    save_plan: Option<PathBuf>,
    /// Keep checkpoints here, resume from the newest, and restart workers that fail
    #[arg(long, value_name = "DIR")]
    pub checkpoint_dir: Option<PathBuf>,
    /// Seconds between checkpoints [default: 30, or one for each megabyte of state if that is more]
    #[arg(long, value_name = "SECONDS", value_parser = seconds, requires = "checkpoint_dir")]
    checkpoint_every: Option<Duration>,
    /// How often in an hour failed workers are restarted [default: 10 with --checkpoint-dir, else 0]
    #[arg(long, value_name = "N")]
    max_restarts: Option<usize>,
    /// Re-balance whenever one stage stays slower than the rest. Results then depend on timing
    #[arg(long)]
    auto_rebalance: bool,
}

impl KeepFlags {
    /// Also finds out now, not after the run, whether the files can be written.
    pub fn apply(&self, settings: Settings) -> Result<Settings> {
        for path in self.save.iter().chain(&self.save_plan) {
            AtomicFile::create(path)?;
        }
        let max_restarts = self.max_restarts.unwrap_or(if self.checkpoint_dir.is_some() {
            DEFAULT_RESTARTS
        } else {
            0
        });
        Ok(Settings {
            checkpoint_dir: self.checkpoint_dir.clone(),
            checkpoint_interval: self.checkpoint_every,
            max_restarts,
            ..settings
        })
    }

    pub fn start(&self, settings: Settings, interruption: &CancellationToken) -> Result<Pipeline> {
        let pipeline = Pipeline::start(settings)?;
        if self.auto_rebalance {
            tokio::spawn(pipeline.clone().keep_balanced());
        }
        let (interruption, warned) = (interruption.clone(), pipeline.clone());
        tokio::spawn(async move {
            interruption.cancelled().await;
            warned.announce_stop();
        });
        Ok(pipeline)
    }

    pub async fn save(&self, pipeline: &Pipeline) -> Result<()> {
        if let Some((path, plan)) = self.save_plan.as_ref().zip(pipeline.overview().plan) {
            SavedPlan::new(&pipeline.settings.model, &plan.balance, &plan.algorithms)
                .write(path)?;
        }
        let Some(path) = &self.save else { return Ok(()) };
        pipeline.save(path).await
    }
}
