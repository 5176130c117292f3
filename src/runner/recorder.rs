//! What becomes of a stream's results: files, a progress line and totals.

use std::path::PathBuf;
use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::result_log::ResultLog;
use crate::console::Progress;
use crate::coordinator::Outcome;
use crate::error::{Error, Result, invalid};
use crate::mean::Mean;
use crate::ops::FusedLoss;
use crate::stream::{Faults, Item, LossSink, OutputSink};
use crate::tensor::{Data, Sample, Tensor};
use crate::worker::Floats;

/// A summary lists the first pass and this many of the last.
const PASSES_SHOWN: usize = 19;

/// What the summary needs to know of a sample.
#[derive(Debug, Clone, Copy)]
pub struct Note {
    epoch: u64,
    row: usize,
    /// The flow loss of answering "nothing moves".
    zero_flow_loss: Option<f32>,
}

impl Note {
    pub fn take(item: Item, is_flow: bool) -> (Sample, Self) {
        let zero_flow_loss = is_flow.then(|| zero_flow_loss(&item));
        (
            Sample { resets_state: item.follows_break, ..item.sample.into() },
            Self { epoch: item.epoch, row: item.row, zero_flow_loss },
        )
    }
}

fn row_of(tensor: &Tensor, row: usize) -> &[f32] {
    let len = tensor.data.len() / tensor.shape[0];
    &tensor.data[row * len..][..len]
}

fn zero_flow_loss(item: &Item) -> f32 {
    const LANES: usize = 16;
    let pair = row_of(&item.sample.inputs[0], item.row);
    let (earlier, later) = pair.split_at(pair.len() / 2);
    // Sums that are independent of each other can be vectorised.
    let mut sums = [0.0f64; LANES];
    for (a, b) in earlier.chunks(LANES).zip(later.chunks(LANES)) {
        for ((sum, a), b) in sums.iter_mut().zip(a).zip(b) {
            *sum += f64::from(((b - a).powi(2) + FusedLoss::FLOW_EPSILON.powi(2)).sqrt());
        }
    }
    (sums.iter().sum::<f64>() / earlier.len() as f64) as f32
}

#[derive(Default)]
pub struct Pass {
    pub number: u64,
    pub samples: u64,
    pub loss: Mean,
    pub zero_flow_loss: Mean,
}

/// Logs of the first release hold the first two as a `bool`.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Fate {
    Answered,
    Dropped,
    Outlier,
}

/// What is kept of one sample's result.
#[derive(Serialize, Deserialize)]
pub struct Record {
    pub sample: u64,
    epoch: u64,
    fate: Fate,
    loss: Option<f32>,
    zero_flow_loss: Option<f32>,
    /// The outputs that are wanted, one after the other.
    output: Floats,
}

pub struct ResultFiles {
    /// One for each of the first outputs.
    pub outputs: Vec<PathBuf>,
    pub losses: Option<PathBuf>,
}

pub struct Recorder {
    output_paths: Vec<PathBuf>,
    /// One for each path, once the shapes are known.
    outputs: Vec<OutputSink>,
    losses: Option<LossSink>,
    pub log: Option<ResultLog>,
    pub faults: Faults,
    progress: Progress,
    passes: Vec<Pass>,
    loss: Mean,
    /// The sample whose result comes next.
    pub next: u64,
    pub answered: u64,
    dropped: u64,
    outliers: u64,
    /// The clock, and the samples answered before it started.
    timed_from: (Instant, u64),
}

impl Recorder {
    /// `shapes` are those of the model's outputs. Unless they are `fixed`, the first result gives them.
    pub fn new(
        files: &ResultFiles,
        shapes: &[Vec<usize>],
        fixed: bool,
        expected: Option<u64>,
    ) -> Result<Self> {
        let paths = &files.outputs;
        if paths.len() > shapes.len() {
            invalid!(
                "--outputs is given {} times, but the model has {}",
                paths.len(),
                match shapes.len() {
                    1 => "one output".into(),
                    count => format!("{count} outputs"),
                }
            );
        }
        if let Some(twice) = (1..paths.len()).find(|&index| paths[..index].contains(&paths[index]))
        {
            return Err(Error::file(
                &paths[twice],
                "is named twice; give each output its own file",
            ));
        }
        Ok(Self {
            output_paths: paths.clone(),
            outputs: if fixed { sinks(paths, shapes.iter())? } else { Vec::new() },
            losses: files.losses.as_deref().map(LossSink::create).transpose()?,
            log: None,
            faults: Faults::default(),
            progress: Progress::new(expected),
            passes: Vec::new(),
            loss: Mean::default(),
            next: 0,
            answered: 0,
            dropped: 0,
            outliers: 0,
            timed_from: (Instant::now(), 0),
        })
    }

    /// The stream starts at sample `position`. The log, if there is one, has the results before it.
    pub fn begin(&mut self, position: u64) -> Result<()> {
        if let Some(log) = self.log.clone() {
            log.resume(position, |record| self.keep(&record))?;
        }
        if position > 0 {
            tracing::info!("going on from sample {position}");
        }
        (self.next, self.timed_from) = (position, (Instant::now(), self.answered));
        self.progress.start_at(position);
        Ok(())
    }

