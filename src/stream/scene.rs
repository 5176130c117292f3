//! A generated video whose true motion is known: textured shapes over a panning background.
//!
//! Every texture is a sum of plane waves, so it can be drawn exactly at any fraction of a pixel.

use std::f64::consts::TAU;
use std::ops::Range;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{Size, picture};
use crate::tensor::Tensor;

const WAVES_PER_CHANNEL: usize = 12;
const WAVELENGTHS: Range<f64> = 8.0..22.0;
/// The standard deviation of each channel of a texture.
const CONTRAST: f64 = 0.15;
const BACKGROUND: [f32; 3] = [0.36, 0.48, 0.58];
/// Each shape's colour and number of sides (0 for a disc).
const SHAPES: [([f32; 3], usize); 4] =
    [([0.82, 0.3, 0.28], 0), ([0.84, 0.76, 0.26], 4), ([0.3, 0.8, 0.4], 3), ([0.8, 0.74, 0.84], 6)];
/// Frames to a loop of each [`Orbit`]. Unrelated, so that no motion tells another.
const PAN_PERIOD: f64 = 6.7;
const SHAPE_PERIODS: [f64; 4] = [-7.9, 9.3, 5.6, -6.1];
/// The width in pixels over which a shape fades into what lies behind it.
const EDGE: f32 = 1.5;

pub struct ScenePair {
    /// `[1, 6, H, W]`: the earlier RGB frame, then the later.
    pub frames: Tensor,
    /// `[1, 2, H, W]`: how far each pixel of the earlier frame moves, in x then y.
    pub flow: Tensor,
}

pub struct Scene {
    size: Size,
    background: Body,
    /// From back to front.
    shapes: Vec<(Body, Outline)>,
    time: u64,
    /// The frame at `time`, and the flow from it to the next.
    current: (Vec<f32>, Vec<f32>),
}

impl Scene {
    pub fn new(size: Size, seed: u64) -> Self {
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        let (width, height) = (size.width as f64, size.height as f64);
        let pan = Orbit::new([0.0; 2], [60.0, 45.0], PAN_PERIOD, rng);
        let background = Body::new(BACKGROUND, pan, size, rng);
        let shape = |(index, &(colour, sides)): (usize, _)| {
            let centre = [width * [0.29, 0.71][index % 2], height * [0.33, 0.67][index / 2]];
            let reach = rng.random_range(0.09..0.13) * width.min(height);
            let orbit = Orbit::new(centre, [1.1 * reach, 0.85 * reach], SHAPE_PERIODS[index], rng);
            let outline = Outline::new(0.19 * width.min(height) as f32, sides, rng);
            (Body::new(colour, orbit, size, rng), outline)
        };
        let shapes = SHAPES.iter().enumerate().map(shape).collect();
        let mut scene = Self { size, background, shapes, time: 0, current: Default::default() };
        scene.current = scene.draw();
        scene
    }

    /// The later frame of one pair is the earlier frame of the next.
    pub fn next_pair(&mut self) -> ScenePair {
        self.time += 1;
        let later = self.draw();
        let (mut frames, flow) = std::mem::replace(&mut self.current, later);
        frames.extend_from_slice(&self.current.0);
        ScenePair {
            frames: picture::from_planes(frames, self.size),
            flow: picture::from_planes(flow, self.size),
        }
    }

    fn draw(&self) -> (Vec<f32>, Vec<f32>) {
        let Size { width, height } = self.size;
        let pixels = self.size.pixels();
        let mut frame = vec![0.0; 3 * pixels];
        let pose = self.background.pose(self.time);
        for (line, row) in frame.chunks_exact_mut(width).enumerate() {
            pose.paint(line / height, line % height, 0, row);
        }
        let mut flow = pose.step.map(|step| vec![step; pixels]).concat();

        for (body, outline) in &self.shapes {
            let pose = body.pose(self.time);
            let columns = outline.span(pose.place[0], width);
            let offsets: Vec<f32> = columns.clone().map(|x| x as f32 - pose.place[0]).collect();
            let (mut cover, mut colours) = (vec![0.0; columns.len()], vec![0.0; columns.len()]);
            for y in outline.span(pose.place[1], height) {
                outline.cover(&offsets, y as f32 - pose.place[1], &mut cover);
                for (x, cover) in columns.clone().zip(&cover) {
                    if *cover > 0.5 {
                        [flow[y * width + x], flow[pixels + y * width + x]] = pose.step;
                    }
                }
                for channel in 0..3 {
                    pose.paint(channel, y, columns.start, &mut colours);
                    let row = &mut frame[channel * pixels + y * width..][columns.clone()];
                    for ((value, colour), cover) in row.iter_mut().zip(&colours).zip(&cover) {
                        *value += cover * (colour - *value);
                    }
                }
            }
        }
        frame.iter_mut().for_each(|value| *value = value.clamp(0.0, 1.0));
        (frame, flow)
    }
}

