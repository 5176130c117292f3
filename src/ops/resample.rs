//! Slices, pads, resizes and constant gathers: a linear map along each of some dimensions in turn.

use serde::{Deserialize, Serialize};

use super::axis_map::{Alignment, Border, Interpolation, Target};
use super::shape::{axis, check_size};
use super::window::extent;
use super::{AxisMap, Op, Operator, Shapes, Spelled, Spelling, only_reals};
use crate::model::{Keys, Parsed};
use crate::program::{Call, Lookup, Pass, Source, View};
use crate::tensor::{DType, Data};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Resample {
    maps: Vec<(isize, AxisMap)>,
    /// A map that falls on the batch or the channels is left out.
    spatial: bool,
}

impl Spelled for Resample {
    const SPELLINGS: &[Spelling] = &[
        Spelling::new("resize", "scale size mode align_corners", resize),
        Spelling::new("pad", "padding mode", pad),
        Spelling::new("slice", "dim start end step", |keys| {
            let (start, end) = (keys.whole("start", 0)?, keys.whole("end", i64::MAX)?);
            let step = keys.size("step")?.unwrap_or(1) as i64;
            Ok(Self::along(vec![(keys.dim()?, AxisMap::Slice { start, end, step })]).into())
        }),
    ];
}

fn resize(keys: &Keys) -> Parsed<Op> {
    let targets = match (keys.real("scale", 1e-3..=1e3)?, keys.pair("size", 1)?) {
        (Some(scale), None) => [Target::Scale(scale); 2],
        (None, Some(size)) => size.map(Target::Size),
        _ => return keys.refuse("scale", "resize needs either `scale` or `size`"),
    };
    let modes = [("nearest", false), ("linear", true), ("bilinear", true)];
    let (interpolation, alignment) =
        match (keys.choice("mode", &modes)?, keys.flag("align_corners")?) {
            (Some(true), Some(true)) => (Interpolation::Linear, Alignment::Corners),
            (Some(true), _) => (Interpolation::Linear, Alignment::HalfPixel),
            (_, Some(true)) => {
                return keys.refuse("align_corners", "`align_corners` needs mode = \"bilinear\"");
            }
            _ => (Interpolation::Floor, Alignment::Asymmetric),
        };
    Ok(Resample::spatial(targets.map(|to| AxisMap::Resize { to, interpolation, alignment })).into())
}

fn pad(keys: &Keys) -> Parsed<Op> {
    let borders = [
        ("zeros", Border::Zeros),
        ("reflect", Border::Reflect),
        ("replicate", Border::Replicate),
        ("circular", Border::Circular),
    ];
    let border = keys.choice("mode", &borders)?.unwrap_or(Border::Zeros);
    let amounts = keys.needed("padding", keys.pair("padding", 0)?)?;
    let maps = amounts.map(|n| AxisMap::Pad { before: n as i32, after: n as i32, border });
    Ok(Resample::spatial(maps).into())
}

/// One map, with its axis and the size that it reads.
struct Step<'a> {
    axis: usize,
    map: &'a AxisMap,
    input: usize,
}

impl Resample {
    /// Which run along `along` it takes from `x`, if that is all that it does.
    pub fn run_along(&self, along: usize, x: &[usize]) -> Option<std::ops::Range<usize>> {
        let [(dim, map @ (AxisMap::Slice { .. } | AxisMap::Gather(_)))] = &self.maps[..] else {
            return None;
        };
        let mut taken = Vec::new();
        map.for_each_tap(x[axis(*dim, x).ok().filter(|&own| own == along)?], |_, from, _| {
            taken.push(from)
        });
        Some(*taken.first()?..taken.last()? + 1).filter(|run| run.clone().eq(taken))
    }

    pub fn along(maps: Vec<(isize, AxisMap)>) -> Self {
        Self { maps, spatial: false }
    }

    /// Down, then across. A sequence has only the second.
    pub fn spatial(maps: [AxisMap; 2]) -> Self {
        Self { maps: [-2, -1].into_iter().zip(maps).collect(), spatial: true }
    }

