//! One of a model's inputs: a source's records, in the form that the model takes.

use std::path::PathBuf;

use super::options::sample_values;
use super::picture;
use super::source::{Content, Origin, Record, Request, Source, TableInput};
use crate::error::{Error, Result, invalid};
use crate::tensor::{DType, Tensor};

enum Form {
    AsRead,
    Grey,
    Pairs { earlier: Option<Tensor> },
}

impl Form {
    fn choose(content: Content, channels: usize) -> Result<Self> {
        Ok(match (content, channels) {
            (Content::Pictures | Content::Arrays { shape: [_, 3, _, _] }, 6) => {
                Self::Pairs { earlier: None }
            }
            (Content::Arrays { .. } | Content::Table(_), _) | (Content::Pictures, 3) => {
                Self::AsRead
            }
            (Content::Pictures, 1) => Self::Grey,
            (Content::Pictures, channels) => invalid!(
                "the model takes {channels} channels, but pictures give 1 (grey), 3 (RGB) or 6 \
                 (pairs of frames); change the model, or give the input as .npy"
            ),
        })
    }
}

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
        let form = Form::choose(source.content(), request.input.shape.first().map_or(1, |&c| c))?;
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
        matches!(self.form, Form::Pairs { .. })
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
        let problem = match (&self.form, self.rows().unwrap_or(1) as u64 + self.skip) {
            _ if self.has_given_sample => return Ok(None),
            _ if self.source.skipped() > 0 => {
                "has too many gaps to give a sample; choose other --columns".into()
            }
            (Form::Pairs { earlier: Some(_) }, 1) => {
                "holds one frame, but the model takes pairs".into()
            }
            (_, 1) => "holds no samples".into(),
            (_, rows) => format!("has fewer than the {rows} rows of one sample"),
        };
        Err(Error::file(&self.name, problem))
    }

    fn read_formed(&mut self) -> Result<Option<Record>> {
        let mut follows_break = false;
        while let Some(record) = self.source.read()? {
            follows_break |= record.follows_break;
            let input = match &mut self.form {
                Form::AsRead => record.input,
                Form::Grey => picture::grey(record.input),
                Form::Pairs { earlier } => {
                    let previous = earlier.take().filter(|_| !record.follows_break);
                    let later = earlier.insert(record.input);
                    let Some(previous) = previous else { continue };
                    pair(&previous, later).map_err(|e| Error::file(&self.name, e))?
                }
            };
            return Ok(Some(Record { input, follows_break, ..record }));
        }
        Ok(None)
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

fn pair(earlier: &Tensor, later: &Tensor) -> Result<Tensor, String> {
    let size = picture::size_of(earlier);
    if later.shape != earlier.shape {
        return Err(format!("its frames change size; give --size {size} to resize all"));
    }
    sample_values(&[6, size.height, size.width])?;
    Ok(picture::from_planes([&earlier.data[..], &later.data[..]].concat(), size))
}
