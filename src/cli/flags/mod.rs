//! The flags that several commands share.

mod forecast;
mod keep;
mod model;
mod optimizer;
mod results;
mod stream;

use std::time::Duration;

use clap::builder::RangedU64ValueParser;

pub use forecast::ForecastFlag;
pub use keep::KeepFlags;
pub use model::{ModelFlags, NetworkFlags, ShapeFlags};
pub use results::ResultFlags;
pub use stream::{SourceFlags, StreamFlags};

use super::access::ClientAccessFlags;
use crate::client::Client;
use crate::error::Result;

pub const DEFAULT_ADDRESS: &str = "127.0.0.1:50551";

pub fn count(most: usize) -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(1..=most as u64)
}

pub fn not_negative(text: &str) -> Result<f64, String> {
    text.parse()
        .ok()
        .filter(|value: &f64| value.is_finite() && *value >= 0.0)
        .ok_or("give a number, 0 or more".into())
}

pub fn seconds(text: &str) -> Result<Duration, String> {
    let seconds = not_negative(text).ok().filter(|seconds| (1e-3..=1e7).contains(seconds));
    seconds
        .map(Duration::from_secs_f64)
        .ok_or("give a number of seconds from 0.001 to 10000000".into())
}

#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub struct ConnectFlags {
    /// The coordinator
    #[arg(long, value_name = "HOST:PORT", default_value = DEFAULT_ADDRESS, global = true)]
    to: String,
    #[command(flatten)]
    access: ClientAccessFlags,
}

impl ConnectFlags {
    pub async fn connect(&self) -> Result<Client> {
        Client::connect(&self.access.remote(&self.to)?).await
    }
}
