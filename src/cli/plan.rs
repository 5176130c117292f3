//! `partime plan`.

use std::path::PathBuf;

use serde_json::json;

use super::flags::{ModelFlags, ShapeFlags};
use super::print::{self, milliseconds, table};
use crate::atomic_file::AtomicFile;
use crate::balance::SavedPlan;
use crate::console::{commas, to_stdout};
use crate::coordinator::Pipeline;
use crate::error::{Error, Result};
use crate::host::format_bytes;
use crate::program::StageSpec;
use crate::signals::{interruption, unless_interrupted};

#[derive(clap::Args)]
pub struct Args {
    /// Write the cuts to this file, for --plan
    #[arg(long, value_name = "FILE")]
    save_plan: Option<PathBuf>,
    /// Print the plan as one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    model: ModelFlags,
    #[command(flatten)]
    shape: ShapeFlags,
}

pub async fn main(args: Args) -> Result<()> {
    let model = args.model.model()?;
    let shapes = args.shape.shapes(&model)?;
    args.save_plan.as_deref().map(AtomicFile::create).transpose()?;
    let planning = Pipeline::plan(args.model.settings(model, Some(shapes))?);
    let (compiler, plan, devices) = unless_interrupted(&interruption()?, planning).await?;
    let (network, model) = (&compiler.network, &compiler.network.model);
    let time = plan
        .prediction
        .as_ref()
        .ok_or_else(|| Error::System("the workers measured nothing".into()))?;
    if let Some(path) = &args.save_plan {
        SavedPlan::new(model, &plan.balance, &plan.algorithms).write(path)?;
    }

    let specs = StageSpec::all(&plan.balance);
    let layers = specs
        .iter()
        .enumerate()
        .flat_map(|(stage, spec)| spec.layers.clone().map(move |index| (stage, index)));
    let layers = layers.map(|(stage, index)| {
        (stage, index, &model.layers[index], network.shape(model.output_of(index)))
    });
    let (rate, speed_up) = (time.period.recip(), time.single_device / time.period);
    if args.json {
        let layers = layers.map(|(stage, index, layer, shape)| {
            json!({ "name": layer.name, "type": layer.op.kind(), "output": shape, "seconds": time.layers[index], "stage": stage })
        });
        let stages = devices.iter().enumerate().map(|(h, device)| {
            json!({ "device": device.spec.to_string(), "compute_seconds": time.compute[h], "transfer_seconds": time.transfer[h], "memory_bytes": plan.bytes[h] })
        });
        let (layers, stages): (Vec<_>, Vec<_>) = (layers.collect(), stages.collect());
        print::json(
            &json!({ "balance": plan.balance, "frames_per_second": rate, "speed_up": speed_up, "stages": stages, "layers": layers }),
        );
        return Ok(());
    }
    let layers = layers.map(|(stage, index, layer, shape)| {
        let seconds =
            if time.layers[index] > 0.0 { milliseconds(time.layers[index]) } else { "-".into() };
        vec![
            stage.to_string(),
            index.to_string(),
            layer.name.clone(),
            layer.op.kind().into(),
            format!("{shape:?}"),
            seconds,
        ]
    });
    let stages = specs.iter().zip(&devices).enumerate().map(|(h, (spec, device))| {
        let (device, layers) = (
            format!("{} ({})", device.spec, device.description),
            format!("{}-{}", spec.layers.start, spec.layers.end - 1),
        );
        vec![
            h.to_string(),
            device,
            layers,
            milliseconds(time.compute[h]),
            milliseconds(time.transfer[h]),
            format_bytes(plan.bytes[h]),
        ]
    });
    to_stdout(&format!(
        "{}\n\n{}\n\n--balance {} predicts {rate:.1} frames/s, {speed_up:.2} times one worker on one of these devices",
        table(&["stage", "layer", "name", "type", "output", "ms"], layers, &[2, 3, 4]),
        table(&["stage", "device", "layers", "compute ms", "transfer ms", "memory"], stages, &[1]),
        commas(&plan.balance),
    ));
    Ok(())
}
