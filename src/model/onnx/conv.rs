//! Convolutions. Those with stored weights have tuned kernels, and the others become matrix products.

use super::Read;
use super::constant::Constant;
use super::dense::bias;
use super::importer::{Importer, Known, Reader};
use super::window::{Slide, numbers, slides, spatial, window};
use crate::ops::axis_map::Border;
use crate::ops::{AxisMap, Conv, ConvTranspose, MatMul, Op, Resample, StackedConv};

pub fn reader(operator: &str) -> Option<Reader> {
    Some(match operator {
        "Conv" => conv,
        "ConvTranspose" => conv_transpose,
        "Col2Im" => fold,
        _ => return None,
    })
}

struct Convolution {
    x: Known,
    /// The batch and the channels.
    leading: [usize; 2],
    weight: Known,
    bias: Option<Known>,
    /// Of the output.
    channels: usize,
    groups: usize,
    slides: Vec<Slide>,
}

impl Convolution {
    fn read(im: &mut Importer, transposed: bool) -> Read<Self> {
        let (x, weight) = (im.value(0)?, im.input(1)?);
        let (shape, sizes) = (im.shape(x).to_vec(), im.shape_of(&weight)?);
        let groups = (im.number("group", 1.0) as usize).clamp(1, 1 << 31);
        let spatial = spatial(&shape)?;
        let inputs = || if transposed { sizes[0] } else { sizes[1] * groups };
        if sizes.len() != shape.len()
            || sizes.contains(&0)
            || inputs() != shape[1]
            || !sizes[0].is_multiple_of(groups)
        {
            return Err(format!("its weight of {sizes:?} does not fit its input of {shape:?}"));
        }
        let bias = match im.optional(2) {
            Some(Known::Constant(given)) => bias(Some(given)).map(Known::Constant),
            other => other,
        };
        Ok(Self {
            x: Known::Value(x),
            leading: [shape[0], shape[1]],
            weight,
            bias,
            channels: if transposed { sizes[1] * groups } else { sizes[0] },
            groups,
            slides: slides(im, spatial, &sizes[2..])?,
        })
    }

    /// The layer that `op` makes of the last two slides. It takes the bias, if that is stored too.
    fn tuned(
        &mut self,
        im: &mut Importer,
        weight: Constant,
        op: impl FnOnce(Conv) -> Op,
    ) -> Read<Known> {
        let mut weights = vec![weight];
        if let Some(Known::Constant(bias)) = self.bias.take_if(|b| matches!(b, Known::Constant(_)))
        {
            weights.push(bias);
        }
        let (window, x) = (window(&self.slides), im.value_of(self.x.clone())?);
        let (channels, groups, bias) = (self.channels, self.groups, weights.len() == 2);
        im.layer_with(op(Conv { channels, window, groups, bias }), &[x], weights).map(Known::Value)
    }

    /// The kernels take only padding that is equal on both sides.
    fn pad_unevenly(&mut self, im: &mut Importer) -> Read<()> {
        if self.slides.iter().all(|slide| slide.before == slide.after) {
            return Ok(());
        }
        let mut pads = [[0; 2]; 2];
        for (pad, slide) in pads.iter_mut().rev().zip(self.slides.iter_mut().rev()) {
            *pad = [&mut slide.before, &mut slide.after].map(|side| std::mem::take(side) as i32);
        }
        let maps =
            pads.map(|[before, after]| AxisMap::Pad { before, after, border: Border::Zeros });
        self.x = im.on_all(Resample::spatial(maps), &[&self.x])?;
        Ok(())
    }

