//! One pass over a source: records become samples in the form that the model takes, with targets.

use std::path::PathBuf;

use super::options::sample_values;
use super::source::{Content, Npy, Origin, Record, Source};
use super::{StreamOptions, picture};
use crate::error::{Error, Result, invalid};
use crate::tensor::Tensor;

enum Form {
    AsRead,
    Grey,
    Pairs { earlier: Option<Tensor> },
}

impl Form {
    fn choose(content: Content, options: &StreamOptions) -> Result<Self> {
        if let (Content::Arrays { shape }, Some(size)) = (&content, options.size)
            && !shape.ends_with(&[size.height, size.width])
        {
            invalid!("--size resizes pictures, but arrays are taken as they are; leave it out");
        }
        Ok(match (content, options.channels) {
            (Content::Pictures | Content::Arrays { shape: [_, 3, _, _] }, Some(6)) => {
                Self::Pairs { earlier: None }
            }
            (Content::Arrays { .. }, _) | (Content::Pictures, None | Some(3)) => Self::AsRead,
            (Content::Pictures, Some(1)) => Self::Grey,
            (Content::Pictures, Some(channels)) => invalid!(
                "the model takes {channels} channels, but pictures give 1 (grey), 3 (RGB) or 6 \
                 (pairs of frames); change the model, or give the input as .npy"
            ),
        })
    }
}

pub struct Pass {
    source: Box<dyn Source>,
    name: PathBuf,
    form: Form,
    targets: Option<(Npy, PathBuf)>,
    limit: u64,
    done: u64,
}

impl Pass {
    pub fn open(origin: &Origin, options: &StreamOptions) -> Result<Self> {
        let targets = match &options.targets {
            Some(path) => {
                let origin = Origin::of(path)?;
                check_repeatable(&origin, options)?;
                Some((origin.open_array()?, origin.name))
            }
            None => None,
        };
        check_repeatable(origin, options)?;
        let source = origin.open(options.size)?;
        let form = Form::choose(source.content(), options)?;
        let limit = options.frames.unwrap_or(u64::MAX);
        let pass = Self { source, name: origin.name.clone(), form, targets, limit, done: 0 };
        if let Some(count) = pass.available() {
            pass.check_targets(count)?;
        }
        Ok(pass)
    }

    /// The samples that the source holds, whatever the limit.
    fn available(&self) -> Option<u64> {
        let unpaired = u64::from(matches!(self.form, Form::Pairs { .. }));
        self.source.count().map(|records| records.saturating_sub(unpaired))
    }

    /// Where the source does not tell, the number of targets does: any other is an error.
    pub fn expected_len(&self) -> Option<u64> {
        let count = self.available().or(self.targets.as_ref().map(|(targets, _)| targets.rows()));
        count.map(|count| count.min(self.limit))
    }

    pub fn target_shape(&self) -> Option<Vec<usize>> {
        let given = self.targets.as_ref().map(|(targets, _)| targets.shape().to_vec());
        given.or_else(|| self.source.target_shape())
    }

    /// A pass has at least one sample, or fails.
    pub fn read(&mut self) -> Result<Option<Record>> {
        if self.done == self.limit {
            return Ok(None);
        }
        let Some(mut record) = self.read_formed()? else {
            return match (self.done, &self.form) {
                (0, Form::Pairs { earlier: Some(_) }) => {
                    Err(Error::file(&self.name, "holds one frame, but the model takes pairs"))
                }
                (0, _) => Err(Error::file(&self.name, "holds no samples")),
                (count, _) => self.check_targets(count).map(|()| None),
            };
        };
        if let Some((targets, _)) = &mut self.targets {
            let Some(target) = targets.read_row()? else { return Err(self.miscount("more")) };
            record.target = Some(target).filter(|t| !t.data.iter().all(|value| value.is_nan()));
        }
        self.done += 1;
        Ok(Some(record))
    }

    fn read_formed(&mut self) -> Result<Option<Record>> {
        while let Some(Record { input, target }) = self.source.read()? {
            let input = match &mut self.form {
                Form::AsRead => input,
                Form::Grey => picture::grey(input),
                Form::Pairs { earlier } => {
                    let previous = earlier.take();
                    let later = earlier.insert(input);
                    let Some(previous) = previous else { continue };
                    pair(&previous, later).map_err(|e| Error::file(&self.name, e))?
                }
            };
            return Ok(Some(Record { input, target }));
        }
        Ok(None)
    }

    fn check_targets(&self, samples: u64) -> Result<()> {
        match &self.targets {
            Some((targets, _)) if targets.rows().min(self.limit) != samples.min(self.limit) => {
                Err(self.miscount(samples))
            }
            _ => Ok(()),
        }
    }

    fn miscount(&self, samples: impl std::fmt::Display) -> Error {
        let (targets, name) = self.targets.as_ref().expect("only targets are miscounted");
        let unit =
            if matches!(self.form, Form::Pairs { .. }) { "pair of frames" } else { "sample" };
        let problem = format!(
            "holds {} targets, but {} gives {samples} samples; give one target for each {unit}, \
             or stop early with --frames",
            targets.rows(),
            self.name.display()
        );
        Error::file(name, problem)
    }
}

fn check_repeatable(origin: &Origin, options: &StreamOptions) -> Result<()> {
    if options.epochs > 1 && !origin.can_repeat() {
        let problem = "can be read only once; leave out --epochs, or save it to a file first";
        return Err(Error::file(&origin.name, problem));
    }
    Ok(())
}

fn pair(earlier: &Tensor, later: &Tensor) -> Result<Tensor, String> {
    let size = picture::size_of(earlier);
    if later.shape != earlier.shape {
        return Err(format!("its frames change size; give --size {size} to resize all"));
    }
    sample_values(&[6, size.height, size.width])?;
    Ok(picture::from_planes([&earlier.data[..], &later.data[..]].concat(), size))
}
