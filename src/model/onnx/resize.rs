//! Resizing.

use super::Read;
use super::importer::{Importer, Known, Reader};
use super::layout::sizes;
use crate::ops::axis_map::{Alignment, Interpolation, MAX_TAPS, Target};
use crate::ops::{AxisMap, Resample};

pub fn reader(operator: &str) -> Option<Reader> {
    matches!(operator, "Resize" | "Upsample").then_some(resize)
}

fn resize(im: &mut Importer) -> Read<Known> {
    let ((x, shape), old) = (im.first()?, im.graph.operator_set < 11);
    let given = |name, index| Ok::<_, String>(im.setting(name, index)?.filter(|c| c.len() > 0));
    let targets: Vec<Target> = match (given("scales", if old { 1 } else { 2 })?, given("sizes", 3)?)
    {
        (Some(scales), _) => scales.reals().into_iter().map(Target::Scale).collect(),
        (None, Some(given)) => sizes(&given)?.into_iter().map(Target::Size).collect(),
        (None, None) => Vec::new(),
    };
    let nearest = im.text("nearest_mode", if old { "floor" } else { "round_prefer_floor" });
    let interpolation = match (im.text("mode", "nearest"), nearest) {
        ("linear" | "bilinear" | "cubic", _) => Interpolation::Linear,
        ("nearest", "floor") => Interpolation::Floor,
        ("nearest", "ceil") => Interpolation::Ceil,
        ("nearest", "round_prefer_floor") => Interpolation::RoundDown,
        ("nearest", "round_prefer_ceil") => Interpolation::RoundUp,
        (mode, _) => {
            return Err(format!(
                "the mode {mode:?} is not supported; use nearest, linear or cubic"
            ));
        }
    };
    let alignment = match im
        .text("coordinate_transformation_mode", if old { "asymmetric" } else { "half_pixel" })
    {
        "half_pixel" => Alignment::HalfPixel,
        "pytorch_half_pixel" => Alignment::PyTorchHalfPixel,
        "align_corners" => Alignment::Corners,
        "asymmetric" => Alignment::Asymmetric,
        mode => return Err(format!("the coordinates {mode:?} are not supported")),
    };
    if im.text("keep_aspect_ratio_policy", "stretch") != "stretch" {
        return Err("keeping the aspect ratio is not supported".into());
    }
    let axes = im.axes(usize::MAX, shape.len(), &shape)?;
    if axes.len() != targets.len() || axes.len() > shape.len() || shape.contains(&0) {
        return Err("its scales or sizes do not fit its input".into());
    }
    // A size for the batch is the exported one.
    let changes = |&(axis, to): &(usize, Target)| match to {
        Target::Scale(scale) => scale != 1.0,
        Target::Size(size) => axis > 1 || (axis == 1 && size != shape[1]),
    };
    let has_filter = interpolation == Interpolation::Linear
        && (im.text("mode", "") == "cubic" || im.flag("antialias", false));
    let map = |(axis, to): (usize, Target)| {
        let map = AxisMap::Resize { to, interpolation, alignment };
        Ok((axis as isize, if has_filter { filtered(im, &map, shape[axis])? } else { map }))
    };
    let maps = axes.into_iter().zip(targets).filter(changes).map(map).collect::<Read<_>>()?;
    im.on_all(Resample::along(maps), &[&x])
}

/// A linear `map`, redone with the node's own filter: a cubic one, or one that widens as it shrinks.
fn filtered(im: &Importer, map: &AxisMap, input: usize) -> Read<AxisMap> {
    let (&AxisMap::Resize { to, alignment, .. }, size) = (map, map.size(input)?) else {
        return Ok(map.clone());
    };
    let (is_cubic, a) = (im.text("mode", "") == "cubic", im.number("cubic_coeff_a", -0.75));
    let scale = match to {
        _ if !im.flag("antialias", false) => 1.0,
        Target::Scale(scale) => f64::from(scale).min(1.0),
        Target::Size(_) => (size as f64 / input as f64).min(1.0),
    };
    let weight = |x: f64| match x {
        ..1.0 if is_cubic => ((a + 2.0) * x - (a + 3.0)) * x * x + 1.0,
        ..2.0 if is_cubic => a * (((x - 5.0) * x + 8.0) * x - 4.0),
        _ => (1.0 - x).max(0.0),
    };
    let (reach, mut taps) = (if is_cubic { 2.0 } else { 1.0 } / scale, Vec::new());
    if size as f64 * 2.0 * reach > MAX_TAPS as f64 {
        return Err(format!("it is past the limit of {MAX_TAPS} terms along one dimension"));
    }
    let (inside, excludes) = (0..input as i64, im.flag("exclude_outside", false));
    for output in 0..size {
        let place = alignment.place(output, [input, size], to);
        let near = ((place - reach).ceil() as i64..=(place + reach) as i64)
            .filter(|from| !excludes || inside.contains(from))
            .map(|from| {
                (from.clamp(0, inside.end - 1), weight((from as f64 - place).abs() * scale))
            });
        let total: f64 = near.clone().map(|tap| tap.1).sum();
        taps.extend(near.map(|(from, weight)| (output, from as usize, (weight / total) as f32)));
    }
    Ok(AxisMap::Listed { size, taps })
}
