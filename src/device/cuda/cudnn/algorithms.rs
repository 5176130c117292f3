//! The outcome of timing cuDNN's algorithms, which plans and checkpoints keep.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Pass;
use crate::program::{ConvShape, Dims};

/// For each kind of GPU with its cuDNN, and each convolution: the number of its algorithm.
/// Algorithms round differently, so a run repeats only with the same ones.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Algorithms(BTreeMap<String, BTreeMap<String, u32>>);

impl Algorithms {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// A choice that it has already stays.
    pub fn add(&mut self, other: Self) {
        for (kind, mut choices) in other.0 {
            let own = self.0.entry(kind).or_default();
            choices.append(own);
            *own = choices;
        }
    }

    pub(super) fn knows(&self, kind: &str) -> bool {
        self.0.contains_key(kind)
    }

    pub(super) fn get(&self, kind: &str, shape: &ConvShape, pass: Pass) -> Option<u32> {
        self.0.get(kind)?.get(&name(shape, pass)).copied()
    }

    pub(super) fn set(&mut self, kind: &str, shape: &ConvShape, pass: Pass, number: u32) {
        self.0.entry(kind.into()).or_default().insert(name(shape, pass), number);
    }
}

/// Stored files hold it, so it must not change.
pub(super) fn name(ConvShape { input, output, window, groups }: &ConvShape, pass: Pass) -> String {
    let pass = match pass {
        Pass::Forward => "forward",
        Pass::InputGradient => "input gradient",
        Pass::WeightGradient => "weight gradient",
    };
    let Dims { batch, channels, height, width } = input;
    let [kernel, stride, padding, dilation] =
        [window.kernel, window.stride, window.padding, window.dilation]
            .map(|[h, w]| format!("{h}x{w}"));
    format!(
        "{pass} of {batch}x{channels}x{height}x{width} to {}, kernel {kernel}, stride {stride}, padding {padding}, dilation {dilation}, groups {groups}",
        output.channels
    )
}
