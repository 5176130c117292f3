//! The maximum or the average over a sliding window, or over the whole picture.

use serde::{Deserialize, Serialize};

use super::window::{extent, slide};
use super::{AxisMap, Op, Operator, Resample, Shapes, Spelled, Spelling, Window};
use crate::model::{Keys, Parsed};
use crate::program::{Call, ConvShape, Dims, Form, Pass, View};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reduction {
    Max,
    Average,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Pool {
    pub reduction: Reduction,
    pub window: Window,
    pub ceil: bool,
    /// Whether an average counts the padding, as zeros.
    pub count_padding: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct GlobalPool(pub Reduction);

impl Spelled for Pool {
    const SPELLINGS: &[Spelling] = &[
        Spelling::new("max_pool", "kernel stride padding ceil_mode", |keys| {
            read(keys, Reduction::Max)
        }),
        Spelling::new("avg_pool", "kernel stride padding ceil_mode count_include_pad", |keys| {
            read(keys, Reduction::Average)
        }),
    ];
}

impl Spelled for GlobalPool {
    const SPELLINGS: &[Spelling] = &[
        Spelling::new("global_max_pool", "", |_| Ok(Self(Reduction::Max).into())),
        Spelling::new("global_avg_pool", "", |_| Ok(Self(Reduction::Average).into())),
    ];
}

fn read(keys: &Keys, reduction: Reduction) -> Parsed<Op> {
    let pool = Pool {
        reduction,
        window: Window::read(keys, true)?,
        ceil: keys.flag("ceil_mode")?.unwrap_or(false),
        count_padding: keys.flag("count_include_pad")?.unwrap_or(true),
    };
    if pool.is_overpadded() {
        return keys.refuse("padding", "a pool's padding may be at most half its kernel");
    }
    Ok(pool.into())
}

impl Pool {
    pub fn max(window: Window) -> Self {
        Self { reduction: Reduction::Max, window, ceil: false, count_padding: true }
    }

    fn is_overpadded(&self) -> bool {
        (0..2).any(|axis| 2 * self.window.padding[axis] > self.window.kernel[axis])
    }

    /// An average that may divide some windows by less than the kernel's size has no kernel of its
    /// own. It goes one axis at a time.
    fn as_resampling(&self) -> Option<Resample> {
        let Self { window: Window { kernel, stride, padding, .. }, ceil, count_padding, .. } =
            *self;
        let map = |axis: usize| {
            let window = Window::square(kernel[axis], stride[axis], padding[axis]);
            AxisMap::Average { window, ceil, count_padding }
        };
        let uneven = ceil || (!count_padding && padding != [0, 0]);
        (self.reduction == Reduction::Average && uneven).then(|| Resample::spatial([0, 1].map(map)))
    }

    fn shape(&self, pass: &Pass) -> ConvShape {
        let (x, y) = (pass.operand_form(0).shape, pass.form().shape);
        let window = self.window.for_rank(x.len());
        ConvShape { input: Dims::of(&x), output: Dims::of(&y), window, groups: 1 }
    }
}

impl Operator for Pool {
    fn kind(&self) -> &'static str {
        if self.reduction == Reduction::Max { "max_pool" } else { "avg_pool" }
    }

    fn shapes(&self, inputs: &[&[usize]]) -> Shapes {
        if self.is_overpadded() {
            return Err("its padding may be at most half its kernel".into());
        }
        if let Some(resample) = self.as_resampling() {
            return resample.shapes(inputs);
        }
        let (x, size) =
            (inputs[0], if self.ceil { Window::ceiled_size } else { Window::output_size });
        extent(x)?;
        Ok(vec![slide(x, x[1], self.window, size)?])
    }

    fn operand_form(&self, _: usize, inputs: &[&Form]) -> Form {
        Form::channels_last(&inputs[0].shape)
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        if let Some(resample) = self.as_resampling() {
            return resample.forward(pass);
        }
        let (shape, x) = (self.shape(pass), pass.input(0).buffer);
        if self.reduction == Reduction::Average {
            return vec![pass.call(pass.form(), |y| Call::AveragePool { shape, x, y })];
        }
        let winners = pass.has_backward().then(|| pass.fresh(pass.form()));
        winners.iter().for_each(|winners| pass.note("winners", winners));
        let winners = winners.map(|winners| winners.buffer);
        vec![pass.call(pass.form(), |y| Call::MaxPool { shape, x, y, winners })]
    }

    fn backward(&self, pass: &mut Pass) {
        if let Some(resample) = self.as_resampling() {
            return resample.backward(pass);
        }
        let (shape, dy) = (self.shape(pass), pass.dy().buffer);
        let winners = (self.reduction == Reduction::Max).then(|| pass.noted("winners").buffer);
        let dx = pass.call(pass.operand_form(0), |dx| match winners {
            Some(winners) => Call::MaxPoolBackward { shape, winners, dy, dx },
            None => Call::AveragePoolBackward { shape, dy, dx },
        });
        pass.pass_back(0, &dx);
    }
}

impl GlobalPool {
    fn pool(&self, pass: &Pass) -> Pool {
        let Dims { height, width, .. } = Dims::of(&pass.operand_form(0).shape);
        Pool { reduction: self.0, ..Pool::max(Window { kernel: [height, width], ..Window::POINT }) }
    }
}

impl Operator for GlobalPool {
    fn kind(&self) -> &'static str {
        if self.0 == Reduction::Max { "global_max_pool" } else { "global_avg_pool" }
    }

    fn shapes(&self, inputs: &[&[usize]]) -> Shapes {
        let x = inputs[0];
        extent(x).map(|_| vec![[&x[..2], &[1, 1][4 - x.len()..]].concat()])
    }

    fn operand_form(&self, _: usize, inputs: &[&Form]) -> Form {
        Form::channels_last(&inputs[0].shape)
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        self.pool(pass).forward(pass)
    }

    fn backward(&self, pass: &mut Pass) {
        self.pool(pass).backward(pass);
    }
}
