//! Files for the product to read, and readers for what it writes.

use std::collections::BTreeMap;
use std::path::Path;

use safetensors::{Dtype, SafeTensors};

pub type Tensors = BTreeMap<String, Vec<f32>>;

/// Values from 0 to 1, the same as those of `noise` in tests/golden/generate.py.
pub fn noise(mut seed: u64, count: usize) -> Vec<f32> {
    let next = |_| {
        seed = seed.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (seed >> 40) as f32 / (1 << 24) as f32
    };
    (0..count).map(next).collect()
}

pub fn write_npy(path: &Path, shape: &[usize], values: &[f32]) {
    let sizes: String = shape.iter().map(|size| format!("{size},")).collect();
    let header = format!(
        "{:<117}\n",
        format!("{{'descr': '<f4', 'fortran_order': False, 'shape': ({sizes}), }}")
    );
    std::fs::write(
        path,
        [b"\x93NUMPY\x01\x00\x76\x00", header.as_bytes(), bytemuck::cast_slice(values)].concat(),
    )
    .unwrap();
}

/// The values of a little-endian `f32` array.
pub fn read_npy(path: &Path) -> Vec<f32> {
    let bytes = std::fs::read(path).unwrap();
    bytemuck::pod_collect_to_vec(
        &bytes[10 + usize::from(u16::from_le_bytes([bytes[8], bytes[9]]))..],
    )
}

/// Each row's sample and loss.
pub fn read_losses(path: &Path) -> Vec<(u64, Option<f32>)> {
    let text = std::fs::read_to_string(path).unwrap();
    assert_eq!(text.lines().next(), Some("sample,loss"));
    let cells = text.lines().skip(1).map(|line| line.split_once(',').unwrap());
    cells
        .map(|(sample, loss)| {
            (sample.parse().unwrap(), (!loss.is_empty()).then(|| loss.parse().unwrap()))
        })
        .collect()
}

pub fn parse_tensors(bytes: &[u8]) -> Tensors {
    let file = SafeTensors::deserialize(bytes).unwrap();
    let tensors = file.iter().map(|(name, view)| {
        let values = match view.dtype() {
            Dtype::I64 => bytemuck::pod_collect_to_vec::<u8, i64>(view.data())
                .into_iter()
                .map(|n| n as f32)
                .collect(),
            _ => bytemuck::pod_collect_to_vec(view.data()),
        };
        (name.to_owned(), values)
    });
    tensors.collect()
}

pub fn read_tensors(path: &Path) -> Tensors {
    parse_tensors(&std::fs::read(path).unwrap())
}

/// Every value is within 1e-4 of the largest expected one. A NaN fails.
#[track_caller]
pub fn assert_close(what: &str, found: &[f32], expected: &[f32]) {
    assert_eq!(found.len(), expected.len(), "{what}: the number of values");
    let tolerance = 1e-4 * expected.iter().fold(0.0f32, |largest, value| largest.max(value.abs()));
    for (index, (found, expected)) in found.iter().zip(expected).enumerate() {
        assert!(
            (found - expected).abs() <= tolerance,
            "{what}[{index}] is {found}, not {expected} ± {tolerance}"
        );
    }
}

pub fn bits(values: &[f32]) -> &[u32] {
    bytemuck::cast_slice(values)
}
