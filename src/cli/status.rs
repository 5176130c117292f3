//! `partime status`.

use super::flags::ConnectFlags;
use super::print::{self, milliseconds, table};
use crate::console::{printable, to_stdout};
use crate::error::Result;
use crate::host::format_bytes;
use crate::proto::v1::{DescribeRequest, DescribeResponse, GetStatusRequest, GetStatusResponse};

#[derive(clap::Args)]
pub struct Args {
    /// Print the status as one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: ConnectFlags,
}

pub async fn main(args: Args) -> Result<()> {
    let mut client = args.connection.connect().await?;
    let description = client.rpc.describe(DescribeRequest {}).await?.into_inner();
    let status = client.rpc.get_status(GetStatusRequest {}).await?.into_inner();
    if args.json {
        print::json(&status.to_json(&description.model))
    } else {
        to_stdout(&to_text(&description, &status))
    }
    Ok(())
}

fn to_text(description: &DescribeResponse, status: &GetStatusResponse) -> String {
    let input = description
        .inputs
        .first()
        .filter(|_| description.shapes_fixed)
        .map(|shape| format!(" on {:?}", shape.sizes));
    let mut lines = vec![
        format!(
            "{}{}{}: {}, up for {:.0} s",
            description.model,
            input.unwrap_or_default(),
            if description.precision == "bf16" { " in bf16" } else { "" },
            status.state_name().replace('_', " "),
            status.uptime_seconds
        ),
        format!(
            "{} samples in, {} out, {} dropped; {} restarts",
            status.samples_in, status.samples_out, status.samples_dropped, status.restarts
        ),
    ];
    if let Some(rate) = status.learning_rate {
        let state = match (status.diverged, status.paused) {
            (true, _) => "stopped, as it diverged",
            (false, true) => "paused",
            (false, false) => "on",
        };
        let scores = [
            status.recent_loss.map(|loss| format!("; recent loss {loss:.5}")),
            status
                .recent_baseline_loss
                .map(|loss| format!(", against {loss:.5} of repeating the last value")),
            status.recent_accuracy.map(|share| format!(", accuracy {:.1}%", 100.0 * share)),
        ];
        let loss: String = scores.into_iter().flatten().collect();
        lines.push(format!(
            "learning is {state}: {}, {} at {rate}, {} gradients{loss}",
            description.loss, description.optimizer, description.gradients
        ));
        lines.push(format!(
            "{} outliers not learned from; {} rollbacks",
            status.outliers, status.rollbacks
        ));
    }
    if status.samples_waiting + status.samples_expired + status.targets_missed > 0 {
        lines.push(format!(
            "{} samples wait for targets, and {} have expired; {} targets found no sample",
            status.samples_waiting, status.samples_expired, status.targets_missed
        ));
    }
    lines.extend(
        status.checkpoint_age_seconds.map(|age| format!("the newest checkpoint is {age:.0} s old")),
    );
    if !status.checkpoint_error.is_empty() {
        lines.push(format!("the last checkpoint failed: {}", status.checkpoint_error));
    }
    let rows = status.stages.iter().enumerate().map(|(index, s)| {
        let stage = s.stage.clone().unwrap_or_default();
        let layers = format!(
            "{}-{}",
            stage.first_layer,
            (stage.first_layer + stage.layer_count).saturating_sub(1)
        );
        let times = [s.forward_seconds, s.backward_seconds, s.transfer_seconds, s.waiting_seconds];
        let times = times.map(|seconds| milliseconds(seconds / s.samples.max(1) as f64));
        [
                &[
                    index.to_string(),
                    stage.device,
                    s.pid.to_string(),
                    layers,
                    s.samples.to_string(),
                ][..],
                &times,
                &[format_bytes(s.peak_memory_bytes)],
            ]
            .concat()
    });
    if !status.stages.is_empty() {
        let header = [
            "stage",
            "device",
            "pid",
            "layers",
            "samples",
            "forward ms",
            "backward ms",
            "transfer ms",
            "waiting ms",
            "peak memory",
        ];
        lines.push(format!("\n{}", table(&header, rows, &[1])));
    }
    printable(&lines.join("\n"))
}
