//! A sample and its output in a form that the page can show.

use base64::prelude::{BASE64_STANDARD, Engine};
use image::{ImageFormat, Rgb, RgbImage};
use serde_json::{Value, json};

use crate::coordinator::RecentSample;
use crate::model::Loss;
use crate::stream::{Layout, Size, flow_picture};
use crate::tensor::{AnyTensor, Tensor};

/// Larger pictures are thinned out, so that watching stays cheap.
const LONGEST_SIDE: usize = 320;
const MOST_BARS: usize = 8;

pub fn describe(recent_sample: &RecentSample, loss: Option<&Loss>) -> Value {
    // A replay window's newest sample is in this row.
    let row = recent_sample.sample as usize % recent_sample.output.shape[0];
    let input = View::of(recent_sample.input.first_input(), row);
    let output = View::of(&recent_sample.output, row);
    let is_flow = output.planes.len() == 2
        && (input.planes.len() == 6 || matches!(loss, Some(Loss::Flow { .. })));
    let output = match output.size.pixels() {
        1 => json!({ "title": "Top classes", "bars": top_classes(&output.planes.concat(), loss) }),
        _ if is_flow => json!({ "title": "Flow", "picture": png_url(&output.flow()) }),
        _ => json!({ "title": "Output", "picture": png_url(&output.colours()) }),
    };
    let input = match input.size.pixels() {
        1 => {
            json!({ "title": "Input", "bars": input.planes.concat().into_iter().enumerate().take(MOST_BARS).collect::<Vec<_>>() })
        }
        _ => json!({ "title": "Input", "picture": png_url(&input.colours()) }),
    };
    json!({ "stream": recent_sample.stream, "sample": recent_sample.sample, "input": input, "output": output })
}

/// One row of a batch, channel by channel.
struct View {
    planes: Vec<Vec<f32>>,
    size: Size,
}

impl View {
    fn of(tensor: &AnyTensor, row: usize) -> Self {
        let (shape, values) = (&tensor.shape[1..], tensor.data.reals());
        let values = values
            .chunks(values.len() / tensor.shape[0])
            .nth(row % tensor.shape[0])
            .expect("the row is in the batch");
        let one = Tensor::new([&[1], shape].concat(), values.into());
        let one = Layout::of(shape).convert(one, Layout::ChannelsFirst);
        let dims = crate::program::Dims::of(&one.shape);
        let (area, step) =
            (dims.height * dims.width, dims.height.max(dims.width).div_ceil(LONGEST_SIDE));
        let thin = |plane: &[f32]| {
            plane
                .chunks(dims.width)
                .step_by(step)
                .flat_map(|line| line.iter().step_by(step).copied())
                .collect()
        };
        let shown = if area == 1 { dims.channels } else { 6 };
        let planes = one.data.chunks(area).take(dims.channels.min(shown)).map(thin).collect();
        Self {
            planes,
            size: Size { width: dims.width.div_ceil(step), height: dims.height.div_ceil(step) },
        }
    }

    /// The first three channels, or the first as grey. Values outside 0 to 1 widen the scale.
    fn colours(&self) -> RgbImage {
        let planes =
            [0, 1, 2].map(|channel| &self.planes[if self.planes.len() < 3 { 0 } else { channel }]);
        let (low, high) = planes
            .iter()
            .copied()
            .flatten()
            .fold((0.0f32, 1.0f32), |(low, high), &v| (low.min(v), high.max(v)));
        RgbImage::from_fn(self.size.width as u32, self.size.height as u32, |x, y| {
            Rgb(planes.map(|plane| {
                (255.0 * (plane[y as usize * self.size.width + x as usize] - low) / (high - low))
                    as u8
            }))
        })
    }

    fn flow(&self) -> RgbImage {
        let squares = self.planes.iter().flatten().map(|v| v * v).sum::<f32>();
        flow_picture(
            &self.planes.concat(),
            self.size,
            (1.5 * (squares / self.size.pixels() as f32).sqrt()).max(0.25),
        )
    }
}

/// With cross-entropy the outputs are logits, and are shown as probabilities.
fn top_classes(values: &[f32], loss: Option<&Loss>) -> Vec<(usize, f32)> {
    let mut ranked: Vec<(usize, f32)> = values.iter().copied().enumerate().collect();
    ranked.sort_by(|a, b| b.1.total_cmp(&a.1));
    if loss == Some(&Loss::CrossEntropy) {
        let top = ranked[0].1;
        let total: f32 = values.iter().map(|value| (value - top).exp()).sum();
        ranked.iter_mut().for_each(|(_, value)| *value = (*value - top).exp() / total);
    }
    ranked.truncate(MOST_BARS);
    ranked
}

fn png_url(picture: &RgbImage) -> Option<String> {
    let mut png = std::io::Cursor::new(Vec::new());
    picture.write_to(&mut png, ImageFormat::Png).ok()?;
    Some(data_url("png", png.get_ref()))
}

pub fn data_url(format: &str, image: &[u8]) -> String {
    format!("data:image/{format};base64,{}", BASE64_STANDARD.encode(image))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn logits_become_ranked_probabilities() {
        let ranked = top_classes(&[0.0, 3.0f32.ln()], Some(&Loss::CrossEntropy));
        assert_eq!(
            ranked.iter().map(|&(class, p)| (class, (100.0 * p).round())).collect::<Vec<_>>(),
            [(1, 75.0), (0, 25.0)]
        );
    }

    #[test]
    fn a_picture_may_have_its_channels_last() {
        let tensor = Tensor::new(vec![1, 4, 5, 3], [0.0, 0.5, 1.0].repeat(20)).into();
        let view = View::of(&tensor, 0);
        assert_eq!(view.size, Size { width: 5, height: 4 });
        assert_eq!(view.planes, [[0.0; 20], [0.5; 20], [1.0; 20]]);
    }

    #[test]
    fn a_large_picture_is_thinned_from_the_right_row() {
        let values = (0..2 * 3 * 641).map(|i| i as f32).collect();
        let tensor = crate::tensor::Tensor::new(vec![2, 1, 3, 641], values).into();
        let view = View::of(&tensor, 1);
        assert_eq!((view.size, view.planes[0].len()), (Size { width: 214, height: 1 }, 214));
        assert_eq!(view.planes[0][..2], [1923.0, 1926.0]);
    }
}
