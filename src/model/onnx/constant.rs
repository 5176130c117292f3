//! Tensors whose values are known during the import.

use std::sync::Arc;

use super::Read;
use crate::ops::shape::broadcast;
use crate::tensor::{AnyTensor, Data, element_count};

/// For a constant that is computed, unless it is no larger than what it is made from.
const MAX_COMPUTED: usize = 1 << 24;

#[derive(Clone)]
enum Values {
    Real(Arc<Vec<f32>>),
    /// Truth values too.
    Whole(Arc<Vec<i64>>),
}

#[derive(Clone)]
pub struct Constant {
    pub shape: Vec<usize>,
    values: Values,
    /// The initializer that it is but for its shape.
    pub origin: Option<Origin>,
}

#[derive(Clone)]
pub struct Origin {
    pub name: String,
    pub shape: Vec<usize>,
    /// The constant is the transpose of that matrix, whose values it still holds in their order.
    pub transposed: bool,
}

impl Constant {
    pub fn real(shape: Vec<usize>, values: Vec<f32>) -> Self {
        Self { shape, values: Values::Real(Arc::new(values)), origin: None }
    }

    pub fn whole(shape: Vec<usize>, values: Vec<i64>) -> Self {
        Self { shape, values: Values::Whole(Arc::new(values)), origin: None }
    }

    pub fn from_fn(shape: Vec<usize>, real: bool, value: impl Fn(usize) -> f64) -> Read<Self> {
        let all = (0..computed_len(&shape, 0)?).map(value);
        Ok(if real {
            Self::real(shape, all.map(|v| v as f32).collect())
        } else {
            Self::whole(shape, all.map(|v| v as i64).collect())
        })
    }

    /// As an initializer of this name.
    pub fn named(self, name: &str) -> Self {
        let origin = Origin { name: name.into(), shape: self.shape.clone(), transposed: false };
        Self { origin: self.is_real().then_some(origin), ..self }
    }

    pub fn is_real(&self) -> bool {
        matches!(self.values, Values::Real(_))
    }

    pub fn is_transposed(&self) -> bool {
        self.origin.as_ref().is_some_and(|origin| origin.transposed)
    }

    pub fn len(&self) -> usize {
        match &self.values {
            Values::Real(values) => values.len(),
            Values::Whole(values) => values.len(),
        }
    }

    /// Where the value with this row-major index is kept.
    fn place(&self, index: usize) -> usize {
        match self.shape[..] {
            [rows, columns] if self.is_transposed() => index % columns * rows + index / columns,
            _ => index,
        }
    }

    pub fn at(&self, index: usize) -> f64 {
        match &self.values {
            Values::Real(values) => values[self.place(index)].into(),
            Values::Whole(values) => values[index] as f64,
        }
    }

    pub fn reals(&self) -> Vec<f32> {
        match &self.values {
            Values::Real(values) if !self.is_transposed() => values.to_vec(),
            _ => (0..self.len()).map(|index| self.at(index) as f32).collect(),
        }
    }

    pub fn wholes(&self) -> Vec<i64> {
        match &self.values {
            Values::Whole(values) => values.to_vec(),
            Values::Real(_) => (0..self.len()).map(|index| self.at(index) as i64).collect(),
        }
    }

    pub fn tensor(&self) -> AnyTensor {
        let data = if self.is_real() { Data::F32(self.reals()) } else { Data::I64(self.wholes()) };
        AnyTensor { shape: self.shape.clone(), data }
    }

    pub fn equals(&self, other: &Self) -> bool {
        self.shape == other.shape && (0..self.len()).all(|index| self.at(index) == other.at(index))
    }

    /// The value that all of it has, if there is one.
    pub fn uniform(&self) -> Option<f64> {
        let first = (self.len() > 0).then(|| self.at(0))?;
        (1..self.len()).all(|index| self.at(index) == first).then_some(first)
    }

    pub fn is_finite(&self) -> bool {
        match &self.values {
            Values::Real(values) => crate::tensor::all_finite(values),
            Values::Whole(_) => true,
        }
    }

    /// `shape` has as many values.
    pub fn reshaped(self, shape: Vec<usize>) -> Self {
        if self.is_transposed() { Self::real(shape, self.reals()) } else { Self { shape, ..self } }
    }

