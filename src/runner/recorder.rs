//! What becomes of a stream's results: files, a progress line and totals.

use std::time::Instant;

use super::messages::{Note, Task, row_of};
use super::record::{Details, Fate, Position, Record};
use super::result_files::ResultFiles;
use super::result_log::ResultLog;
use super::summary::Summary;
use crate::console::Progress;
use crate::coordinator::{Outcome, TargetFate};
use crate::error::{Error, Result, invalid};
use crate::model::Loss;
use crate::stream::Faults;
use crate::tensor::Data;

pub struct Recorder {
    files: ResultFiles,
    loss: Option<Loss>,
    pub log: Option<ResultLog>,
    /// Nothing learns, so no rollback would mend it.
    pub needs_finite_loss: bool,
    progress: Progress,
    pub summary: Summary,
    pub next: Position,
    /// The clock, and the samples answered before it started.
    timed_from: (Instant, u64),
}

impl Recorder {
    pub fn new(files: ResultFiles, task: &Task, faults: Faults, expected: Option<u64>) -> Self {
        Self {
            files,
            loss: task.loss.clone(),
            log: None,
            needs_finite_loss: false,
            progress: Progress::new(expected),
            summary: Summary { is_forecast: task.delay() > 0, faults, ..Summary::default() },
            next: Position::default(),
            timed_from: (Instant::now(), 0),
        }
    }

    /// The stream starts at sample `position`. The log, if there is one, has the results before it.
    pub fn begin(&mut self, position: u64) -> Result<()> {
        if let Some(log) = self.log.clone() {
            self.next = log.resume(position, |record| self.keep(&record, true))?;
        }
        if position > 0 {
            tracing::info!("going on from sample {position}");
        }
        (self.next.answer, self.timed_from) = (position, (Instant::now(), self.summary.answered));
        self.progress.start_at(position);
        Ok(())
    }

    /// A broken stream goes on at sample `position`.
    pub fn check_continuity(&self, position: u64) -> Result<()> {
        let lost = position.saturating_sub(self.next.answer);
        if lost > 0 && self.files.output_count() > 0 {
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
        let Outcome { sample, loss, outlier, target, ref outputs, .. } = outcome;
        if self.needs_finite_loss && loss.is_some_and(|loss| !loss.is_finite()) {
            invalid!(
                "the loss of sample {sample} is not finite; scale the inputs as they were in training"
            );
        }
        if target.is_some() {
            self.files.note_rows(sample, note.target.as_deref().filter(|_| !outlier));
        }
        let fate = match (target, outputs.is_empty(), outlier) {
            (Some(TargetFate::Expired), ..) => invalid!(
                "sample {sample} had expired when its target came; raise the pipeline's --waiting-memory (and --state-memory, for a model with state), or lower --forecast"
            ),
            (Some(TargetFate::Withdrawn | TargetFate::NotWaiting), ..) => return Ok(()),
            (None, true, _) => Fate::Dropped,
            (.., true) => Fate::Outlier,
            (.., false) => Fate::Answered,
        };
        let mut record = Record {
            sample,
            epoch: note.epoch,
            fate,
            loss,
            baseline_loss: outcome.baseline_loss.or(note.zero_flow_loss),
            output: self.wanted_outputs(&outcome, note.row)?.into(),
            details: Details { is_late: target.is_some(), key: note.key, ..Details::default() },
        };
        if self.next.has_passed(&record) {
            return Ok(());
        }
        if let Some(first) =
            outputs.first().filter(|_| note.target.is_some() || self.summary.is_forecast)
        {
            let values = first.data.reals();
            let row = row_of(&first.shape, &values, note.row);
            self.files.note_forecast(sample, row);
            let labels = self.loss.as_ref().zip(note.target).filter(|_| loss.is_some());
            record.details.labels = labels
                .map(|(loss, target)| loss.labels(&first.shape, row, &target))
                .unwrap_or_default();
        }
        self.keep(&record, false)?;
        self.next.pass(&record);
        if fate != Fate::Dropped {
            self.progress.advance(u64::from(target.is_none()), loss.filter(|_| !outlier));
        }
        if !self.files.rewrites_outputs() {
            record.output = Vec::new().into();
        }
        self.log.as_ref().map_or(Ok(()), |log| log.append(&record))
    }

    fn wanted_outputs(
        &mut self,
        Outcome { sample, outputs, .. }: &Outcome,
        row: usize,
    ) -> Result<Vec<f32>> {
        self.files.fix_shapes(outputs.iter().map(|tensor| &tensor.shape))?;
        let mut wanted = Vec::new();
        for tensor in outputs.iter().take(self.files.output_count()) {
            if matches!(&tensor.data, Data::I64(all) if all.iter().any(|&n| n as f32 as i64 != n)) {
                invalid!(
                    "sample {sample} gives whole numbers too large for the float32 of --outputs; read them from Python, Rust or gRPC"
                );
            }
            wanted.extend_from_slice(row_of(&tensor.shape, &tensor.data.reals(), row));
        }
        Ok(wanted)
    }

    fn keep(&mut self, record: &Record, is_old: bool) -> Result<()> {
        if record.fate != Fate::Dropped {
            self.files.write(record, is_old, record.details.is_late == self.summary.is_forecast)?;
        }
        self.summary.add(record);
        Ok(())
    }

    /// Completes the files. If the stream `ended` badly they hold the results before that, and
    /// with no result at all they are not written.
    pub fn finish(self, ended: Result<()>) -> Result<Summary> {
        self.log.iter().for_each(ResultLog::close);
        let (answered, seconds) =
            (self.summary.answered, self.timed_from.0.elapsed().as_secs_f64());
        let written = if answered > 0 { self.files.finish() } else { Ok(false) };
        if ended.is_err() && matches!(written, Ok(true)) {
            tracing::info!("the files hold the results of the first {answered} samples");
        }
        ended.and(written)?;
        let frames_per_second = (answered - self.timed_from.1) as f64 / seconds;
        Ok(Summary { seconds, frames_per_second, ..self.summary })
    }
}