    /// Each output frame becomes a row of the batch, with the frames that it sees as channels.
    fn in_depth(&mut self, im: &mut Importer, weight: Constant) -> Read<Known> {
        let (deep, [batch, inputs]) = (self.slides.remove(0), self.leading);
        let (frames, depth) = (deep.outputs(false)?, deep.kernel);
        let [height, width] = [0, 1].map(|axis| self.slides[axis].input);
        let tap = |frame, tap| Some((frame * depth + tap, deep.source(frame, tap)?, 1.0));
        let map = deep.map([frames, frames * depth], tap)?;
        let seen = im.on_all(Resample::along(vec![(2, map)]), &[&self.x])?;
        let split = [batch, inputs, frames, depth, height * width];
        let stacked = [batch * frames, inputs * depth, height, width];
        self.x = im.rearranged(&seen, &split, &[0, 2, 1, 3, 4], &stacked)?;
        self.pad_unevenly(im)?;
        let y = self.tuned(im, weight, |conv| StackedConv { conv, depth }.into())?;
        let split = [&[batch, frames], &im.shape_of(&y)?[1..]].concat();
        let y = im.reshaped(y, split)?;
        im.permuted(y, &[0, 2, 1, 3, 4])
    }

    /// The weight, as `[outputs, inputs of a group, taps...]`, times all that each tap sees.
    /// `source` gives that along one dimension, from the output's place and the tap's.
    fn by_product(
        &self,
        im: &mut Importer,
        outputs: &[usize],
        source: impl Fn(&Slide, usize, usize) -> Option<usize>,
    ) -> Read<Known> {
        let (mut x, batch) = (self.x.clone(), self.leading[0]);
        for (axis, (slide, &count)) in (2..).zip(self.slides.iter().zip(outputs)) {
            let tap = |place, tap| Some((tap * count + place, source(slide, place, tap)?, 1.0));
            let map = slide.map([count, count.saturating_mul(slide.kernel)], tap)?;
            x = im.on_all(Resample::along(vec![(axis as isize, map)]), &[&x])?;
            let mut shape = im.shape_of(&x)?;
            shape[axis] = count;
            let [outer, inner] = [&shape[2..axis], &shape[axis..]].map(|s| s.iter().product());
            let split = [batch, shape[1], outer, slide.kernel, inner];
            shape[1] *= slide.kernel;
            x = im.rearranged(&x, &split, &[0, 1, 3, 2, 4], &shape)?;
        }
        let depth = im.shape_of(&x)?[1] / self.groups;
        let seen = im.reshaped(x, vec![batch, self.groups, depth, outputs.iter().product()])?;
        let matrices = vec![self.groups, self.channels / self.groups, depth];
        let weight = im.reshaped(self.weight.clone(), matrices)?;
        let y = im.on_all(MatMul, &[&weight, &seen])?;
        im.reshaped(y, [&[batch, self.channels], outputs].concat())
    }

    /// Adds the bias, if no layer has taken it.
    fn finish(self, im: &mut Importer, y: Known) -> Read<Known> {
        let Some(bias) = self.bias else { return Ok(y) };
        let mut shape = vec![1; im.shape_of(&y)?.len() - 1];
        shape[0] = self.channels;
        let bias = im.reshaped(bias, shape)?;
        im.add(&y, &bias)
    }
}

fn conv(im: &mut Importer) -> Read<Known> {
    let mut conv = Convolution::read(im, false)?;
    let y = match conv.weight.clone() {
        Known::Constant(weight) if conv.slides.len() == 3 => conv.in_depth(im, weight)?,
        Known::Constant(weight) => {
            conv.pad_unevenly(im)?;
            conv.tuned(im, weight, Op::Conv)?
        }
        _ => {
            let outputs = conv.slides.iter().map(|slide| slide.outputs(false));
            conv.by_product(im, &outputs.collect::<Read<Vec<_>>>()?, Slide::source)?
        }
    };
    conv.finish(im, y)
}

