//! A built-in loss and its gradient in one kernel. `model/loss/terms.rs` chooses it in place of a
//! graph of other operators.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{Operator, Reads, Shapes, Spelled, Spelling};
use crate::program::{Call, Combiner, Dims, Form, Pass, View};
use crate::tensor::DType;

/// It reads an output, the rows' weights and a target, and gives one number. Only the output gets
/// a gradient. Cross-entropy takes class numbers, probabilities, or both in that order.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum FusedLoss {
    Mse,
    /// On probabilities, with PyTorch's floors on the logarithms and on the slope's denominator.
    Bce,
    /// On logits along the channels.
    CrossEntropy {
        classes: bool,
    },
    /// The target is the earlier frame's channels, then the later frame's.
    ///
    /// With `d` the later frame, sampled bilinearly at `(x + flow[0], y + flow[1])` clamped to the
    /// border, less the earlier frame: `mean(sqrt(d² + 0.001²))`, plus `smoothness` times half of
    /// (the mean squared difference of horizontal neighbours in the flow + that of vertical ones).
    Flow {
        smoothness: f32,
    },
}

impl FusedLoss {
    /// The 0.001 of the flow loss.
    pub const FLOW_EPSILON: f32 = 0.001;
    /// As the first class number, it says that the probabilities hold instead.
    pub const NO_CLASSES: i64 = i64::MIN;

    /// Whether a class number outside a model's own marks something to leave out of the loss:
    /// PyTorch's -100, or on a pixel the 255 of VOC's and Cityscapes' masks.
    pub fn is_void(class: i64, has_pixels: bool) -> bool {
        class == -100 || (class == 255 && has_pixels)
    }

    fn has_classes(self) -> bool {
        self == Self::CrossEntropy { classes: true }
    }
}

impl Spelled for FusedLoss {
    const SPELLINGS: &[Spelling] = &[];
}

impl Operator for FusedLoss {
    fn kind(&self) -> &'static str {
        match self {
            Self::Mse => "mse",
            Self::Bce => "bce",
            Self::CrossEntropy { .. } => "cross_entropy",
            Self::Flow { .. } => "flow",
        }
    }

    fn reads(&self) -> Reads {
        Reads::AtLeast(3)
    }

    fn shapes(&self, _: &[&[usize]]) -> Shapes {
        Ok(vec![Vec::new()])
    }

    fn dtype(&self, _: &[DType]) -> Result<DType, String> {
        Ok(DType::F32)
    }

    fn operand_form(&self, index: usize, inputs: &[&Form]) -> Form {
        Form::row_major(&inputs[index].shape)
    }

    fn indexes(&self, inputs: &[&[usize]]) -> Option<(usize, Range<i64>)> {
        self.has_classes().then(|| (2, 0..Dims::of(inputs[0]).channels as i64))
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        let (output, row_weights) = (pass.input(0), pass.input(1).buffer);
        let mut targets = pass.inputs().into_iter().skip(2).map(|target| target.buffer);
        let (classes, target) =
            (self.has_classes().then(|| targets.next()).flatten(), targets.next());
        let (dims, gradient) = (Dims::of(&output.form.shape), pass.fresh(output.form));
        pass.note("gradient", &gradient);
        let (loss, output, gradient) = (*self, output.buffer, gradient.buffer);
        vec![pass.call(pass.form(), |value| Call::Loss {
            loss,
            dims,
            output,
            classes,
            target,
            row_weights,
            value,
            gradient,
        })]
    }

    fn backward(&self, pass: &mut Pass) {
        let mut gradient = pass.noted("gradient");
        if !pass.is_whole_loss() {
            gradient = pass.zip(Combiner::Multiply, &gradient, &pass.dy());
        }
        pass.pass_back(0, &gradient);
    }
}
