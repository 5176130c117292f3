//! Values in host memory, as users see them: row-major, in PyTorch's order of dimensions.

use std::borrow::Cow;
use std::fmt;

use serde::{Deserialize, Serialize};

/// In the order of promotion: values of two types meet in the later one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum DType {
    Bool,
    U8,
    I64,
    #[default]
    F32,
}

impl DType {
    pub const NAMED: [(&str, Self); 4] =
        [("bool", Self::Bool), ("uint8", Self::U8), ("int64", Self::I64), ("float32", Self::F32)];

    /// Of one value.
    pub fn bytes(self) -> usize {
        match self {
            Self::Bool | Self::U8 => 1,
            Self::F32 => 4,
            Self::I64 => 8,
        }
    }
}

impl fmt::Display for DType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(Self::NAMED[*self as usize].0)
    }
}

/// What is known of a value before there is a sample.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ValueType {
    pub shape: Vec<usize>,
    pub dtype: DType,
}

impl ValueType {
    pub fn real(shape: &[usize]) -> Self {
        Self { shape: shape.to_vec(), dtype: DType::F32 }
    }

    pub fn len(&self) -> usize {
        self.shape.iter().product()
    }
}

/// Values of any type.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Data {
    /// Each is 0 or 1.
    Bool(Vec<u8>),
    U8(Vec<u8>),
    I64(Vec<i64>),
    F32(Vec<f32>),
}

/// From here on, an `f32` may be a neighbouring integer that was rounded.
const EXACT_IN_F32: f32 = (1 << 24) as f32;

impl Data {
    /// From little-endian values.
    pub fn from_bytes(dtype: DType, bytes: &[u8]) -> Self {
        match dtype {
            DType::Bool => Self::Bool(bytes.iter().map(|&byte| u8::from(byte != 0)).collect()),
            DType::U8 => Self::U8(bytes.to_vec()),
            DType::I64 => Self::I64(bytemuck::pod_collect_to_vec(bytes)),
            DType::F32 => Self::F32(bytemuck::pod_collect_to_vec(bytes)),
        }
    }

    pub fn dtype(&self) -> DType {
        match self {
            Self::Bool(_) => DType::Bool,
            Self::U8(_) => DType::U8,
            Self::I64(_) => DType::I64,
            Self::F32(_) => DType::F32,
        }
    }

    pub fn len(&self) -> usize {
        self.as_ref().len() / self.dtype().bytes()
    }

    pub fn reals(&self) -> Cow<'_, [f32]> {
        match self {
            Self::Bool(bytes) | Self::U8(bytes) => bytes.iter().map(|&v| f32::from(v)).collect(),
            Self::I64(values) => values.iter().map(|&v| v as f32).collect(),
            Self::F32(values) => Cow::Borrowed(values),
        }
    }

    /// The same numbers in another type. The problem completes "it holds ...".
    pub fn converted(self, to: DType) -> Result<Self, String> {
        let wholes: Vec<i64> = match self {
            same if same.dtype() == to => return Ok(same),
            other if to == DType::F32 => return Ok(Self::F32(other.reals().into())),
            Self::Bool(bytes) | Self::U8(bytes) => bytes.into_iter().map(i64::from).collect(),
            Self::I64(values) => values,
            Self::F32(values) => values.into_iter().map(whole).collect::<Result<_, _>>()?,
        };
        let bytes = |most: u8| {
            let byte = |&value: &i64| {
                let fitting = u8::try_from(value).ok().filter(|&byte| byte <= most);
                fitting.ok_or_else(|| format!("{value}, but {to} takes 0 to {most}"))
            };
            wholes.iter().map(byte).collect::<Result<_, _>>()
        };
        Ok(match to {
            DType::Bool => Self::Bool(bytes(1)?),
            DType::U8 => Self::U8(bytes(u8::MAX)?),
            _ => Self::I64(wholes),
        })
    }
}

fn whole(value: f32) -> Result<i64, String> {
    if value.fract() != 0.0 {
        return Err(format!("{value}, where a whole number is needed"));
    }
    if value.abs() >= EXACT_IN_F32 {
        return Err(format!(
            "{value} as a float, which is too large to be exact; send it as int64, from Python, Rust or gRPC"
        ));
    }
    Ok(value as i64)
}

