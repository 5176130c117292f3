//! Convolutions, and the two ways in which a kernel of weights is applied.

use serde::{Deserialize, Serialize};

use super::window::{extent, slide};
use super::{Operator, Shapes, Spelled, Spelling, Window};
use crate::model::{Declaration, Keys, Parsed, Role};
use crate::program::{Call, Combiner, ConvShape, Dims, Epilogue, Form, Output, Pass, View};

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Conv {
    pub channels: usize,
    pub window: Window,
    pub groups: usize,
    pub bias: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct ConvTranspose {
    pub conv: Conv,
    pub output_padding: [usize; 2],
}

/// The core of a 3-D convolution. Its input holds `depth` frames of each channel side by side, so
/// the 2-D kernels serve a weight of `[out, in, depth, height, width]` as it is.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct StackedConv {
    pub conv: Conv,
    pub depth: usize,
}

impl Spelled for StackedConv {
    const SPELLINGS: &[Spelling] = &[];
}

impl Spelled for Conv {
    const SPELLINGS: &[Spelling] = &[Spelling::new(
        "conv",
        "channels kernel stride padding dilation groups bias frozen init share",
        |keys| Ok(Self::read(keys)?.into()),
    )];
}

impl Spelled for ConvTranspose {
    const SPELLINGS: &[Spelling] = &[Spelling::new(
        "conv_transpose",
        "channels kernel stride padding output_padding dilation groups bias frozen init share",
        |keys| {
            let conv = Conv::read(keys)?;
            let output_padding = keys.pair("output_padding", 0)?.unwrap_or([0; 2]);
            Ok(Self { conv, output_padding }.into())
        },
    )];
}

impl Conv {
    /// Keeps the picture's size, but for the stride.
    pub fn square(channels: usize, kernel: usize, stride: usize, bias: bool) -> Self {
        Self { channels, window: Window::square(kernel, stride, kernel / 2), groups: 1, bias }
    }

    fn read(keys: &Keys) -> Parsed<Self> {
        Ok(Self {
            channels: keys.needed("channels", keys.size("channels")?)?,
            window: Window::read(keys, false)?,
            groups: keys.size("groups")?.unwrap_or(1),
            bias: keys.flag("bias")?.unwrap_or(true),
        })
    }

    fn output(&self, x: &[usize], size: impl Fn(&Window, usize, usize) -> Option<usize>) -> Shapes {
        let Self { channels, groups, window, .. } = *self;
        extent(x)?;
        if !x[1].is_multiple_of(groups) || !channels.is_multiple_of(groups) {
            return Err(format!(
                "{groups} groups do not divide its {} input and {channels} output channels",
                x[1]
            ));
        }
        Ok(vec![slide(x, channels, window, size)?])
    }

    fn weights(&self, matrix: [usize; 2], x: &[usize]) -> Vec<Vec<usize>> {
        vec![[&matrix, &self.window.kernel[4 - x.len()..]].concat(), vec![self.channels]]
    }

    fn product(&self, pass: &Pass) -> Product {
        let (x, y) = (pass.operand_form(0).shape, pass.form().shape);
        let (window, groups) = (self.window.for_rank(x.len()), self.groups);
        let shape = ConvShape { input: Dims::of(&x), output: Dims::of(&y), window, groups };
        Product { shape, bias: self.bias, transposed: false }
    }
}

impl Operator for Conv {
    fn kind(&self) -> &'static str {
        "conv"
    }

    fn shapes(&self, inputs: &[&[usize]]) -> Shapes {
        self.output(inputs[0], Window::output_size)
    }

    fn parameters(&self) -> Vec<Declaration> {
        Product::parameters(self.bias)
    }

    fn parameter_shapes(&self, x: &[usize]) -> Vec<Vec<usize>> {
        self.weights([self.channels, x[1] / self.groups], x)
    }

    fn operand_form(&self, _: usize, inputs: &[&Form]) -> Form {
        Form::channels_last(&inputs[0].shape)
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        self.product(pass).forward(pass)
    }

    fn backward(&self, pass: &mut Pass) {
        self.product(pass).backward(pass);
    }

    fn is_heavy(&self) -> bool {
        true
    }
}

