//! Outputs as pictures: grey, flow or RGB, by their number of channels.

use image::{Rgb, RgbImage};

use crate::stream::colour_wheel::AdaptiveScale;
use crate::stream::{Size, flow_picture};

pub struct Painter {
    pub size: Size,
    channels: usize,
    scale: AdaptiveScale,
}

impl Painter {
    pub fn new(shape: &[usize]) -> Result<Self, String> {
        let &[channels @ 1..=3, height, width] = shape else {
            return Err(format!(
                "pictures need outputs of shape [C, H, W] with 1 (grey), 2 (flow) or 3 (RGB) \
                 channels, but the model gives {shape:?}; write them to an .npy file"
            ));
        };
        let size = Size { width, height }.checked()?;
        Ok(Self { size, channels, scale: AdaptiveScale::default() })
    }

    pub fn paint(&mut self, values: &[f32]) -> RgbImage {
        let size = self.size;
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