    /// A broken stream goes on at sample `position`.
    pub fn check_continuity(&self, position: u64) -> Result<()> {
        let lost = position.saturating_sub(self.next);
        if lost > 0 && !self.output_paths.is_empty() {
            return Err(Error::System(format!(
                "the results of {lost} samples were lost with the connection, so --outputs cannot be whole"
            )));
        }
        if lost > 0 {
            tracing::warn!("the results of {lost} samples were lost with the connection");
        }
        Ok(())
    }

    /// A result that comes a second time, after a restart, is passed over.
    pub fn record(&mut self, outcome: Outcome, note: Note) -> Result<()> {
        if outcome.sample < self.next {
            return Ok(());
        }
        let Outcome { sample, loss, outputs, outlier, .. } = outcome;
        let fate = match (outputs.is_empty(), outlier) {
            (true, _) => Fate::Dropped,
            (false, true) => Fate::Outlier,
            (false, false) => Fate::Answered,
        };
        if self.outputs.is_empty() {
            self.outputs = sinks(&self.output_paths, outputs.iter().map(|tensor| &tensor.shape))?;
        }
        let mut output = Vec::new();
        for tensor in outputs.into_iter().take(self.outputs.len()) {
            if matches!(&tensor.data, Data::I64(all) if all.iter().any(|&n| n as f32 as i64 != n)) {
                invalid!(
                    "sample {sample} gives whole numbers too large for the float32 of --outputs; read them from Python, Rust or gRPC"
                );
            }
            output.extend_from_slice(row_of(&tensor.into_reals(), note.row));
        }
        let record = Record {
            sample,
            epoch: note.epoch,
            fate,
            loss,
            zero_flow_loss: note.zero_flow_loss,
            output: output.into(),
        };
        self.keep(&record)?;
        self.next = sample + 1;
        if fate != Fate::Dropped {
            self.progress.advance(loss.filter(|_| !outlier));
        }
        self.log.as_ref().map_or(Ok(()), |log| log.append(&record))
    }

    fn keep(&mut self, record: &Record) -> Result<()> {
        if record.fate == Fate::Dropped {
            self.dropped += 1;
            return Ok(());
        }
        let mut rest = &record.output.0[..];
        for sink in &mut self.outputs {
            let Some(values) = rest.split_off(..sink.values()) else {
                invalid!(
                    "the run that is being resumed kept no outputs, or fewer; leave --outputs out, or choose another --checkpoint-dir"
                );
            };
            sink.write(values)?;
        }
        self.losses.as_mut().map_or(Ok(()), |sink| sink.write(record.sample, record.loss))?;
        self.answered += 1;
        let counts = record.fate == Fate::Answered;
        self.outliers += u64::from(!counts);
        self.loss.add(record.loss.filter(|_| counts));
        if self.passes.last().is_none_or(|pass| pass.number != record.epoch + 1) {
            if self.passes.len() > PASSES_SHOWN {
                self.passes.remove(1);
            }
            self.passes.push(Pass { number: record.epoch + 1, ..Pass::default() });
        }
        if let Some(pass) = self.passes.last_mut() {
            pass.samples += 1;
            pass.loss.add(record.loss.filter(|_| counts));
            pass.zero_flow_loss.add(record.zero_flow_loss.filter(|_| counts));
        }
        Ok(())
    }

    /// Completes the files. If the stream `ended` badly they hold the results before that, and
    /// with no result at all they are not written.
    pub fn finish(self, ended: Result<()>) -> Result<Summary> {
        self.log.iter().for_each(ResultLog::close);
        let answered = self.answered;
        let seconds = self.timed_from.0.elapsed().as_secs_f64();
        let has_files = !self.outputs.is_empty() || self.losses.is_some();
        if answered > 0 {
            let written = self
                .outputs
                .into_iter()
                .map(OutputSink::finish)
                .fold(Ok(()), Result::and)
                .and(self.losses.map_or(Ok(()), LossSink::finish));
            if ended.is_err() && written.is_ok() && has_files {
                tracing::info!("the files hold the results of the first {answered} samples");
            }
            ended.and(written)?;
        } else {
            ended?;
        }
        let frames_per_second = (answered - self.timed_from.1) as f64 / seconds;
        Ok(Summary {
            answered,
            dropped: self.dropped,
            outliers: self.outliers,
            seconds,
            frames_per_second,
            loss: self.loss,
            passes: self.passes,
            faults: self.faults,
        })
    }
}

fn sinks<'a>(
    paths: &[PathBuf],
    shapes: impl Iterator<Item = &'a Vec<usize>>,
) -> Result<Vec<OutputSink>> {
    paths.iter().zip(shapes).map(|(path, shape)| OutputSink::create(path, &shape[1..])).collect()
}

pub struct Summary {
    pub answered: u64,
    pub dropped: u64,
    /// Answered, but left out of the losses' means.
    pub outliers: u64,
    pub seconds: f64,
    pub frames_per_second: f64,
    pub loss: Mean,
    pub passes: Vec<Pass>,
    pub faults: Faults,
}