impl Operator for StackedConv {
    fn kind(&self) -> &'static str {
        "conv3d"
    }

    fn shapes(&self, inputs: &[&[usize]]) -> Shapes {
        self.conv.shapes(inputs)
    }

    fn parameters(&self) -> Vec<Declaration> {
        self.conv.parameters()
    }

    fn parameter_shapes(&self, x: &[usize]) -> Vec<Vec<usize>> {
        let mut shapes = self.conv.parameter_shapes(x);
        shapes[0][1] /= self.depth;
        shapes[0].insert(2, self.depth);
        shapes
    }

    fn operand_form(&self, index: usize, inputs: &[&Form]) -> Form {
        self.conv.operand_form(index, inputs)
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        self.conv.forward(pass)
    }

    fn backward(&self, pass: &mut Pass) {
        self.conv.backward(pass);
    }

    fn is_heavy(&self) -> bool {
        true
    }
}

impl Operator for ConvTranspose {
    fn kind(&self) -> &'static str {
        "conv_transpose"
    }

    fn shapes(&self, inputs: &[&[usize]]) -> Shapes {
        if (0..2).any(|axis| self.output_padding[axis] >= self.conv.window.stride[axis]) {
            return Err("its output padding must be less than its stride".into());
        }
        self.conv.output(inputs[0], |window, axis, size| {
            Some(window.input_size(axis, size)? + self.output_padding[axis])
        })
    }

    fn parameters(&self) -> Vec<Declaration> {
        self.conv.parameters()
    }

    fn parameter_shapes(&self, x: &[usize]) -> Vec<Vec<usize>> {
        self.conv.weights([x[1], self.conv.channels / self.conv.groups], x)
    }

    fn operand_form(&self, index: usize, inputs: &[&Form]) -> Form {
        self.conv.operand_form(index, inputs)
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        Product { transposed: true, ..self.conv.product(pass) }.forward(pass)
    }

    fn backward(&self, pass: &mut Pass) {
        Product { transposed: true, ..self.conv.product(pass) }.backward(pass);
    }

    fn is_heavy(&self) -> bool {
        true
    }
}

/// A layer's input times its first parameter, plus its second if there is a `bias`.
pub(super) struct Product {
    /// From the layer's input to its output.
    pub shape: ConvShape,
    pub bias: bool,
    /// The weight is that of the opposite convolution, whose two passes then change places.
    pub transposed: bool,
}

impl Product {
    pub fn parameters(bias: bool) -> Vec<Declaration> {
        let bias = bias.then(|| Declaration::new("bias", Role::Bias));
        [Declaration::new("weight", Role::Kernel)].into_iter().chain(bias).collect()
    }

    fn opposite(&self) -> ConvShape {
        ConvShape { input: self.shape.output, output: self.shape.input, ..self.shape }
    }

    /// The output as rows of channels, and one such row.
    fn rows(&self) -> [Form; 2] {
        let output = self.shape.output;
        [Form::row_major(&[output.pixels(), output.channels]), Form::row_major(&[output.channels])]
    }

    pub fn forward(&self, pass: &mut Pass) -> Vec<View> {
        let (x, weight) = (pass.input(0).buffer, pass.parameter(0));
        if !self.transposed {
            let (shape, bias) = (self.shape, self.bias.then(|| pass.parameter(1)));
            let call = |y| Call::Conv { shape, x, weight, bias, y };
            return vec![pass.fused(Epilogue::default(), shape.output.channels, call)];
        }
        let (shape, [rows, row]) = (self.opposite(), self.rows());
        let y = pass.call(rows, |y| {
            let dx = Some(Output::plain(y));
            Call::ConvBackward { shape, x: None, weight, bias: None, dy: x, dx }
        });
        vec![if self.bias { pass.with_parameter(Combiner::Add, &y, 1, row) } else { y }]
    }

    pub fn backward(&self, pass: &mut Pass) {
        let (dy, weight) = (pass.dy(), pass.parameter(0));
        let x = pass.learns(0).then(|| pass.saved(0).buffer);
        let bias = (self.bias && pass.learns(1)).then(|| pass.parameter(1));
        if !self.transposed {
            let (shape, dy) = (self.shape, dy.buffer);
            return pass.pass_back_fused(|dx| Call::ConvBackward {
                shape,
                x,
                weight,
                bias,
                dy,
                dx,
            });
        }
        let (shape, [rows, row]) = (self.opposite(), self.rows());
        let call = |y| Call::Conv { shape, x: dy.buffer, weight, bias: None, y: Output::plain(y) };
        let dx = pass.wants(0).then(|| pass.call(pass.operand_form(0), call));
        if let Some(saved) = x {
            let x = Some(dy.buffer);
            pass.emit(Call::ConvBackward { shape, x, weight, bias: None, dy: saved, dx: None });
        }
        if bias.is_some() {
            let sums = pass.shaped(&dy.seen_as(rows), &row);
            pass.learn(1, &sums);
        }
        dx.into_iter().for_each(|dx| pass.pass_back(0, &dx));
    }
}
