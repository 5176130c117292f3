//! `partime control`.

use std::path::PathBuf;

use super::flags::{ConnectFlags, not_negative};
use crate::atomic_file::AtomicFile;
use crate::balance::parse_balance;
use crate::console::{commas, to_stdout};
use crate::error::Result;
use crate::proto::narrow;
use crate::proto::v1::{CheckpointRequest, DescribeRequest, RebalanceRequest, SetLearningRequest};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    order: Order,
    #[command(flatten)]
    connection: ConnectFlags,
}

#[derive(clap::Subcommand)]
enum Order {
    /// Change the learning rate
    Lr {
        #[arg(value_parser = not_negative, allow_negative_numbers = true)]
        rate: f64,
    },
    /// Stop learning, and go on answering
    Pause,
    /// Learn again
    Resume,
    /// Take a checkpoint now
    Checkpoint,
    /// Time the layers again and move them between the stages
    Rebalance {
        /// Use these layers per stage instead, with -1 for the rest
        #[arg(long, allow_hyphen_values = true)]
        balance: Option<String>,
    },
    /// Fetch the weights into a safetensors file
    Save { file: PathBuf },
}

pub async fn main(args: Args) -> Result<()> {
    let mut client = args.connection.connect().await?;
    let mut set = async |learning_rate, paused| {
        client
            .rpc
            .set_learning(SetLearningRequest { learning_rate, paused, ..Default::default() })
            .await
    };
    let report = match args.order {
        Order::Lr { rate } => {
            set(Some(rate), None).await.map(|_| format!("the learning rate is {rate}"))?
        }
        Order::Pause => set(None, Some(true)).await.map(|_| "learning is paused".to_owned())?,
        Order::Resume => set(None, Some(false)).await.map(|_| "learning is on".to_owned())?,
        Order::Checkpoint => format!(
            "wrote checkpoint {}",
            client.rpc.checkpoint(CheckpointRequest {}).await?.get_ref().number
        ),
        Order::Rebalance { balance } => {
            let layers = client.rpc.describe(DescribeRequest {}).await?.get_ref().layers.len();
            let balance =
                balance.map(|text| parse_balance(&text, layers)).transpose()?.unwrap_or_default();
            let plan = client
                .rpc
                .rebalance(RebalanceRequest { balance: narrow(&balance) })
                .await?
                .into_inner();
            format!(
                "--balance {} predicts {:.1} frames/s",
                commas(&plan.balance),
                plan.predicted_frames_per_second
            )
        }
        Order::Save { file } => {
            AtomicFile::create(&file)?.finish(&client.weights().await?)?;
            "saved the weights".to_owned()
        }
    };
    to_stdout(&report);
    Ok(())
}
