//! bf16 copies of a convolution's tensors, since cuDNN does not round `f32` ones that far.

use std::rc::Rc;

use super::{Operands, Pass, lens};
use crate::device::cuda::arguments::grid;
use crate::device::cuda::driver::Stream;
use crate::device::cuda::kernels::Kernels;
use crate::device::cuda::memory::Span;
use crate::device::cuda::storage::ALIGNMENT;
use crate::error::Result;
use crate::program::ConvShape;

pub struct Rounding {
    kernels: Rc<Kernels>,
    stream: Rc<Stream>,
    /// The words of each copy, in the order of [`Operands`].
    words: [usize; 3],
}

impl Rounding {
    /// Tensor cores take channels in eights. With one tap, or in groups, a convolution does too
    /// little with each value to pay for its copy.
    pub fn suits(ConvShape { input, output, window, groups }: &ConvShape) -> bool {
        let fits = input.channels.is_multiple_of(8) && output.channels.is_multiple_of(8);
        fits && *groups == 1 && window.taps() > 1
    }

    pub fn new(kernels: &Rc<Kernels>, stream: &Rc<Stream>, shape: &ConvShape) -> Self {
        Self { kernels: kernels.clone(), stream: stream.clone(), words: lens(shape).map(|n| n / 2) }
    }

    /// Its share of the workspace, in words.
    pub fn workspace(&self) -> usize {
        self.words.iter().map(|words| words.next_multiple_of(ALIGNMENT)).sum()
    }

    /// Runs `convolve` on the copies, with what is left of the workspace.
    pub fn around(
        &self,
        pass: Pass,
        Operands { x, weight, y }: Operands,
        mut workspace: Span,
        convolve: impl FnOnce(Operands, Span) -> Result<()>,
    ) -> Result<()> {
        let copies = self.words.map(|words| {
            let copy = workspace.slice(0..words);
            workspace = workspace.slice(words.next_multiple_of(ALIGNMENT)..workspace.len);
            copy
        });
        let convert = |kernel, index: usize, from: Span, to: Span| {
            let pairs = self.words[index];
            // SAFETY: both kernels take a count of pairs, a source and a destination.
            unsafe {
                self.kernels.launch(
                    &self.stream,
                    kernel,
                    grid(pairs),
                    [&(pairs as u32), &from, &to],
                )
            }
        };
        let tensors = [x, weight, y];
        let written = match pass {
            Pass::InputGradient => 0,
            Pass::WeightGradient => 1,
            Pass::Forward => 2,
        };
        for read in (0..3).filter(|&index| index != written) {
            convert(c"to_bf16", read, tensors[read], copies[read])?;
        }
        convolve(Operands { x: copies[0], weight: copies[1], y: copies[2] }, workspace)?;
        convert(c"from_bf16", written, copies[written], tensors[written])
    }
}