/// Small quick loops along a large slow ellipse, at 0.5 to 1.5 pixels a frame.
///
/// The loops are what makes a network learn flow. Motion that turns over a hundred frames is
/// followed by an online learner's biases alone: its error falls, but frozen it is no use at all.
struct Orbit {
    centre: [f64; 2],
    radii: [f64; 2],
    start: f64,
    /// Radians a frame, along the ellipse and around a loop.
    rates: [f64; 2],
}

impl Orbit {
    /// Pixels a frame, at most along the ellipse and always around a loop.
    const SPEEDS: [f64; 2] = [0.45, 1.0];

    /// A loop takes `period` frames; the sign gives the sense of both turns.
    fn new(centre: [f64; 2], radii: [f64; 2], period: f64, rng: &mut ChaCha8Rng) -> Self {
        let slow = Self::SPEEDS[0] / radii[0].max(radii[1]);
        let rates = [slow.copysign(period), TAU / period];
        Self { centre, radii, start: rng.random_range(0.0..TAU), rates }
    }

    fn place(&self, time: u64) -> [f64; 2] {
        let [slow, quick] = self.rates.map(|rate| (self.start + rate * time as f64).sin_cos());
        let radius = Self::SPEEDS[1] / (2.0 * (self.rates[1] / 2.0).sin());
        [
            self.centre[0] + self.radii[0] * slow.1 + radius * quick.1,
            self.centre[1] + self.radii[1] * slow.0 + radius * quick.0,
        ]
    }
}

/// `sin(kx x + ky y + phase)` is `sin(kx x) cos(ky y + phase) + cos(kx x) sin(ky y + phase)`, so
/// with tables along both axes a pixel costs two multiplications.
struct Wave {
    frequency: [f64; 2],
    phase: f64,
    amplitude: f64,
    sin_x: Vec<f32>,
    cos_x: Vec<f32>,
    sin_cos_y: Vec<(f32, f32)>,
}

impl Wave {
    fn new(index: usize, size: Size, rng: &mut ChaCha8Rng) -> Self {
        // Directions and wavelengths are both spread evenly; the stride of 5 keeps them unrelated.
        let mut spread = |slot: usize| {
            ((slot % WAVES_PER_CHANNEL) as f64 + rng.random::<f64>()) / WAVES_PER_CHANNEL as f64
        };
        let (sin, cos) = (spread(index) * TAU / 2.0).sin_cos();
        let octaves = spread(5 * index + 4 * (index / WAVES_PER_CHANNEL));
        let wavelength = WAVELENGTHS.start * (WAVELENGTHS.end / WAVELENGTHS.start).powf(octaves);
        let frequency = [cos, sin].map(|part| part * TAU / wavelength);
        let table = |frequency: f64, length: usize| {
            (0..length)
                .map(move |i| (frequency * i as f64).sin_cos())
                .map(|(s, c)| (s as f32, c as f32))
        };
        let (sin_x, cos_x) = table(frequency[0], size.width).unzip();
        let sin_cos_y = table(frequency[1], size.height).collect();
        // Longer waves are stronger, as in natural pictures.
        let strength = 2.0 * wavelength / (WAVELENGTHS.start * WAVELENGTHS.end).sqrt();
        let amplitude = CONTRAST * (strength / WAVES_PER_CHANNEL as f64).sqrt();
        Self { frequency, phase: rng.random_range(0.0..TAU), amplitude, sin_x, cos_x, sin_cos_y }
    }
}

