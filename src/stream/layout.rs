//! Whether a picture's channels come first or last, and how an array is rearranged to suit a model.

use crate::model::Input;
use crate::tensor::{Tensor, long_sides};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Layout {
    /// `[C, H, W]`, as in PyTorch.
    ChannelsFirst,
    /// `[H, W, C]`, as in Keras and OpenCV.
    ChannelsLast,
}

use Layout::{ChannelsFirst, ChannelsLast};

impl Layout {
    /// Of one picture. The channels are at the end that is more like them, and first if in doubt.
    pub fn of(shape: &[usize]) -> Self {
        let unlikeness = |channels| match channels {
            1 | 3 => 0,
            6 => 1,
            other => other,
        };
        match *shape {
            [first, (2..), last @ ..=6] if unlikeness(last) < unlikeness(first) => ChannelsLast,
            _ => ChannelsFirst,
        }
    }

    /// Whether the channels could be at either end.
    pub fn is_in_doubt(shape: &[usize]) -> bool {
        matches!(*shape, [1 | 3 | 6, (2..), 1 | 3 | 6])
    }

    pub fn other(self) -> Self {
        if self == ChannelsFirst { ChannelsLast } else { ChannelsFirst }
    }

    /// The channels, the height and the width of a `shape` in this layout.
    pub fn sides(self, shape: &[usize]) -> Option<[usize; 3]> {
        let [a, b, c] = shape.try_into().ok()?;
        Some(if self == ChannelsFirst { [a, b, c] } else { [c, a, b] })
    }

    pub fn shape(self, [channels, height, width]: [usize; 3]) -> [usize; 3] {
        if self == ChannelsFirst { [channels, height, width] } else { [height, width, channels] }
    }

    /// A batch of pictures in this layout, in the layout `to`.
    pub fn convert(self, pictures: Tensor, to: Self) -> Tensor {
        let sides = pictures.shape.get(1..).and_then(|shape| self.sides(shape));
        let Some(sides @ [channels, height, width]) = sides.filter(|_| self != to) else {
            return pictures;
        };
        let area = height * width;
        let (rows, columns) =
            if self == ChannelsFirst { (channels, area) } else { (area, channels) };
        let mut data = vec![0.0; pictures.data.len()];
        for (from, to) in pictures.data.chunks(rows * columns).zip(data.chunks_mut(rows * columns))
        {
            for (row, line) in from.chunks_exact(columns).enumerate() {
                to[row..].iter_mut().step_by(rows).zip(line).for_each(|(to, from)| *to = *from);
            }
        }
        Tensor::new([&pictures.shape[..1], &to.shape(sides)].concat(), data)
    }

    /// The layouts in which an array's sample suits the `input`, the input's own first. Three
    /// channels suit six, as pairs.
    pub fn suiting(sample: &[usize], input: &Input) -> Vec<Self> {
        let own = Self::of(&input.shape);
        let suits = |layout: &Self| {
            let Some((given, taken)) = layout.sides(sample).zip(own.sides(&input.shape)) else {
                return false;
            };
            (given[0] == taken[0] || [given[0], taken[0]] == [3, 6])
                && (input.resizable || given[1..] == taken[1..])
        };
        [own, own.other()].into_iter().filter(suits).collect()
    }

    /// What a grey `sample` becomes for an `input` that has a channel axis where it has none, or the
    /// other way round.
    pub fn regrouped(sample: &[usize], input: &Input) -> Option<Vec<usize>> {
        let own = Self::of(&input.shape);
        match (sample, own.sides(&input.shape)) {
            (&[height, width], Some([1, ..])) if input.resizable => {
                Some(own.shape([1, height, width]).into())
            }
            _ if input.resizable || sample.len() + input.shape.len() != 5 => None,
            _ => (long_sides(sample) == long_sides(&input.shape)).then(|| input.shape.clone()),
        }
    }
}

impl std::fmt::Display for Layout {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            ChannelsFirst => "[channels, height, width]",
            ChannelsLast => "[height, width, channels]",
        })
    }
}
