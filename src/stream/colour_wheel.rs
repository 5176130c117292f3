//! Optical flow as colour: the hue is the direction, the saturation the speed.

use std::f32::consts::TAU;

use image::{Rgb, RgbImage};

use super::Size;

/// The Middlebury wheel, clockwise from "right": each pure hue and its place out of `TURN`.
const HUES: [(f32, [f32; 3]); 7] = [
    (0.0, [1.0, 0.0, 0.0]),
    (15.0, [1.0, 1.0, 0.0]),
    (21.0, [0.0, 1.0, 0.0]),
    (25.0, [0.0, 1.0, 1.0]),
    (36.0, [0.0, 0.0, 1.0]),
    (49.0, [1.0, 0.0, 1.0]),
    (TURN, [1.0, 0.0, 0.0]),
];
const TURN: f32 = 55.0;

/// `flow` is `[2, H, W]`: x then y, in pixels. Still is white, a speed of `full_scale` or more is
/// saturated, and a vector that is not finite is black.
pub fn flow_picture(flow: &[f32], size: Size, full_scale: f32) -> RgbImage {
    assert_eq!(flow.len(), 2 * size.pixels(), "a flow of {size} has two planes");
    let (across, down) = flow.split_at(size.pixels());
    RgbImage::from_fn(size.width as u32, size.height as u32, |x, y| {
        let at = y as usize * size.width + x as usize;
        colour(across[at], down[at], full_scale)
    })
}

fn colour(x: f32, y: f32, full_scale: f32) -> Rgb<u8> {
    if !(x.is_finite() && y.is_finite()) {
        return Rgb([0; 3]);
    }
    let place = (y.atan2(x) / TAU).rem_euclid(1.0) * TURN;
    let sector = HUES[1..6].iter().take_while(|(start, _)| *start <= place).count();
    let ((start, from), (end, to)) = (HUES[sector], HUES[sector + 1]);
    let along = (place - start) / (end - start);
    let saturation = (x.hypot(y) / full_scale.max(f32::MIN_POSITIVE)).min(1.0);
    Rgb(std::array::from_fn(|channel| {
        let hue = from[channel] + along * (to[channel] - from[channel]);
        (255.0 * (1.0 - saturation * (1.0 - hue)) + 0.5) as u8
    }))
}

/// A full scale for a video of flow. It follows the fast parts of the picture, but slowly, so that
/// the colours do not flicker.
#[derive(Default)]
pub struct AdaptiveScale(Option<f32>);

impl AdaptiveScale {
    /// In pixels. Keeps the noise of a still scene pale.
    const SMALLEST: f32 = 0.5;
    /// The most that the scale changes from one frame to the next, as a factor.
    const STEP: f32 = 1.05;
    /// The share of the gap, as a ratio, that one frame closes.
    const RATE: f32 = 0.05;

    pub fn update(&mut self, flow: &[f32]) -> f32 {
        let (across, down) = flow.split_at(flow.len() / 2);
        let squares = across.iter().zip(down).map(|(x, y)| x * x + y * y);
        let mut squares: Vec<f32> = squares.map(|s| if s.is_finite() { s } else { 0.0 }).collect();
        let rank = squares.len() * 99 / 100;
        let wanted = squares.select_nth_unstable_by(rank, f32::total_cmp).1.sqrt();
        let wanted = wanted.max(Self::SMALLEST);
        let scale = self.0.get_or_insert(wanted);
        *scale *= (wanted / *scale).powf(Self::RATE).clamp(1.0 / Self::STEP, Self::STEP);
        *scale
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn direction_is_hue_and_speed_is_saturation() {
        let across = [0.0, 2.0, 1.0, 50.0, 0.0, -2.0, 0.0, f32::NAN];
        let down = [0.0, 0.0, 0.0, 0.0, 2.0, 0.0, -2.0, 0.0];
        let picture = flow_picture(&[across, down].concat(), Size { width: 4, height: 2 }, 2.0);
        let (white, red, pink, black) = ([255; 3], [255, 0, 0], [255, 128, 128], [0; 3]);
        let (yellow, cyan, violet) = ([255, 234, 0], [0, 197, 255], [103, 0, 255]);
        assert_eq!(
            picture.into_raw(),
            [white, red, pink, red, yellow, cyan, violet, black].concat()
        );
    }

    #[test]
    fn the_scale_follows_a_jump_without_jumping() {
        let mut scale = AdaptiveScale::default();
        let mut last = scale.update(&[0.0, f32::NAN, 0.0, 0.0]);
        assert_eq!(last, 0.5);
        for _ in 0..200 {
            let next = scale.update(&[6.0, 0.0, 8.0, 0.0]);
            assert!((1.0..1.051).contains(&(next / last)), "{last} to {next}");
            last = next;
        }
        assert!((last - 10.0).abs() < 0.1, "{last}");
    }
}