fn conv_transpose(im: &mut Importer) -> Read<Known> {
    let mut conv = Convolution::read(im, true)?;
    let (count, mode) = (conv.slides.len(), im.text("auto_pad", ""));
    let (extra, asked) =
        (numbers(im, "output_padding", count, 0)?, numbers(im, "output_shape", count, 1)?);
    let reach = |slide: &Slide| (slide.input - 1) * slide.stride + slide.span();
    let mut outputs = Vec::new();
    for (axis, slide) in conv.slides.iter_mut().enumerate() {
        let whole = reach(slide) + extra[axis];
        let asked = im.node.numbers.contains_key("output_shape").then_some(asked[axis]);
        let asked = asked.or(mode.starts_with("SAME").then_some(slide.input * slide.stride));
        if let Some(size) = asked {
            slide.share_out(whole.saturating_sub(size), mode == "SAME_UPPER");
        }
        outputs.push(asked.unwrap_or(whole.saturating_sub(slide.before + slide.after)));
    }
    // What the kernels must add at the end, once they have cut `before` from both sides.
    let excess = |slides: &[Slide]| -> Option<[usize; 2]> {
        let mut excess = [0; 2];
        for ((own, slide), size) in
            excess.iter_mut().rev().zip(slides.iter().rev()).zip(outputs.iter().rev())
        {
            *own = (size + 2 * slide.before).saturating_sub(reach(slide));
            (*own < slide.stride && count < 3).then_some(())?;
        }
        Some(excess)
    };
    let y = match (conv.weight.clone(), excess(&conv.slides)) {
        (Known::Constant(weight), Some(output_padding)) => {
            let y = conv.tuned(im, weight, |conv| ConvTranspose { conv, output_padding }.into())?;
            let made = im.shape_of(&y)?;
            let longer = (2..).zip(&outputs).filter(|&(axis, &size)| made[axis] > size);
            longer.into_iter().try_fold(y, |y, (axis, &size)| im.sliced(&y, axis, 0..size))?
        }
        (weight, _) => {
            let sizes = im.shape_of(&weight)?;
            let split =
                [conv.groups, sizes[0] / conv.groups, sizes[1], sizes[2..].iter().product()];
            conv.weight = im.rearranged(&weight, &split, &[0, 2, 1, 3], &sizes)?;
            conv.by_product(im, &outputs, |slide, output, tap| {
                let place = (output + slide.before).checked_sub(tap * slide.dilation)?;
                let input = place.is_multiple_of(slide.stride).then_some(place / slide.stride);
                input.filter(|&input| input < slide.input)
            })?
        }
    };
    conv.finish(im, y)
}

/// Adds patches up to a picture, as `nn.Fold` does.
fn fold(im: &mut Importer) -> Read<Known> {
    let (mut x, given) = im.first()?;
    let [sizes, kernel] = [1, 2].map(|index| super::layout::sizes(&im.constant(index)?));
    let (sizes, kernel) = (sizes?, kernel?);
    let is_sound =
        |list: &[usize]| list.len() == sizes.len() && list.iter().all(|n| (1..1 << 20).contains(n));
    if given.len() != 3 || sizes.len() > 3 || !is_sound(&sizes) || !is_sound(&kernel) {
        return Err("its picture and its patches need from one to three sizes".into());
    }
    let slides = slides(im, &sizes, &kernel)?;
    let places = slides.iter().map(|slide| slide.outputs(false)).collect::<Read<Vec<_>>>()?;
    let mut shape = [&given[..2], &places].concat();
    x = im.reshaped(x, shape.clone())?;
    for (index, slide) in slides.iter().enumerate().rev() {
        let (axis, count) = (index + 2, places[index]);
        let [outer, inner] = [&shape[2..axis], &shape[axis..]].map(|s| s.iter().product());
        (shape[1], shape[axis]) = (shape[1] / slide.kernel, slide.kernel * count);
        let split = [shape[0], shape[1], slide.kernel, outer, inner];
        x = im.rearranged(&x, &split, &[0, 1, 3, 2, 4], &shape)?;
        let tap = |place, tap| Some((slide.source(place, tap)?, tap * count + place, 1.0));
        let map = slide.map([count, slide.input], tap)?;
        x = im.on_all(Resample::along(vec![(axis as isize, map)]), &[&x])?;
        shape[axis] = slide.input;
    }
    Ok(x)
}
