//! What is done to a source's pictures and arrays, so that they have the shape that a model takes.

use super::layout::Layout::{self, ChannelsFirst, ChannelsLast};
use super::options::sample_values;
use super::picture;
use super::source::Content;
use crate::error::{Result, invalid};
use crate::model::Input;
use crate::tensor::{Tensor, element_count};

#[derive(Clone, Copy, PartialEq)]
enum Channels {
    AsRead,
    Grey,
    Pairs,
}

pub struct Form {
    channels: Channels,
    /// That of the source, and that of the model.
    from: Layout,
    pub layout: Layout,
    /// Of a sample that only gains or loses an axis of size 1.
    shape: Option<Vec<usize>>,
    /// The frame that waits for the next, to make a pair.
    earlier: Option<Tensor>,
    /// What was assumed, for the log.
    pub remark: Option<String>,
}

impl Form {
    pub fn choose(content: Content, input: &Input) -> Result<Self> {
        let as_read = Self {
            channels: Channels::AsRead,
            from: ChannelsFirst,
            layout: ChannelsFirst,
            shape: None,
            earlier: None,
            remark: None,
        };
        match content {
            Content::Table(_) => Ok(as_read),
            Content::Pictures => as_read.for_pictures(input),
            Content::Arrays { shape } => as_read.for_arrays(&shape[1..], input),
        }
    }

    fn for_pictures(self, input: &Input) -> Result<Self> {
        let (taken, layout) = (&input.shape, Layout::of(&input.shape));
        if taken.len() == 2 && !input.resizable {
            let remark = Some(format!("the model's input {taken:?} is taken as a grey picture"));
            return Ok(Self {
                channels: Channels::Grey,
                shape: Some(taken.clone()),
                remark,
                ..self
            });
        }
        let count = layout.sides(taken).map_or(taken.first().map_or(1, |&c| c), |sides| sides[0]);
        let channels = match count {
            1 => Channels::Grey,
            3 => Channels::AsRead,
            6 => Channels::Pairs,
            _ => invalid!(
                "the model takes {count} channels, but pictures give 1 (grey), 3 (RGB) or 6 \
                 (pairs of frames); change the model, or give the input as .npy"
            ),
        };
        let remark = (layout == ChannelsLast || Layout::is_in_doubt(taken))
            .then(|| format!("the model is given its pictures as {layout}"));
        Ok(Self { channels, layout, remark, ..self })
    }

    fn for_arrays(self, sample: &[usize], input: &Input) -> Result<Self> {
        let (taken, layout) = (&input.shape, Layout::of(&input.shape));
        if let Some(shape) = Layout::regrouped(sample, input) {
            let remark = Some(format!("its samples of shape {sample:?} are taken as {shape:?}"));
            return Ok(Self { from: layout, layout, shape: Some(shape), remark, ..self });
        }
        let suiting = Layout::suiting(sample, input);
        let Some(&from) = suiting.first() else {
            // Refused before it is unpacked. A smaller one is refused with the model's name.
            if !input.resizable && element_count(sample) > element_count(taken).max(Some(1 << 20)) {
                invalid!(
                    "the model takes samples of shape {taken:?}, but the array's are {sample:?}; change one of the two"
                );
            }
            return Ok(self);
        };
        let count = |layout: Layout, shape| layout.sides(shape).map(|sides| sides[0]);
        let is_paired = count(from, sample) != count(layout, taken);
        let is_in_doubt = suiting.len() > 1 && count(from, sample) != Some(1);
        let remark = (from != layout || is_in_doubt).then(|| {
            let rest = if is_in_doubt { "; transpose the array if that is wrong" } else { "" };
            format!("its samples of shape {sample:?} are taken as {from}{rest}")
        });
        let channels = if is_paired { Channels::Pairs } else { Channels::AsRead };
        Ok(Self { channels, from, layout, remark, ..self })
    }

    pub fn is_paired(&self) -> bool {
        self.channels == Channels::Pairs
    }

    pub fn waits_for_pair(&self) -> bool {
        self.earlier.is_some()
    }

    /// None for the first frame of a pair. No pair spans a break.
    pub fn apply(&mut self, record: Tensor, follows_break: bool) -> Result<Option<Tensor>, String> {
        let mut formed = match self.channels {
            Channels::AsRead => self.from.convert(record, self.layout),
            Channels::Grey => ChannelsFirst.convert(picture::grey(record), self.layout),
            Channels::Pairs => {
                let previous = self.earlier.take().filter(|_| !follows_break);
                let later = self.earlier.insert(self.from.convert(record, ChannelsFirst));
                let Some(previous) = previous else { return Ok(None) };
                ChannelsFirst.convert(pair(&previous, later)?, self.layout)
            }
        };
        if let Some(shape) =
            self.shape.as_ref().filter(|s| element_count(s) == Some(formed.data.len()))
        {
            formed.shape.splice(1.., shape.iter().copied());
        }
        Ok(Some(formed))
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
