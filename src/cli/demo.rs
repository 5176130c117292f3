//! `partime demo`.

use std::io::Cursor;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use futures_util::stream::{self, StreamExt};
use tokio::sync::Mutex;
use tokio_util::sync::CancellationToken;

use image::imageops::{FilterType, replace, resize};
use image::{ImageFormat, Rgb, RgbImage};

use super::flags::ModelFlags;
use super::print;
use super::serving::ServeFlags;
use crate::atomic_file::AtomicFile;
use crate::console::{Progress, printable, to_stdout};
use crate::coordinator::{Outcome, Pipeline, StreamSettings};
use crate::error::{Error, Result};
use crate::mean::Mean;
use crate::model::Loss;
use crate::runner::source_thread;
use crate::signals::{interruption, unless_interrupted};
use crate::stream::{Scene, ScenePair, Size, flow_picture};
use crate::tensor::Sample;

const SIZE: Size = Size { width: 128, height: 96 };
const REPORTS: u64 = 10;

#[derive(clap::Args)]
pub struct Args {
    /// How many frames to learn from
    #[arg(long, value_name = "N", default_value_t = 2500, value_parser = clap::value_parser!(u64).range(1..))]
    frames: u64,
    /// Where to leave the picture of the frame, the true flow and the learned flow
    #[arg(long, value_name = "FILE.png", default_value = "partime-demo.png")]
    picture: PathBuf,
    /// Print only the last errors, as one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    model: ModelFlags,
    #[command(flatten)]
    serve: ServeFlags,
}

impl Args {
    fn say(&self, line: &str) {
        if !self.json {
            to_stdout(line);
        }
    }
}

pub async fn main(mut args: Args) -> Result<()> {
    args.serve.http.get_or_insert(([127, 0, 0, 1], 0).into());
    args.model.placement.others_start_workers = args.serve.wait_for_workers;
    let ports = args.serve.bind().await?;
    let (stop, file) = (interruption()?, AtomicFile::create(&args.picture)?);
    let settings = args
        .model
        .settings(args.model.model()?, Some(vec![vec![1, 6, SIZE.height, SIZE.width]]))?;
    Loss::FLOW.fit(&settings.first_compiler()?.network)?;
    let pipeline = Pipeline::start(settings)?;
    let serving = ports.serve(&pipeline);
    let learned = async {
        unless_interrupted(&stop, pipeline.ready()).await?;
        learn(&pipeline, &args, &stop).await
    };
    let (learned, stopped) = (learned.await, pipeline.stop().await.and(serving.ended().await));
    if let Some(picture) = learned? {
        let mut png = Cursor::new(Vec::new());
        picture.write_to(&mut png, ImageFormat::Png).map_err(|e| Error::file(&args.picture, e))?;
        file.finish(png.get_ref())?;
        args.say(&printable(&format!(
            "{} shows the frame, the true flow and the learned flow",
            args.picture.display()
        )));
    }
    stopped
}

