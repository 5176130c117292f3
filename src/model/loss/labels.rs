//! How many of a target's class labels an output gives.

use serde::{Deserialize, Serialize};

use super::Loss;

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Labels {
    pub right: u64,
    pub all: u64,
}

impl Labels {
    pub fn plus(self, other: Self) -> Self {
        Self { right: self.right + other.right, all: self.all + other.all }
    }

    pub fn accuracy(self) -> Option<f64> {
        (self.all > 0).then(|| self.right as f64 / self.all as f64)
    }

    fn of(verdicts: impl Iterator<Item = bool>) -> Self {
        verdicts.map(|right| Self { right: right.into(), all: 1 }).fold(Self::default(), Self::plus)
    }
}

/// The first of the largest.
pub fn best_class<'a>(scores: impl IntoIterator<Item = &'a f32>) -> usize {
    let scores = scores.into_iter().enumerate();
    scores.reduce(|best, next| if next.1 > best.1 { next } else { best }).map_or(0, |best| best.0)
}

impl Loss {
    pub fn has_classes(&self) -> bool {
        matches!(self, Self::CrossEntropy | Self::Bce)
    }

    /// For one row of an output of `shape`. A number that names no class is void, and not counted.
    pub fn labels(&self, shape: &[usize], output: &[f32], target: &[f32]) -> Labels {
        match self {
            Self::CrossEntropy => {
                let places: usize = shape.iter().skip(2).product();
                let best = |values: &[f32], place: usize| {
                    best_class(values[place..].iter().step_by(places))
                };
                let classes = 0.0..(output.len() / places) as f32;
                let label = |place: usize| match target.len() == output.len() {
                    true => Some(best(target, place)),
                    false => {
                        target.get(place).filter(|&it| classes.contains(it)).map(|&it| it as usize)
                    }
                };
                Labels::of(
                    (0..places).filter_map(|place| Some(label(place)? == best(output, place))),
                )
            }
            Self::Bce => {
                Labels::of(output.iter().zip(target).map(|(&p, &t)| (p > 0.5) == (t > 0.5)))
            }
            _ => Labels::default(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_pixel_is_judged_along_the_channels() {
        let pixels = |target: &[f32]| {
            let output = [0.1, 5.0, 0.7, 5.0, 0.2, -1.0];
            let Labels { right, all } = Loss::CrossEntropy.labels(&[1, 3, 1, 2], &output, target);
            (right, all)
        };
        assert_eq!(pixels(&[1.0, 1.0]), (1, 2));
        assert_eq!(pixels(&[1.0, 0.0]), (2, 2));
        assert_eq!(pixels(&[255.0, 0.0]), (1, 1));
        assert_eq!(pixels(&[0.5, 1.0, 0.2, 0.0, 0.3, 0.0]), (1, 2));
        let labels = |loss: Loss| loss.labels(&[1, 3], &[0.9, 0.4, 0.2], &[1.0, 1.0, 0.0]);
        assert_eq!(labels(Loss::Bce), Labels { right: 2, all: 3 });
        assert_eq!(labels(Loss::Mse).accuracy(), None);
    }
}
