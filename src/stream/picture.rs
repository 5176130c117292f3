//! Pictures as tensors of shape `[1, C, H, W]` with values from 0 to 1.

use super::Size;
use super::resize::Resizer;
use crate::tensor::Tensor;

/// The shares of red, green and blue in brightness, by ITU-R BT.601.
pub const LUMA: [f32; 3] = [0.299, 0.587, 0.114];

pub fn from_planes(planes: Vec<f32>, size: Size) -> Tensor {
    Tensor::new(vec![1, planes.len() / size.pixels(), size.height, size.width], planes)
}

/// From interleaved RGB in which `white` is the largest value.
pub fn from_pixels<T: Copy + Into<f32>>(pixels: &[T], white: f32, size: Size) -> Tensor {
    let mut planes = vec![0.0; pixels.len()];
    let [red, green, blue] = planes_mut(&mut planes);
    for (((pixel, r), g), b) in pixels.as_chunks::<3>().0.iter().zip(red).zip(green).zip(blue) {
        [*r, *g, *b] = pixel.map(|value| value.into() / white);
    }
    from_planes(planes, size)
}

pub fn planes_mut(planes: &mut [f32]) -> [&mut [f32]; 3] {
    let (first, rest) = planes.split_at_mut(planes.len() / 3);
    let (second, third) = rest.split_at_mut(first.len());
    [first, second, third]
}

pub fn size_of(picture: &Tensor) -> Size {
    Size { width: picture.shape[3], height: picture.shape[2] }
}

pub fn resized(picture: Tensor, to: Option<Size>) -> Tensor {
    let from = size_of(&picture);
    let Some(to) = to.filter(|&to| to != from) else { return picture };
    let resizer = Resizer::new(from, to);
    let mut planes = Vec::with_capacity(picture.shape[1] * to.pixels());
    for plane in picture.data.chunks_exact(from.pixels()) {
        resizer.append(plane, &mut planes);
    }
    from_planes(planes, to)
}

pub fn grey(mut picture: Tensor) -> Tensor {
    let [red, green, blue] = planes_mut(&mut picture.data);
    // Written around green, so that a picture which is grey already keeps its values exactly.
    let luma = |((r, g), b): ((&f32, &f32), &f32)| g + LUMA[0] * (r - g) + LUMA[2] * (b - g);
    let plane = red.iter().zip(&*green).zip(&*blue).map(luma).collect();
    from_planes(plane, size_of(&picture))
}

/// Turns three planes of coded Y, Cb and Cr into R, G and B, in place. `zeros` and `gains` are those
/// of luma and of chroma.
pub fn rgb_from_ycbcr(planes: &mut [f32], zeros: [f32; 2], gains: [f32; 2]) {
    let [first, second, third] = planes_mut(planes);
    for ((first, second), third) in first.iter_mut().zip(second).zip(third) {
        let luma = (*first - zeros[0]) * gains[0];
        let blue = (*second - zeros[1]) * (gains[1] * 2.0 * (1.0 - LUMA[2]));
        let red = (*third - zeros[1]) * (gains[1] * 2.0 * (1.0 - LUMA[0]));
        let green = -(LUMA[0] / LUMA[1]) * red - (LUMA[2] / LUMA[1]) * blue;
        [*first, *second, *third] = [red, green, blue].map(|c| (luma + c).clamp(0.0, 1.0));
    }
}