/// Prints the errors as they fall, and returns the picture of the last frame.
async fn learn(
    pipeline: &Pipeline,
    args: &Args,
    stop: &CancellationToken,
) -> Result<Option<RgbImage>> {
    let (frames, mut scene) = (args.frames, Scene::new(SIZE, 0));
    let pairs = std::iter::repeat_with(move || {
        let pair = scene.next_pair();
        Ok((
            Sample {
                inputs: vec![pair.frames.clone().into()],
                targets: Vec::new(),
                ignored_rows: Vec::new(),
                resets_state: false,
            },
            pair,
        ))
    });
    let (samples, notes) = source_thread::read(pairs, stop)?;
    let samples = Arc::new(Mutex::new(samples));
    let part = async |inference_only: bool, count: u64| {
        let samples = stream::unfold(samples.clone().lock_owned().await, async |mut samples| {
            Some((samples.next().await?, samples))
        });
        let settings = StreamSettings { inference_only, ..StreamSettings::default() };
        pipeline
            .open_stream(settings, samples.take(count as usize))
            .await
            .map(|(_, results)| results)
    };
    args.say(
        "Learning optical flow with no labels. The true motion is used only to score the answers.\n",
    );
    args.say("frames  end-point error  of zero flow");
    let (start, every) = (Instant::now(), frames.div_ceil(REPORTS));
    let (mut results, mut progress, mut score) =
        (part(false, frames).await?, Progress::new(Some(frames)), Score::default());
    while let Some((outcome, pair)) = notes.next(&mut results).await? {
        source_thread::check_learning(&outcome)?;
        progress.advance(1, outcome.loss);
        score.add(&outcome, &pair);
        let done = outcome.sample + 1;
        if done % every == 0 || done == frames {
            let (learned, still) = std::mem::take(&mut score).means();
            args.say(&format!("{done:>6}  {learned:>12.3} px  {still:>9.3} px"));
        }
    }
    let rate = frames as f64 / start.elapsed().as_secs_f64();

    // A learner can score well just by following the motion of the moment. This rules that out.
    let (mut results, mut score, mut last) = (part(true, every).await?, Score::default(), None);
    while let Some((outcome, pair)) = notes.next(&mut results).await? {
        score.add(&outcome, &pair);
        last = Some((outcome, pair));
    }
    let Some((outcome, pair)) = last else { return Ok(None) };
    let (learned, still) = score.means();
    args.say(&format!(
        "\nIt learned at {rate:.0} frames/s. With learning off, on {} new frames:",
        outcome.sample + 1
    ));
    args.say(&format!(
        "the end-point error is {learned:.3} px, {:.0}% of the {still:.3} px of zero flow.",
        100.0 * learned / still
    ));
    if args.json {
        print::json(
            &serde_json::json!({ "frames_per_second": rate, "end_point_error": learned, "zero_flow_end_point_error": still }),
        );
    }
    Ok(Some(picture(&pair, &outcome.outputs[0].data.reals())))
}

/// The end-point errors of the network and of zero flow.
#[derive(Default)]
struct Score([Mean; 2]);

impl Score {
    fn add(&mut self, outcome: &Outcome, pair: &ScenePair) {
        self.0[0].add(Some(end_point_error(outcome.outputs[0].data.reals().iter().copied(), pair)));
        self.0[1].add(Some(end_point_error(std::iter::repeat(0.0), pair)));
    }

    fn means(&self) -> (f64, f64) {
        self.0.map(|mean| mean.get().unwrap_or(f64::NAN)).into()
    }
}

/// The mean distance in pixels between `flow` and the true motion.
fn end_point_error(flow: impl Iterator<Item = f32>, pair: &ScenePair) -> f32 {
    let squares: Vec<f32> =
        flow.zip(&pair.flow.data).map(|(flow, truth)| (flow - truth).powi(2)).collect();
    let (across, down) = squares.split_at(squares.len() / 2);
    across.iter().zip(down).map(|(x, y)| (x + y).sqrt()).sum::<f32>() / across.len() as f32
}

fn picture(pair: &ScenePair, learned: &[f32]) -> RgbImage {
    const ZOOM: u32 = 3;
    const GAP: u32 = 8;
    let (width, height, area) = (SIZE.width as u32, SIZE.height as u32, SIZE.width * SIZE.height);
    let frame = RgbImage::from_fn(width, height, |x, y| {
        Rgb([0, 1, 2].map(|channel| {
            (255.0 * pair.frames.data[channel * area + (y * width + x) as usize]).round() as u8
        }))
    });
    let (across, down) = pair.flow.data.split_at(area);
    let fastest = across.iter().zip(down).map(|(x, y)| x.hypot(*y)).fold(0.1, f32::max);
    let mut sheet = RgbImage::from_pixel(3 * ZOOM * width + 2 * GAP, ZOOM * height, Rgb([255; 3]));
    for (index, panel) in (0..).zip([
        frame,
        flow_picture(&pair.flow.data, SIZE, fastest),
        flow_picture(learned, SIZE, fastest),
    ]) {
        replace(
            &mut sheet,
            &resize(&panel, ZOOM * width, ZOOM * height, FilterType::Triangle),
            i64::from(index * (ZOOM * width + GAP)),
            0,
        );
    }
    sheet
}
