//! Seeded starting values for parameters.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde::{Deserialize, Serialize};

use super::{Parameter, Role};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Init {
    /// Uniform with variance 2 / fan-in, which keeps a signal's size through a ReLU.
    He,
    /// Uniform within 1 / sqrt(fan-in), as PyTorch draws weights.
    PyTorch,
    /// The identity plus a little noise. Purely random layers drift in size when hundreds are stacked.
    NearIdentity,
    Zero,
    /// A tenth of the usual size, for the end of a residual branch: the sums then stay bounded.
    Small,
    /// Turns two frames into their centred mean and ten times their difference.
    FramePair,
}

impl Init {
    /// Each parameter draws from a `stream` of its own, so the values do not depend on the cuts.
    pub fn values(self, parameter: &Parameter, seed: u64, stream: usize) -> Vec<f32> {
        let len = parameter.len();
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        random.set_stream(stream as u64);
        match (parameter.role, self) {
            _ if !parameter.start.is_empty() => {
                parameter.start.iter().copied().cycle().take(len).collect()
            }
            (Role::Kernel, _) => self.kernel(&parameter.shape, &mut random),
            (Role::Matrix, _) => {
                let [inputs, outputs] = [0, 1].map(|axis| parameter.shape[axis]);
                let kernel = self.kernel(&[outputs, inputs], &mut random);
                (0..len).map(|at| kernel[at % outputs * inputs + at / outputs]).collect()
            }
            (Role::Embedding { padding }, _) => self.table(&parameter.shape, padding, &mut random),
            (Role::RandomState, _) => vec![random.random_range(0..1 << 24) as f32, 0.0],
            (Role::Bias, Self::FramePair) => {
                (0..len).map(|c| if c < len / 2 { -0.5 } else { 0.0 }).collect()
            }
            (Role::NormScale, Self::Zero) => vec![0.0; len],
            (Role::NormScale, Self::Small) => vec![0.1; len],
            (Role::NormScale | Role::RunningVariance, _) => vec![1.0; len],
            (Role::Bias | Role::NormShift | Role::RunningMean | Role::Statistic, _) => {
                vec![0.0; len]
            }
        }
    }

    /// With variance 1, as in PyTorch.
    fn table(self, shape: &[usize], padding: Option<usize>, random: &mut ChaCha8Rng) -> Vec<f32> {
        let bound = match self {
            Self::Zero => 0.0,
            Self::Small => 0.1 * 3f32.sqrt(),
            _ => 3f32.sqrt(),
        };
        let draw = |index| match padding == Some(index / shape[1]) {
            true => 0.0,
            false => bound * (2.0 * random.random::<f32>() - 1.0),
        };
        (0..shape[0] * shape[1]).map(draw).collect()
    }

    fn kernel(self, shape: &[usize], random: &mut ChaCha8Rng) -> Vec<f32> {
        let (outputs, inputs) = (shape[0], shape[1]);
        let (height, width) = (*shape.get(2).unwrap_or(&1), *shape.get(3).unwrap_or(&1));
        let fan_in = inputs * height * width;
        let he = (6.0 / fan_in as f32).sqrt();
        let bound = match self {
            Self::He => he,
            Self::PyTorch => (fan_in as f32).sqrt().recip(),
            Self::NearIdentity => 0.02 * he,
            Self::Small => 0.1 * he,
            Self::Zero | Self::FramePair => 0.0,
        };
        let mut values = vec![0.0; outputs * fan_in];
        if bound > 0.0 {
            values.fill_with(|| bound * (2.0 * random.random::<f32>() - 1.0));
        }
        let mut add_at_centre = |output: usize, input: usize, value: f32| {
            values[((output * inputs + input) * height + height / 2) * width + width / 2] += value;
        };
        let shared = outputs.min(inputs);
        match self {
            Self::NearIdentity => (0..shared).for_each(|c| add_at_centre(c, c, 1.0)),
            Self::FramePair => {
                for (earlier, later) in (0..shared / 2).zip(shared / 2..) {
                    add_at_centre(earlier, earlier, 0.5);
                    add_at_centre(earlier, later, 0.5);
                    add_at_centre(later, earlier, -10.0);
                    add_at_centre(later, later, 10.0);
                }
            }
            _ => {}
        }
        values
    }
}
