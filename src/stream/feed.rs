//! One of a model's inputs: a source's records, in the form that the model takes.

use std::path::PathBuf;

use super::Layout;
use super::form::Form;
use super::source::{Content, Origin, Record, Request, Source, TableInput};
use crate::error::{Error, Result};
use crate::tensor::{DType, Tensor};

pub struct Feed {
    pub source: Box<dyn Source>,
    pub name: PathBuf,
    form: Form,
    /// The model's input has no dimension but the batch.
    takes_scalars: bool,
    /// It gives pictures to an input of whole numbers, which takes them as 0 to 255.
    takes_bytes: bool,
    /// Each has one value, or one for each channel; or none.
    mean: Vec<f32>,
    deviation: Vec<f32>,
    /// The records that are passed over, while the windows of other inputs fill.
    pub skip: u64,
    done: u64,
    has_given_sample: bool,
}

impl Feed {
    pub fn open(origin: &Origin, request: &Request) -> Result<Self> {
        let source = origin.open(request)?;
        if request.options.any_table && !matches!(source.content(), Content::Table(_)) {
            let problem = "is not a table, but the model takes one; give CSV or JSON Lines";
            return Err(Error::file(&origin.name, problem));
        }
        let form = Form::choose(source.content(), request.input)?;
        let (mean, deviation) = (request.mean.to_vec(), request.deviation.to_vec());
        let feed = Self {
            takes_bytes: matches!(source.content(), Content::Pictures)
                && request.input.dtype != DType::F32,
            source,
            name: origin.name.clone(),
            form,
            takes_scalars: request.input.shape.is_empty() && !request.options.any_table,
            mean,
            deviation,
            skip: 0,
            done: 0,
            has_given_sample: false,
        };
        if feed.is_paired() && feed.source.classes().is_some() {
            let problem = "holds its images in subfolders, but the model takes pairs of frames; give one of the subfolders";
            return Err(Error::file(&feed.name, problem));
        }
        Ok(feed)
    }

    pub fn is_paired(&self) -> bool {
        self.form.is_paired()
    }

    /// What was made of the source, where a user may want to check.
    pub fn remarks(&self) -> impl Iterator<Item = String> {
        self.source.remark().into_iter().chain(self.form.remark.clone())
    }

    pub fn table(&self) -> Option<&TableInput> {
        let Content::Table(table) = self.source.content() else { return None };
        Some(table)
    }

    /// The rows in a sample, if it is a table.
    pub fn rows(&self) -> Option<usize> {
        Some(self.table()?.rows)
    }

    /// The samples that it holds, where that is known.
    pub fn count(&self) -> Option<u64> {
        let unused = u64::from(self.is_paired()) + self.skip;
        self.source.count().map(|records| records.saturating_sub(unused))
    }

    /// The samples so far, with those that `--gaps` dropped.
    pub fn position(&self) -> u64 {
        (self.done + self.source.skipped()).saturating_sub(self.skip)
    }

    /// It has at least one sample, or fails.
    pub fn read(&mut self) -> Result<Option<Record>> {
        while let Some(mut record) = self.read_formed()? {
            self.done += 1;
            if self.position() > 0 {
                self.has_given_sample = true;
                if self.takes_bytes {
                    record
                        .input
                        .data
                        .iter_mut()
                        .for_each(|value| *value = (*value * 255.0).round());
                }
                self.normalise(&mut record.input)?;
                if self.takes_scalars && record.input.data.len() == 1 {
                    record.input.shape.truncate(1);
                }
                return Ok(Some(record));
            }
        }
        let problem =
            match (self.form.waits_for_pair(), self.rows().unwrap_or(1) as u64 + self.skip) {
                _ if self.has_given_sample => return Ok(None),
                _ if self.source.skipped() > 0 => {
                    "has too many gaps to give a sample; choose other --columns".into()
                }
                (true, 1) => "holds one frame, but the model takes pairs".into(),
                (_, 1) => "holds no samples".into(),
                (_, rows) => format!("has fewer than the {rows} rows of one sample"),
            };
        Err(Error::file(&self.name, problem))
    }

    fn read_formed(&mut self) -> Result<Option<Record>> {
        let mut follows_break = false;
        while let Some(record) = self.source.read()? {
            follows_break |= record.follows_break;
            let formed = self.form.apply(record.input, record.follows_break);
            let Some(input) = formed.map_err(|e| Error::file(&self.name, e))? else { continue };
            return Ok(Some(Record { input, follows_break, ..record }));
        }
        Ok(None)
    }

    /// An array such as `[8, 100, 1]` only looks so, if there is a mean for each of the 8.
    fn has_channels_last(&self, shape: &[usize]) -> bool {
        let listed = self.mean.len().max(self.deviation.len());
        let is_array = matches!(self.source.content(), Content::Arrays { .. });
        self.form.layout == Layout::ChannelsLast
            && !(is_array && !self.is_paired() && listed == shape[1] && listed != shape[3])
    }

    fn normalise(&self, input: &mut Tensor) -> Result<()> {
        if self.mean.is_empty() && self.deviation.is_empty() {
            return Ok(());
        }
        // A channel's values come in runs of this length.
        let (channels, run, unit) = match self.source.content() {
            Content::Table(TableInput { columns, rows, columns_first, .. }) => {
                (columns.len(), if *columns_first { *rows } else { 1 }, "columns")
            }
            _ if self.has_channels_last(&input.shape) => (input.shape[3], 1, "channels"),
            // A grey picture without a channel axis.
            Content::Pictures if input.shape.len() == 3 => (1, input.data.len(), "channels"),
            _ => (input.shape[1], input.data.len() / input.shape[1], "channels"),
        };
        let channels = if self.is_paired() { channels / 2 } else { channels };
        for (flag, count) in [("--mean", self.mean.len()), ("--std", self.deviation.len())] {
            if count > 1 && count != channels {
                return Err(Error::file(
                    &self.name,
                    format!(
                        "gives {channels} {unit}, but {flag} has {count} values; give one, or one for each"
                    ),
                ));
            }
        }
        let (mut means, mut deviations) = (self.mean.iter().cycle(), self.deviation.iter().cycle());
        for values in input.data.chunks_mut(run) {
            let (mean, deviation) =
                (means.next().unwrap_or(&0.0), deviations.next().unwrap_or(&1.0));
            values.iter_mut().for_each(|value| *value = (*value - mean) / deviation);
        }
        Ok(())
    }
}
