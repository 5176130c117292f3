//! Outputs as pictures: grey, flow or RGB, by their number of channels.

use image::{Rgb, RgbImage};

use crate::stream::colour_wheel::AdaptiveScale;
use crate::stream::{Layout, Size, flow_picture};
use crate::tensor::Tensor;

pub struct Painter {
    pub size: Size,
    channels: usize,
    layout: Layout,
    scale: AdaptiveScale,
}

impl Painter {
    pub fn new(shape: &[usize]) -> Result<Self, String> {
        let layout = match *shape {
            [height, width, channels] if height > 3 && width > channels => Layout::ChannelsLast,
            _ => Layout::ChannelsFirst,
        };
        let Some([channels @ 1..=3, height, width]) = layout.sides(shape) else {
            return Err(format!(
                "pictures need outputs of shape [C, H, W] or [H, W, C] with 1 (grey), 2 (flow) or \
                 3 (RGB) channels, but the model gives {shape:?}; write them to an .npy file"
            ));
        };
        let size = Size { width, height }.checked()?;
        Ok(Self { size, channels, layout, scale: AdaptiveScale::default() })
    }

    pub fn paint(&mut self, values: &[f32]) -> RgbImage {
        let size = self.size;
        let shape =
            [&[1], &self.layout.shape([self.channels, size.height, size.width])[..]].concat();
        let planes = self.layout.convert(Tensor::new(shape, values.into()), Layout::ChannelsFirst);
        let values = &planes.data;
        let plane_stride = match self.channels {
            1 => 0,
            2 => return flow_picture(values, size, self.scale.update(values)),
            _ => size.pixels(),
        };
        RgbImage::from_fn(size.width as u32, size.height as u32, |x, y| {
            let at = y as usize * size.width + x as usize;
            // The cast clamps.
            Rgb([0, 1, 2].map(|channel| (values[channel * plane_stride + at] * 255.0 + 0.5) as u8))
        })
    }
}
