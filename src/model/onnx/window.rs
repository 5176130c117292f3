//! How the window of a convolution or a pool slides along each spatial dimension.

use super::Read;
use super::constant::Constant;
use super::importer::Importer;
use crate::ops::axis_map::MAX_TAPS;
use crate::ops::window::MAX_WINDOW;
use crate::ops::{AxisMap, Window};

#[derive(Clone, Copy)]
pub struct Slide {
    pub input: usize,
    pub kernel: usize,
    pub stride: usize,
    pub dilation: usize,
    pub before: usize,
    pub after: usize,
}

/// An attribute that has `count` numbers.
pub fn numbers(im: &Importer, attribute: &str, count: usize, least: usize) -> Read<Vec<usize>> {
    let Some(numbers) = im.node.numbers.get(attribute).map(Constant::wholes) else {
        return Ok(vec![least; count]);
    };
    let most = if attribute.ends_with("shape") { 1 << 24 } else { MAX_WINDOW as i64 };
    if numbers.len() != count || !numbers.iter().all(|n| (least as i64..=most).contains(n)) {
        return Err(format!("its {attribute} must be {count} numbers from {least} to {most}"));
    }
    Ok(numbers.iter().map(|&number| number as usize).collect())
}

/// The sizes after the batch and the channels.
pub fn spatial(x: &[usize]) -> Read<&[usize]> {
    match x {
        [_, _, sizes @ ..] if (1..=3).contains(&sizes.len()) && !x.contains(&0) => Ok(sizes),
        _ => Err("only one to three spatial dimensions are supported".into()),
    }
}

/// `kernel` has a size for each of `sizes`.
pub fn slides(im: &Importer, sizes: &[usize], kernel: &[usize]) -> Read<Vec<Slide>> {
    let count = sizes.len();
    let (strides, dilations) =
        (numbers(im, "strides", count, 1)?, numbers(im, "dilations", count, 1)?);
    let (pads, mode) = (numbers(im, "pads", 2 * count, 0)?, im.text("auto_pad", ""));
    let slide = |axis: usize| {
        let (input, stride, dilation) = (sizes[axis], strides[axis], dilations[axis]);
        let (kernel, before, after) = (kernel[axis], pads[axis], pads[count + axis]);
        let mut slide = Slide { input, kernel, stride, dilation, before, after };
        if mode.starts_with("SAME") {
            let reach = (input - 1) / stride * stride + slide.span();
            slide.share_out(reach.saturating_sub(input).min(2 * MAX_WINDOW), mode == "SAME_UPPER");
        }
        slide
    };
    Ok((0..count).map(slide).collect())
}

/// Of the last two slides, with the padding before. A single one is the horizontal.
pub fn window(slides: &[Slide]) -> Window {
    let mut window = Window::POINT;
    for (axis, slide) in (0..2).rev().zip(slides.iter().rev()) {
        (window.kernel[axis], window.stride[axis]) = (slide.kernel, slide.stride);
        (window.padding[axis], window.dilation[axis]) = (slide.before, slide.dilation);
    }
    window
}

impl Slide {
    pub fn span(&self) -> usize {
        (self.kernel - 1) * self.dilation + 1
    }

    pub fn share_out(&mut self, padding: usize, more_after: bool) {
        self.before = (padding + usize::from(!more_after)) / 2;
        self.after = padding - self.before;
    }

    /// With `ceil`, the last window may hang over the edge.
    pub fn outputs(&self, ceil: bool) -> Read<usize> {
        let overhang = if ceil { self.stride - 1 } else { 0 };
        let room = (self.input + self.before + self.after + overhang).checked_sub(self.span());
        let last =
            room.ok_or("its kernel does not fit its input; use larger samples")? / self.stride;
        Ok(last + usize::from(!ceil || last * self.stride < self.input + self.before))
    }

    /// The input under a tap of the kernel, unless that is padding.
    pub fn source(&self, output: usize, tap: usize) -> Option<usize> {
        let place = (output * self.stride + tap * self.dilation).checked_sub(self.before)?;
        (place < self.input).then_some(place)
    }

    /// Calls `tap(output, tap)` for each of both, and makes a map to `size` of what that gives.
    pub fn map(
        &self,
        [outputs, size]: [usize; 2],
        tap: impl Fn(usize, usize) -> Option<(usize, usize, f32)>,
    ) -> Read<AxisMap> {
        if outputs.saturating_mul(self.kernel) > MAX_TAPS {
            return Err(format!("it is past the limit of {MAX_TAPS} terms along one dimension"));
        }
        let all = (0..outputs * self.kernel).filter_map(|i| tap(i / self.kernel, i % self.kernel));
        let mut taps: Vec<_> = all.collect();
        taps.sort_by_key(|tap| tap.0);
        Ok(AxisMap::Listed { size, taps })
    }
}
