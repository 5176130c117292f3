//! What each kind of layer does to shapes.

use super::{AxisMap, Conv, Extent, Op, Pool, Window, custom};
use crate::tensor::element_count;

pub const MAX_RANK: usize = 6;
/// Kernels on every device may index a tensor with 32 bits.
const MAX_ELEMENTS: usize = i32::MAX as usize;

type Shape = Result<Vec<usize>, String>;

pub fn check_size(what: &str, shape: &[usize]) -> Result<(), String> {
    match element_count(shape) {
        _ if shape.len() > MAX_RANK => {
            Err(format!("{what} has {} dimensions, and the limit is {MAX_RANK}", shape.len()))
        }
        Some(0) => Err(format!("{what} of shape {shape:?} is empty")),
        Some(1..=MAX_ELEMENTS) => Ok(()),
        _ => Err(format!(
            "{what} of shape {shape:?} is past the limit of {MAX_ELEMENTS} values in a tensor; make it smaller"
        )),
    }
}

/// The axis that a `dim` names.
pub fn axis(dim: isize, shape: &[usize]) -> Result<usize, String> {
    let axis = if dim < 0 { shape.len().checked_add_signed(dim) } else { Some(dim as usize) };
    axis.filter(|&axis| axis < shape.len())
        .ok_or_else(|| format!("{shape:?} has no dimension {dim}"))
}

pub fn broadcast(a: &[usize], b: &[usize]) -> Shape {
    let size = |shape: &[usize], back: usize| shape.iter().nth_back(back).copied().unwrap_or(1);
    let both = |back| match (size(a, back), size(b, back)) {
        (1, n) | (n, 1) => Ok(n),
        (m, n) if m == n => Ok(n),
        _ => Err(format!("it cannot combine {a:?} and {b:?}; sizes must be equal, or 1")),
    };
    (0..a.len().max(b.len())).rev().map(both).collect()
}

pub fn reshape(x: &[usize], sizes: &[i64]) -> Shape {
    let size = |(axis, &size): (usize, &i64)| match size {
        0 => x.get(axis).copied(),
        -1 => Some(1),
        _ => usize::try_from(size).ok(),
    };
    let reshaped = || {
        let mut shape: Vec<usize> = sizes.iter().enumerate().map(size).collect::<Option<_>>()?;
        if let Some(rest) = sizes.iter().position(|&size| size == -1) {
            shape[rest] = element_count(x)?.checked_div(element_count(&shape)?)?;
        }
        (element_count(&shape) == element_count(x)).then_some(shape)
    };
    reshaped().ok_or_else(|| format!("it cannot reshape {x:?} to {sizes:?}"))
}

/// The height and the width.
fn extent(x: &[usize]) -> Result<[usize; 2], String> {
    match *x {
        [_, _, length] => Ok([1, length]),
        [_, _, height, width] => Ok([height, width]),
        _ => Err(format!(
            "it needs [batch, channels, height, width] or [batch, channels, length], but gets {x:?}"
        )),
    }
}

fn slide(
    x: &[usize],
    channels: Option<usize>,
    window: Window,
    size: impl Fn(&Window, usize, usize) -> Option<usize>,
) -> Shape {
    let ([height, width], window) = (extent(x)?, window.for_rank(x.len()));
    match (size(&window, 0, height), size(&window, 1, width)) {
        (Some(h), Some(w)) => {
            Ok([&[x[0], channels.unwrap_or(x[1])], &[h, w][4 - x.len()..]].concat())
        }
        _ => Err(format!(
            "its {}x{} kernel does not fit its {width}x{height} input; use larger samples or add padding",
            window.kernel[1], window.kernel[0]
        )),
    }
}

fn grouped(x: &[usize], Conv { channels, groups, .. }: Conv) -> Result<usize, String> {
    extent(x)?;
    if !x[1].is_multiple_of(groups) || !channels.is_multiple_of(groups) {
        return Err(format!(
            "{groups} groups do not divide its {} input and {channels} output channels",
            x[1]
        ));
    }
    Ok(channels)
}

impl Op {
    /// The maps of a [`Resample`](Self::Resample) that apply to `x`, each with its axis.
    pub fn axis_maps(&self, x: &[usize]) -> Result<Vec<(usize, AxisMap)>, String> {
        let Self::Resample { maps, spatial } = self else { return Ok(Vec::new()) };
        if *spatial {
            extent(x)?;
        }
        let maps = maps.iter().map(|(dim, map)| Ok((axis(*dim, x)?, map.clone())));
        maps.filter(|map| !spatial || !matches!(map, Ok((0 | 1, _)))).collect()
    }

    pub(super) fn output_shape(&self, inputs: &[&[usize]]) -> Shape {
        let shape = self.unchecked_shape(inputs)?;
        check_size("its output", &shape).map(|()| shape)
    }