    /// `from(coordinates)` says which value goes to each place of the result; none gives a zero.
    pub fn picked(
        &self,
        shape: Vec<usize>,
        from: impl Fn(&[usize]) -> Option<usize>,
    ) -> Read<Self> {
        let mut coordinates = vec![0; shape.len()];
        let places = (0..computed_len(&shape, self.len())?).map(|mut index| {
            for (coordinate, size) in coordinates.iter_mut().zip(&shape).rev() {
                (*coordinate, index) = (index % size, index / size);
            }
            from(&coordinates).map(|index| self.place(index))
        });
        let values = match &self.values {
            Values::Real(own) => {
                Values::Real(Arc::new(places.map(|p| p.map_or(0.0, |p| own[p])).collect()))
            }
            Values::Whole(own) => {
                Values::Whole(Arc::new(places.map(|p| p.map_or(0, |p| own[p])).collect()))
            }
        };
        Ok(Self { shape, values, origin: None })
    }

    /// The row-major index of the coordinates that `coordinate(axis)` gives.
    pub fn index(&self, coordinate: impl Fn(usize) -> usize) -> usize {
        self.shape.iter().enumerate().fold(0, |index, (axis, size)| index * size + coordinate(axis))
    }

    /// `axes` holds each axis once.
    pub fn permuted(mut self, axes: &[usize]) -> Read<Self> {
        let shape: Vec<usize> = axes.iter().map(|&axis| self.shape[axis]).collect();
        if let (Some(origin), [1, 0]) = (&mut self.origin, axes)
            && origin.shape == if origin.transposed { &shape[..] } else { &self.shape[..] }
        {
            origin.transposed ^= true;
            return Ok(Self { shape, ..self });
        }
        let place = |axis| axes.iter().position(|&other| other == axis).unwrap_or(0);
        self.picked(shape, |to| Some(self.index(|axis| to[place(axis)])))
    }

    pub fn expanded(&self, shape: &[usize]) -> Read<Self> {
        let shape = broadcast(&self.shape, shape)?;
        let extra = shape.len() - self.shape.len();
        self.picked(shape, |to| Some(self.index(|axis| to[extra + axis] % self.shape[axis])))
    }

    /// Element by element, with broadcasting.
    pub fn combined<const N: usize>(
        operands: [&Self; N],
        real: bool,
        value: impl Fn([f64; N]) -> f64,
    ) -> Read<Self> {
        let shape = operands.iter().try_fold(Vec::new(), |shape, c| broadcast(&shape, &c.shape))?;
        let full: Vec<Self> = operands.iter().map(|c| c.expanded(&shape)).collect::<Read<_>>()?;
        Self::from_fn(shape, real, |index| value(std::array::from_fn(|i| full[i].at(index))))
    }

    /// The first of the parts has that axis.
    pub fn joined(parts: &[Self], axis: usize) -> Read<Self> {
        let mut shape = parts[0].shape.clone();
        let fits = |c: &Self| {
            c.shape.len() == shape.len()
                && (0..shape.len()).all(|a| a == axis || c.shape[a] == shape[a])
        };
        if !parts.iter().all(fits) {
            return Err("its inputs differ in shape".into());
        }
        shape[axis] = parts.iter().map(|part| part.shape[axis]).sum();
        let len = computed_len(&shape, 0)?;
        let outer: usize = if len == 0 { 0 } else { shape[..axis].iter().product() };
        let mut values = Vec::with_capacity(len);
        for row in 0..outer {
            for part in parts {
                let run = part.len() / outer;
                values.extend((row * run..(row + 1) * run).map(|index| part.at(index)));
            }
        }
        Self::from_fn(shape, parts.iter().any(Self::is_real), |index| values[index])
    }
}

fn computed_len(shape: &[usize], source: usize) -> Read<usize> {
    let sound =
        |len: &usize| *len <= MAX_COMPUTED.max(source) && shape.iter().all(|&n| n < 1 << 31);
    element_count(shape).filter(sound).ok_or_else(|| {
        format!("a constant of shape {shape:?} is past the limit of {MAX_COMPUTED} values")
    })
}
