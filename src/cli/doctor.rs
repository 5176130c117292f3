//! `partime doctor`.

use std::path::PathBuf;
use std::time::Duration;

use super::flags::seconds;
use super::print::{milliseconds, table};
use crate::atomic_file::AtomicFile;
use crate::console::to_stdout;
use crate::device::Devices;
use crate::doctor::{Check, Machine, Report, Scaling};
use crate::error::{Error, Result};
use crate::host::format_bytes;
use crate::signals::{interruption, unless_interrupted};
use crate::stream::Size;

#[derive(clap::Args)]
pub struct Args {
    /// The GPUs to check: auto (all, if there are any), cuda, or a list such as cuda:0,cuda:2
    #[arg(long, default_value = "auto")]
    devices: Devices,
    /// Check links through host memory instead
    #[arg(long)]
    no_nccl: bool,
    /// Also measure learning on 1, 2, 4 and 8 GPUs, and write all that was found to this file
    #[arg(long, value_name = "FILE.json")]
    report: Option<PathBuf>,
    /// The size of the pictures that the report measures with
    #[arg(long, value_name = "WxH", default_value = "256x256", requires = "report")]
    size: Size,
    /// How long the report measures each run
    #[arg(long, default_value = "3", value_parser = seconds, requires = "report")]
    seconds: Duration,
}

pub async fn main(args: Args) -> Result<()> {
    let (stop, mut report) = (interruption()?, Report::new()?);
    let file = args.report.as_deref().map(AtomicFile::create).transpose()?;
    let verdict = unless_interrupted(&stop, examine(&args, &mut report)).await;
    if let Some((file, path)) = file.zip(args.report) {
        report.warnings = crate::logs::warnings();
        report.problem = verdict.as_ref().err().map(ToString::to_string).or(report.problem);
        let text = serde_json::to_string_pretty(&report).map_err(|e| Error::file(&path, e))?;
        file.finish((text + "\n").as_bytes())?;
        to_stdout(&format!("The report is in {}.", path.display()));
    }
    verdict
}

async fn examine(args: &Args, report: &mut Report) -> Result<()> {
    let Machine { cpu, cores, free_bytes, .. } = &report.machine;
    to_stdout(&format!("cpu: {cpu}, {cores} cores, {} free", format_bytes(*free_bytes)));
    if args.devices == Devices::Cpu {
        return Ok(());
    }
    if args.report.is_some() {
        report.machine.find_topology().await;
    }
    let found = report.machine.find_gpus();
    if let (Devices::Auto, Err(reason), []) = (&args.devices, &found, &report.machine.gpus[..]) {
        to_stdout(&format!("no GPU: {reason}\nPARTIME will run on the CPU."));
        report.problem = Some(reason.to_string());
        return Ok(());
    }
    show_gpus(&report.machine);
    found?;
    show_libraries(&report.machine);
    if args.report.is_some() {
        report.experiment_a = Some(Scaling::new(args.size.height, args.size.width, args.seconds));
    }
    let verdict = report.examine(&args.devices, !args.no_nccl, show_check).await;
    report.experiment_a.iter().for_each(show_scaling);
    verdict?;
    to_stdout(match crate::logs::warnings()[..] {
        [] => "All is well.",
        _ => "The results are right, but see the warnings above.",
    });
    Ok(())
}

fn show_gpus(machine: &Machine) {
    for (ordinal, gpu) in machine.gpus.iter().map(|gpu| &gpu.info).enumerate() {
        let (major, minor, memory) =
            (gpu.architecture / 10, gpu.architecture % 10, format_bytes(gpu.bytes));
        to_stdout(&format!(
            "cuda:{ordinal}: {}, compute capability {major}.{minor}, {memory}",
            gpu.name
        ));
    }
}

fn show_libraries(machine: &Machine) {
    let rows = machine.libraries.iter().map(|library| match &library.loaded {
        Some(found) => {
            vec![library.name.into(), found.version.clone(), found.path.display().to_string()]
        }
        None => vec![library.name.into(), "none".into(), "-".into()],
    });
    to_stdout(&table(&["library", "version", "file"], rows, &[0, 1, 2]));
}

fn show_check(Check { name, passed, remark }: &Check) {
    to_stdout(&format!("{:<7}{name}: {remark}", if *passed { "ok" } else { "FAILED" }));
}

fn show_scaling(scaling: &Scaling) {
    let graphs = |on| if on { "on" } else { "off" };
    let rows = scaling.runs.iter().filter_map(|run| {
        let measured = run.measured.as_ref()?;
        Some(vec![
            run.gpus.to_string(),
            graphs(run.graphs).into(),
            format!("{:.2}", measured.frames_per_second),
            measured.speed_up.map_or("-".into(), |speed_up| format!("{speed_up:.2}")),
            milliseconds(measured.latency_median_seconds),
        ])
    });
    to_stdout(&format!("{} learning on {:?}:", scaling.model, scaling.input));
    to_stdout(&table(&["GPUs", "graphs", "frames/s", "speed-up", "median ms"], rows, &[1]));
    for (run, error) in scaling.runs.iter().filter_map(|run| Some((run, run.error.as_ref()?))) {
        to_stdout(&format!("FAILED {} GPUs, graphs {}: {error}", run.gpus, graphs(run.graphs)));
    }
}
