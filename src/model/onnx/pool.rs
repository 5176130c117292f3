//! Pools. What the kernels do not take goes one dimension at a time.

use super::Read;
use super::importer::{Importer, Known, Reader};
use super::window::{Slide, numbers, slides, spatial, window};
use crate::ops::Function::{self, Abs, Power, Root};
use crate::ops::{GlobalPool, Pool, Reduction, Resample, Window};

pub fn reader(operator: &str) -> Option<Reader> {
    Some(match operator {
        "MaxPool" => |im| pool(im, Reduction::Max),
        "AveragePool" => |im| pool(im, Reduction::Average),
        "GlobalMaxPool" => |im| global(im, Reduction::Max),
        "GlobalAveragePool" => |im| global(im, Reduction::Average),
        "LpPool" => |im| {
            let (slides, ceil) = (own_slides(im)?, im.flag("ceil_mode", false));
            length(im, |im, powers| weighted(im, powers, &slides, ceil, |_, _| 1.0))
        },
        "GlobalLpPool" => |im| {
            let axes: Vec<usize> = (2..im.first()?.1.len()).collect();
            length(im, |im, powers| im.summed(powers, &axes, true))
        },
        _ => return None,
    })
}

fn own_slides(im: &Importer) -> Read<Vec<Slide>> {
    let shape = im.first()?.1;
    let sizes = spatial(&shape)?;
    slides(im, sizes, &numbers(im, "kernel_shape", sizes.len(), 1)?)
}

/// Whether the kernels take it.
fn is_plain(slide: &Slide) -> bool {
    slide.before == slide.after && slide.dilation == 1 && 2 * slide.before <= slide.kernel
}

fn pool(im: &mut Importer, reduction: Reduction) -> Read<Known> {
    let (mut x, slides) = (im.input(0)?, own_slides(im)?);
    let (ceil, count_padding) = (im.flag("ceil_mode", false), im.flag("count_include_pad", false));
    let pool = |window| Pool { reduction, window, ceil, count_padding };
    if slides.len() < 3 && slides.iter().all(is_plain) {
        return im.on_all(pool(window(&slides)), &[&x]);
    }
    if reduction == Reduction::Average {
        // ONNX's own tests and ONNX Runtime disagree on whether the overhang counts.
        if ceil && count_padding && slides.iter().any(|slide| slide.dilation > 1) {
            return Err(
                "dilation, ceil_mode and count_include_pad are not supported together".into()
            );
        }
        return weighted(im, &x, &slides, ceil, |slide, output| {
            let end = slide.input + slide.before + slide.after;
            let counts = |&tap: &usize| match count_padding {
                true => output * slide.stride + tap * slide.dilation < end,
                false => slide.source(output, tap).is_some(),
            };
            1.0 / (0..slide.kernel).filter(counts).count() as f32
        });
    }
    // From the last dimension to the first, so that the first of equal values wins.
    for (index, slide) in slides.iter().enumerate().rev() {
        let (axis, outputs, mut window) = (index + 2, slide.outputs(ceil)?, Window::POINT);
        (window.kernel[0], window.stride[0]) = (slide.kernel, slide.kernel);
        if is_plain(slide) {
            (window.stride[0], window.padding[0]) = (slide.stride, slide.before);
        } else {
            x = windows(im, &x, axis, slide, outputs)?;
        }
        let mut shape = im.shape_of(&x)?;
        let [outer, inner] = [&shape[1..axis], &shape[axis + 1..]].map(|s| s.iter().product());
        let pictures = im.reshaped(x, vec![shape[0], outer, shape[axis], inner])?;
        let pooled = im.on_all(pool(window), &[&pictures])?;
        shape[axis] = outputs;
        x = im.reshaped(pooled, shape)?;
    }
    Ok(x)
}

/// The windows one after the other. A tap on the padding repeats one that is not.
fn windows(
    im: &mut Importer,
    x: &Known,
    axis: usize,
    slide: &Slide,
    outputs: usize,
) -> Read<Known> {
    let first = |output: usize| {
        let skipped = slide.before.saturating_sub(output * slide.stride).div_ceil(slide.dilation);
        slide.source(output, skipped).filter(|_| skipped < slide.kernel)
    };
    let map = slide.map([outputs, outputs.saturating_mul(slide.kernel)], |output, tap| {
        Some((output * slide.kernel + tap, slide.source(output, tap).or(first(output))?, 1.0))
    })?;
    if (0..outputs).any(|output| first(output).is_none()) {
        return Err("one of its windows holds only padding".into());
    }
    im.on_all(Resample::along(vec![(axis as isize, map)]), &[x])
}

/// The sum of each window, times the `weight` of its place along each dimension.
fn weighted(
    im: &mut Importer,
    x: &Known,
    slides: &[Slide],
    ceil: bool,
    weight: impl Fn(&Slide, usize) -> f32,
) -> Read<Known> {
    let map = |(axis, slide): (isize, &Slide)| {
        let (outputs, own) = (slide.outputs(ceil)?, std::cell::Cell::new(0.0));
        let map = slide.map([outputs; 2], |output, tap| {
            if tap == 0 {
                own.set(weight(slide, output));
            }
            Some((output, slide.source(output, tap)?, own.get()))
        });
        Ok((axis, map?))
    };
    let maps = (2..).zip(slides).map(map).collect::<Read<_>>()?;
    im.on_all(Resample::along(maps), &[x])
}

/// The p-norm of the node's first input, given how to `sum`.
pub fn length(
    im: &mut Importer,
    sum: impl FnOnce(&mut Importer, &Known) -> Read<Known>,
) -> Read<Known> {
    let (before, after): (&[Function], &[Function]) = match im.number("p", 2.0) as f32 {
        1.0 => (&[Abs], &[]),
        2.0 => (&[Power(2.0)], &[Root]),
        p => (&[Abs, Power(p)], &[Root, Power(2.0 / p)]),
    };
    let powers = im.through(&im.input(0)?, before)?;
    let sum = sum(im, &powers)?;
    im.through(&sum, after)
}

fn global(im: &mut Importer, reduction: Reduction) -> Read<Known> {
    let (x, shape) = im.first()?;
    let [batch, channels, depth, height, width] = shape[..] else {
        return im.apply(GlobalPool(reduction));
    };
    if reduction == Reduction::Average {
        return im.averaged(&x, &[2, 3, 4]);
    }
    let pictures = im.reshaped(x, vec![batch, channels, depth * height, width])?;
    let pooled = im.on_all(GlobalPool(reduction), &[&pictures])?;
    im.reshaped(pooled, vec![batch, channels, 1, 1, 1])
}