    /// With the shape that they leave.
    fn steps(&self, x: &[usize]) -> Result<(Vec<Step<'_>>, Vec<usize>), String> {
        if self.spatial {
            extent(x)?;
        }
        let (mut steps, mut shape) = (Vec::new(), x.to_vec());
        for (dim, map) in &self.maps {
            let axis = axis(*dim, x)?;
            if !self.spatial || axis > 1 {
                steps.push(Step { axis, map, input: shape[axis] });
                shape[axis] = map.size(shape[axis])?;
                check_size("its output", &shape)?;
            }
        }
        Ok((steps, shape))
    }

    fn checked_steps(&self, pass: &Pass) -> Vec<Step<'_>> {
        self.steps(&pass.operand_form(0).shape).expect("the shapes were checked").0
    }
}

impl Step<'_> {
    /// Each as its output, its input and its weight.
    fn taps(&self) -> Vec<(usize, usize, f32)> {
        let mut taps = Vec::new();
        self.map.for_each_tap(self.input, |to, from, weight| taps.push((to, from, weight)));
        taps
    }

    fn forward(&self, pass: &mut Pass, x: &View) -> View {
        let size = self.map.size(self.input).unwrap_or(0);
        if let Some(start) = self.map.run_start(self.input) {
            return pass.part(x, self.axis, start..start + size);
        }
        if x.dtype != DType::I64 {
            return self.blend(pass, x, size, self.taps());
        }
        // An index out of range gives the 0 of a padding.
        let mut indexes = vec![i64::MAX; size];
        self.taps().into_iter().for_each(|(to, from, _)| indexes[to] = from as i64);
        let indexes = pass.constant(&Data::I64(indexes), &[size]);
        let lookup = Lookup::new(x, self.axis, size, false);
        let call =
            |y| Call::Gather { lookup, indexes: indexes.buffer, x: Source::Buffer(x.buffer), y };
        pass.call_of(x.form.clone().with_size(self.axis, size), x.dtype, call)
    }

    fn backward(&self, pass: &mut Pass, dy: &View) -> View {
        let mut taps: Vec<_> = self.taps().into_iter().map(|(to, from, w)| (from, to, w)).collect();
        taps.sort_by_key(|tap| tap.0);
        self.blend(pass, dy, self.input, taps)
    }

    /// `taps` are in the order of their outputs.
    fn blend(
        &self,
        pass: &mut Pass,
        x: &View,
        outputs: usize,
        taps: Vec<(usize, usize, f32)>,
    ) -> View {
        let whole = |number: usize| f32::from_bits(number as u32);
        let starts = (0..=outputs)
            .map(|row| whole(outputs + 1 + 2 * taps.partition_point(|tap| tap.0 < row)));
        let table =
            Data::F32(starts.chain(taps.iter().flat_map(|tap| [whole(tap.1), tap.2])).collect());
        let table = pass.constant(&table, &[table.len()]).buffer;
        let [_, inputs, inner] = x.form.around(self.axis);
        let call = |y| Call::Resample { inputs, outputs, inner, table, x: x.buffer, y };
        pass.call_of(x.form.clone().with_size(self.axis, outputs), x.dtype, call)
    }
}

impl Operator for Resample {
    fn kind(&self) -> &'static str {
        self.maps.first().map_or("identity", |map| map.1.kind())
    }

    fn shapes(&self, inputs: &[&[usize]]) -> Shapes {
        Ok(vec![self.steps(inputs[0])?.1])
    }

    fn dtype(&self, inputs: &[DType]) -> Result<DType, String> {
        if self.maps.iter().all(|map| map.1.only_picks()) {
            Ok(inputs[0])
        } else {
            only_reals(inputs)
        }
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        vec![self.checked_steps(pass).iter().fold(pass.input(0), |x, step| step.forward(pass, &x))]
    }

    fn backward(&self, pass: &mut Pass) {
        let dx =
            self.checked_steps(pass).iter().rfold(pass.dy(), |dy, step| step.backward(pass, &dy));
        pass.pass_back(0, &dx);
    }
}