/// A texture that moves as a whole.
struct Body {
    colour: [f32; 3],
    /// Those of red, then green, then blue.
    waves: Vec<Wave>,
    orbit: Orbit,
}

impl Body {
    fn new(colour: [f32; 3], orbit: Orbit, size: Size, rng: &mut ChaCha8Rng) -> Self {
        let waves = (0..3 * WAVES_PER_CHANNEL).map(|index| Wave::new(index, size, rng)).collect();
        Self { colour, waves, orbit }
    }

    fn pose(&self, time: u64) -> Pose<'_> {
        let ([x, y], next) = (self.orbit.place(time), self.orbit.place(time + 1));
        let phasor = |wave: &Wave| {
            let (sin, cos) = (wave.phase - wave.frequency[0] * x - wave.frequency[1] * y).sin_cos();
            ((wave.amplitude * sin) as f32, (wave.amplitude * cos) as f32)
        };
        Pose {
            body: self,
            place: [x as f32, y as f32],
            step: [(next[0] - x) as f32, (next[1] - y) as f32],
            phasors: self.waves.iter().map(phasor).collect(),
        }
    }
}

/// A body at one moment.
struct Pose<'a> {
    body: &'a Body,
    place: [f32; 2],
    step: [f32; 2],
    /// Of each wave: its amplitude times the sine and cosine of its phase at the picture's corner.
    phasors: Vec<(f32, f32)>,
}

impl Pose<'_> {
    /// Fills `row` with one channel of line `y`, from column `left` on.
    fn paint(&self, channel: usize, y: usize, left: usize, row: &mut [f32]) {
        row.fill(self.body.colour[channel]);
        let waves = self.body.waves.iter().zip(&self.phasors);
        for (wave, (sin, cos)) in waves.skip(channel * WAVES_PER_CHANNEL).take(WAVES_PER_CHANNEL) {
            let (sin_y, cos_y) = wave.sin_cos_y[y];
            let (sin, cos) = (sin_y * cos + cos_y * sin, cos_y * cos - sin_y * sin);
            let table = wave.sin_x[left..].iter().zip(&wave.cos_x[left..]);
            for (value, (sin_x, cos_x)) in row.iter_mut().zip(table) {
                *value += sin_x * cos + cos_x * sin;
            }
        }
    }
}

/// A disc, or a regular polygon whose corners the disc rounds off.
struct Outline {
    radius: f32,
    /// Of the sides, pointing outwards.
    normals: Vec<(f32, f32)>,
    /// From the centre to each side.
    apothem: f32,
}

impl Outline {
    fn new(reach: f32, sides: usize, rng: &mut ChaCha8Rng) -> Self {
        let tilt = rng.random_range(0.0..TAU);
        let angle = |side: usize| (tilt + TAU * side as f64 / sides as f64) as f32;
        let normals = (0..sides).map(|side| angle(side).sin_cos()).collect();
        let radius = if sides == 0 { 0.82 * reach } else { reach };
        let apothem = 1.08 * radius * (std::f32::consts::PI / sides.max(3) as f32).cos();
        Self { radius, normals, apothem }
    }

    /// The pixels that it can touch, on an axis of `length` pixels.
    fn span(&self, centre: f32, length: usize) -> Range<usize> {
        let reach = self.radius + EDGE;
        ((centre - reach) as usize).min(length)..((centre + reach) as usize + 1).min(length)
    }

    /// How much it hides, from 0 to 1, of each pixel at the offsets `xs` and `y` from its centre.
    fn cover(&self, xs: &[f32], y: f32, cover: &mut [f32]) {
        let fade = |outside: f32| (0.5 - outside / EDGE).clamp(0.0, 1.0);
        for (cover, x) in cover.iter_mut().zip(xs) {
            *cover = fade((x * x + y * y).sqrt() - self.radius);
        }
        for (nx, ny) in &self.normals {
            for (cover, x) in cover.iter_mut().zip(xs) {
                *cover = cover.min(fade(nx * x + ny * y - self.apothem));
            }
        }
    }
}