impl AsRef<[u8]> for Data {
    fn as_ref(&self) -> &[u8] {
        match self {
            Self::Bool(bytes) | Self::U8(bytes) => bytes,
            Self::I64(values) => bytemuck::cast_slice(values),
            Self::F32(values) => bytemuck::cast_slice(values),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Tensor<D = Vec<f32>> {
    pub shape: Vec<usize>,
    pub data: D,
}

pub type AnyTensor = Tensor<Data>;

impl Tensor {
    pub fn new(shape: Vec<usize>, data: Vec<f32>) -> Self {
        assert_eq!(element_count(&shape), Some(data.len()), "data must fill the shape {shape:?}");
        Self { shape, data }
    }

    pub fn filled(shape: Vec<usize>, value: f32) -> Self {
        let data = vec![value; shape.iter().product()];
        Self { shape, data }
    }
}

impl From<Tensor> for AnyTensor {
    fn from(Tensor { shape, data }: Tensor) -> Self {
        Self { shape, data: Data::F32(data) }
    }
}

impl AnyTensor {
    pub fn into_reals(self) -> Tensor {
        let data = match self.data {
            Data::F32(values) => values,
            other => other.reals().into(),
        };
        Tensor { shape: self.shape, data }
    }
}

/// The product of the dimensions, unless it overflows.
pub fn element_count(shape: &[usize]) -> Option<usize> {
    shape.iter().try_fold(1usize, |count, &size| count.checked_mul(size))
}

/// The sizes other than 1, which alone decide how the values lie.
pub fn long_sides(shape: &[usize]) -> Vec<usize> {
    shape.iter().copied().filter(|&size| size != 1).collect()
}

/// One step of a stream. The first dimension of every tensor is the batch.
#[derive(Debug, Clone, PartialEq)]
pub struct Sample<D = Data> {
    pub inputs: Vec<Tensor<D>>,
    /// All that the loss takes, or none.
    pub targets: Vec<Tensor<D>>,
    /// Rows of the batch that take no part in the loss.
    pub ignored_rows: Vec<usize>,
    /// It reads the network's initial state, as if it began its stream.
    pub resets_state: bool,
}

/// As files and cameras give them.
pub type RealSample = Sample<Vec<f32>>;

impl From<RealSample> for Sample {
    fn from(Sample { inputs, targets, ignored_rows, resets_state }: RealSample) -> Self {
        let [inputs, targets] =
            [inputs, targets].map(|all| all.into_iter().map(Into::into).collect());
        Self { inputs, targets, ignored_rows, resets_state }
    }
}

/// The targets of an earlier sample of the stream, which had none.
#[derive(Debug, Clone, PartialEq)]
pub struct LateTarget {
    pub sample: u64,
    /// Empty if none will come.
    pub targets: Vec<AnyTensor>,
    /// Another answer, to be scored in the first output's place.
    pub baseline: Option<AnyTensor>,
}

/// What a stream carries. Each gets one result.
#[derive(Debug, Clone, PartialEq)]
pub enum Message {
    Sample(Sample),
    Target(LateTarget),
}

impl From<Sample> for Message {
    fn from(sample: Sample) -> Self {
        Self::Sample(sample)
    }
}

pub fn all_finite(values: &[f32]) -> bool {
    // Without an early exit, this vectorises.
    values.iter().fold(true, |finite, value| finite & value.is_finite())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_conversion_keeps_each_number_or_is_refused() {
        let reals = |values: &[f32], to| Data::F32(values.to_vec()).converted(to);
        assert_eq!(reals(&[-3.0, 16_777_215.0], DType::I64), Ok(Data::I64(vec![-3, 16_777_215])));
        assert_eq!(reals(&[0.0, 255.0], DType::U8), Ok(Data::U8(vec![0, 255])));
        for (value, to) in [
            (0.5, DType::I64),
            (f32::NAN, DType::I64),
            (16_777_216.0, DType::I64),
            (256.0, DType::U8),
            (-1.0, DType::U8),
            (2.0, DType::Bool),
        ] {
            assert!(reals(&[value], to).is_err(), "{value} as {to}");
        }
    }
}