    fn unchecked_shape(&self, inputs: &[&[usize]]) -> Shape {
        let x = inputs.first().copied().unwrap_or_default();
        let same_if = |fits: bool, wanted: &str| {
            if fits { Ok(x.to_vec()) } else { Err(format!("it needs {wanted}, but gets {x:?}")) }
        };
        match self {
            Self::Conv(conv) => {
                slide(x, Some(grouped(x, *conv)?), conv.window, Window::output_size)
            }
            Self::ConvTranspose { conv, output_padding } => {
                if (0..2).any(|axis| output_padding[axis] >= conv.window.stride[axis]) {
                    return Err("its output padding must be less than its stride".into());
                }
                slide(x, Some(grouped(x, *conv)?), conv.window, |window, axis, size| {
                    Some(window.input_size(axis, size)? + output_padding[axis])
                })
            }
            Self::Pool(pool @ Pool { window, ceil, .. }) => {
                if (0..2).any(|axis| 2 * window.padding[axis] > window.kernel[axis]) {
                    return Err("its padding may be at most half its kernel".into());
                }
                if pool.is_uneven() {
                    return pool.as_resampling().output_shape(inputs);
                }
                slide(
                    x,
                    None,
                    *window,
                    if *ceil { Window::ceiled_size } else { Window::output_size },
                )
            }
            Self::GlobalPool(_) => extent(x).map(|_| [&x[..2], &[1, 1][4 - x.len()..]].concat()),
            Self::Linear { features, .. } => {
                let rest = same_if(x.len() >= 2, "[batch, ..., features]")?;
                Ok([&rest[..x.len() - 1], &[*features]].concat())
            }
            Self::BatchNorm { .. } | Self::Norm { over: Extent::Channel, .. } => {
                same_if(x.len() >= 2, "[batch, channels, ...]")
            }
            Self::Norm { over: Extent::Groups(groups), .. } => same_if(
                x.len() >= 2 && x[1].is_multiple_of(*groups),
                &format!("channels that divide into {groups} groups"),
            ),
            Self::Norm { over: Extent::Last(count), .. } => {
                same_if(*count < x.len(), &format!("{count} dimensions after the batch"))
            }
            Self::Activation(_) | Self::Function(_) | Self::Dropout(_) | Self::Identity => {
                Ok(x.to_vec())
            }
            Self::Softmax { dim, .. } => axis(*dim, x).map(|_| x.to_vec()),
            Self::Sum { dims, keep, .. } => {
                let axes: Vec<usize> =
                    dims.iter().map(|&dim| axis(dim, x)).collect::<Result<_, _>>()?;
                let size =
                    |axis| if axes.contains(&axis) { keep.then_some(1) } else { Some(x[axis]) };
                Ok((0..x.len()).filter_map(size).collect())
            }
            Self::Flatten => reshape(x, &[0, -1]),
            Self::Reshape(sizes) => reshape(x, sizes),
            Self::Permute(axes) => {
                let whole = axes.len() == x.len() && (0..x.len()).all(|axis| axes.contains(&axis));
                same_if(whole, &format!("the dimensions {axes:?}, each once"))?;
                Ok(axes.iter().map(|&axis| x[axis]).collect())
            }
            Self::Expand(shape) => broadcast(x, shape),
            Self::Resample { .. } => {
                let mut shape = x.to_vec();
                for (axis, map) in self.axis_maps(x)? {
                    shape[axis] = map.size(shape[axis])?;
                    check_size("its output", &shape)?;
                }
                Ok(shape)
            }
            Self::Arithmetic(_) => broadcast(x, inputs[1]),
            Self::MatMul => match (x, inputs[1]) {
                ([left @ .., rows, depth], [right @ .., same, columns]) if depth == same => {
                    Ok([broadcast(left, right)?, vec![*rows, *columns]].concat())
                }
                (_, other) => Err(format!("it cannot multiply the matrices {x:?} and {other:?}")),
            },
            Self::Concat(dim) => {
                let (axis, mut shape) = (axis(*dim, x)?, x.to_vec());
                for other in &inputs[1..] {
                    if other.len() != x.len() || (0..x.len()).any(|a| a != axis && other[a] != x[a])
                    {
                        let part = if axis == 1 {
                            "the channels".into()
                        } else {
                            format!("dimension {axis}")
                        };
                        return Err(format!(
                            "it cannot join {x:?} and {other:?}; only {part} may differ"
                        ));
                    }
                    shape[axis] += other[axis];
                }
                Ok(shape)
            }
            Self::Parameter(table) | Self::Constant(table) => Ok(table.shape.clone()),
            Self::Custom { function, parameters } => {
                let own = parameters.iter().map(|(_, table)| &table.shape[..]);
                custom::output_shape(function, inputs.iter().copied().chain(own))
            }
        }
    }
}
