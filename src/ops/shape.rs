//! The rules for shapes that several operators share.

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

/// The axis of a `dim` that [`axis`] has taken.
pub fn checked_axis(dim: isize, shape: &[usize]) -> usize {
    dim.rem_euclid(shape.len() as isize) as usize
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

/// `wanted` completes "it needs ...".
pub fn require(fits: bool, wanted: &str, x: &[usize]) -> Result<(), String> {
    if fits { Ok(()) } else { Err(format!("it needs {wanted}, but gets {x:?}")) }
}
